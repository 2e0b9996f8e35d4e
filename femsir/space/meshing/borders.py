"""Turning the polygons of a map into faces that neither overlap nor leave cracks."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.space.domains.geography import MapProjection

Polygon = list[Array]  # closed rings: the outer one, then the holes

# As shares of the map's size: the widest crack that is closed between two features, and within one.
_BETWEEN, _WITHIN = 1e-4, 1e-9
_LONGEST_DEGREES = 0.5


def faces_of(features: list[list[Polygon]], projection: MapProjection | None) -> tuple[Array, Array]:
    """Valid shapely polygons that tile the features' union, and rows of a feature and a face that it covers."""
    if projection:
        features = [[part for rings in feature for part in _tidied(rings, projection)] for feature in features]
    if not (polygons := [polygon for feature in features for polygon in feature]):
        raise InputError("the polygons enclose no area.")
    feature_of = np.repeat(np.arange(len(features)), [len(feature) for feature in features])
    polygon_of = np.repeat(np.arange(len(polygons)), [len(polygon) for polygon in polygons])
    rings = [ring for polygon in polygons for ring in polygon]
    if len(polygons) > 1:
        rings = _knitted(rings, polygon_of, feature_of)
    if projection:
        rings = [projection(_followed(ring)) for ring in rings]
    shapes = shapely.polygons([shapely.LinearRing(ring) for ring in rings], indices=polygon_of)
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    merged = np.array([shapely.union_all(shapes[feature_of == k]) for k in range(len(features))])
    if not shapely.area(merged).any():
        raise InputError("the polygons enclose no area.")
    if len(features) == 1:
        faces = shapely.get_parts(merged)
        return faces, np.stack([np.zeros(len(faces), int), np.arange(len(faces))], axis=1)
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.boundary(merged))]))
    feature, face = shapely.STRtree(shapely.point_on_surface(faces)).query(merged, "contains")
    covered, face = np.unique(face, return_inverse=True)
    return faces[covered], np.stack([feature, face], axis=1)


def _tidied(rings: Polygon, projection: MapProjection) -> list[Polygon]:
    """Valid polygons in degrees. A side that doubles back along a meridian would become a sliver on the map."""
    rings = [projection.unwrapped(ring) for ring in rings]
    if np.ptp(rings[0][:, 0]) > 180:  # around a pole, where degrees make no plane
        return [rings]
    valid = shapely.make_valid(shapely.Polygon(rings[0], rings[1:]), method="structure", keep_collapsed=False)
    return [list(map(shapely.get_coordinates, shapely.get_rings(part))) for part in shapely.get_parts(valid) if part]


def _knitted(rings: list[Array], polygon_of: Array, feature_of: Array) -> list[Array]:
    """The rings, with the very same vertices wherever two polygons run side by side."""
    points, ring = np.concatenate(rings), np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    polygon, size = polygon_of[ring], np.ptp(points, axis=0).max()

    def are_close(first: Array, second: Array, gaps: Array) -> Array:
        share = np.where(feature_of[polygon[first]] == feature_of[polygon[second]], _WITHIN, _BETWEEN)
        return (polygon[first] != polygon[second]) & (gaps <= share * size)

    # A vertex moves to the nearest of an earlier polygon, unless its own has that one already.
    reach = size * (_BETWEEN if feature_of[-1] else _WITHIN)
    gaps, near = KDTree(points).query(points, 8, distance_upper_bound=reach * 1.001)
    mover, near = np.arange(len(points))[:, None], np.minimum(near, len(points) - 1)
    drawn = are_close(mover, near, gaps) & (polygon[near] < polygon[mover])
    target = np.where(drawn.any(axis=1), near[mover[:, 0], drawn.argmax(axis=1)], mover[:, 0])
    place = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    held = place * len(feature_of) + polygon
    target = np.where(np.isin(place[target] * len(feature_of) + polygon, held), mover[:, 0], target)
    while (target[target] != target).any():
        target = target[target]
    points, place = points[target], place[target]

    # A side that no other polygon has takes in the other polygons' vertices that lie along it.
    starts = np.flatnonzero((ring[1:] == ring[:-1]) & (place[1:] != place[:-1]))
    ends = np.sort([place[starts], place[starts + 1]], axis=0)
    _, same, counts = np.unique(ends[0] * len(points) + ends[1], return_inverse=True, return_counts=True)
    starts = starts[counts[same] == 1]
    loose = np.union1d(starts, starts + 1)
    sides, spots = shapely.linestrings(points[starts[:, None] + [0, 1]]), shapely.points(points[loose])
    spot, side = shapely.STRtree(sides).query(spots, "dwithin", reach)
    gaps = shapely.distance(sides[side], spots[spot])
    along = shapely.line_locate_point(sides[side], spots[spot], normalized=True)
    vertex, start = loose[spot], starts[side]
    wanted = place[vertex] * len(feature_of) + polygon[start]
    fits = are_close(vertex, start, gaps) & (along > 0) & (along < 1)
    fits = np.flatnonzero(fits & ~np.isin(wanted, place * len(feature_of) + polygon))
    fits = fits[np.argsort(gaps[fits], kind="stable")]
    fits = fits[np.unique(wanted[fits], return_index=True)[1]]
    order = np.argsort(np.append(np.arange(len(points)), start[fits] + along[fits]), kind="stable")
    points, ring = np.concatenate([points, points[vertex[fits]]])[order], np.append(ring, ring[start[fits]])[order]
    return np.split(points, np.flatnonzero(np.diff(ring)) + 1)


def _followed(ring: Array) -> Array:
    """A ring with points added along its long sides, which are straight in degrees but not on the map."""
    path = np.stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]], axis=1)
    counts = np.ceil(np.linalg.norm(np.diff(path, axis=0), axis=1) / _LONGEST_DEGREES)
    points = divided(np.stack([path[:-1], path[1:]], axis=1), np.maximum(counts, 1))[:, 0]
    points[:, 0] -= 360 * np.trunc(points[:, 0] / 360)
    return np.concatenate([points, points[:1]])


def divided(sides: Array, counts: Array) -> Array:
    """Sides, as (side, end, axis), cut into equal parts. A side gets the same points whichever way it runs."""
    counts = counts.astype(int)
    side = np.repeat(np.arange(len(sides)), counts)
    steps = (np.arange(len(side)) - np.repeat(counts.cumsum() - counts, counts))[:, None] + [0, 1]
    steps, whole, start, end = steps[..., None], counts[side, None, None], sides[side, :1], sides[side, 1:]
    return np.where(start == end, start, start * ((whole - steps) / whole) + end * (steps / whole))
