"""Population rasters as fields. Each district gets the sum of its own pixels."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, collected_warnings, number, positive, warn, whole
from femsir.io.data.grids.bands import Band, opened
from femsir.io.data.grids.zonal import Window, ZonalSums, zonal_sums
from femsir.io.text import as_path
from femsir.space.data.cellwise import CellwiseLinear, LinearFit
from femsir.space.data.districts import district_names, district_of_cells, warn_of_overlaps
from femsir.space.data.names import listed
from femsir.space.data.pixels import Blocks, Smoothed, off_the_coast
from femsir.space.data.places import COAST, nearest_inside
from femsir.space.data.source import CellFunction, DataSource, FieldNamed
from femsir.space.domains.domain import Domain
from femsir.space.domains.simplices import Simplices
from femsir.space.meshing.borders import side_lengths, sides_of

_MOST_COUNTED = 50_000_000  # a larger raster is read only around the domain
# The least and the greatest width of a block of pixels, as shares of the domain's diameter.
_BLOCK_WIDTHS = (1 / 3000, 1 / 250)
_NOTICEABLE = 0.01  # a share of a district's people


def raster(
    file: str | os.PathLike[str],
    *,
    units: str = "count",
    band: int = 1,
    spread: float | None = None,
    nodata: float | None = None,
) -> Raster:
    """A density made from a raster, for use as a field. Each region gets the sum of its own pixels.

    People just off the coast are moved in. Where the raster goes on into a neighbouring land it is cut at the
    border, and a warning says how many were left out.

    Args:
        file: a GeoTIFF or any other raster that GDAL reads, or an archive of one. It may be in any coordinate
            system that it names; on a planar domain it is in the domain's coordinates.
        units: "count" if a pixel holds its number of people, "density" if their number per unit area (per km²
            on a geographic outline).
        band: which one to read, counting from 1.
        spread: the standard deviation of the Gaussian that smooths it within each region; by default, a third of
            the mesh's spacing.
        nodata: a value that stands for no data, beside any that the file declares.

    Example:
        >>> import femsir as fs
        >>> from pathlib import Path
        >>> header = "ncols 2 nrows 2 xllcorner 0 yllcorner 0 cellsize 1"  # of a tiny raster in Esri's text format
        >>> _ = Path("people.asc").write_text(f"{header}\\n10 20\\n30 40\\n")
        >>> model = fs.Model(
        ...     fs.box([(0, 2), (0, 2)], cells=4),
        ...     {"S": fs.Compartment(initial="people")},
        ...     fields={"people": fs.raster("people.asc")},
        ...     run=fs.Run(population="people"),
        ... )
        >>> model.run.population
        100
    """
    path = as_path(file)
    per_area = choice("units", units, ("count", "density")) == "density"
    with opened(path) as dataset:
        if dataset.count == 0 and dataset.subdatasets:
            variables = [name.rpartition(":")[2] for name in dataset.subdatasets]
            raise InputError(f"the file holds several rasters: {listed(variables)}. Export one of them as a GeoTIFF.")
        band = whole("band", band, most=dataset.count)
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError("the image does not say where its pixels lie. Export it as a GeoTIFF.")
    spread = None if spread is None else positive("spread", spread)
    nodata = None if nodata is None or nodata != nodata else number("nodata", nodata)
    return Raster(path, band, per_area, spread, nodata)


class _OnDomain(NamedTuple):
    """What a raster comes to on one mesh."""

    density: CellwiseLinear
    head_counts: Array
    moved_in: float
    warnings: list[str]


class Raster(DataSource):
    """It keeps what it read for the latest mesh, so that a model can travel without the file."""

    def __init__(self, path: Path, band: int, per_area: bool, spread: float | None, nodata: float | None) -> None:
        self._path = path
        self._band = band
        self._per_area = per_area
        self._spread = spread
        self._nodata = nodata
        self._latest: dict[bytes, _OnDomain] = {}

    def __repr__(self) -> str:
        return f"<raster from {self._path}>"

    def bind(self, domain: Domain, field_named: FieldNamed) -> CellFunction:
        result = self._on(domain)
        for message in result.warnings:
            warn(message)
        return result.density

    def head_counts(self, domain: Domain) -> Array:
        return self._on(domain).head_counts

    def moved_in(self, domain: Domain) -> float:
        return self._on(domain).moved_in

    def _on(self, domain: Domain) -> _OnDomain:
        if domain.dimension != 2:
            raise InputError(f"{self._path}: a raster has 2 dimensions, and the domain has {domain.dimension}.")
        district = district_of_cells(domain)
        centre = domain.map_projection.centre if domain.map_projection else np.empty(0)
        key = hashlib.sha256(b"".join(part.tobytes() for part in (domain.origins, district, centre))).digest()
        if key not in self._latest:
            with opened(self._path) as dataset, collected_warnings() as messages:
                density, counts, moved = self._read(Band(dataset, self._band, self._nodata, domain), domain, district)
            self._latest = {key: _OnDomain(density, counts, moved, messages)}
        return self._latest[key]

    def _read(self, band: Band, domain: Domain, district: Array) -> tuple[CellwiseLinear, Array, float]:
        """The density, each district's head count, and how many of those were moved in."""
        shapes = _shapes_in_raster(band, domain, district)
        middle = np.reshape(shapely.total_bounds(shapes), (2, 2)).mean(axis=0)
        pixel = np.linalg.norm(band.sides(middle[None])[0], axis=1)  # the lengths of a pixel's sides
        spread = self._spread or domain.spacing / 3
        step = np.clip(spread / 1.5, *np.multiply(_BLOCK_WIDTHS, domain.diameter)) / pixel
        reach = max(COAST * domain.diameter, float(np.hypot(*pixel)))
        window = _window(band, shapes, 3 * reach / pixel, step)

        sums = zonal_sums(band, shapes, window)
        if self._per_area:
            for blocks in (*filter(None, sums.districts), sums.outside):
                peopled = blocks.people > 0
                blocks.people[peopled] *= np.abs(np.linalg.det(band.sides(blocks.centres()[peopled])))
        own = np.array([blocks.people.sum() if blocks else 0.0 for blocks in sums.districts])
        moved = _move_in(band, domain, district, sums, window, reach, pixel)
        counts = own + moved
        if not counts.any():
            raise InputError("the raster has nobody inside the domain. Check its coordinates and its band.")
        band.warn_of_undeclared_nodata(self._path)
        self._report_outside(band, domain, window, own, moved, sums.outside.people.sum())
        self._report_uncovered(domain, shapes, window, sums.has_data)

        bounds = shapely.bounds(shapes).reshape(-1, 2, 2)
        smoothed = [
            Smoothed(blocks, bounds[k], spread / pixel, step) if blocks else None
            for k, blocks in enumerate(sums.districts)
        ]
        pattern = _fitted(band, domain, district, smoothed)
        is_blank = np.bincount(district, pattern.means, len(counts)) == 0
        density = pattern.scaled_to(counts, district, domain.volumes, is_blank)
        warn_of_overlaps(domain, str(self._path), density.means * domain.volumes)
        return density, counts, float(moved.sum())

    def _report_outside(
        self, band: Band, domain: Domain, window: Window, own: Array, moved: Array, near: float
    ) -> None:
        """`near` is the head count of the window's pixels that are outside the domain."""
        if len(gainers := np.flatnonzero(moved > _NOTICEABLE * own)):
            names = district_names(domain, gainers)
            gains = [
                f"{moved[k]:,.8g} into {name} (which had {own[k]:,.8g})" for k, name in zip(gainers, names, strict=True)
            ]
            warn(
                f"{self._path}: {moved.sum():,.8g} people just outside the domain were taken to live on its coast, and "
                f"moved in: {listed(gains)}. If they live abroad, cut the raster at the border."
            )
        kept = own.sum() + moved.sum()
        lost = near - moved.sum()
        is_all_read = (window.high - window.low >= band.shape).all()
        is_countable = not self._per_area and band.shape.prod() <= _MOST_COUNTED
        if is_countable and not is_all_read:
            lost = band.total() - kept
        if lost > 1e-9 * kept:
            at_least = "" if is_all_read or is_countable else " or more"
            warn(
                f"{self._path} goes on outside the domain: {kept:,.8g} are inside, "
                f"and {lost:,.8g}{at_least} further out were left out."
            )

    def _report_uncovered(self, domain: Domain, shapes: Array, window: Window, has_data: Array) -> None:
        present = np.flatnonzero(shapely.area(shapes))
        within = shapely.intersection(shapes[present], shapely.box(*window.low, *window.high))
        covered = has_data[present] * shapely.area(within) / shapely.area(shapes[present])
        lacking = covered < 0.95
        if lacking.any():
            names = district_names(domain, present[lacking])
            gaps = [f"{1 - share:.0%} of {name}" for share, name in zip(covered[lacking], names, strict=True)]
            warn(f"{self._path} has no data for {listed(gaps)}. Nobody lives there in the model.")


def _shapes_in_raster(band: Band, domain: Domain, district: Array) -> Array:
    """Each district's polygons, with the positions in the raster for coordinates."""
    if isinstance(domain, Simplices):
        cells = shapely.polygons(domain.vertices[domain.cells])
    else:  # equal boxes, whose common corners must agree to the last digit
        sides = np.diag(domain.cell_axes[0])
        low = domain.bounds[:, 0]
        index = np.rint((domain.origins - low) / sides)
        cells = shapely.box(*(low + index * sides).T, *(low + (index + 1) * sides).T)
    members = _cells_by_district(district, len(domain.regions) + 1)
    shapes = np.array([shapely.coverage_union_all(cells[own]) if len(own) else shapely.Polygon() for own in members])

    def positions(points: Array) -> Array:
        result = band.positions(points)
        if not np.isfinite(result).all():
            raise InputError(
                "the raster's coordinate system does not reach the domain. Check that it is the right one."
            )
        return result

    placed = shapely.transform(shapes, positions)
    stretch = _side_lengths(placed) / _side_lengths(shapes)
    is_torn = domain.map_projection and not band.turn and stretch.max() > 50 * np.median(stretch)
    if is_torn:
        raise InputError("the edge of the raster's projection cuts through the domain. Reproject it to degrees.")
    return shapely.make_valid(placed, method="structure", keep_collapsed=False)


def _side_lengths(shapes: Array) -> Array:
    sides, _ = sides_of(shapely.get_rings(shapely.get_parts(shapes)))
    return side_lengths(sides)


def _cells_by_district(district: Array, count: int) -> list[Array]:
    return np.split(np.argsort(district, kind="stable"), np.bincount(district, minlength=count).cumsum()[:-1])


def _window(band: Band, shapes: Array, margin: Array, step: Array) -> Window:
    """The part of the raster that is within a `margin` of the shapes, in blocks no larger than `step` pixels."""
    first, last = np.reshape(shapely.total_bounds(shapes), (2, 2))
    low = np.floor(first - margin)
    high = np.ceil(last + margin)
    least = np.zeros(2)
    most = band.shape.astype(float)
    if band.turn and high[1] > band.turn:  # the columns go on at the raster's other end
        most[1] += band.turn
    if band.turn and low[1] < band.shape[1] - band.turn:
        least[1] -= band.turn
    low, high = np.clip([low, high], least, most).astype(int)
    if (low >= high).any():
        raise InputError(
            "the raster lies outside the domain. "
            "Check its coordinate system, and that longitude and latitude are not swapped."
        )
    return Window(low, high, np.maximum(step, 1).astype(int))


def _move_in(
    band: Band, domain: Domain, district: Array, sums: ZonalSums, window: Window, reach: float, pixel: Array
) -> Array:
    """Give the people just off the coast to the nearest district's blocks, and return how many each got."""
    peopled = sums.outside.people > 0
    if not peopled.any():
        return np.zeros(len(sums.districts))
    people = sums.outside.people[peopled]
    positions = np.minimum(sums.outside.centres()[peopled], window.high - 0.5)
    points = band.points(positions)
    nearest, gaps = nearest_inside(domain, points)
    at_edge = ((positions - window.block < window.low) | (positions + window.block > window.high)).any(axis=1)
    # A raster that holds only this country may end just off its coast. Any other was cut out of a larger one.
    is_cut_out = (gaps[at_edge] > max(0.005 * domain.diameter, float(np.hypot(*pixel)))).any()
    is_sea = ~peopled & (sums.outside.cover > window.block.prod() / 2)
    sea = band.points(sums.outside.centres()[is_sea])
    belongs = off_the_coast(points, gaps, reach, cut_off=np.asarray(at_edge & is_cut_out), sea=sea)
    if not belongs.any():
        return np.zeros(len(sums.districts))

    nearest, people = nearest[belongs], people[belongs]
    receiver = district[domain.locate_near(nearest)[0]]
    landings = band.positions(nearest)
    for position in np.unique(receiver).tolist():
        blocks: Blocks = sums.districts[position]
        blocks.add(landings[receiver == position], people[receiver == position])
    return np.bincount(receiver, people, len(sums.districts))


def _fitted(band: Band, domain: Domain, district: Array, smoothed: list[Smoothed | None]) -> CellwiseLinear:
    """The districts' smoothed densities, on their cells. A cell is small enough to map into the raster linearly."""
    fit = LinearFit(domain)
    frame = domain.place(np.arange(len(district)), np.array([[0.0, 0], [1, 0], [0, 1]]))
    frame = band.positions(frame.reshape(-1, 2)).reshape(frame.shape)  # (cell, its origin and the ends of its axes, 2)
    for density, own in zip(smoothed, _cells_by_district(district, len(smoothed)), strict=True):
        for cells in fit.chunks(own):
            assert density is not None
            origins = frame[cells, :1]
            fit.add(cells, density(origins + fit.reference @ (frame[cells, 1:] - origins)))
    return fit.result()
