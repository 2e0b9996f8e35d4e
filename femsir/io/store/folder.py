"""An output folder: which of its files are ours, which are stale, and in what order they change.

``run.json`` lists a file before it is written and until it is gone, and every file appears whole. So wherever the
process stops, the folder can be read, and the next run knows what it may remove.
"""

import errno
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from femsir.compiled.model import Model
from femsir.errors import InputError
from femsir.io.files import UNFINISHED, write_bytes, write_text
from femsir.io.store.record import RECORD, as_json, describe, digest, read_record
from femsir.io.store.stored_domain import DOMAIN, encoded_domain
from femsir.io.store.vtk import frame_file
from femsir.runtime.resources import check_disk
from femsir.runtime.spool import spooling_in
from femsir.version import __version__


class View(NamedTuple):
    """A part of the output that is written, and goes stale, as one."""

    files: tuple[str, ...]
    series: str | None = None
    ignores: tuple[str, ...] = ()  # the keys of [run] that it does not depend on
    shows: tuple[str, ...] = ()  # the views that it is made from


VIEWS = {
    "limit": View(("limit.csv",), "fields", ignores=("population", "start", "engine")),
    "fluctuations": View(("std.csv",), ignores=("engine",), shows=("limit",)),
    "paths": View(("paths.csv",), "paths", ignores=("engine",), shows=("limit",)),
    "particles": View(("runs.csv", "events.csv"), "individuals"),
    "sweep": View(("sweep.csv", "sweep_std.csv", "sweep_runs.csv")),
    "validation": View(("validation.json",)),
    "figure": View(("figure.png",), shows=("limit", "fluctuations", "particles")),
    "report": View(("report.html",), shows=("limit", "fluctuations", "particles", "validation")),
}
_OF_A_LATER_RELEASE = View(())


@contextmanager
def opened(path: Path, model: Model, views: Iterable[str]) -> Iterator["Folder"]:
    """The folder, made if it is missing, once it is clear that these views can be written into it."""
    with ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path, prefix=UNFINISHED).close()
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise OSError(error.errno, error.strerror, str(path)) from None
            raise InputError(f"cannot write into {path}: {error.strerror}. Choose another folder.") from None
        stack.enter_context(_locked(path))
        stack.enter_context(spooling_in(path))
        folder = Folder(path, model)
        for view in views:
            folder.check(view)
        yield folder


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep other processes out, where the system can. It lets go when this one ends, however that is."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another femsir is writing into {path}. Wait, or choose another folder.") from None
        except OSError:  # a file system without locks
            pass
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)


class Folder:
    """Nothing in it changes until a view is begun, so a run that is refused loses no earlier result.

    Attributes:
        written: the main files of the views that have been finished.
    """

    def __init__(self, path: Path, model: Model) -> None:
        self.path, self.model, self._ours = path, model, describe(model)
        self.written: list[Path] = []
        if os.path.lexists(path / RECORD):
            try:
                self.record = read_record(path)
            except InputError as error:
                raise InputError(f"{error} Nothing was overwritten; choose another folder, or empty it.") from None
        else:
            self.record = self._ours | {"views": {}}
            self._refuse([DOMAIN])

    def is_current(self, view: str) -> bool:
        """Whether the folder holds this view, whole or not, of this very scenario."""
        ignored, theirs = VIEWS.get(view, _OF_A_LATER_RELEASE).ignores, self.record["run"]
        same = all(theirs.get(key, value) == value for key, value in self._ours["run"].items() if key not in ignored)
        return same and view in self.record["views"] and self.record["fingerprint"] == self._ours["fingerprint"]

    def check(self, view: str, frames: int = 0) -> None:
        """Refuse to write a view if that would replace a file that is not ours."""
        series = VIEWS[view].series
        ours = {name for entry in self.record["views"].values() for name in _files(entry)}
        wanted = _files({"files": VIEWS[view].files, "series": {series: frames} if series else {}})
        self._refuse(name for name in wanted if name not in ours)
        if series and not (self.path / series).is_dir():
            self._refuse([series])

    def _refuse(self, names: Iterable[str]) -> None:
        for name in names:
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} is in the way, and no {RECORD} says that femsir wrote it. "
                    "Move it, or choose another folder."
                )

    def begin(self, view: str, settings: dict[str, Any], frames: int = 0, size: float = 0) -> None:
        """Make way for a view with this many frames and about this many bytes."""
        self.check(view, frames)
        series, settings = VIEWS[view].series, settings | {"femsir": __version__}
        entry = {"complete": False, "files": list(VIEWS[view].files), "series": {series: frames} if series else {}}
        self._remove([view, *self._left_stale(view, settings)], size)
        self._open(view, entry | settings)

    def reopen(self, view: str, settings: dict[str, Any]) -> None:
        """Add to a view that the folder has."""
        entry = self.record["views"][view] | settings | {"complete": False}
        self._remove(self._left_stale(view, settings), 0)
        self._open(view, entry)

    def _left_stale(self, view: str, settings: dict[str, Any]) -> list[str]:
        """The other views that are of another scenario, or were made from this view with other settings."""
        views = self.record["views"]
        changed = view in views and any(views[view].get(key) != value for key, value in settings.items())
        showing = [name for name in VIEWS if changed and view in VIEWS[name].shows]
        return [name for name in views if name != view and (name in showing or not self.is_current(name))]

    def _remove(self, views: list[str], size: float) -> None:
        """Remove these views, unless there would still be no room for `size` bytes."""
        entries = [self.record["views"][view] for view in views if view in self.record["views"]]
        paths = [self.path / name for entry in entries for name in _files(entry)]
        if self.record["fingerprint"] != self._ours["fingerprint"]:
            paths.append(self.path / DOMAIN)
        places = [self.path / series for entry in entries for series in entry["series"]]
        paths += [path for place in (self.path, *places) for path in place.glob(f"{UNFINISHED}*")]
        freed = sum(path.stat().st_size for path in paths if path.is_file())
        check_disk(self.path, size, "Use fewer output times, or another disk.", freed)
        for path in paths:
            path.unlink(missing_ok=True)
        for place in places:
            with suppress(OSError):  # it holds something of the user's
                place.rmdir()
        self.record["views"] = {name: entry for name, entry in self.record["views"].items() if name not in views}

    def _open(self, view: str, entry: dict[str, Any]) -> None:
        self.record = self._ours | {"views": self.record["views"] | {view: entry}}
        self._save()
        if not (self.path / DOMAIN).exists():
            write_bytes(self.path / DOMAIN, [encoded_domain(self.model.domain)])

    def _save(self) -> None:
        write_text(self.path / RECORD, as_json(self.record))

    def finish(self, view: str, **facts: Any) -> None:
        entry = self.record["views"][view]
        entry |= facts | {"complete": True}
        self._save()
        names = [*entry["files"], *(f"{series}.pvd" for series in entry["series"])]
        self.written += [self.path / name for name in names if name != "events.csv"]

    def put(self, view: str, contents: str | bytes) -> None:
        """Write a view that is a single file."""
        data = contents.encode("utf-8", "backslashreplace") if isinstance(contents, str) else contents
        self.begin(view, {"digest": digest(data)}, size=len(data))
        write_bytes(self.path / VIEWS[view].files[0], [data])
        self.finish(view)


def _files(entry: dict[str, Any]) -> Iterator[str]:
    """A view's files in the order of their removal: each before those that it refers to."""
    yield from entry["files"]
    for series, count in entry["series"].items():
        yield f"{series}.pvd"
        yield from (frame_file(series, frame) for frame in range(count))
