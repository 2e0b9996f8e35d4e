"""One band of a raster file: its values, a strip at a time, and where its pixels lie on a domain."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, warn
from femsir.io.data.containers import plainly_named, sidecars, unpacked
from femsir.io.text import extra, record_file
from femsir.space.domains.domain import Domain
from femsir.space.domains.geography import CoordinateSystem

STRIP = 2**19  # pixels read at a time
_IN_ARCHIVES = (".tif", ".tiff", ".asc", ".img", ".bil", ".nc", ".grd", ".rst", ".xyz", ".gpkg")
# Numbers that often stand for no data: the largest of each type of integer, and rows of nines.
_USUAL_NODATA = (255, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, *(10**digits - 1 for digits in range(4, 10)))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file as rasterio's dataset. Errors raised meanwhile name the file."""
    with located(path), unpacked(path, _IN_ARCHIVES) as file, plainly_named(file) as plain:
        rasterio = extra("rasterio", "rasters")
        try:
            with rasterio.Env(GDAL_CACHEMAX=2**24), _quietly_opened(rasterio, plain) as dataset:
                if file == path:
                    _record_sources(dataset.files, path, plain)
                yield dataset
        except rasterio.errors.RasterioError as error:
            reason = str(error.__cause__ or error).rstrip(".")
            raise InputError(f"this cannot be read as a GeoTIFF or another raster ({reason}).") from None


def _quietly_opened(rasterio: Any, path: Path) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rasterio.open(path)


def _record_sources(files: list[str], path: Path, plain: Path) -> None:
    """GDAL lists the sidecars and the mosaic's tiles that it reads. If it was given links, these are their targets."""
    endings = {name.removeprefix(str(plain.with_suffix(""))) for name in files}
    beside = [file for file in sidecars(path) if file.name[len(path.stem) :] in endings]
    elsewhere = [Path(name) for name in files if plain == path.absolute() and Path(name).is_file()]
    for file in (*beside, *elsewhere):
        record_file(file)


class Band:
    """The values of a band. Positions are (row, column), counted in pixels from the raster's corner.

    Attributes:
        turn: how many columns go round the Earth, if they follow the longitude; otherwise 0.
    """

    def __init__(self, dataset: Any, number: int, nodata: float | None, domain: Domain) -> None:
        self.shape = np.array(dataset.shape)
        self.turn = 0
        self._dataset = dataset
        self._number = number
        self._nodata = nodata
        self._projection = domain.map_projection
        affine = np.reshape(dataset.transform, (3, 3))
        self._axes = affine[:2, [1, 0]].T  # the steps of one row and of one column, in the raster's coordinates
        self._corner = affine[:2, 2]
        self._suspects = dict.fromkeys(_USUAL_NODATA, 0)
        self._largest_other = 0.0
        if self._projection:
            if not dataset.crs:
                raise InputError("the raster names no coordinate system, and the domain is a map. Assign it one.")
            self._system = CoordinateSystem(dataset.crs.to_wkt())
            if self._system.is_angular:
                self._follow_longitude(self._system.from_lonlat(self._projection.centre[None])[0, 0])

    def _follow_longitude(self, domain_middle: float) -> None:
        """Longitudes may run from −180° or from 0°. The domain's are kept together, as near the raster as can be."""
        turn = 360 / self._system.unit
        raster_middle = (self._corner + self.shape / 2 @ self._axes)[0]
        self._longitude = domain_middle - turn * np.rint((domain_middle - raster_middle) / turn)
        if self._axes[0, 0] == self._axes[1, 1] == 0:
            self.turn = round(turn / abs(self._axes[1, 0]))

    def points(self, positions: Array) -> Array:
        """The domain's coordinates of positions in the raster."""
        points = self._corner + positions @ self._axes
        if not self._projection:
            return points
        lonlat = np.nan_to_num(self._system.to_lonlat(points), posinf=0)
        lonlat[:, 1] = lonlat[:, 1].clip(-90, 90)
        return self._projection(self._projection.unwrapped(lonlat))

    def positions(self, points: Array) -> Array:
        """The positions in the raster of points of the domain; NaN where its coordinate system has none."""
        if self._projection:
            points = self._system.from_lonlat(self._projection.inverse(points))
            points[~np.isfinite(points)] = np.nan
            if self._system.is_angular:
                turn = 360 / self._system.unit
                points[:, 0] -= turn * np.rint((points[:, 0] - self._longitude) / turn)
        return (points - self._corner) @ np.linalg.inv(self._axes)

    def sides(self, positions: Array) -> Array:
        """The sides of the pixels about these positions, in the domain's coordinates, as (pixel, side, axis)."""
        halves = np.eye(2) / 2
        return np.stack([self.points(positions + half) - self.points(positions - half) for half in halves], axis=1)

    def read(self, rows: range, columns: range) -> Array:
        """The values in a window, which may go round the Earth; NaN where there are none."""
        values = np.full((len(rows), len(columns)), np.nan)
        width = min(self.shape[1], self.turn or self.shape[1])
        for shift in {-self.turn, 0, self.turn}:
            part = range(max(columns.start + shift, 0), min(columns.stop + shift, width))
            if part:
                first = part.start - shift - columns.start
                values[:, first : first + len(part)] = self._values(rows, part)
        self._inspect(values)
        return values

    def total(self) -> float:
        """The sum of the whole band."""
        height, width = self.shape.tolist()
        step = max(STRIP // width, 1)
        strips = (self._values(range(top, min(top + step, height)), range(width)) for top in range(0, height, step))
        return float(sum(values[values > 0].sum() for values in strips))

    def warn_of_undeclared_nodata(self, source: Path) -> None:
        """Name a usual code for no data, if it was read and stands far above every other value."""
        for value, count in self._suspects.items():
            if count and 0 < self._largest_other < value / 2:
                warn(
                    f"{source}: {count:,} pixels hold {value}, and so count for {count * value:,} people, while no "
                    f"other holds more than {self._largest_other:,.6g}. "
                    f"If that stands for no data, say nodata = {value}."
                )

    def _values(self, rows: range, columns: range) -> Array:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        stored = self._dataset.read(self._number, window=window, masked=True)
        values = stored.data.astype(float)
        if self._nodata is not None:
            # A number typed in need not have all the digits of the single-precision one that is stored.
            tolerance = 1e-5 * abs(self._nodata) if abs(self._nodata) > 1e10 else 1e-7 * abs(self._nodata)
            values[np.abs(values - self._nodata) <= tolerance] = np.nan
        values[np.ma.getmaskarray(stored)] = np.nan
        return values * self._dataset.scales[self._number - 1] + self._dataset.offsets[self._number - 1]

    def _inspect(self, values: Array) -> None:
        if len(odd := values[(values < 0) | (values > 1e30)]):
            raise InputError(f"a pixel holds {odd[0]:.9g}. If that stands for no data, say nodata = {odd[0]:.9g}.")
        high = values[values > self._largest_other]
        is_suspect = np.isin(high, _USUAL_NODATA)
        self._largest_other = high[~is_suspect].max(initial=self._largest_other)
        for value, count in zip(*np.unique(high[is_suspect], return_counts=True), strict=True):
            self._suspects[int(value)] += int(count)
