"""A density made of places, such as towns or the pixels of a raster, each spread as a Gaussian."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError, collected_warnings, located, warn
from femsir.space.data.source import CellFunction, DataSource, FieldNamed
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.elements import lattice
from femsir.space.fem.quadrature import Function
from femsir.space.kernels.convolution import quadratic_splines
from femsir.space.kernels.radial import Radial

_MAX_TABLE = 50_000_000
_STEPS_PER_SPREAD = 3


Density = DataSource


def least_spread(domain: Domain) -> float:
    return _STEPS_PER_SPREAD * float(domain.lengths.prod() / _MAX_TABLE) ** (1 / domain.dimension)


@dataclass(frozen=True, repr=False, eq=False)
class Places(DataSource):
    """Points with a value each. `geographic` says that they are longitudes and latitudes."""

    points: Array
    values: Array
    spread: float
    geographic: bool
    source: str

    def __repr__(self) -> str:
        return f"<{len(self.values):,} places from {self.source}, spread {self.spread:g}>"

    def bind(self, domain: Domain, field_named: FieldNamed) -> CellFunction:
        density = self.density(domain)
        return lambda points, cells: density(points)

    def needs_cells(self, domain: Domain) -> bool:
        return False

    def total(self, domain: Domain) -> float:
        with collected_warnings():
            return float(self._inside(domain)[1].sum())

    def density(self, domain: Domain) -> Function:
        """The function Σ value · Gaussian, each Gaussian scaled to have mass 1 inside the domain."""
        if self.spread < (least := least_spread(domain)):
            raise InputError(f"spread {self.spread:g} is too small for this domain; use {1.1 * least:.2g} or more.")
        spread = min(self.spread, 100 * domain.diameter)  # as flat as any wider one
        centres, values = self._inside(domain)
        return _SplineSum(domain, centres, values / _masses(domain, centres, spread), spread)

    def _reach(self, domain: Domain) -> float:
        """How far outside a place may be and still be moved in."""
        return max(0.02 * domain.diameter, min(3 * self.spread, 0.1 * domain.diameter))

    def _inside(self, domain: Domain) -> tuple[Array, Array]:
        """The places, with those just outside moved in and those far outside reported and left out."""
        points = self.points[:, :2] if domain.dimension == 2 else self.points  # a third column is a height
        if points.shape[1] != domain.dimension:
            raise InputError(
                f"{self.source} gives {points.shape[1]} coordinates for each place, "
                f"and the domain has {domain.dimension}."
            )
        if self.geographic and domain.map_projection is None:
            raise InputError(
                f"{self.source} has longitudes and latitudes, but the domain is not a geographic outline. "
                "Give the places in columns x and y."
            )
        if domain.map_projection and not self.geographic:
            self._refuse_degrees(domain, points)
        with located(self.source):
            centres, gaps = _moved_in(domain, domain.from_lonlat(points) if self.geographic else points)
        far = gaps > self._reach(domain)
        if self.geographic and far.any() and far_as_degrees(domain, points[:, ::-1]) < far.sum() / 4:
            raise InputError(
                f"longitude and latitude seem to be swapped in {self.source}: {far.sum()} of its {len(far)} places "
                "are far outside the domain, and fit it the other way round. Exchange the two columns' names."
            )
        if far.sum() > len(far) / 2:
            raise InputError(
                f"{far.sum()} of the {len(far)} places in {self.source} are far outside the domain. "
                "Check that the coordinates are not swapped or in other units, and keep this region's rows only."
            )
        if far.any():
            swapped = self.geographic and far_as_degrees(domain, points[far][:1, ::-1]) == 0
            warn(
                f"{far.sum()} places in {self.source}, with a total of {self.values[far].sum():,.8g}, are far "
                f"outside the domain and were left out. The first is at {points[far][0].tolist()}"
                + ("; its longitude and latitude seem to be swapped." if swapped else ".")
            )
        return centres[~far], self.values[~far]

    def _refuse_degrees(self, domain: Domain, points: Array) -> None:
        if min(far_as_degrees(domain, points), far_as_degrees(domain, points[:, ::-1])) < len(points) / 2:
            raise InputError(
                f"x and y in {self.source} look like degrees, and would be read as kilometres. "
                "Call those columns lon and lat."
            )


@dataclass(frozen=True, repr=False, eq=False)
class Pixels(Places):
    """Parts of a raster, which may go on beyond the domain.

    Attributes:
        width: the diagonal of the raster's own pixels.
        beyond: the total of the pixels that are too far to be among the points, if it is known.
    """

    width: float
    beyond: float | None

    def _inside(self, domain: Domain) -> tuple[Array, Array]:
        centres, gaps = _moved_in(domain, self.points)
        reach = max(self._reach(domain), self.width)
        far, near = gaps > reach, (gaps > 0) & (gaps <= reach)
        # People outside who have others beyond them live across a border, not on a coast.
        if far.any():
            others = KDTree(self.points[far])
            far[near] = others.query(self.points[near], eps=0.1, distance_upper_bound=2 * reach)[0] < np.inf
        if far.all():
            raise InputError(f"{self.source} has nobody inside the domain. Check its coordinates and its band.")
        kept, lost = self.values[~far].sum(), self.values[far].sum() + (self.beyond or 0)
        if lost > 1e-9 * kept:
            warn(
                f"{self.source} goes on outside the domain: {kept:,.8g} are inside, and {lost:,.8g}"
                f"{' or more' * (self.beyond is None)} further out were left out."
            )
        return centres[~far], self.values[~far]


def _moved_in(domain: Domain, points: Array) -> tuple[Array, Array]:
    """The nearest points of the domain, and how far they are."""
    centres = domain.nearest(points)
    gaps = np.abs(centres - points)
    return centres, np.linalg.norm(np.where(domain.periodic, np.minimum(gaps, -gaps % domain.lengths), gaps), axis=1)


def far_as_degrees(domain: Domain, lonlat: Array) -> float:
    """How many of these would be far from a geographic domain; infinite if they cannot be degrees."""
    try:
        return int((_moved_in(domain, domain.from_lonlat(lonlat))[1] > 0.02 * domain.diameter).sum())
    except InputError:
        return np.inf


def _masses(domain: Domain, centres: Array, spread: float) -> Array:
    """How much of a unit Gaussian about each centre is inside the domain, going round periodic axes without end."""
    low, high = (special.ndtr((end - centres) / spread) for end in domain.bounds.T)
    in_box = np.where(domain.periodic, 1, high - low).prod(axis=1)
    if isinstance(domain, Grid):
        return in_box
    peak = (2 * np.pi * spread**2) ** (-domain.dimension / 2)
    gaussian = Radial(lambda r: peak * np.exp(-((r / spread) ** 2) / 2), domain.dimension, domain.diameter, True)
    short_way = np.where(domain.periodic, special.erf(domain.lengths / (8**0.5 * spread)), 1).prod()
    return domain.mass_around(gaussian, centres) / short_way


class _SplineSum:
    """A sum of Gaussians as cubic B-splines, so that neither making nor evaluating it costs a term for each.

    Quadratic splines put the places on a lattice. They add step²/4 to the variance and the cubic ones step²/3,
    so the Gaussian that filters the lattice is narrower by as much.
    """

    def __init__(self, domain: Domain, centres: Array, masses: Array, spread: float) -> None:
        margin, counts = np.where(domain.periodic, 0, 2), np.ceil(domain.lengths * _STEPS_PER_SPREAD / spread)
        self._step = domain.lengths / counts
        self._low = domain.bounds[:, 0] - margin * self._step
        table = np.zeros((counts + np.where(domain.periodic, 0, 5)).astype(int))
        position = (centres - self._low) / self._step
        nearest = np.rint(position).astype(int)
        splines, axes = quadratic_splines(position - nearest), np.arange(domain.dimension)
        for offset in lattice(*domain.dimension * [[0, 1, 2]]):
            shares = splines[:, axes, offset].prod(axis=1) / self._step.prod()
            np.add.at(table, tuple(((nearest + offset - 1) % table.shape).T), masses * shares)
        scales = np.sqrt((spread / self._step) ** 2 - 1 / 4 - 1 / 3)
        modes = ["wrap" if wraps else "constant" for wraps in domain.periodic]
        self._table = ndimage.gaussian_filter(table, scales, output=table, mode=modes, truncate=7)

    def __call__(self, points: Array) -> Array:
        index = ((points - self._low) / self._step).T
        return ndimage.map_coordinates(self._table, index, order=3, mode="grid-wrap", prefilter=False)
