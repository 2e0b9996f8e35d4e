"""Writing time series for ParaView and pyvista: a .pvd index and a .vtu file for each time."""

import re
from collections.abc import Callable
from pathlib import Path
from xml.sax.saxutils import escape

import meshio
import numpy as np

from femsir.arrays import Array
from femsir.compute import spread
from femsir.io.files import replacing, write_text
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.space.domain import in_space


def write_fields(folder: Path, limit: Limit) -> Path:
    points, kind, cells, nodes = limit.model.domain.drawing

    def frame(k: int) -> meshio.Mesh:
        # meshio writes names as they come, in the locale's encoding.
        arrays = {
            escape(name).encode("ascii", "xmlcharrefreplace").decode(): values[nodes]
            for name, values in limit._frame(k).items()
        }
        return meshio.Mesh(points, [(kind, cells.astype(np.int32))], point_data=arrays)

    return _write_series(folder, "fields", limit.times, frame)


def write_individuals(folder: Path, runs: Runs) -> Path:
    def frame(k: int) -> meshio.Mesh:
        points, compartments = runs.individuals(runs.times[k])
        cells = [("vertex", np.arange(len(points), dtype=np.int32)[:, None])]
        return meshio.Mesh(in_space(points), cells, point_data={"compartment": compartments})

    return _write_series(folder, "individuals", runs.times, frame)


def _write_series(folder: Path, name: str, times: Array, frame: Callable[[int], meshio.Mesh]) -> Path:
    index = folder / f"{name}.pvd"
    before = index.read_text(encoding="utf-8", errors="replace") if index.is_file() else ""
    files = [f"{name}/{name}_{k:05d}.vtu" for k in range(len(times))]

    def write(item: tuple[str, meshio.Mesh]) -> None:
        with replacing(folder / item[0]) as temporary:
            meshio.write(temporary, item[1], "vtu")

    for first in range(0, len(files), 4):  # compressing is the slow part, and several threads can share it
        spread(write, [(file, frame(k)) for k, file in enumerate(files[first : first + 4], first)], 1e9)
    entries = [
        f'    <DataSet timestep="{t!r}" part="0" file="{f}"/>' for t, f in zip(times.tolist(), files, strict=True)
    ]
    opening = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "  <Collection>"]
    write_text(index, "\n".join([*opening, *entries, "  </Collection>", "</VTKFile>", ""]))
    for stale in set(re.findall(rf'file="({name}/{name}_\d+\.vtu)"', before)) - set(files):
        (folder / stale).unlink(missing_ok=True)
    return index
