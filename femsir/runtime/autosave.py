"""Saving output while it grows, without letting that slow the computation."""

import time
from abc import ABC, abstractmethod
from contextlib import suppress
from threading import Lock, Timer
from typing import Any, Self

# Tables and indexes are rewritten whole as they grow. That may take up this share of the time.
_SHARE_OF_TIME = 0.04


class Autosaving(ABC):
    """Output that is saved soon after it grows, and once more when the block is left, however that is."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._is_unsaved = False
        self._next_save = 0.0  # not before this, on the monotonic clock
        self._timer: Timer | None = None

    @abstractmethod
    def save(self) -> None:
        """Write what there is. More may come meanwhile, from another thread."""

    def grown(self) -> None:
        with self._lock:
            self._is_unsaved = True
            wait = self._next_save - time.monotonic()
            if wait <= 0:
                self._save_if_needed()
            elif self._timer is None:  # the next result may be hours away
                self._timer = Timer(wait, self._save_on_timer)
                self._timer.start()

    def _save_if_needed(self) -> None:
        if not self._is_unsaved:
            return
        began = time.monotonic()
        self.save()
        self._is_unsaved = False
        self._next_save = began + (time.monotonic() - began) / _SHARE_OF_TIME

    def _save_on_timer(self) -> None:
        with self._lock, suppress(OSError):  # the next save fails too, in a thread that can report it
            if self._timer:
                self._timer = None
                self._save_if_needed()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: Any, *details: Any) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
                self._timer = None
            try:
                self._save_if_needed()
            except OSError:
                if not failure:  # otherwise the first failure is the one to report
                    raise
