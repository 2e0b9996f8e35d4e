"""From longitude and latitude to kilometres."""

import numpy as np
import pyproj

from femsir.arrays import Array
from femsir.errors import InputError


class MapProjection:
    """Lambert's azimuthal equal-area projection of the WGS 84 ellipsoid, centred on the given points."""

    def __init__(self, lonlat: Array) -> None:
        # The middle is taken in space, so that a region across the 180th meridian is no special case.
        lon, lat = np.radians(lonlat.T)
        directions = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        x, y, z = middle = (directions.min(axis=1) + directions.max(axis=1)) / 2
        if (middle @ directions).min() <= 0:
            raise InputError(
                "the outline covers more than a hemisphere, which no flat map can show. "
                'Keep one region, or say coordinates = "planar" if these are not longitudes and latitudes.'
            )
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        self.definition = f"+proj=laea +lon_0={centre[0]:.4f} +lat_0={centre[1]:.4f} +ellps=WGS84 +units=km"
        self._project = pyproj.Proj(self.definition)

    def __call__(self, lonlat: Array) -> Array:
        impossible = (np.abs(lonlat) > [360, 90]).any(axis=1)
        if impossible.any():
            raise InputError(
                f"{lonlat[impossible][0].tolist()} is not a longitude and a latitude in degrees, in that order."
            )
        return np.stack(self._project(lonlat[:, 0].tolist(), lonlat[:, 1].tolist()), axis=1)
