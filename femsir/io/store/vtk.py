"""Time series for ParaView and pyvista: a .pvd index and a .vtu file for each time, in VTK's XML formats.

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
from femsir.space.domains.domain import Domain, padded_to_3d

_CELL_TYPES = {"vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_OPENING = (
    b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
    b'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)
_CLOSING = b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
_NO_POINTS = _OPENING + b'<Piece NumberOfPoints="0" NumberOfCells="0">\n' + _CLOSING
_BLOCK = 2**20  # bytes that are compressed together


class FieldEncoder:
    """Makes the frames of nodal fields on one domain."""

    def __init__(self, domain: Domain) -> None:
        self._drawing = domain.drawing
        self._points = _data_array("Points", padded_to_3d(self._drawing.points), compress=True)
        self._cells = _cell_arrays(self._drawing.kind, self._drawing.cells)

    def encoded(self, fields: Mapping[str, Array]) -> list[bytes]:
        """The parts of a .vtu file."""
        drawing = self._drawing
        arrays = [_data_array(name, values[drawing.nodes], compress=False) for name, values in fields.items()]
        return _piece(len(drawing.points), self._points, len(drawing.cells), self._cells, arrays)


class IndividualEncoder:
    """Makes the frames of individuals, whose number may change. Positions compress only if they are `on_nodes`."""

    def __init__(self, on_nodes: bool) -> None:
        self._compress = on_nodes
        self._count = 0
        self._cells = b""

    def encoded(self, points: Array, compartments: Array) -> list[bytes]:
        """The parts of a .vtu file."""
        count = len(points)
        if count == 0:
            return [_NO_POINTS]
        if count != self._count:
            self._count = count
            self._cells = _cell_arrays("vertex", np.arange(count)[:, None])
        positions = _data_array("Points", padded_to_3d(points), self._compress)
        labels = _data_array("compartment", compartments.astype(np.int32), self._compress)
        return _piece(count, positions, count, self._cells, [labels])


def is_empty(frame: Path) -> bool:
    """Whether a frame has no points, which meshio cannot read."""
    return frame.stat().st_size == len(_NO_POINTS) and frame.read_bytes() == _NO_POINTS


def _piece(point_count: int, points: bytes, cell_count: int, cells: bytes, point_arrays: list[bytes]) -> list[bytes]:
    return [
        _OPENING,
        f'<Piece NumberOfPoints="{point_count}" NumberOfCells="{cell_count}">\n'.encode(),
        *(b"<Points>\n", points, b"</Points>\n"),
        *(b"<Cells>\n", cells, b"</Cells>\n"),
        *(b"<PointData>\n", *point_arrays, b"</PointData>\n"),
        _CLOSING,
    ]


def _cell_arrays(kind: str, cells: Array) -> bytes:
    """Cells of one of meshio's kinds, from their points as (cell, corner)."""
    count, corners = cells.shape
    index_type = np.int32 if cells.size < 2**31 else np.int64
    arrays = {
        "connectivity": cells.astype(index_type).ravel(),
        "offsets": np.arange(1, count + 1, dtype=index_type) * corners,
        "types": np.full(count, _CELL_TYPES[kind], np.uint8),
    }
    return b"".join(_data_array(name, values, compress=True) for name, values in arrays.items())


def _data_array(name: str, values: Array, compress: bool) -> bytes:
    """Computed numbers hardly compress. Left as they are, they still get zlib's checksum."""
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    level = zlib.Z_BEST_SPEED if compress else zlib.Z_NO_COMPRESSION
    blocks = [zlib.compress(data[first : first + _BLOCK], level) for first in range(0, len(data), _BLOCK)]
    last_block_size = (len(data) - 1) % _BLOCK + 1
    header = np.array([len(blocks), _BLOCK, last_block_size, *map(len, blocks)], "<u8")

    number_type = f"{_NUMBER_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    opening = f'<DataArray type="{number_type}" Name="{escape(name)}"{components} format="binary">\n'
    text = base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))
    return opening.encode("ascii", "xmlcharrefreplace") + text + b"\n</DataArray>\n"


def frame_file(series: str, frame: int) -> str:
    return f"{series}/{series}_{frame:05d}.vtu"


def frame_paths(folder: Path, series: str, count: int) -> list[Path]:
    return [folder / frame_file(series, frame) for frame in range(count)]


def write_frame(folder: Path, series: str, frame: int, parts: Sequence[bytes]) -> None:
    write_bytes(folder / frame_file(series, frame), parts, durable=False)


def write_index(folder: Path, series: str, times: Array) -> None:
    entries = [
        f'    <DataSet timestep="{time!r}" part="0" file="{frame_file(series, frame)}"/>'
        for frame, time in enumerate(times.tolist())
    ]
    opening = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "  <Collection>"]
    write_text(folder / f"{series}.pvd", "\n".join([*opening, *entries, "  </Collection>", "</VTKFile>", ""]))
