"""Putting a file's features on a flat map, whatever their coordinate system."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, warn
from femsir.io.data.maps.features import Features
from femsir.space.domains.geography import CoordinateSystem, MapProjection, are_degrees
from femsir.space.meshing import borders

# A side that is straight in the file's coordinates is followed on the map in steps of at most this.
_LONGEST_DEGREES = 0.5
_LONGEST_KILOMETRES = 25


def _coordinate_system(features: Features, coordinates: str | None) -> CoordinateSystem | None:
    """The system in which to read the features; None if they are planar."""
    declared = features.system
    if coordinates is not None:
        if choice("coordinates", coordinates, ("lonlat", "planar")) == "planar":
            return None
        return CoordinateSystem(declared) if declared and declared.is_geographic else CoordinateSystem()
    if declared is not None:
        return CoordinateSystem(declared) if declared.is_projected or declared.is_geographic else None
    corners = shapely.get_coordinates(features.shapes)
    if are_degrees(corners):
        return CoordinateSystem()
    if are_degrees(corners[:, ::-1]) and np.abs(corners[:, 1]).min() > 45:
        warn(
            f"the outline's point {corners[0].tolist()} may be a latitude and a longitude, swapped: a map needs "
            'the longitude first. It is read as planar; say coordinates = "planar" if that is right.'
        )
    return None


def tiled_on_the_map(features: Features, coordinates: str | None) -> tuple[borders.Tiling, MapProjection | None]:
    """Borders are matched in the file's own coordinates, in which their sides are straight, and then projected."""
    system = _coordinate_system(features, coordinates)
    if system is None:
        return borders.tiled(features.shapes), None
    corners = shapely.get_coordinates(features.shapes)
    lonlat = system.to_lonlat(corners)
    if (nowhere := ~np.isfinite(lonlat).all(axis=1)).any():
        raise InputError(
            f"the point {corners[nowhere][0].tolist()} is nowhere on the Earth in the file's coordinate system. "
            'Correct the system, or say coordinates = "planar".'
        )
    projection = MapProjection.around(lonlat)

    def to_map(points: Array) -> Array:
        return projection(projection.unwrapped(system.to_lonlat(points)))

    longest = (_LONGEST_DEGREES if system.is_angular else _LONGEST_KILOMETRES) / system.unit
    if len(features.shapes) > 1:  # a border that strays by metres may give a city's pixel to the countryside
        longest /= 4
    if not system.is_angular:
        tiles, sharers = borders.tiled(features.shapes)
        return borders.Tiling(borders.transformed(tiles, to_map, longest), sharers), projection

    # A land across the 180th meridian is brought together.
    turn = 360 / system.unit
    middle = system.from_lonlat(projection.centre[None])[0, 0]
    shapes = shapely.transform(features.shapes, lambda at: at - np.rint((at[:, :1] - middle) / turn) * [turn, 0])
    is_torn = _widest_side(shapes) > turn / 2
    is_cap = _widest_side(features.shapes) >= turn and np.abs(lonlat[:, 1]).max() > 89.9
    if is_torn or is_cap:  # around a pole, degrees make no plane
        return borders.tiled(_around_a_pole(features.shapes, to_map, longest, turn)), projection
    tiles, sharers = borders.tiled(shapes)
    return borders.Tiling(borders.transformed(tiles, to_map, longest), sharers), projection


def _widest_side(shapes: Array) -> float:
    """The most longitude that one side spans."""
    sides, _ = borders.sides_of(shapely.get_rings(shapely.get_parts(shapes)))
    return float(np.abs(sides[:, 1, 0] - sides[:, 0, 0]).max())


def _around_a_pole(shapes: Array, to_map: Callable[[Array], Array], longest: float, turn: float) -> Array:
    """The shapes on the map, with each side taken the short way round unless it goes all the way."""

    def projected(ring: Any) -> Array:
        corners = shapely.get_coordinates(ring)
        steps = np.diff(corners[:, 0])
        jumps = np.where(np.abs(steps) < turn, np.rint(steps / turn), 0)
        corners[1:, 0] -= turn * jumps.cumsum()
        return to_map(shapely.get_coordinates(shapely.segmentize(shapely.LineString(corners), longest)))

    def polygon(part: Any) -> Any:
        return shapely.Polygon(projected(part.exterior), [projected(hole) for hole in part.interiors])

    return np.array([shapely.MultiPolygon([polygon(part) for part in shape.geoms]) for shape in shapes])
