"""Time series for ParaView and pyvista: a .pvd index and a .vtu file for each time.

meshio would encode the same mesh again for every frame, which takes longer than solving for it.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

import numpy as np

from femsir.arrays import Array
from femsir.io.files import write_bytes, write_text
from femsir.space.domains.domain import in_space

_CELL_TYPES = {"vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_OPENING = (
    b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
    b'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)
_BLOCK = 2**20


def frame_file(series: str, frame: int) -> str:
    return f"{series}/{series}_{frame:05d}.vtu"


class Cells:
    """Cells of one of meshio's kinds, and their points unless those change, encoded once for all frames."""

    def __init__(self, kind: str, cells: Array, points: Array | None = None) -> None:
        count, corners = cells.shape
        index = np.int32 if cells.size < 2**31 else np.int64
        self._count, self._points = count, None if points is None else _array("Points", in_space(points), 1)
        self._cells = b"".join(
            [
                _array("connectivity", cells.astype(index).ravel(), 1),
                _array("offsets", np.arange(1, count + 1, dtype=index) * corners, 1),
                _array("types", np.full(count, _CELL_TYPES[kind], np.uint8), 1),
            ]
        )

    def encoded(self, arrays: Mapping[str, Array], points: Array | None = None) -> list[bytes]:
        """The parts of a .vtu file with these point arrays."""
        size = len(next(iter(arrays.values())))
        return [
            _OPENING,
            f'<Piece NumberOfPoints="{size}" NumberOfCells="{self._count}">\n<Points>\n'.encode(),
            self._points or b"" if points is None else _array("Points", in_space(points), 0),
            b"</Points>\n<Cells>\n",
            self._cells,
            b"</Cells>\n<PointData>\n",
            *(_array(name, values, 0) for name, values in arrays.items()),
            b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
        ]


def _array(name: str, values: Array, level: int) -> bytes:
    """Computed numbers hardly compress, so they take level 0: stored as they are, with zlib's checksum."""
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(data[first : first + _BLOCK], level) for first in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, (len(data) - 1) % _BLOCK + 1, *map(len, blocks)], "<u8")
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    opening = f'<DataArray type="{kind}" Name="{escape(name)}"{components} format="binary">\n'
    text = base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))
    return opening.encode("ascii", "xmlcharrefreplace") + text + b"\n</DataArray>\n"


def write_frame(folder: Path, series: str, frame: int, parts: Sequence[bytes]) -> None:
    write_bytes(folder / frame_file(series, frame), parts, durable=False)


def write_index(folder: Path, series: str, times: Array) -> None:
    entries = [
        f'    <DataSet timestep="{time!r}" part="0" file="{frame_file(series, frame)}"/>'
        for frame, time in enumerate(times.tolist())
    ]
    opening = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "  <Collection>"]
    write_text(folder / f"{series}.pvd", "\n".join([*opening, *entries, "  </Collection>", "</VTKFile>", ""]))
