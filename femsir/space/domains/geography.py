"""From longitude and latitude, or from any other coordinate system, to kilometres."""

from typing import Any

import numpy as np
import pyproj

from femsir.arrays import Array
from femsir.errors import InputError

_WGS84 = "OGC:CRS84"  # with the longitude first
_ANTIPODE = 2e4  # in km: it has no one place on the map, and any far one will do


class MapProjection:
    """Lambert's azimuthal equal-area projection of the WGS 84 ellipsoid, about a `centre` in degrees.

    The formulas are Snyder's. Points are rows: (longitude, latitude), or (x, y) in km.
    """

    def __init__(self, centre: Array) -> None:
        self.centre = checked_lonlat(np.reshape(centre, (1, 2)))[0].round(4)
        self.definition = f"+proj=laea +lon_0={self.centre[0]:.4f} +lat_0={self.centre[1]:.4f} +ellps=WGS84 +units=km"
        self._project = pyproj.Proj(self.definition)

    @classmethod
    def around(cls, lonlat: Array) -> "MapProjection":
        """The projection about the middle of these places."""
        # The middle is taken in space, so that a region across the 180th meridian is no special case.
        lon, lat = np.radians(checked_lonlat(lonlat).T)
        directions = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        middle = (directions.min(axis=1) + directions.max(axis=1)) / 2
        if (middle @ directions).min() <= 0:
            raise InputError(
                "the outline covers more than a hemisphere, which no flat map can show. "
                'Keep one region, or say coordinates = "planar" if these are not longitudes and latitudes.'
            )
        x, y, z = middle
        return cls(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    def __call__(self, lonlat: Array) -> Array:
        return np.nan_to_num(_applied(self._project, checked_lonlat(lonlat)), posinf=_ANTIPODE)

    def inverse(self, points: Array) -> Array:
        """The longitudes and latitudes of points of the map."""
        return _applied(self._project, points, inverse=True)

    def unwrapped(self, lonlat: Array) -> Array:
        """The same places, with longitudes within 180° of the centre's."""
        turns = np.rint((lonlat[:, :1] - self.centre[0]) / 360)
        return lonlat - turns * [360, 0]


class CoordinateSystem:
    """A file's coordinate system, whatever its projection, datum, prime meridian and unit.

    Outlines and rasters both reach the map through it, so those in one system stay aligned.

    Attributes:
        is_angular: whether its coordinates are a longitude and a latitude.
        unit: of its coordinates: in degrees if they are angular, and otherwise in kilometres.
    """

    def __init__(self, definition: Any = _WGS84) -> None:
        system = pyproj.CRS(definition)
        self.is_angular = system.is_geographic
        in_radians_or_metres = system.axis_info[0].unit_conversion_factor
        self.unit = round(np.degrees(in_radians_or_metres), 12) if self.is_angular else in_radians_or_metres / 1000
        try:
            self._transformer = pyproj.Transformer.from_crs(system, _WGS84, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(f"its coordinate system, {system.name!r}, is not tied to the Earth.") from None

    def to_lonlat(self, points: Array) -> Array:
        """WGS 84 degrees; infinite for a point that is nowhere on the Earth."""
        return _applied(self._transformer.transform, points)

    def from_lonlat(self, lonlat: Array) -> Array:
        return _applied(self._transformer.transform, lonlat, direction="INVERSE")


def _applied(transform: Any, points: Array, **options: Any) -> Array:
    # pyproj takes an array of one number for a scalar, which NumPy deprecates.
    x, y = points.T.tolist() if len(points) == 1 else points.T
    return np.stack(transform(x, y, **options), axis=1)


def are_degrees(points: Array) -> bool:
    """Whether these could all be longitudes and latitudes, in that order."""
    return points.shape[1] == 2 and bool((np.abs(points) <= [360, 90]).all())


def checked_lonlat(lonlat: Array) -> Array:
    if not are_degrees(lonlat):
        first = lonlat[~(np.abs(lonlat) <= [360, 90]).all(axis=1)][0].tolist()
        hint = " They seem to be swapped: the longitude comes first." if are_degrees(lonlat[:, ::-1]) else ""
        raise InputError(f"{first} is not a longitude and a latitude in degrees.{hint}")
    return lonlat
