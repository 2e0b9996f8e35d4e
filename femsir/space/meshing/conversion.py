"""Making a domain of a mesh that comes from elsewhere."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError, shown, warn
from femsir.space.domains.domain import Domain, check_size, nodes_per_vertex
from femsir.space.domains.facets import MATCH, bounds_of, originals
from femsir.space.domains.grid import Grid
from femsir.space.domains.node_copies import zones_of
from femsir.space.domains.periodic import PeriodicSimplices
from femsir.space.domains.simplices import Simplices
from femsir.space.meshing.cutting import SHAPES, cut
from femsir.space.meshing.mending import mended
from femsir.space.meshing.raw_mesh import RawMesh

# A kind of cell, the cells' corners, and their numbers in the raw mesh.
Block = tuple[str, Array, Array]


def as_domain(raw: RawMesh, order: int, periodic: Any = None, mend: bool = True) -> Domain:
    """The mesh's cells of the highest dimension, each once, with their groups and data."""
    dimension, blocks = _top_cells(raw)
    used = np.unique(np.concatenate([cells.ravel() for _, cells, _ in blocks]))
    if used[0] < 0 or used[-1] >= len(raw.points):
        raise InputError("some cells name vertices that the mesh does not have; export it again.")
    check_size(len(used) * nodes_per_vertex(dimension, order))
    points = _flat(np.asarray(raw.points, dtype=float)[used], dimension)
    kept, merged = np.unique(_first_alike(points), return_inverse=True)
    vertex_of = np.full(len(raw.points), -1)
    vertex_of[used] = merged
    vertices, used = points[kept], used[kept]
    blocks, alias = _each_once([(kind, vertex_of[cells], numbers) for kind, cells, numbers in blocks], raw)
    wraps = _paired_axes(raw, vertex_of, vertices) if periodic is None else _flags(periodic, dimension)
    if any(wraps):
        vertices = _aligned(vertices, wraps)
    sources = sparse.eye_array(len(raw.points), format="csr")[used]
    zones = zones_of((alias[members] for members in raw.groups.values()), len(alias))
    # A grid's nodes are a lattice, which has no room for copies on borders.
    has_borders = np.ptp(zones[np.concatenate([numbers for _, _, numbers in blocks])]) > 0

    domain: Domain
    if grid := any(wraps) and not has_borders and _as_grid(blocks, vertices, wraps, order):
        domain, (_, cells, numbers) = grid, blocks[0]
        owners = numbers[np.argsort(grid.locate(vertices[cells].mean(axis=1))[0])]
        sources = sources[KDTree(vertices).query(grid.linear.nodes)[1]]
    else:
        pieces = [(*cut(kind, cells, vertices), numbers) for kind, cells, numbers in blocks]
        cells = np.concatenate([simplices for simplices, _, _ in pieces])
        owners = np.concatenate([numbers[which] for _, which, numbers in pieces])
        _check_volumes(vertices, cells)
        if len(left := np.unique(cells)) < len(vertices):
            vertices, cells, sources = vertices[left], np.searchsorted(left, cells), sources[left]
        if mend and dimension == 2:
            vertices, cells, parents, refining = mended(vertices, cells, _labels(raw, alias)[owners], wraps)
            owners, sources = owners[parents], refining @ sources
        domain = _as_simplices(raw, vertices, cells, order, wraps)
        sources = sources[np.unique(originals(vertices, wraps))]

    regions = {
        name: inside
        for name, members in raw.groups.items()
        if len(inside := np.flatnonzero(np.isin(owners, alias[members])))
    }
    domain = domain.with_regions(regions)
    if domain.unsplit is not None:
        sources = sources[domain.with_order(1).copies.sites]
    domain.cell_data = {name: values[owners] for name, values in raw.cell_data.items()}
    domain.point_data = {name: sources @ values for name, values in raw.point_data.items()}
    domain.source_interpolation = sources
    return domain


def _top_cells(raw: RawMesh) -> tuple[int, list[Block]]:
    blocks, start = [], 0
    for name, cells in raw.blocks:
        kind = name.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
        kind = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(kind, kind)
        if len(cells):
            if kind not in SHAPES:
                raise InputError(f"cells of type {name!r} cannot be used; save the mesh as triangles or tetrahedra.")
            cells = np.asarray(cells)
            if cells.ndim != 2 or cells.shape[1] < (SHAPES[kind].corners or SHAPES[kind].dimension + 1):
                raise InputError(f"a {kind} has too few corners; export the mesh again.")
            blocks.append((kind, cells.astype(np.int64), start + np.arange(len(cells))))
        start += len(cells)
    dimension = max((SHAPES[kind].dimension for kind, _, _ in blocks), default=0)
    if dimension == 0:
        raise InputError("the mesh has no cells. It needs lines, surface cells or solid cells.")
    for data, count in ((raw.cell_data, start), (raw.point_data, len(raw.points))):
        for name, values in data.items():
            if len(values) != count:
                raise InputError(f"the array {name!r} has {len(values)} values, not {count}; export the mesh again.")
    blocks = [block for block in blocks if SHAPES[block[0]].dimension == dimension]
    if any(cells.shape[1] > (SHAPES[kind].corners or np.inf) for kind, cells, _ in blocks):
        warn("the mesh has curved cells, which are read as straight-sided.")
    return dimension, [(kind, cells[:, : SHAPES[kind].corners], numbers) for kind, cells, numbers in blocks]


def _flat(points: Array, dimension: int) -> Array:
    if points.ndim != 2 or not (np.abs(points) < 1e100).all():
        raise InputError("some of the mesh's coordinates are not finite numbers; export it again.")
    extents = np.ptp(points, axis=0)
    if points.shape[1] < dimension or (extents[dimension:] > 1e-6 * extents.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        raise InputError(
            f"the mesh's {dimension}D cells do not lie {where}, and flattening them would change their size. "
            "Rotate the mesh, or mesh the region that they bound."
        )
    if not extents[:dimension].all():
        raise InputError(f"the mesh's {dimension}D cells have no volume; mesh the region again.")
    return points[:, :dimension]


def _first_alike(points: Array) -> Array:
    """For each point, the first one that is at its place to within round-off."""
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    tolerance = 1e-10 * np.ptp(points, axis=0).max() + 1e-14 * np.abs(points).max()
    close = KDTree(points[first]).query_pairs(tolerance, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(close)), close.T), shape=(len(first), len(first)))
    clusters = csgraph.connected_components(graph, directed=False)[1][same.ravel()]
    return np.unique(clusters, return_index=True)[1][clusters]


def _each_once(blocks: list[Block], raw: RawMesh) -> tuple[list[Block], Array]:
    """One block for each shape, without repeated cells; and for each cell of the raw mesh, the copy that is kept."""
    alias, result = np.arange(sum(len(cells) for _, cells in raw.blocks)), []
    for shape in dict.fromkeys((kind, cells.shape[1]) for kind, cells, _ in blocks):
        alike = [block[1:] for block in blocks if (block[0], block[1].shape[1]) == shape]
        cells, numbers = map(np.concatenate, zip(*alike, strict=True))
        _, first, same = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
        alias[numbers] = numbers[first[same.ravel()]]
        result.append((shape[0], cells[np.sort(first)], numbers[np.sort(first)]))
    return result, alias


def _labels(raw: RawMesh, alias: Array) -> Array:
    """Numbers that are equal for cells that have the same groups and data."""
    labels = np.zeros(len(alias), np.int64)
    for members in raw.groups.values():
        labels[alias[members]] = labels.max() + 1 + np.unique(labels[alias[members]], return_inverse=True)[1]
    for values in raw.cell_data.values():
        pairs = labels * len(alias) + np.unique(values, return_inverse=True)[1]
        labels = np.unique(pairs, return_inverse=True)[1]
    return labels


def _flags(periodic: Any, dimension: int) -> list[bool]:
    flags = list(periodic) if isinstance(periodic, list | tuple | np.ndarray) else [periodic] * dimension
    if len(flags) != dimension or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise InputError(
            f"periodic must be true or false, or that for each of {dimension} axes, not {shown(periodic)}."
        )
    return [bool(flag) for flag in flags]


def _paired_axes(raw: RawMesh, vertex_of: Array, vertices: Array) -> list[bool]:
    """The axes along which the mesh's own pairs join it."""
    pairs = np.empty((0, 2), int) if raw.pairs is None else vertex_of[raw.pairs]
    pairs, lengths = pairs[(pairs >= 0).all(axis=1)], np.ptp(vertices, axis=0)
    gaps, tolerance = np.abs(vertices[pairs[:, 0]] - vertices[pairs[:, 1]]), MATCH * lengths.max()
    across = np.abs(gaps - lengths) <= tolerance
    remedy = "Set periodic = false to have walls there."
    if (odd := (~across & (gaps > tolerance)).any(axis=1)).any():
        first, second = vertices[pairs[odd][0]].round(9).tolist()
        raise InputError(
            f"the mesh pairs the periodic points {first} and {second}. Only a translation along an axis, between "
            f"flat sides at the two ends of the mesh, can be used: no rotation and no slant. {remedy}"
        )
    for axis in np.flatnonzero(across.any(axis=0)):
        if not np.isin(np.flatnonzero(vertices[:, axis] <= vertices[:, axis].min() + tolerance), pairs).all():
            raise InputError(
                f"only a part of the mesh's sides is periodic in {'xyz'[axis]}. Set periodic for each axis yourself "
                f"to join whole sides. {remedy}"
            )
    return across.any(axis=0).tolist()


def _aligned(vertices: Array, wraps: Sequence[bool]) -> Array:
    """The vertices with the round-off between periodic twins taken out."""
    chosen, (low, high) = originals(vertices, wraps), bounds_of(vertices).T
    aligned = np.where((vertices[chosen] - low <= MATCH * (high - low).max()) & wraps, low, vertices[chosen])
    return np.where(vertices - vertices[chosen] > (high - low) / 2, high, aligned)


def _as_grid(blocks: list[Block], vertices: Array, wraps: Sequence[bool], order: int) -> Grid | None:
    """The same cells as a grid, if they are equal boxes that fill a box."""
    (kind, cells, _), bounds = blocks[0], bounds_of(vertices)
    if len(blocks) > 1 or kind not in ("line", "quad", "hexahedron"):
        return None
    counts = np.rint(np.diff(bounds).ravel() / np.maximum(np.ptp(vertices[cells[0]], axis=0), 1e-100))
    steps = (vertices - bounds[:, 0]) / np.diff(bounds).ravel() * counts
    if counts.prod() != len(cells) or np.abs(steps - np.rint(steps)).max() > 1e-6:
        return None
    equal = (np.ptp(np.rint(steps)[cells], axis=1) == 1).all()
    return Grid(bounds, counts.astype(int).tolist(), wraps, order) if equal else None


def _check_volumes(vertices: Array, cells: Array) -> None:
    if len(cells) == 0:
        raise InputError("every cell of the mesh has repeated corners; export it again.")
    sides = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    scale = np.linalg.norm(sides, axis=2).max(axis=1) ** vertices.shape[1] * math.factorial(vertices.shape[1])
    flat = np.abs(np.linalg.det(sides)) <= 1e-14 * scale
    if flat.any():
        raise InputError(
            f"{flat.sum()} of the mesh's cells have no volume, the first at "
            f"{vertices[cells[flat][0, 0]].tolist()}. Remove them or mesh the region again."
        )


def _as_simplices(raw: RawMesh, vertices: Array, cells: Array, order: int, wraps: Sequence[bool]) -> Simplices:
    domain = PeriodicSimplices(vertices, cells, order, wraps) if any(wraps) else Simplices(vertices, cells, order)
    if raw.map_centre is not None and domain.dimension == 2 and not any(wraps):
        from femsir.space.domains.geography import MapProjection

        domain.map_projection = MapProjection(np.ravel(raw.map_centre))
    # A step out through a wall should leave the mesh.
    corners, areas = domain.facets(domain.neighbours < 0)
    heights = 1 / np.linalg.norm(domain.gradients[domain.neighbours < 0], axis=1, keepdims=True)
    middles = corners.mean(axis=1)
    blind = domain.locate(middles + 1e-4 * heights * areas / np.linalg.norm(areas, axis=1, keepdims=True))[0] >= 0
    if blind.any():
        warn(
            f"cells touch or overlap without sharing a side in {blind.sum()} places, such as "
            f"{middles[blind][0].round(9).tolist()}. Those are walls, which nobody walks through. "
            "Make the mesh conforming if they should not be."
        )
    return domain
