"""Reading meshes through meshio, which on a bad file may print, exit or wait for ever."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from femsir.errors import InputError
from femsir.space.meshing.raw_mesh import RawMesh, as_raw

# The formats that meshio is trusted with, by suffix.
_MESHIO = {
    ".meshb": "medit",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".stl": "stl",
    ".ply": "ply",
    ".off": "off",
    ".xml": "dolfin-xml",
    ".med": "med",
}
SUFFIXES = tuple(_MESHIO)


def read(path: Path, kind: str | None = None) -> RawMesh:
    import meshio

    kind = kind or _MESHIO[path.suffix.lower()]
    _check_whole(path, kind)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        mesh = meshio.read(path, kind)
    if kind == "ply":
        announced = re.search(rb"element face (\d+)", path.read_bytes())
        if announced and int(announced[1]) != sum(map(len, mesh.cells)):
            raise InputError("the file has fewer faces than it announces. Copy or export it again.")
    return as_raw(mesh)


def _check_whole(path: Path, kind: str) -> None:
    """Catch the files on which meshio would loop, or would take a part for the whole."""
    if kind not in ("stl", "ply", "off"):
        return
    data = path.read_bytes()
    if kind == "stl":
        whole = len(data) == 84 + 50 * int.from_bytes(data[80:84], "little") or b"endsolid" in data[-1000:]
    elif kind == "ply":
        whole = bool(re.search(rb"\nend_header\s", data))
    else:
        whole = bool(re.search(rb"(?m)^\s*\d", data))
    if not whole:
        raise InputError(f"this is not a whole {kind.upper()} file. Copy or export it again.")
