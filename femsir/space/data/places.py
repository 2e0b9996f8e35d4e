"""A density made of places, such as towns, each spread as a Gaussian."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from femsir.arrays import Array
from femsir.errors import InputError, collected_warnings, located, warn
from femsir.space.data.districts import district_of_cells
from femsir.space.data.names import listed
from femsir.space.data.source import CellFunction, DataSource, FieldNamed
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.elements import cartesian_product
from femsir.space.fem.quadrature import Function
from femsir.space.kernels.convolution import quadratic_splines
from femsir.space.kernels.radial import Radial

_MAX_TABLE = 50_000_000
_STEPS_PER_SPREAD = 3
# An outline's coast may be this far out, as a share of the domain's diameter.
COAST = 0.02


class _Kept(NamedTuple):
    """The places that count, at the nearest points of the domain."""

    centres: Array
    values: Array
    moved: Array  # whether each lay outside


@dataclass(frozen=True, repr=False, eq=False)
class Places(DataSource):
    """Points, as (place, axis), with a value each. `geographic` says that they are longitudes and latitudes."""

    points: Array
    values: Array
    spread: float
    geographic: bool
    source: str
    names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<{len(self.values):,} places from {self.source}, spread {self.spread:g}>"

    def bind(self, domain: Domain, field_named: FieldNamed) -> CellFunction:
        return self._gaussians(domain)

    def needs_cells(self, domain: Domain) -> bool:
        return False

    def density(self, domain: Domain) -> Function:
        return self._gaussians(domain)

    def head_counts(self, domain: Domain) -> Array:
        with collected_warnings():
            kept = self._kept(domain)
        district = district_of_cells(domain)[domain.locate_near(kept.centres)[0]]
        return np.bincount(district, kept.values, len(domain.regions) + 1)

    def moved_in(self, domain: Domain) -> float:
        with collected_warnings():
            kept = self._kept(domain)
        return float(kept.values[kept.moved].sum())

    def _gaussians(self, domain: Domain) -> "_GaussianSum":
        """The function Σ value · Gaussian, each Gaussian scaled to have mass 1 inside the domain."""
        least = _STEPS_PER_SPREAD * float(domain.lengths.prod() / _MAX_TABLE) ** (1 / domain.dimension)
        if self.spread < least:
            raise InputError(f"spread {self.spread:g} is too small for this domain; use {1.1 * least:.2g} or more.")
        spread = min(self.spread, 100 * domain.diameter)  # as flat as any wider one
        centres, values, _ = self._kept(domain)
        return _GaussianSum(domain, centres, values / _mass_inside(domain, centres, spread), spread)

    def _kept(self, domain: Domain) -> _Kept:
        """The places, with those just outside moved in and those far outside reported and left out."""
        points = self.points[:, :2] if domain.dimension == 2 else self.points  # a third column is a height
        self._check_coordinates(domain, points)
        with located(self.source):
            centres, gaps = nearest_inside(domain, domain.from_lonlat(points) if self.geographic else points)
        reach = max(COAST * domain.diameter, min(3 * self.spread, 0.1 * domain.diameter))
        far = gaps > reach
        if far.any():
            self._report_far(domain, points, far)
        if len(distant := np.flatnonzero(~far & (gaps > COAST * domain.diameter))):
            warn(
                f"{len(distant)} places in {self.source}, with a total of {self.values[distant].sum():,.8g}, lie up to "
                f"{gaps[distant].max():.3g} outside the domain and were moved in: {self._listed(distant)}."
            )
        return _Kept(centres[~far], self.values[~far], gaps[~far] > 0)

    def _check_coordinates(self, domain: Domain, points: Array) -> None:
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
            misfits = min(far_as_degrees(domain, points), far_as_degrees(domain, points[:, ::-1]))
            if misfits < len(points) / 2:
                raise InputError(
                    f"x and y in {self.source} look like degrees, and would be read as kilometres. "
                    "Call those columns lon and lat."
                )

    def _report_far(self, domain: Domain, points: Array, far: Array) -> None:
        if self.geographic and far_as_degrees(domain, points[:, ::-1]) < far.sum() / 4:
            raise InputError(
                f"longitude and latitude seem to be swapped in {self.source}: {far.sum()} of its {len(far)} places "
                "are far outside the domain, and fit it the other way round. Exchange the two columns' names."
            )
        if far.sum() > len(far) / 2:
            raise InputError(
                f"{far.sum()} of the {len(far)} places in {self.source} are far outside the domain. "
                "Check that the coordinates are not swapped or in other units, and keep this region's rows only."
            )
        is_swapped = self.geographic and far_as_degrees(domain, points[far][:1, ::-1]) == 0
        hint = " The longitude and latitude of the first seem to be swapped." if is_swapped else ""
        warn(
            f"{far.sum()} places in {self.source}, with a total of {self.values[far].sum():,.8g}, are far "
            f"outside the domain and were left out: {self._listed(np.flatnonzero(far))}.{hint}"
        )

    def _listed(self, chosen: Array) -> str:
        described = [f"{self.names[k] if self.names else 'one'} at {self.points[k].tolist()}" for k in chosen]
        return listed(described)


def nearest_inside(domain: Domain, points: Array) -> tuple[Array, Array]:
    """The nearest points of the domain, and how far they are."""
    nearest = domain.nearest(points)
    gaps = np.abs(nearest - points)
    the_short_way = np.where(domain.periodic, np.minimum(gaps, -gaps % domain.lengths), gaps)
    return nearest, np.linalg.norm(the_short_way, axis=1)


def far_as_degrees(domain: Domain, lonlat: Array) -> float:
    """How many of these would be far from a geographic domain; infinite if they cannot be degrees."""
    try:
        _, gaps = nearest_inside(domain, domain.from_lonlat(lonlat))
    except InputError:
        return np.inf
    return int((gaps > COAST * domain.diameter).sum())


def _mass_inside(domain: Domain, centres: Array, spread: float) -> Array:
    """How much of a unit Gaussian about each centre is inside the domain, going round periodic axes without end."""
    if isinstance(domain, Grid):
        below_low, below_high = (special.ndtr((end - centres) / spread) for end in domain.bounds.T)
        return np.where(domain.periodic, 1, below_high - below_low).prod(axis=1)
    peak = (2 * np.pi * spread**2) ** (-domain.dimension / 2)
    gaussian = Radial(lambda r: peak * np.exp(-((r / spread) ** 2) / 2), domain.dimension, domain.diameter, True)
    within_half_a_turn = np.where(domain.periodic, special.erf(domain.lengths / (8**0.5 * spread)), 1).prod()
    return domain.mass_around(gaussian, centres) / within_half_a_turn


class _GaussianSum:
    """A sum of Gaussians as cubic B-splines, so that neither making nor evaluating it costs a term for each.

    Quadratic splines put the places on a lattice. They add step²/4 to the variance and the cubic ones step²/3,
    so the Gaussian that filters the lattice is narrower by as much.
    """

    def __init__(self, domain: Domain, centres: Array, masses: Array, spread: float) -> None:
        steps_across = np.ceil(domain.lengths * _STEPS_PER_SPREAD / spread)
        self._step = domain.lengths / steps_across
        # Beyond a wall, the splines need two more lattice points at the low end and three at the high end.
        self._low = domain.bounds[:, 0] - np.where(domain.periodic, 0, 2) * self._step
        table = np.zeros((steps_across + np.where(domain.periodic, 0, 5)).astype(int))

        position = (centres - self._low) / self._step
        nearest = np.rint(position).astype(int)
        splines = quadratic_splines(position - nearest)  # (place, axis, one of three lattice points)
        axes = np.arange(domain.dimension)
        for offset in cartesian_product(*domain.dimension * [[0, 1, 2]]):
            shares = splines[:, axes, offset].prod(axis=1) / self._step.prod()
            index = (nearest + offset - 1) % table.shape
            np.add.at(table, tuple(index.T), masses * shares)

        scales = np.sqrt((spread / self._step) ** 2 - 1 / 4 - 1 / 3)
        modes = ["wrap" if wraps else "constant" for wraps in domain.periodic]
        self._table = ndimage.gaussian_filter(table, scales, output=table, mode=modes, truncate=7)

    def __call__(self, points: Array, cells: Array | None = None) -> Array:
        index = ((points - self._low) / self._step).T
        return ndimage.map_coordinates(self._table, index, order=3, mode="grid-wrap", prefilter=False)
