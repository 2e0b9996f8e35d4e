"""From longitude and latitude to kilometres."""

import numpy as np
import pyproj

from femsir.arrays import Array
from femsir.errors import InputError


class MapProjection:
    """Lambert's azimuthal equal-area projection of the WGS 84 ellipsoid, about a `centre` in degrees."""

    def __init__(self, centre: Array) -> None:
        self.centre = checked_lonlat(np.reshape(centre, (1, 2)))[0].round(4)
        self.definition = f"+proj=laea +lon_0={self.centre[0]:.4f} +lat_0={self.centre[1]:.4f} +ellps=WGS84 +units=km"
        self._project = pyproj.Proj(self.definition)

    @classmethod
    def around(cls, lonlat: Array) -> "MapProjection":
        # The middle is taken in space, so that a region across the 180th meridian is no special case.
        lon, lat = np.radians(checked_lonlat(lonlat).T)
        directions = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        x, y, z = middle = (directions.min(axis=1) + directions.max(axis=1)) / 2
        if (middle @ directions).min() <= 0:
            raise InputError(
                "the outline covers more than a hemisphere, which no flat map can show. "
                'Keep one region, or say coordinates = "planar" if these are not longitudes and latitudes.'
            )
        return cls(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    def __call__(self, lonlat: Array) -> Array:
        points = np.stack(self._project(*checked_lonlat(lonlat).T.tolist()), axis=1)
        return np.nan_to_num(points, posinf=2e4)  # the antipode has no one place on the map

    def unwrapped(self, lonlat: Array) -> Array:
        """The same places, with longitudes within 180° of the centre's."""
        return lonlat - [360, 0] * np.rint((lonlat[:, :1] - self.centre[0]) / 360)


def are_degrees(points: Array) -> bool:
    """Whether these could all be longitudes and latitudes, in that order."""
    return points.shape[1] == 2 and bool((np.abs(points) <= [360, 90]).all())


def checked_lonlat(lonlat: Array) -> Array:
    if not are_degrees(lonlat):
        first = lonlat[~(np.abs(lonlat) <= [360, 90]).all(axis=1)][0].tolist()
        hint = " They seem to be swapped: the longitude comes first." if are_degrees(lonlat[:, ::-1]) else ""
        raise InputError(f"{first} is not a longitude and a latitude in degrees.{hint}")
    return lonlat
