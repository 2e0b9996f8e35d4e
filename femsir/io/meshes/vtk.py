"""Reading VTK's formats with VTK itself, in a process of its own: it can crash on a damaged file."""

import os
import pickle
import re
import subprocess
import sys
from contextlib import suppress
from html import unescape
from pathlib import Path

from femsir.io.text import read_text, record_file
from femsir.space.meshing.raw_mesh import RawMesh, from_pyvista

SUFFIXES = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu")


def read(path: Path) -> RawMesh:
    with path.open("rb") as file:
        if not re.search(rb"# vtk DataFile|<VTKFile", file.read(2000), re.IGNORECASE):
            raise ValueError("it does not begin as a VTK file does")
    if path.suffix.lower() == ".pvtu":
        for piece in re.findall(r'<Piece[^>]*Source="([^"]*)"', read_text(path)):
            record_file(path.parent / unescape(piece))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", __name__, os.path.abspath(path)]
    patience = 60 + path.stat().st_size / 1e6
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, timeout=patience)
    answer = pickle.loads(done.stdout) if done.returncode == 0 else "VTK stopped on it"
    if isinstance(answer, str):
        raise ValueError(answer)
    return answer


def _read_here(path: str) -> RawMesh | str:
    """The mesh, or VTK's first complaint."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    if path.lower().endswith(".vtk"):
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(path)
    reader.Update()
    for complaint in re.findall(r"line \d+\s+(?:vtk\w+ \(\w+\): )?(.*)", window.GetOutput()):
        if "Reading file version" not in complaint:
            return complaint.replace(path, "").strip()[:150]
    import pyvista

    return from_pyvista(pyvista.wrap(reader.GetOutputDataObject(0)))


if __name__ == "__main__":
    with suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)
        pickle.dump(_read_here(sys.argv[1]), output)
