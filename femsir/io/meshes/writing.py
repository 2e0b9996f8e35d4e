"""Saving a mesh of triangles with its regions, its cell data and its map projection."""

from pathlib import Path

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.io.files import replacing
from femsir.space.domains.domain import Domain
from femsir.space.meshing.raw_mesh import REGION_PREFIX


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".msh", ".vtu"):
        raise InputError(f"{path}: a mesh is saved as .msh (Gmsh) or as .vtu (VTK); end the name with one of those.")


def write_mesh(path: Path, domain: Domain) -> None:
    check_suffix(path)
    with replacing(path) as temporary:
        (_write_gmsh if path.suffix.lower() == ".msh" else _write_vtk)(temporary, domain.linear)


def _memberships(domain: Domain) -> Array:
    """Whether each cell (rows) is in each region."""
    inside = np.zeros((len(domain.volumes), len(domain.regions)), bool)
    for k, cells in enumerate(domain.regions.values()):
        inside[cells, k] = True
    return inside


def _write_vtk(path: Path, domain: Domain) -> None:
    import pyvista  # noqa: F401  (loads the writer)
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    grid = domain.conforming.to_pyvista()
    for name, inside in zip(domain.regions, _memberships(domain).T, strict=True):
        grid.cell_data[REGION_PREFIX + name] = inside.astype(np.uint8)
    grid.cell_data.update(dict(domain.cell_data))
    if domain.map_projection:
        grid.field_data["map_centre"] = domain.map_projection.centre
    # VTK would only print a failure to write, so it makes the text and Python writes it.
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    path.write_text(writer.GetOutputString(), encoding="utf-8")


def _write_gmsh(path: Path, domain: Domain) -> None:
    """Format 4.1, with a surface for each combination of regions."""
    points, _, cells, _ = domain.conforming.drawing
    combinations, surface = np.unique(np.packbits(_memberships(domain), axis=1), axis=0, return_inverse=True)
    box = " ".join(map(repr, [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]))
    with path.open("w", encoding="utf-8", newline="\n") as file:

        def put(*lines: object) -> None:
            print(*lines, sep="\n", file=file)

        def quoted(name: str) -> str:
            return '"' + " ".join(name.replace('"', "'").split()) + '"'

        put("$MeshFormat", "4.1 0 8", "$EndMeshFormat")
        if domain.regions:
            names = [f"2 {k} {quoted(name)}" for k, name in enumerate(domain.regions, 1)]
            put("$PhysicalNames", len(names), *names, "$EndPhysicalNames")
        put("$Entities", f"0 0 {len(combinations)} 0")
        for k, combination in enumerate(combinations, 1):
            groups = np.flatnonzero(np.unpackbits(combination)) + 1
            put(" ".join(map(str, [k, box, len(groups), *groups, 0])))
        put("$EndEntities", "$Nodes", f"1 {len(points)} 1 {len(points)}", f"2 1 0 {len(points)}")
        put(*range(1, len(points) + 1))
        np.savetxt(file, points, "%.17g")
        put("$EndNodes", "$Elements", f"{len(combinations)} {len(cells)} 1 {len(cells)}")
        order = np.argsort(surface.ravel(), kind="stable")
        rows = np.column_stack([np.arange(len(cells)), cells[order]]) + 1
        for k, block in enumerate(np.split(rows, np.bincount(surface.ravel()).cumsum()[:-1]), 1):
            put(f"2 {k} 2 {len(block)}")
            np.savetxt(file, block, "%d")
        put("$EndElements")
        for name, values in domain.cell_data.items():
            put("$ElementData", 1, quoted(name), 1, 0.0, 3, 0, 1, len(cells))
            np.savetxt(file, np.column_stack([rows[:, 0], values[order]]), "%d %.17g")
            put("$EndElementData")
        if domain.map_projection:
            put("$MapCentre", " ".join(map(str, domain.map_projection.centre)), "$EndMapCentre")
