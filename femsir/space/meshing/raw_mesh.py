"""A mesh as a file or another library holds it, before anything is checked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown

# Arrays that libraries add for their own use.
_INTERNAL = ("gmsh:", "obj:", "skfem:", "vtkOriginal", "vtkGhost", "facet_normals")
# The prefix of a cell array that marks a region, in formats that have no groups.
REGION_PREFIX = "region:"


@dataclass
class RawMesh:
    """Cells are numbered through all the blocks, in order.

    Attributes:
        blocks: meshio's name for a kind of cell, and those cells' points.
        groups: the numbers of the cells in each named group.
        pairs: rows of two points that are the same point of a periodic mesh.
        map_centre: the longitude and latitude of the origin, if the coordinates are femsir's kilometres.
    """

    points: Array
    blocks: list[tuple[str, Array]]
    groups: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    pairs: Array | None = None
    map_centre: Array | None = None

    def group_by(self, labels: Array) -> None:
        """Add a group for each different label among the cells."""
        names, which = np.unique(labels, return_inverse=True)
        members = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
        self.groups |= {str(name): cells for name, cells in zip(names, members, strict=False) if str(name)}

    def add_data(self, name: str, values: Any, on_cells: bool) -> None:
        """Keep an array if it holds numbers, a column at a time. Text on cells names groups."""
        values = np.asarray(values)
        kept = self.cell_data if on_cells else self.point_data
        if name.startswith(_INTERNAL) or len(values) == 0:
            return
        if on_cells and name.startswith(REGION_PREFIX):
            self.groups[name.removeprefix(REGION_PREFIX)] = np.flatnonzero(values)
        elif values.dtype.kind in "biuf":
            columns = values.reshape(len(values), -1).T.astype(float)
            kept |= {name if len(columns) == 1 else f"{name}_{k}": column for k, column in enumerate(columns)}
        elif on_cells and values.dtype.kind == "U" and values.ndim == 1:
            self.group_by(values)


def as_raw(source: Any) -> RawMesh:
    """From a scikit-fem, meshio or pyvista mesh."""
    import meshio
    import skfem

    if isinstance(source, meshio.Mesh):
        return _from_meshio(source)
    if isinstance(source, skfem.Mesh):
        from skfem.io.meshio import to_meshio

        if type(source).__name__.endswith("DG"):
            raise InputError("scikit-fem's periodic meshes cannot be used; give the plain mesh, with periodic=True.")
        raw = _from_meshio(to_meshio(source, encode_cell_data=False))
        raw.groups |= source.subdomains or {}
        return raw
    if hasattr(source, "cast_to_unstructured_grid") or hasattr(source, "combine"):
        return from_pyvista(source)
    raise InputError(f"a mesh must be a file name or a scikit-fem, meshio or pyvista mesh, not {shown(source)}.")


def _from_meshio(mesh: Any) -> RawMesh:
    raw = RawMesh(np.asarray(mesh.points), [(block.type, block.data) for block in mesh.cells])
    starts = np.cumsum([0, *map(len, mesh.cells)])
    for name, parts in mesh.cell_sets.items():
        if not name.startswith(_INTERNAL):
            pieces = [start + np.asarray(p, int) for start, p in zip(starts, parts, strict=False) if p is not None]
            raw.groups[name] = np.concatenate([np.empty(0, int), *pieces])
    for name, parts in mesh.cell_data.items():
        if not parts:
            continue
        values = np.concatenate(parts)
        if name == "gmsh:physical":
            _add_physical_groups(raw, mesh, values)
        elif name == "medit:ref":
            raw.group_by(values)
        else:
            raw.add_data(name, values, on_cells=True)
    for name, values in mesh.point_data.items():
        if name != "medit:ref":
            raw.add_data(name, values, on_cells=False)
    if links := getattr(mesh, "gmsh_periodic", None):
        raw.pairs = np.concatenate([np.reshape(link[3], (-1, 2)) for link in links]).astype(int)
    raw.map_centre = mesh.field_data.get("map_centre")
    return raw


def _add_physical_groups(raw: RawMesh, mesh: Any, tags: Array) -> None:
    """Gmsh's groups, from each cell's tag. One tag may name different groups in different dimensions."""
    dimensions = np.repeat([block.dim for block in mesh.cells], [len(block) for block in mesh.cells])
    titles = {(tag, dimension): title for title, (tag, dimension) in mesh.field_data.items()}
    for tag, dimension in np.unique(np.column_stack([tags, dimensions])[tags != 0], axis=0).tolist():
        members = np.flatnonzero((tags == tag) & (dimensions == dimension))
        title = titles.get((tag, dimension), str(tag))
        raw.groups[title] = np.union1d(raw.groups.get(title, members), members)


# By VTK's number for a kind of cell: meshio's name, and the corners in meshio's order if that differs.
_VTK_KINDS: dict[int, tuple[str, list[int] | None]] = {
    **dict.fromkeys((0, 1, 2), ("vertex", None)),
    **dict.fromkeys((3, 21, 35, 68), ("line", None)),
    4: ("polyline", None),
    **dict.fromkeys((5, 22, 34, 69), ("triangle", None)),
    6: ("strip", None),
    7: ("polygon", None),
    8: ("quad", [0, 1, 3, 2]),
    **dict.fromkeys((9, 23, 28, 70), ("quad", None)),
    **dict.fromkeys((10, 24, 71), ("tetra", None)),
    11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    **dict.fromkeys((12, 25, 29, 72), ("hexahedron", None)),
    **dict.fromkeys((13, 26, 32, 73), ("wedge", None)),
    **dict.fromkeys((14, 27), ("pyramid", None)),
    42: ("polyhedron", None),
}


def from_pyvista(source: Any) -> RawMesh:
    grid = source.combine() if hasattr(source, "combine") else source.cast_to_unstructured_grid()
    raw = RawMesh(np.array(grid.points), [])
    if grid.n_cells == 0:
        return raw
    from vtkmodules.util.numpy_support import vtk_to_numpy

    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    shapes = np.diff(offsets) * 256 + grid.celltypes  # a cell's number of points and its type, in one number
    order = []
    for shape in np.unique(shapes).tolist():
        size, number = divmod(shape, 256)
        kind, corners = _VTK_KINDS.get(number, (f"VTK type {number}.", None))
        cells = np.flatnonzero(shapes == shape)
        entries = offsets[cells, None] + (corners or np.arange(size))
        raw.blocks.append((kind, grid.cell_connectivity[entries]))
        order.append(cells)
    for name, values in grid.cell_data.items():
        raw.add_data(name, np.asarray(values)[np.concatenate(order)], on_cells=True)
    for name, values in grid.point_data.items():
        raw.add_data(name, values, on_cells=False)
    if "map_centre" in grid.field_data:
        raw.map_centre = np.array(grid.field_data["map_centre"])
    return raw
