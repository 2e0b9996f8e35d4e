"""Reading back the tables and the VTK series of a folder of results."""

import csv
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located
from femsir.io.store.vtk import frame_file
from femsir.io.text import check_file, read_text
from femsir.runtime.spool import Spool
from femsir.space.domains.domain import in_space

_DAMAGED = "the file is damaged, or was changed after femsir wrote it. Compute it again."


@contextmanager
def reading(path: Path, *failures: type[Exception]) -> Iterator[None]:
    """Turn whatever a damaged file makes a library raise into one clear error."""
    failures += (ValueError, LookupError, EOFError, SyntaxError, csv.Error, zlib.error, zipfile.BadZipFile)
    with located(path):
        check_file(path)
        try:
            yield
        except InputError:
            raise
        except failures:
            raise InputError(_DAMAGED) from None


def expect(path: Path, sound: Any) -> None:
    if not sound:
        raise InputError(f"{path}: {_DAMAGED}")


def read_table(path: Path, header: Sequence[str]) -> Array:
    """The rows of a table of numbers that has these columns."""
    with reading(path):
        text = read_text(path)
        first, *lines = text.splitlines()
        if next(csv.reader([first])) != list(header) or not lines or not text.endswith("\n"):
            raise ValueError
        return np.asarray_chkfinite(np.loadtxt(lines, delimiter=",", ndmin=2)).reshape(len(lines), len(header))


def read_runs(path: Path, observables: Sequence[str]) -> tuple[Array, Array]:
    """The times, and the values as (run, time, observable)."""
    rows = read_table(path, ["run", "time", *observables])
    with reading(path):
        rows = rows.reshape(-1, np.count_nonzero(rows[:, 0] == 0), rows.shape[1])
        if (np.arange(len(rows)) != rows[:, :, 0].T).any() or (rows[:, :, 1] != rows[0, :, 1]).any():
            raise ValueError
    return rows[0, :, 1].copy(), rows[:, :, 2:]


class Frames:
    """A VTK series. Each frame is read when it is asked for, and refused if it has been rewritten since loading."""

    def __init__(self, folder: Path, series: str, count: int, model: Any) -> None:
        self._paths = [folder / frame_file(series, frame) for frame in range(count)]
        self._model, self._stamps = model, [stamp(path) for path in self._paths]

    def __len__(self) -> int:
        return len(self._paths)

    def is_whole(self) -> bool:
        return None not in self._stamps

    def mesh(self, frame: int) -> Any:
        import meshio

        with reading(self._paths[frame], meshio.ReadError, meshio._exceptions.CorruptionError, AssertionError):
            check_unchanged(self._paths[frame], self._stamps[frame])
            return meshio.vtu.read(self._paths[frame])


def stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None


def check_unchanged(path: Path, before: tuple[int, int] | None) -> None:
    if stamp(path) != before:
        raise InputError("the file has been written again since the results were loaded. Load them again.")


class IndividualFrames(Frames):
    def __getitem__(self, frame: int) -> tuple[Array, Array]:
        mesh = self.mesh(frame)
        return mesh.points[:, : self._model.domain.dimension], mesh.point_data["compartment"]


class FieldFrames(Frames):
    def nodal(self, frame: int) -> dict[str, Array]:
        """Every array of a frame, on the nodes."""
        return {name: values[self._points] for name, values in self.mesh(frame).point_data.items()}

    def __getitem__(self, frame: int) -> Any:
        """The densities, as (compartment, node)."""
        arrays = self.nodal(frame)
        return np.array([arrays[name] for name in self._model._names])

    @cached_property
    def _points(self) -> Array:
        """A point of the frames for each node. They are matched by place, as a later release may renumber nodes."""
        from scipy.spatial import KDTree

        domain, points = self._model.domain, self.mesh(0).points
        if np.array_equal(points, domain.drawing.points):
            found = np.empty(len(domain.nodes), int)
            found[domain.drawing.nodes] = np.arange(len(points))
            return found
        gaps, found = KDTree(points).query(in_space(domain.nodes))
        if gaps.max() > 1e-6 * domain.spacing:
            raise InputError(f"{self._paths[0]}: this frame is not on the mesh that is stored with it.")
        return found

    def stacked(self) -> Mapping[str, Array]:
        """Each compartment's density as (time, node)."""
        spool = Spool(len(self), (len(self._model._names), len(self._model.domain.nodes)))
        for frame in range(len(self)):
            spool[frame] = self[frame]
        return dict(zip(self._model._names, spool.array.swapaxes(0, 1), strict=True))


class PathFrames(FieldFrames):
    def __getitem__(self, frame: int) -> dict[str, Array]:
        return self.nodal(frame)
