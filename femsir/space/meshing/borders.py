"""Turning the polygons of a map into tiles that neither overlap nor leave cracks.

Such tiles are a polygonal coverage: neighbours have the very same vertices along their border. GEOS's coverage
cleaner makes one, by snapping vertices together, and by giving each overlap and narrow gap to a neighbour.
Tiles and shapes are arrays of shapely's polygons and multipolygons.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError

# These are shares of the map's longer side.
_ROUND_OFF = 1e-7  # vertices this close are always one
_SNAPPING = 1.4e-4  # and so are these, on a map of several features
_NARROW = 1e-3  # a gap or an overlap between features that is narrower is a slip of the pen
_SUSPECT = 4e-3  # a narrower gap may be one

_CLEANING_ROUNDS = 4
_LEAST_OVERLAP = 0.05  # a smaller share of a feature's area is a slip too, whatever its width


class Tiling(NamedTuple):
    """A tile for each feature, which may be empty, and then one for each part that several features share.

    Attributes:
        sharers: the features that share each of those further tiles, from the smallest to the largest.
    """

    tiles: Array
    sharers: list[Array]


class Crack(NamedTuple):
    """A long and narrow gap between two tiles."""

    first: int
    second: int
    width: float


def valid(shapes: Array) -> Array:
    """The shapes with their crossed rings and overlapping parts mended."""
    shapes = shapes.copy()
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return shapes


def longer_side(shapes: Array) -> float:
    left, bottom, right, top = shapely.total_bounds(shapes)
    return float(max(right - left, top - bottom))


def tiled(shapes: Array) -> Tiling:
    """The features' tiles. A sliver that two features claim goes to the smaller."""
    shapes = valid(shapes)
    if not shapely.area(shapes).any():
        raise InputError("the polygons enclose no area.")
    size = longer_side(shapes)
    if np.count_nonzero(shapely.area(shapes)) == 1:
        return Tiling(_cleaned(shapes, _ROUND_OFF * size, gap=0), [])
    snapping = _harmless(_SNAPPING * size, shapes)
    gap = min(_NARROW * size, 0.2 * _typical_width(shapes))
    tiles = _cleaned(shapes, snapping, gap)
    shared, sharers = _shared_parts(shapes, tiles, snapping, gap)
    if sharers:
        tiles = _cleaned(np.concatenate([shapes, shared]), snapping, gap, first=len(shared))
    return Tiling(tiles, sharers)


def _cleaned(shapes: Array, snapping: float, gap: float, first: int = 0) -> Array:
    """A coverage. An overlap goes to the smaller shape, but the last `first` shapes come before all others."""
    is_ordinary = np.arange(len(shapes)) < len(shapes) - first
    ranked = np.lexsort([shapely.area(shapes), is_ordinary])
    tiles = shapes.copy()
    # Where sides cross at a small angle, one round leaves splinters that are thinner than the snapping distance.
    for _ in range(_CLEANING_ROUNDS):
        ranked = ranked[shapely.area(tiles[ranked]) > 0]
        coverage = _cleaned_once(tiles[ranked], snapping, gap)
        tiles = np.full(len(shapes), shapely.Polygon())
        tiles[ranked] = coverage
        if shapely.minimum_clearance(coverage).min() > snapping / 4:
            break
    return tiles


def _cleaned_once(shapes: Array, snapping: float, gap: float) -> Array:
    # Snapping can fail on a rare tangle of sides, which another distance snaps differently.
    for factor in (1, 0.7, 1.4, 0.01, 0):
        with suppress(shapely.errors.GEOSException):
            return shapely.coverage_clean(
                valid(shapes), gap_width=gap, snapping_distance=factor * snapping, merge_strategy="min_index"
            )
    raise InputError("the borders cross each other too wildly to be matched. Repair the polygons in a GIS.")


def _widths(shapes: Array) -> Array:
    """Twice the area over the perimeter: the width of a strip, and the radius of a disc."""
    return 2 * shapely.area(shapes) / np.maximum(shapely.length(shapes), 1e-300)


def _typical_width(shapes: Array) -> float:
    widths = _widths(shapes)
    return float(np.median(widths[widths > 0]))


def _harmless(snapping: float, shapes: Array) -> float:
    """A snapping distance, lessened if it would deform the smallest shape. Mere hairlines do not count."""
    round_off = _ROUND_OFF * longer_side(shapes)
    widths = _widths(shapes)
    narrowest = widths[widths > 10 * round_off].min(initial=np.inf)
    return max(min(snapping, 0.1 * narrowest), round_off)


def _shared_parts(shapes: Array, tiles: Array, snapping: float, narrow: float) -> tuple[Array, list[Array]]:
    """The parts in which features overlap by more than a sliver, and the features that share each."""
    areas = shapely.area(shapes)
    lost = areas - shapely.area(tiles)
    smaller, larger = shapely.STRtree(shapes).query(shapes)
    rank = np.argsort(np.argsort(areas, kind="stable"))
    suspect = (rank[smaller] < rank[larger]) & (lost[larger] > _LEAST_OVERLAP / 2 * areas[smaller])
    smaller, larger = smaller[suspect], larger[suspect]
    overlaps = shapely.intersection(shapes[smaller], shapes[larger])
    shares = shapely.area(overlaps) / areas[smaller]
    real = (shares > 0.5) | ((shares > _LEAST_OVERLAP) & (_widths(overlaps) > narrow))
    if not real.any():
        return shapes[:0], []

    pairs = set(zip(smaller[real].tolist(), larger[real].tolist(), strict=True))
    involved = np.union1d(smaller[real], larger[real])
    involved = involved[np.argsort(rank[involved])]
    parts = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.boundary(shapes[involved]))]))
    parts = parts[_widths(parts) > snapping]
    holder, part = shapely.STRtree(shapely.point_on_surface(parts)).query(shapes[involved], "contains")
    holders: dict[int, list[int]] = {}
    for feature, index in zip(involved[holder].tolist(), part.tolist(), strict=True):
        if index not in holders or (holders[index][0], feature) in pairs:
            holders.setdefault(index, []).append(feature)
    shared = [index for index, features in holders.items() if len(features) > 1]
    return parts[shared], [np.array(holders[index]) for index in shared]


def transformed(tiles: Array, transform: Callable[[Array], Array], longest: float) -> Array:
    """The tiles in other coordinates. Their sides bend on the way, so they are first cut to the `longest` length."""
    polygons, tile_of = shapely.get_parts(tiles, return_index=True)
    rings, polygon_of = shapely.get_rings(polygons, return_index=True)
    sides, ring_of = sides_of(rings)
    counts = np.maximum(np.ceil(side_lengths(sides) / longest), 1).astype(int)
    corners = transform(divided(sides, counts)[:, 0])
    rings = shapely.linearrings(corners, indices=np.repeat(ring_of, counts))
    has_rings, polygon_of = np.unique(polygon_of, return_inverse=True)
    polygons = shapely.polygons(rings, indices=polygon_of)
    return shapely.multipolygons(polygons, indices=tile_of[has_rings], out=np.full(len(tiles), shapely.Polygon()))


def without_cracks(tiles: Array, widest: float = 0.0) -> tuple[Array, list[Crack]]:
    """The tiles with their narrow cracks closed, or all up to the `widest`; and the suspect cracks that remain.

    Cleaning fills only the gaps that are enclosed. One that is open at an end takes snapping by its width.
    """
    size = longer_side(tiles)
    if not shapely.is_valid(tiles).all():  # a bent side has crossed a vertex
        tiles = _cleaned(valid(tiles), _ROUND_OFF * size, gap=0)
    if len(tiles) == 1:
        return tiles, []
    reach = max(min(_SUSPECT * size, 0.2 * _typical_width(tiles)), widest)
    cracks = _cracks(tiles, reach)
    closable = max(_harmless(_NARROW * size, tiles), widest)
    if widths := [crack.width for crack in cracks if crack.width <= closable]:
        tiles = _cleaned(tiles, 1.5 * max(widths), gap=3 * max(widths))
        cracks = _cracks(tiles, reach)
    return tiles, cracks


def _cracks(tiles: Array, reach: float) -> list[Crack]:
    """The pairs of tiles that run side by side within `reach`, for longer than they touch."""
    polygons, tile_of = shapely.get_parts(tiles, return_index=True)
    rings, polygon_of = shapely.get_rings(polygons, return_index=True)
    sides, ring_of = sides_of(rings)
    owner = tile_of[polygon_of[ring_of]]
    # A side that two tiles share has the same middle in both.
    middles = sides.mean(axis=1)
    _, same, counts = np.unique(middles[:, 0] + 1j * middles[:, 1], return_inverse=True, return_counts=True)
    is_wall = counts[same] == 1
    pieces = np.ceil(side_lengths(sides[is_wall]) / (5 * reach)).astype(int)
    walls = divided(sides[is_wall], pieces)
    owner = np.repeat(owner[is_wall], pieces)

    lines = shapely.linestrings(walls)
    probes = shapely.points(walls.mean(axis=1))
    probe, line = shapely.STRtree(lines).query(probes, "dwithin", reach)
    facing = owner[probe] != owner[line]
    probe, line = probe[facing], line[facing]
    gaps = shapely.distance(probes[probe], lines[line])
    by_gap = np.argsort(gaps, kind="stable")
    nearest = by_gap[np.unique(probe[by_gap], return_index=True)[1]]
    lengths = side_lengths(walls[probe[nearest]])
    pairs = np.sort([owner[probe[nearest]], owner[line[nearest]]], axis=0).T

    cracks = []
    for first, second in np.unique(pairs, axis=0).tolist():
        along = (pairs == [first, second]).all(axis=1)
        length = lengths[along].sum() / 2  # both banks were measured
        if length > 8 * reach and length > shapely.intersection(tiles[first], tiles[second]).length:
            cracks.append(Crack(first, second, float(np.quantile(gaps[nearest][along], 0.75))))
    return cracks


def sides_of(rings: Array) -> tuple[Array, Array]:
    """The sides of shapely's rings, as (side, end, axis), and the ring of each."""
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    within_ring = ring[:-1] == ring[1:]
    return np.stack([corners[:-1], corners[1:]], axis=1)[within_ring], ring[:-1][within_ring]


def side_lengths(sides: Array) -> Array:
    return np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1)


def divided(sides: Array, counts: Array) -> Array:
    """Sides, as (side, end, axis), cut into equal parts. A side gets the same points whichever way it runs."""
    counts = counts.astype(int)
    side = np.repeat(np.arange(len(sides)), counts)
    position = np.arange(len(side)) - np.repeat(counts.cumsum() - counts, counts)  # of each part along its side
    steps = (position[:, None] + [0, 1])[..., None]  # (part, end, 1)
    count = counts[side, None, None]
    start = sides[side, :1]
    end = sides[side, 1:]
    return np.where(start == end, start, start * ((count - steps) / count) + end * (steps / count))
