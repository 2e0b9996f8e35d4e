"""Reading mesh files, through meshio."""

import io
import os
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio

from femsir.errors import InputError, located
from femsir.io.text import as_path, check_file
from femsir.space.conversion import as_domain
from femsir.space.domain import Domain, checked_order


def mesh(source: Any, *, order: int = 2) -> Domain:
    """A domain from a mesh file that meshio reads, or from a scikit-fem, meshio or pyvista mesh.

    Cells other than segments, triangles and tetrahedra are cut into those. Unused and repeated vertices and
    cells are dropped. All of the boundary is a wall.
    """
    order = checked_order(order)
    if not isinstance(source, str | os.PathLike):
        return as_domain(source, order)
    path = as_path(source)
    with located(path):
        return as_domain(_read(path), order)


def _read(path: Path) -> Any:
    check_file(path)
    # On a bad file meshio prints, exits, or raises whatever its parser happens to trip over.
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return meshio.read(path, _format(path))
    except (Exception, SystemExit) as error:
        reason = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        raise InputError(
            f"meshio cannot read this as a mesh{reason}. Check that the file is whole, or export it as .vtu or "
            "as Gmsh 2.2."
        ) from None


def _format(path: Path) -> str | None:
    """Several programs write .msh; Gmsh's files start with $."""
    with path.open("rb") as file:
        return "gmsh" if path.suffix.lower() == ".msh" and file.read(64).lstrip().startswith(b"$") else None
