"""Domains from mesh files."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femsir.errors import InputError, located, shown, warn
from femsir.io.meshes import abaqus, freefem, gmsh, medit, obj, off, through_meshio, vtk
from femsir.io.text import as_path, check_file, read_text
from femsir.space.domains.domain import Domain
from femsir.space.domains.sizes import checked_order
from femsir.space.meshing.conversion import as_domain
from femsir.space.meshing.raw_mesh import RawMesh, as_raw

_READERS = {".inp": abaqus.read, ".obj": obj.read, ".mesh": medit.read, ".off": off.read}
_READERS |= dict.fromkeys(vtk.SUFFIXES, vtk.read) | dict.fromkeys(through_meshio.SUFFIXES, through_meshio.read)


def mesh(source: Any, *, order: int = 2, periodic: bool | Sequence[bool] | None = None, mend: bool = True) -> Domain:
    """A domain from a mesh file, or from a scikit-fem, meshio or pyvista mesh.

    Cells other than segments, triangles and tetrahedra are cut into those. Unused and repeated vertices and
    cells are dropped. Named groups become the domain's `regions`, and arrays its `point_data` and `cell_data`.

    Args:
        source: the file or the mesh.
        order: of the elements: up to 12 on segments, 5 on triangles and 2 on tetrahedra.
        periodic: whether each axis wraps around; its two ends must be meshed alike. By default, the axes that
            a Gmsh file pairs.
        mend: whether to flip and split the edges of triangles until no edge weight is negative.

    Example:
        >>> import femsir as fs
        >>> sorted(fs.mesh("meshes/two_rooms.msh", order=1).regions)
        ['corridor', 'east', 'west']
    """
    order = checked_order(order)
    if not isinstance(mend, bool):
        raise InputError(f"mend must be true or false, not {shown(mend)}.")
    if not isinstance(source, str | os.PathLike):
        return as_domain(as_raw(source), order, periodic, mend)
    path = as_path(source)
    with located(path):
        raw = _read(path)
        if path.suffix.lower() in (".inp", ".obj", ".mesh"):
            _check_ending(path, raw)
        return as_domain(raw, order, periodic, mend)


def _check_ending(path: Path, raw: RawMesh) -> None:
    """These formats need no closing word. A cut shows only by the vertices that it leaves unused."""
    text = read_text(path, fallback="cp1252")
    keywords = re.findall(r"(?m)^[ \t]*(\*?[a-z]+)", text.lower())
    ends_among_cells = keywords and re.match(r"\*element|f$|tri|quad|tetra|hexa|prism|pyramid", keywords[-1])
    used = np.unique(np.concatenate([[], *(cells.ravel() for _, cells in raw.blocks)]))
    unused = len(raw.points) - len(used)
    if unused > 0 and ends_among_cells:
        if not text.endswith("\n"):
            raise InputError(
                f"the file seems cut short: it ends within a line of cells, and {unused} vertices are in no cell. "
                "Copy it again or, if it is whole, end its last line."
            )
        if unused > 0.05 * len(raw.points) + 3:
            warn(f"{path} may be cut short: it ends among its cells, and {unused} vertices are in no cell.")


def _read(path: Path) -> RawMesh:
    check_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _reader(path)(path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # a parser raises whatever it happens to trip over
        reason = " ".join(str(error).split()) if isinstance(error, ValueError | OSError | ImportError) else ""
        because = f" ({reason})" if reason else ""
        raise InputError(
            f"femsir cannot read this as a mesh{because}. It may be a variant of the format that femsir does not know, "
            "or be incomplete. Export it again, as .vtu or as Gmsh's .msh if you can."
        ) from None


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        opening = file.read(200).removeprefix(b"\xef\xbb\xbf").lstrip()
    if opening.startswith((b"$MeshFormat", b"$Comments")) or (suffix == ".msh" and opening.startswith(b"$")):
        return gmsh.read
    if suffix == ".msh":  # several programs use it
        if not re.match(rb"\d+\s+\d+\s+\d+\s", opening):
            raise InputError("this is neither Gmsh's .msh nor FreeFEM's. Export it as one of those, or as .vtu.")
        return freefem.read
    if suffix not in _READERS:
        raise InputError(
            f"{suffix or 'a name with no suffix'} is not among the mesh formats: .msh {' '.join(_READERS)}. "
            "Convert the file, or give a map as an outline."
        )
    return _READERS[suffix]
