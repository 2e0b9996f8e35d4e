"""Reading meshes through meshio and VTK, which on a bad file may print, exit or wait for ever."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from femsir.errors import InputError
from femsir.space.raw import RawMesh, as_raw

# The formats that meshio is trusted with, by suffix.
_MESHIO = {
    ".mesh": "medit",
    ".meshb": "medit",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".stl": "stl",
    ".ply": "ply",
    ".off": "off",
    ".xml": "dolfin-xml",
    ".med": "med",
}
_VTK = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu")
SUFFIXES = (*_VTK, *_MESHIO)


def read(path: Path) -> RawMesh:
    suffix = path.suffix.lower()
    if suffix in _VTK:
        return _through_vtk(path)
    _check_whole(path, _MESHIO[suffix])
    import meshio

    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        mesh = meshio.read(path, _MESHIO[suffix])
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


def _through_vtk(path: Path) -> RawMesh:
    import pyvista
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, before, level = (
        vtkStringOutputWindow(),
        vtkOutputWindow.GetInstance(),
        vtkLogger.GetCurrentVerbosityCutoff(),
    )
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader: Any = pyvista.get_reader(path, force_ext=path.suffix.lower())
        mesh = reader.read()
    finally:
        vtkOutputWindow.SetInstance(before)
        vtkLogger.SetStderrVerbosity(level)
    if complaint := re.search(r"line \d+\s+(?:vtk\w+ \(\w+\): )?(.*)", window.GetOutput()):
        raise ValueError(complaint[1].strip()[:200])
    return as_raw(mesh)
