"""Making a domain of a mesh that comes from elsewhere."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError, shown, warn
from femsir.space.domains.domain import Domain
from femsir.space.domains.facets import MATCH, bounds_of, originals
from femsir.space.domains.grid import Grid
from femsir.space.domains.node_copies import zones_of
from femsir.space.domains.periodic import PeriodicSimplices
from femsir.space.domains.simplices import Simplices
from femsir.space.domains.sizes import check_size, nodes_per_vertex
from femsir.space.meshing.cutting import SHAPES, cut
from femsir.space.meshing.mending import mended
from femsir.space.meshing.raw_mesh import RawMesh

_OTHER_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


class _Block(NamedTuple):
    """Cells of one shape."""

    kind: str
    cells: Array  # (cell, corner)
    numbers: Array  # each cell's number in the raw mesh


class _Converted(NamedTuple):
    """A domain, and where its parts came from."""

    domain: Domain
    raw_cells: Array  # for each cell, the one in the raw mesh that it is part of
    interpolation: sparse.csr_array  # takes values at the merged vertices to the nodes at order 1


def as_domain(raw: RawMesh, order: int, periodic: Any = None, mend: bool = True) -> Domain:
    """The mesh's cells of the highest dimension, each once, with their groups and data."""
    dimension, blocks = _top_cells(raw)
    vertices, raw_points, vertex_of = _merged_vertices(raw, blocks, dimension, order)
    blocks = [block._replace(cells=vertex_of[block.cells]) for block in blocks]
    blocks, kept_cell = _without_repeats(blocks, raw)
    groups = {name: kept_cell[members] for name, members in raw.groups.items()}
    zones = zones_of(groups.values(), len(kept_cell))

    wraps = _paired_axes(raw, vertex_of, vertices) if periodic is None else _flags(periodic, dimension)
    converted = None
    if any(wraps):
        vertices = _aligned(vertices, wraps)
        converted = _as_grid(blocks, vertices, wraps, order, zones)
    if converted is None:
        labels = _labels(zones, raw) if mend and dimension == 2 else None
        converted = _as_simplices(blocks, vertices, wraps, order, labels)
    if raw.map_centre is not None and dimension == 2 and not any(wraps):
        from femsir.space.domains.geography import MapProjection  # pyproj is slow to load

        converted.domain.map_projection = MapProjection(np.ravel(raw.map_centre))

    pieces = sparse.eye_array(len(kept_cell), format="csr")[converted.raw_cells].T.tocsr()  # (raw cell, cell)
    regions = {name: np.unique(pieces[members].indices).astype(np.int64) for name, members in groups.items()}
    domain = converted.domain.with_regions({name: cells for name, cells in regions.items() if len(cells)})
    interpolation = converted.interpolation @ sparse.eye_array(len(raw.points), format="csr")[raw_points]
    if domain.conforming is not domain:
        interpolation = interpolation[domain.with_order(1).copies.sites]
    domain.source_interpolation = interpolation
    domain.point_data = {name: interpolation @ values for name, values in raw.point_data.items()}
    domain.cell_data = {name: values[converted.raw_cells] for name, values in raw.cell_data.items()}
    return domain


def _top_cells(raw: RawMesh) -> tuple[int, list[_Block]]:
    """The highest dimension, and the cells that have it, by their corners only."""
    blocks = []
    cell_count = 0
    for name, cells in raw.blocks:
        if len(cells):
            blocks.append(_checked_block(name, np.asarray(cells), cell_count))
        cell_count += len(cells)
    dimension = max((SHAPES[block.kind].dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("the mesh has no cells. It needs lines, surface cells or solid cells.")
    _check_lengths(raw.cell_data, cell_count)
    _check_lengths(raw.point_data, len(raw.points))
    blocks = [block for block in blocks if SHAPES[block.kind].dimension == dimension]
    straight = [block._replace(cells=block.cells[:, : SHAPES[block.kind].corners]) for block in blocks]
    if sum(block.cells.size for block in straight) < sum(block.cells.size for block in blocks):
        warn("the mesh has curved cells, which are read as straight-sided.")
    return dimension, straight


def _checked_block(name: str, cells: Array, first_number: int) -> _Block:
    kind = name.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    kind = _OTHER_NAMES.get(kind, kind)
    if kind not in SHAPES:
        raise InputError(f"cells of type {name!r} cannot be used; save the mesh as triangles or tetrahedra.")
    least_corners = SHAPES[kind].corners or SHAPES[kind].dimension + 1
    if cells.ndim != 2 or cells.shape[1] < least_corners:
        raise InputError(f"a {kind} has too few corners; export the mesh again.")
    return _Block(kind, cells.astype(np.int64), first_number + np.arange(len(cells)))


def _check_lengths(arrays: dict[str, Array], count: int) -> None:
    for name, values in arrays.items():
        if len(values) != count:
            raise InputError(f"the array {name!r} has {len(values)} values, not {count}; export the mesh again.")


def _merged_vertices(raw: RawMesh, blocks: list[_Block], dimension: int, order: int) -> tuple[Array, Array, Array]:
    """The places that the cells use, each once; the raw point of each; and each raw point's vertex, or −1."""
    used = np.unique(np.concatenate([block.cells.ravel() for block in blocks]))
    if used[0] < 0 or used[-1] >= len(raw.points):
        raise InputError("some cells name vertices that the mesh does not have; export it again.")
    check_size(len(used) * nodes_per_vertex(dimension, order))
    points = _flattened(np.asarray(raw.points, dtype=float)[used], dimension)
    kept, merged = np.unique(_first_at_same_place(points), return_inverse=True)
    vertex_of = np.full(len(raw.points), -1)
    vertex_of[used] = merged
    return points[kept], used[kept], vertex_of


def _flattened(points: Array, dimension: int) -> Array:
    """The points without the coordinates that the cells do not extend along."""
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


def _first_at_same_place(points: Array) -> Array:
    """For each point, the first one that is at its place to within round-off."""
    distinct, distinct_of_point = np.unique(points, axis=0, return_inverse=True)
    tolerance = 1e-10 * np.ptp(points, axis=0).max() + 1e-14 * np.abs(points).max()
    close_pairs = KDTree(distinct).query_pairs(tolerance, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(close_pairs)), close_pairs.T), shape=(len(distinct), len(distinct)))
    _, cluster_of_distinct = csgraph.connected_components(graph, directed=False)
    clusters = cluster_of_distinct[distinct_of_point.ravel()]
    _, first_in_cluster = np.unique(clusters, return_index=True)
    return first_in_cluster[clusters]


def _without_repeats(blocks: list[_Block], raw: RawMesh) -> tuple[list[_Block], Array]:
    """One block for each shape, with each cell once; and for each cell of the raw mesh, the one kept in its place."""
    by_shape: dict[tuple[str, int], list[_Block]] = {}
    for block in blocks:
        by_shape.setdefault((block.kind, block.cells.shape[1]), []).append(block)
    kept_cell = np.arange(sum(len(cells) for _, cells in raw.blocks))
    merged = []
    for (kind, _), alike in by_shape.items():
        cells = np.concatenate([block.cells for block in alike])
        numbers = np.concatenate([block.numbers for block in alike])
        _, first, distinct_of_cell = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
        kept_cell[numbers] = numbers[first[distinct_of_cell.ravel()]]
        kept = np.sort(first)
        merged.append(_Block(kind, cells[kept], numbers[kept]))
    return merged, kept_cell


def _labels(zones: Array, raw: RawMesh) -> Array:
    """Numbers that are equal for the raw cells that have the same zone and data."""
    labels = zones
    for values in raw.cell_data.values():
        _, ranks = np.unique(values, return_inverse=True)
        _, labels = np.unique(labels * len(zones) + ranks, return_inverse=True)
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
    pairs = pairs[(pairs >= 0).all(axis=1)]
    lengths = np.ptp(vertices, axis=0)
    tolerance = MATCH * lengths.max()
    gaps = np.abs(vertices[pairs[:, 0]] - vertices[pairs[:, 1]])  # (pair, axis)
    spans_axis = np.abs(gaps - lengths) <= tolerance
    is_odd = (~spans_axis & (gaps > tolerance)).any(axis=1)
    remedy = "Set periodic = false to have walls there."
    if is_odd.any():
        first, second = vertices[pairs[is_odd][0]].round(9).tolist()
        raise InputError(
            f"the mesh pairs the periodic points {first} and {second}. Only a translation along an axis, between "
            f"flat sides at the two ends of the mesh, can be used: no rotation and no slant. {remedy}"
        )
    wraps = spans_axis.any(axis=0)
    for axis in np.flatnonzero(wraps):
        low_side = np.flatnonzero(vertices[:, axis] <= vertices[:, axis].min() + tolerance)
        if not np.isin(low_side, pairs).all():
            raise InputError(
                f"only a part of the mesh's sides is periodic in {'xyz'[axis]}. Set periodic for each axis yourself "
                f"to join whole sides. {remedy}"
            )
    return wraps.tolist()


def _aligned(vertices: Array, wraps: Sequence[bool]) -> Array:
    """The vertices with the round-off between facing periodic sides taken out."""
    low, high = bounds_of(vertices).T
    images = vertices[originals(vertices, wraps)]
    at_low_end = (images - low <= MATCH * (high - low).max()) & wraps
    at_high_end = vertices - images > (high - low) / 2
    return np.where(at_high_end, high, np.where(at_low_end, low, images))


def _as_grid(
    blocks: list[_Block], vertices: Array, wraps: Sequence[bool], order: int, zones: Array
) -> _Converted | None:
    """The same cells as a grid, if they are equal boxes that fill a box, with no border among them."""
    kind, cells, numbers = blocks[0]
    if len(blocks) > 1 or kind not in ("line", "quad", "hexahedron") or np.ptp(zones[numbers]) > 0:
        return None
    bounds = bounds_of(vertices)
    lengths = np.diff(bounds).ravel()
    counts = np.rint(lengths / np.maximum(np.ptp(vertices[cells[0]], axis=0), 1e-100))
    indices = (vertices - bounds[:, 0]) / lengths * counts
    if counts.prod() != len(cells) or np.abs(indices - np.rint(indices)).max() > 1e-6:
        return None
    if (np.ptp(np.rint(indices)[cells], axis=1) != 1).any():
        return None
    grid = Grid(bounds, counts.astype(int).tolist(), wraps, order)
    grid_cells, _ = grid.locate(vertices[cells].mean(axis=1))
    _, vertex_of_node = KDTree(vertices).query(grid.linear.nodes)
    interpolation = sparse.eye_array(len(vertices), format="csr")[vertex_of_node]
    return _Converted(grid, numbers[np.argsort(grid_cells)], interpolation)


def _as_simplices(
    blocks: list[_Block], vertices: Array, wraps: Sequence[bool], order: int, labels: Array | None
) -> _Converted:
    """The cells cut into simplices. Given the raw cells' `labels`, triangles are mended within each label."""
    pieces = []
    numbers = []
    for block in blocks:
        simplices, parents = cut(block.kind, block.cells, vertices)
        pieces.append(simplices)
        numbers.append(block.numbers[parents])
    cells = np.concatenate(pieces)
    raw_cells = np.concatenate(numbers)
    _check_volumes(vertices, cells)

    used = np.unique(cells)  # cells with repeated corners are dropped, and may leave a vertex unused
    interpolation = sparse.eye_array(len(vertices), format="csr")[used]
    if len(used) < len(vertices):
        vertices = vertices[used]
        cells = np.searchsorted(used, cells)
    if labels is not None:
        vertices, cells, parents, refining = mended(vertices, cells, labels[raw_cells], wraps)
        raw_cells = raw_cells[parents]
        interpolation = refining @ interpolation

    domain = PeriodicSimplices(vertices, cells, order, wraps) if any(wraps) else Simplices(vertices, cells, order)
    _warn_of_inner_walls(domain)
    return _Converted(domain, raw_cells, interpolation[np.unique(originals(vertices, wraps))])


def _check_volumes(vertices: Array, cells: Array) -> None:
    if len(cells) == 0:
        raise InputError("every cell of the mesh has repeated corners; export it again.")
    dimension = vertices.shape[1]
    sides = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    volumes = np.abs(np.linalg.det(sides)) / math.factorial(dimension)
    longest_sides = np.linalg.norm(sides, axis=2).max(axis=1)
    is_flat = volumes <= 1e-14 * longest_sides**dimension
    if is_flat.any():
        raise InputError(
            f"{is_flat.sum()} of the mesh's cells have no volume, the first at "
            f"{vertices[cells[is_flat][0, 0]].tolist()}. Remove them or mesh the region again."
        )


def _warn_of_inner_walls(domain: Simplices) -> None:
    """A small step out through a wall should leave the mesh."""
    is_wall = domain.neighbours < 0
    corners, normals = domain.facets(is_wall)
    middles = corners.mean(axis=1)
    heights = 1 / np.linalg.norm(domain.gradients[is_wall], axis=1, keepdims=True)
    outward = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    cells_beyond, _ = domain.locate(middles + 1e-4 * heights * outward)
    is_inner = cells_beyond >= 0
    if is_inner.any():
        warn(
            f"cells touch or overlap without sharing a side in {is_inner.sum()} places, such as "
            f"{middles[is_inner][0].round(9).tolist()}. Those are walls, which nobody walks through. "
            "Make the mesh conforming if they should not be."
        )
