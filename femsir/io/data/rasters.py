"""Reading population rasters, through rasterio."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, positive, whole
from femsir.io.text import as_path, check_file, extra
from femsir.runtime.resources import check_memory
from femsir.space.data.places import Pixels, least_spread
from femsir.space.data.source import CellFunction, DataSource, FieldNamed
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import lattice

_STRIP = 2**22  # pixels read at a time
_MOST_COUNTED = 50_000_000  # a larger raster is read only around the domain


def raster(
    file: str | os.PathLike[str], *, units: str = "count", band: int = 1, spread: float | None = None
) -> "Raster":
    """A density made from a GeoTIFF, for use as a field. It needs the extra ``femsir[geo]``.

    People just off the coast are moved in. Where the raster goes on into a neighbouring land it is cut at the
    border, and a warning says how many were left out.

    Args:
        file: the raster, in any coordinate system that it names; on a planar domain, in the domain's coordinates.
        units: "count" if a pixel holds its number of people, "density" if their number per unit area (per km²
            on a geographic outline).
        band: which one to read, counting from 1.
        spread: the standard deviation of the Gaussian that smooths it; by default, a third of the mesh's spacing.
    """
    path, per_area = as_path(file), choice("units", units, ("count", "density")) == "density"
    with _opened(path) as source:
        band = whole("band", band, most=source.count)
        if source.transform.is_identity or source.transform.is_degenerate:
            raise InputError("the image does not say where its pixels lie. Export it as a GeoTIFF.")
    return Raster(path, band, per_area, None if spread is None else positive("spread", spread))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with located(path):
        check_file(path)
        rasterio = extra("rasterio", "rasters")
        try:
            with warnings.catch_warnings(), rasterio.Env():
                warnings.simplefilter("ignore")
                with rasterio.open(path.resolve(), driver="GTiff") as source:
                    yield source
        except (rasterio.errors.RasterioError, pyproj.exceptions.ProjError) as error:
            reason = error.__cause__ or error
            raise InputError(f"this cannot be read as a GeoTIFF ({reason}). Check that the file is whole.") from None


class Raster(DataSource):
    """It keeps what it read for the latest domain, so that a model can travel without the file."""

    def __init__(self, path: Path, band: int, per_area: bool, spread: float | None) -> None:
        self._path, self._band, self._per_area, self._spread = path, band, per_area, spread
        self._kept: dict[str, Pixels] = {}

    def __repr__(self) -> str:
        return f"<raster from {self._path}>"

    def bind(self, domain: Domain, field_named: FieldNamed) -> CellFunction:
        return self._around(domain).bind(domain, field_named)

    def total(self, domain: Domain) -> float:
        return self._around(domain).total(domain)

    def _around(self, domain: Domain) -> Pixels:
        key = repr((domain.bounds.tolist(), domain.spacing, domain.map_projection and domain.map_projection.definition))
        if key not in self._kept:
            with _opened(self._path) as source:
                self._kept = {key: self._pixels(source, domain)}
        return self._kept[key]

    def _pixels(self, source: Any, domain: Domain) -> Pixels:
        """The raster around the domain, with its pixels joined or divided to be about one spread wide."""
        if domain.dimension != 2:
            raise InputError(f"a raster has 2 dimensions, and the domain has {domain.dimension}.")
        frame, shape = _Frame(source, domain), np.array(source.shape)
        spread = self._spread or max(domain.spacing / 3, 2 * least_spread(domain))
        around = domain.bounds + 0.1 * domain.diameter * np.array([-1, 1])
        corners = frame.pixels(lattice(*np.linspace(around[:, 0], around[:, 1], 33).T))
        low = np.clip(np.floor(corners.min(axis=0, initial=np.inf)), 0, shape).astype(int)
        high = np.clip(np.ceil(corners.max(axis=0, initial=-np.inf)), 0, shape).astype(int)
        if (low >= high).any():
            raise InputError(
                f"the raster, whose bounds are {[round(end, 4) for end in source.bounds]}, lies outside the domain. "
                "Check its coordinate system, and that longitude and latitude are not swapped."
            )
        middle = frame.pixels(domain.nodes[:1]).clip(low, high)
        ratios = np.linalg.norm(frame.sides(middle)[0], axis=1) / (1.3 * spread)
        joined, parts = np.clip(1 // ratios, 1, high - low).astype(int), np.ceil(ratios).astype(int)

        rows = max(_STRIP // (high[1] - low[1]) // joined[0], 1) * joined[0]
        centres, values = [], []
        for top in range(low[0], high[0], rows):
            strip = self._read(source, (top, min(top + rows, high[0])), (low[1], high[1]))
            starts = [np.arange(0, n, step) for n, step in zip(strip.shape, joined, strict=True)]
            sums = np.add.reduceat(np.add.reduceat(strip, starts[0], axis=0), starts[1], axis=1).ravel()
            first = lattice(*starts)[sums > 0]
            centres.append((first + np.minimum(first + joined, strip.shape)) / 2 + [top, low[1]])
            values.append(sums[sums > 0])
        at, people = np.concatenate(centres), np.concatenate(values)
        beyond = None
        if self._per_area:
            people = people * np.abs(np.linalg.det(frame.sides(at)))
        elif shape.prod() <= _MOST_COUNTED:
            beyond = max(self._read(source, (0, shape[0]), (0, shape[1])).sum() - people.sum(), 0)
        check_memory(200.0 * len(at) * parts[0] * parts[1], "Use a larger spread, or a raster with smaller pixels.")
        offsets = lattice(*[(np.arange(n) + 0.5) / n - 0.5 for n in parts])
        points = frame.points((at[:, None] + offsets).reshape(-1, 2))
        width = float(1.3 * spread * np.linalg.norm(ratios))
        shares = np.repeat(people / len(offsets), len(offsets))
        return Pixels(points, shares, spread, False, str(self._path), width, beyond)

    def _read(self, source: Any, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
        values = source.read(self._band, window=(rows, columns), masked=True).astype(float)
        values = (values * source.scales[self._band - 1] + source.offsets[self._band - 1]).filled(0)
        values[np.isnan(values)] = 0
        if values.min() < 0 or values.max() > 1e30:
            odd = values.min() if values.min() < 0 else values.max()
            raise InputError(
                f"a pixel holds {odd:g}. If that stands for no data, declare it as the file's nodata value."
            )
        return values


class _Frame:
    """Between a raster's (row, column), counted from its corner, and a domain's coordinates."""

    def __init__(self, source: Any, domain: Domain) -> None:
        self._affine = np.reshape(source.transform, (3, 3))[:2, [1, 0, 2]]
        self._transformer, self._middle = None, None
        if domain.map_projection:
            if not source.crs:
                raise InputError("the raster names no coordinate system, and the domain is a map. Assign it one.")
            system = pyproj.CRS(source.crs.to_wkt())
            self._transformer = pyproj.Transformer.from_crs(system, domain.map_projection.definition, always_xy=True)
            self._middle = (source.bounds.left + source.bounds.right) / 2 if system.is_geographic else None

    def points(self, pixels: Array) -> Array:
        points = pixels @ self._affine[:, :2].T + self._affine[:, 2]
        if self._transformer:
            points = np.stack(self._transformer.transform(*points.T.tolist()), axis=1)
        return np.nan_to_num(points, nan=1e9, posinf=1e9, neginf=1e9)

    def sides(self, pixels: Array) -> Array:
        """Those of the pixels about these positions, as (pixel, side, axis)."""
        return np.stack([self.points(pixels + half) - self.points(pixels - half) for half in np.eye(2) / 2], axis=1)

    def pixels(self, points: Array) -> Array:
        if self._transformer:
            x, y = points.T.tolist()
            points = np.stack(self._transformer.transform(x, y, direction="INVERSE"), axis=1)
            points = points[np.isfinite(points).all(axis=1)]
        if self._middle is not None:
            points[:, 0] -= 360 * np.rint((points[:, 0] - self._middle) / 360)
        return np.linalg.solve(self._affine[:, :2], (points - self._affine[:, 2]).T).T
