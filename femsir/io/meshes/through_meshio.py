"""Reading meshes through meshio, which on a bad file may print, exit or wait for ever."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from femsir.errors import InputError
from femsir.io.text import decoded, record_file
from femsir.space.meshing.raw_mesh import RawMesh, as_raw

# The formats that meshio is trusted with, by suffix.
_FORMATS = {
    ".meshb": "medit",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".stl": "stl",
    ".ply": "ply",
    ".xml": "dolfin-xml",
    ".med": "med",
}
SUFFIXES = tuple(_FORMATS)


def read(path: Path, file_format: str | None = None) -> RawMesh:
    import meshio

    file_format = file_format or _FORMATS[path.suffix.lower()]
    careful_readers = {"med": _read_med, "xdmf": _read_xdmf, "ply": _read_ply, "stl": _read_stl}
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        if file_format in careful_readers:
            return careful_readers[file_format](path)
        return as_raw(meshio.read(path, file_format))


def _read_stl(path: Path) -> RawMesh:
    import meshio

    data = path.read_bytes()
    binary_length = 84 + 50 * int.from_bytes(data[80:84], "little")
    if len(data) != binary_length and b"endsolid" not in data[-1000:]:  # meshio would take a part for the whole
        raise InputError("this is not a whole STL file. Copy or export it again.")
    return as_raw(meshio.read(path, "stl"))


def _read_ply(path: Path) -> RawMesh:
    import meshio

    data = path.read_bytes()
    if not re.search(rb"\nend_header\s", data):  # meshio would look for it for ever
        raise InputError("this is not a whole PLY file. Copy or export it again.")
    mesh = meshio.read(path, "ply")
    announced = re.search(rb"element face (\d+)", data)
    if announced and int(announced[1]) != sum(map(len, mesh.cells)):
        raise InputError("the file has fewer faces than it announces. Copy or export it again.")
    return as_raw(mesh)


def _read_xdmf(path: Path) -> RawMesh:
    """Of a time series, the data of the last time are kept."""
    import meshio

    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not well-formed XML: {error}") from None
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            name = (item.text or "").strip()
            heavy_data = path.parent / (name.rpartition(":")[0] if item.get("Format") == "HDF" else name)
            if not heavy_data.is_file():
                raise InputError(f"its arrays are in {heavy_data.name}, which is missing. Put that file beside it.")
            record_file(heavy_data)

    grids = root.findall("Domain/Grid")
    if any(grid.get("CollectionType") == "Temporal" for grid in grids):
        with meshio.xdmf.TimeSeriesReader(path) as series:
            points, cells = series.read_points_cells()
            _, point_data, cell_data = series.read_data(series.num_steps - 1) if series.num_steps else (0, {}, {})
        return as_raw(meshio.Mesh(points, cells, point_data, cell_data))
    if len(grids) > 1:
        names = ", ".join(grid.get("Name", "one without a name") for grid in grids)
        raise InputError(f"the file holds {len(grids)} grids ({names}), and a domain is one. Export that one alone.")
    return as_raw(meshio.read(path, "xdmf"))


def _read_med(path: Path) -> RawMesh:
    """meshio fails on a group whose name is not ASCII, so it is given a copy without the families of groups."""
    import h5py
    import meshio

    copy = io.BytesIO(path.read_bytes())
    with h5py.File(copy, "r+") as file:
        paths: list[str] = []
        file.visit(paths.append)
        family_lists = [name for name in paths if re.search(r"(^|/)FAS/(.*/)?(ELEME|NOEUD)$", name)]
        of_cells = [file[name] for name in family_lists if name.endswith("ELEME")]
        groups = {int(family.attrs["NUM"]): _group_names(family) for kept in of_cells for family in kept.values()}
        for name in family_lists:
            del file[name]
    raw = as_raw(meshio.med.read(copy))
    for name in dict.fromkeys(name for names in groups.values() for name in names):
        families = [number for number, names in groups.items() if name in names]
        raw.groups[name] = np.flatnonzero(np.isin(raw.cell_data.get("cell_tags", []), families))
    return raw


def _group_names(family: Any) -> list[str]:
    if "GRO" not in family:
        return []
    padded = [np.asarray(row).tobytes() for row in family["GRO"]["NOM"][()]]
    return [decoded(name.partition(b"\0")[0], "cp1252").strip() for name in padded]
