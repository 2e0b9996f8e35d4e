"""Keeping what was built from the parameters, so that a model with other values rebuilds only what they touch."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

Built = TypeVar("Built")

_being_read: ContextVar[set[str] | None] = ContextVar("being_read", default=None)


def note_read(names: Iterable[str]) -> None:
    """Record that whatever is being built depends on these parameters."""
    if (read := _being_read.get()) is not None:
        read.update(names)


@contextmanager
def watching_reads() -> Iterator[set[str]]:
    """Gives the names that are read inside the block. They count as read outside it too."""
    read: set[str] = set()
    token = _being_read.set(read)
    try:
        yield read
    finally:
        _being_read.reset(token)
        note_read(read)


class _Entry(NamedTuple):
    value: Any
    parameters: frozenset[str]


class Memo:
    """Built things by key, each with the parameters that were read in building it."""

    def __init__(self, entries: dict[Hashable, _Entry] | None = None) -> None:
        self._entries = entries or {}

    def remembered(self, key: Hashable, build: Callable[[], Built]) -> Built:
        if key not in self._entries:
            with watching_reads() as read:
                value = build()
            self._entries[key] = _Entry(value, frozenset(read))
        note_read(self._entries[key].parameters)
        return self._entries[key].value

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def without(self, changed: Collection[str]) -> "Memo":
        """The entries that do not depend on any of these parameters."""
        return Memo({key: entry for key, entry in self._entries.items() if entry.parameters.isdisjoint(changed)})
