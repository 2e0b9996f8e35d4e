"""Reading back the VTK series of a folder of results, a frame at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.io.store.tables import reading
from femsir.io.store.vtk import is_empty
from femsir.results.model_info import ModelInfo
from femsir.runtime.spool import Spool
from femsir.space.domains.domain import padded_to_3d


class PinnedFile:
    """A file that is read later, and is refused then if another run has written it again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._version = self._present_version()

    @property
    def existed(self) -> bool:
        return self._version is not None

    def check_unchanged(self) -> None:
        if self._present_version() != self._version:
            raise InputError("the file has been written again since the results were loaded. Load them again.")

    def _present_version(self) -> tuple[int, int] | None:
        if not self.path.is_file():
            return None
        status = self.path.stat()
        return status.st_mtime_ns, status.st_size


class Frames:
    """A VTK series. Each frame is read when it is asked for."""

    def __init__(self, paths: Iterable[Path], model: ModelInfo) -> None:
        self._files = [PinnedFile(path) for path in paths]
        self._model = model

    def __len__(self) -> int:
        return len(self._files)

    def is_whole(self) -> bool:
        return all(file.existed for file in self._files)

    def _mesh(self, frame: int) -> Any:
        """The frame as meshio reads it, or None if it has no points."""
        import meshio
        from meshio._exceptions import CorruptionError

        file = self._files[frame]
        with reading(file.path, meshio.ReadError, CorruptionError, AssertionError):
            file.check_unchanged()
            return None if is_empty(file.path) else meshio.vtu.read(file.path)


class IndividualFrames(Frames):
    def __getitem__(self, frame: int) -> tuple[Array, Array]:
        """The individuals' positions, as (individual, axis), and their compartments' numbers."""
        dimension = self._model.domain.dimension
        mesh = self._mesh(frame)
        if mesh is None:  # the population has died out
            return np.empty((0, dimension)), np.empty(0, np.int32)
        return mesh.points[:, :dimension], mesh.point_data["compartment"]


class FieldFrames(Frames):
    def __getitem__(self, frame: int) -> dict[str, Array]:
        """Every array of a frame, on the nodes."""
        return {name: values[self._point_of_node] for name, values in self._mesh(frame).point_data.items()}

    @cached_property
    def _point_of_node(self) -> Array:
        """If the release that wrote the frames numbered the nodes otherwise, they are matched by place."""
        from scipy.spatial import KDTree

        domain = self._model.domain
        points = self._mesh(0).points
        if np.array_equal(points, domain.drawing.points):
            point_of_node = np.empty(len(domain.nodes), int)
            point_of_node[domain.drawing.nodes] = np.arange(len(points))
            return point_of_node
        distances, nearest = KDTree(points).query(padded_to_3d(domain.nodes))
        if distances.max() > 1e-6 * domain.spacing:
            raise InputError(f"{self._files[0].path}: this frame is not on the mesh that is stored with it.")
        return nearest


class StackedFields(Mapping[str, Array]):
    """Some of the frames' arrays, each as (time, node). They are read when the first is used."""

    def __init__(self, frames: FieldFrames, names: Sequence[str]) -> None:
        self._frames = frames
        self._names = names

    def __getitem__(self, name: str) -> Array:
        return self._stacked[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @cached_property
    def _stacked(self) -> dict[str, Array]:
        for frame in range(len(self._frames)):
            arrays = self._frames[frame]
            block = np.array([arrays[name] for name in self._names])  # (name, node)
            if frame == 0:
                spool = Spool(len(self._frames), block.shape)
            spool[frame] = block
        return dict(zip(self._names, spool.array.swapaxes(0, 1), strict=True))
