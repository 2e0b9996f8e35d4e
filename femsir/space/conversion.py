"""Other libraries' meshes as domains."""

import math
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown, warn
from femsir.space.domain import check_size
from femsir.space.simplices import Simplices

# For each of meshio's cell types: its dimension, its corners, and (for solids) its faces.
_SHAPES: dict[str, tuple[int, int, list[str]]] = {
    "vertex": (0, 1, []),
    "line": (1, 2, []),
    "triangle": (2, 3, []),
    "quad": (2, 4, []),
    "tetra": (3, 4, []),
    "pyramid": (3, 5, ["0123", "014", "124", "234", "304"]),
    "wedge": (3, 6, ["012", "345", "0143", "1254", "2035"]),
    "hexahedron": (3, 8, ["0123", "4567", "0154", "1265", "2376", "3047"]),
}


def as_domain(source: Any, order: int) -> Simplices:
    """A scikit-fem, meshio or pyvista mesh, cut into simplices. Only its highest-dimensional cells count."""
    mesh = _as_meshio(source)
    if getattr(mesh, "gmsh_periodic", None):
        raise InputError(
            "the mesh pairs periodic sides, which femsir does not read. Use a torus or a periodic box, "
            "or save the mesh without the pairing to have walls there."
        )
    blocks = [(block.type.rstrip("0123456789"), block) for block in mesh.cells if len(block.data)]
    for kind, block in blocks:
        if kind not in _SHAPES:
            raise InputError(f"cells of type {block.type!r} cannot be used; save the mesh as triangles.")
    dimension = max((_SHAPES[kind][0] for kind, _ in blocks), default=0)
    if dimension == 0:
        raise InputError("the mesh has no cells. It needs lines, surface cells or solid cells.")
    blocks = [(kind, block) for kind, block in blocks if _SHAPES[kind][0] == dimension]
    if any(kind != block.type for kind, block in blocks):
        warn("the mesh has curved cells, which are read as straight-sided.")

    points = np.asarray(mesh.points, dtype=float)
    if not np.isfinite(points).all():
        raise InputError("some of the mesh's coordinates are not finite numbers; export it again.")
    if any(block.data.min() < 0 or block.data.max() >= len(points) for _, block in blocks):
        raise InputError("some cells name vertices that the mesh does not have; export it again.")
    _, first, twin = np.unique(points, axis=0, return_index=True, return_inverse=True)
    merged = first[twin.ravel()]
    cells = np.concatenate([_split(kind, merged[b.data[:, : _SHAPES[kind][1]]], points) for kind, b in blocks])
    cells = np.sort(cells, axis=1)
    cells = cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    used, cells = np.unique(cells[(np.diff(cells, axis=1) > 0).all(axis=1)], return_inverse=True)
    if len(used) == 0:
        raise InputError("every cell of the mesh has repeated corners; export it again.")
    check_size(len(used) * (1 if order == 1 else (2, 6, 26)[dimension - 1]))
    vertices, cells = _flat(points[used], dimension), cells.reshape(-1, dimension + 1)
    _check_volumes(vertices, cells)
    return Simplices(vertices, cells, order)


def _as_meshio(source: Any) -> Any:
    import meshio
    import skfem

    if isinstance(source, meshio.Mesh):
        return source
    if isinstance(source, skfem.Mesh):
        from skfem.io.meshio import to_meshio

        if type(source).__name__.endswith("DG"):
            raise InputError("scikit-fem's periodic meshes cannot be used; use a torus or a periodic box.")
        return to_meshio(source, encode_cell_data=False)
    if hasattr(source, "cast_to_unstructured_grid"):
        import pyvista

        return pyvista.to_meshio(source.cast_to_unstructured_grid())
    raise InputError(f"a mesh must be a file name or a scikit-fem, meshio or pyvista mesh, not {shown(source)}.")


def _split(kind: str, cells: Array, points: Array) -> Array:
    """Simplices that fill the cells and meet their neighbours' face to face."""
    if kind == "quad":
        return _split_quadrilaterals(cells, points)
    if not _SHAPES[kind][2]:
        return cells
    # Cut each face from its lowest-numbered vertex, and join the pieces to the cell's lowest-numbered one.
    apex, pieces = cells.min(axis=1, keepdims=True), []
    for corners in _SHAPES[kind][2]:
        face = cells[:, [int(corner) for corner in corners]]
        face = _rotated(face, face.argmin(axis=1))
        pieces += [np.hstack([apex, face[:, [0, k, k + 1]]]) for k in range(1, len(corners) - 1)]
    return np.concatenate(pieces)


def _split_quadrilaterals(cells: Array, points: Array) -> Array:
    """Cut through the wider pair of opposite angles: the Delaunay cut, and the only one if it is concave."""
    corners = np.pad(points[cells], ((0, 0), (0, 0), (0, 3 - points.shape[1])))
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    turns = np.cross(ahead, behind)
    sense = np.where(np.einsum("cka,ca->ck", turns, turns.sum(axis=1)) < 0, -1, 1)
    angles = np.arctan2(sense * np.linalg.norm(turns, axis=2), (ahead * behind).sum(axis=2)) % (2 * np.pi)
    cells = _rotated(cells, (angles[:, 1] + angles[:, 3] > np.pi + 1e-9).astype(int))
    return np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])


def _rotated(rows: Array, start: Array) -> Array:
    return np.take_along_axis(rows, (start[:, None] + np.arange(rows.shape[1])) % rows.shape[1], axis=1)


def _flat(points: Array, dimension: int) -> Array:
    extents = np.ptp(points, axis=0)
    if points.shape[1] < dimension or (extents[dimension:] > 1e-10 * extents.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        raise InputError(
            f"the mesh's {dimension}D cells do not lie {where}, and flattening them would change their size. "
            "Rotate the mesh, or mesh the region that they bound."
        )
    return points[:, :dimension]


def _check_volumes(vertices: Array, cells: Array) -> None:
    sides = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    scale = np.linalg.norm(sides, axis=2).max(axis=1) ** vertices.shape[1] * math.factorial(vertices.shape[1])
    flat = np.abs(np.linalg.det(sides)) <= 1e-14 * scale
    if flat.any():
        raise InputError(
            f"{flat.sum()} of the mesh's cells have no volume, the first at "
            f"{vertices[cells[flat][0, 0]].tolist()}. Remove them or mesh the region again."
        )
