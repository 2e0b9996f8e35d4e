"""An output folder: which of its files are ours, which are stale, and in what order they change.

``run.json`` lists a file before it is written and until it is gone, and every file appears whole. So wherever the
process stops, the folder can be read, and the next run knows what it may remove.

Windows lets nobody replace or remove a table that Excel has open. The record then lists the file as "outdated", its
new contents go into a stand-in beside it, and the stand-in takes its place at the next chance.
"""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from femsir.compiled.model import Model
from femsir.errors import InputError, warn
from femsir.io.files import UNFINISHED, check_writable, locked, utf8, write_bytes, write_text
from femsir.io.store.record import RECORD, Contents, Entry, as_json, digest, new_record, read_record, stand_in
from femsir.io.store.stored_domain import DOMAIN, encoded_domain, mesh_file
from femsir.io.store.vtk import frame_file
from femsir.model.run import Run
from femsir.runtime.resources import check_disk
from femsir.runtime.spool import spooling_in
from femsir.version import __version__


class View(NamedTuple):
    """A part of the output that is written, and goes stale, as one."""

    files: tuple[str, ...]  # those that it always has; its settings may list more
    series: str | None = None  # the name of its VTK series
    ignores: tuple[str, ...] = ()  # the keys of [run] that it does not depend on
    made_from: tuple[str, ...] = ()  # other views


VIEWS = {
    "limit": View(("limit.csv",), "fields", ignores=("population", "start", "engine")),
    "fluctuations": View(("std.csv", "reliable.csv"), ignores=("engine",), made_from=("limit",)),
    "paths": View(("paths.csv",), "paths", ignores=("engine",), made_from=("limit",)),
    "particles": View(("runs.csv", "events.csv"), "individuals", ignores=("accuracy",)),
    "threshold": View(("threshold.csv",), "threshold", ignores=("population", "start", "engine")),
    "sensitivity": View(("sensitivity.csv", "sensitivity.vtu"), ignores=("population", "start", "engine")),
    "search": View(("search.csv",)),
    "fit": View(("estimates.csv", "fitted.csv", "draws.csv", "course.csv", "fit.npz"), ignores=("engine",)),
    "forecast": View(("forecast.csv", "forecast.npz"), ignores=("engine",)),
    "forecast report": View(("forecast.html",), made_from=("forecast",)),
    "sweep": View(("sweep.csv",)),
    "validation": View(("validation.json",)),
    "figure": View(("figure.png",), made_from=("limit", "fluctuations", "particles")),
    "report": View(("report.html",), made_from=("limit", "fluctuations", "particles", "validation", "fit")),
}
_OF_A_LATER_RELEASE = View(())
_MINOR_FILES = ("events.csv", ".npz")


@contextmanager
def opened(path: Path, model: Model, views: Iterable[str]) -> Iterator["Folder"]:
    """The folder, made if it is missing, once it is clear that these views can be written into it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        check_writable(path)
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise InputError(f"cannot write into {path}: {error.strerror}. Choose another folder.") from None
    with locked(path), spooling_in(path):
        folder = Folder(path, model)
        for view in views:
            folder.check(_new_entry(view, frames=0))
        try:
            yield folder
        finally:
            folder.warn_of_outdated_files()


class Folder:
    """Nothing in it changes until a view is begun, so a run that is refused loses no earlier result.

    Attributes:
        model: on the user's own mesh, whatever mesh was chosen for an accuracy.
        record: the contents of ``run.json``.
        written: the main files of the views that have been finished.
    """

    def __init__(self, path: Path, model: Model) -> None:
        self.path = path
        self.model = model if model.description.given_domain is None else Model.of(model.compiled.as_given)
        self.written: list[Path] = []
        self._wanted = new_record(self.model)
        if os.path.lexists(path / RECORD):
            try:
                self.record = read_record(path)
            except InputError as error:
                raise InputError(f"{error} Nothing was overwritten; choose another folder, or empty it.") from None
        else:
            self.record = new_record(self.model)
            self._refuse_if_present([DOMAIN])
        self._outdated = set(self.record.get("outdated", ()))

    @property
    def contents(self) -> Contents:
        return Contents(self.path, self.record)

    def recorded(self, view: str, key: str) -> Any:
        """What the record says of a view under this key, or None."""
        return self.record["views"].get(view, {}).get(key)

    def is_current(self, view: str) -> bool:
        """Whether the folder holds this view, whole or not, of this very scenario."""
        if view not in self.record["views"] or self.record["fingerprint"] != self._wanted["fingerprint"]:
            return False
        recorded = asdict(Run()) | self.record["run"]  # an earlier release had fewer keys
        ignored = VIEWS.get(view, _OF_A_LATER_RELEASE).ignores
        return all(recorded[key] == value for key, value in self._wanted["run"].items() if key not in ignored)

    def check(self, entry: Entry) -> None:
        """Refuse to write a view if that would replace a file that is not ours."""
        ours = self._outdated.union(*map(_files, self.record["views"].values()))
        self._refuse_if_present(name for name in _files(entry) if name not in ours)
        self._refuse_if_present(series for series in entry["series"] if not (self.path / series).is_dir())

    def _refuse_if_present(self, names: Iterable[str]) -> None:
        for name in names:
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} is in the way, and no {RECORD} says that femsir wrote it. "
                    "Move it, or choose another folder."
                )

    def begin(
        self, view: str, settings: dict[str, Any], frames: int = 0, size: float = 0, model: Model | None = None
    ) -> None:
        """Make way for a view with this many frames and about this many bytes.

        If its fields are of a `model` whose mesh was chosen for an accuracy, that mesh is kept beside them.
        """
        settings = settings | {"femsir": __version__}
        mesh = encoded_domain(model.domain) if model and model.description.given_domain else None
        if mesh:
            settings |= {"files": [*VIEWS[view].files, mesh_file(view)], "mesh": digest(mesh)}
        entry = _new_entry(view, frames) | settings
        self.check(entry)
        self._remove_views([view, *self._stale_beside(view, {"mesh": None} | settings)], size)
        self._enter(view, entry)
        if mesh:
            self.write(mesh_file(view), lambda: [mesh])

    def reopen(self, view: str, settings: dict[str, Any]) -> None:
        """Add to a view that the folder has."""
        earlier = self.record["views"][view]
        entry = earlier | settings | {"complete": False}
        self.check(entry)
        self._remove_views(self._stale_beside(view, settings), 0)
        for name in set(earlier["files"]) - set(entry["files"]):
            self._remove_file(name)
        self._enter(view, entry)

    def write(self, name: str, make_parts: Callable[[], Iterable[bytes]]) -> None:
        """Write one of the files of a view that has been begun."""
        if name not in self._outdated:
            with suppress(PermissionError):  # another program holds it open
                write_bytes(self.path / name, make_parts())
                return
        write_bytes(self.path / stand_in(name), make_parts())
        self._outdated.add(name)
        self._save_record()

    def finish(self, view: str, **facts: Any) -> None:
        entry = self.record["views"][view]
        entry |= facts | {"complete": True}
        self._replace_outdated_files()
        self._save_record()
        names = [*entry["files"], *(f"{series}.pvd" for series in entry["series"])]
        self.written += [self.contents.file(name) for name in names if not name.endswith(_MINOR_FILES)]

    def put(self, view: str, contents: str | bytes) -> None:
        """Write a view that is a single file."""
        data = utf8(contents) if isinstance(contents, str) else contents
        self.begin(view, {"digest": digest(data)}, size=len(data))
        self.write(VIEWS[view].files[0], lambda: [data])
        self.finish(view)

    def remove(self, view: str) -> None:
        if view in self.record["views"]:
            self._remove_views([view], 0)
            self._save_record()

    def warn_of_outdated_files(self) -> None:
        for name in sorted(self._outdated):
            message = f"{self.path / name} is out of date: another program holds it open, so it cannot be changed."
            if (self.path / stand_in(name)).exists():
                message += f" The new contents are in {stand_in(name)}, which load_results reads in its place."
            warn(message)

    def _stale_beside(self, view: str, settings: dict[str, Any]) -> list[str]:
        """The other views that are of another scenario, or were made from this view with other settings."""
        entries = self.record["views"]
        has_changed = view in entries and any(entries[view].get(key) != value for key, value in settings.items())
        dependants = [name for name in VIEWS if has_changed and view in VIEWS[name].made_from]
        return [name for name in entries if name != view and (name in dependants or not self.is_current(name))]

    def _remove_views(self, views: list[str], size: float) -> None:
        """Remove these views, unless there would still be no room for `size` bytes."""
        entries = [self.record["views"][view] for view in views if view in self.record["views"]]
        names = [name for entry in entries for name in _files(entry)]
        if self.record["fingerprint"] != self._wanted["fingerprint"]:
            names.append(DOMAIN)
        frame_folders = [self.path / series for entry in entries for series in entry["series"]]
        unfinished = [path for place in (self.path, *frame_folders) for path in place.glob(f"{UNFINISHED}*")]

        paths = [*(self.path / name for name in names), *unfinished]
        freed = sum(path.stat().st_size for path in paths if path.is_file())
        check_disk(self.path, size, "Use fewer output times, or another disk.", freed)

        for name in names:
            self._remove_file(name)
        for path in unfinished:
            path.unlink(missing_ok=True)
        for place in frame_folders:
            with suppress(OSError):  # it holds something of the user's
                place.rmdir()
        self.record["views"] = {name: entry for name, entry in self.record["views"].items() if name not in views}

    def _remove_file(self, name: str) -> None:
        if name in self._outdated:
            (self.path / stand_in(name)).unlink(missing_ok=True)
        try:
            (self.path / name).unlink(missing_ok=True)
        except PermissionError:
            if not any(name in entry["files"] for entry in self.record["views"].values()):
                raise  # frames and the mesh have no stand-ins
            self._outdated.add(name)
        else:
            self._outdated.discard(name)

    def _replace_outdated_files(self) -> None:
        """Put the stand-ins in their places, where the other program has let go."""
        for name in sorted(self._outdated):
            with suppress(PermissionError):
                if (self.path / stand_in(name)).exists():
                    (self.path / stand_in(name)).replace(self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)
                self._outdated.remove(name)

    def _enter(self, view: str, entry: Entry) -> None:
        self.record = self._wanted | {"views": self.record["views"] | {view: entry}}
        self._save_record()
        if not (self.path / DOMAIN).exists():
            write_bytes(self.path / DOMAIN, [encoded_domain(self.model.domain)])

    def _save_record(self) -> None:
        self.record["outdated"] = sorted(self._outdated)
        write_text(self.path / RECORD, as_json(self.record))


def _new_entry(view: str, frames: int) -> Entry:
    series = VIEWS[view].series
    return {"complete": False, "files": list(VIEWS[view].files), "series": {series: frames} if series else {}}


def _files(entry: Entry) -> Iterator[str]:
    """A view's files in the order of their removal: each before those that it refers to."""
    yield from entry["files"]
    for series, count in entry["series"].items():
        yield f"{series}.pvd"
        yield from (frame_file(series, frame) for frame in range(count))
