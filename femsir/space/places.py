"""A density made of places, such as towns, each spread as a Gaussian."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage, special

from femsir.arrays import Array
from femsir.errors import InputError, warn
from femsir.space.domain import Domain
from femsir.space.grid import Grid
from femsir.space.quadrature import Function
from femsir.space.radial import Radial

_MAX_TABLE = 50_000_000
_STEPS_PER_SPREAD = 3


@dataclass(frozen=True, repr=False, eq=False)
class Places:
    """Points with a value each. `geographic` says that they are longitudes and latitudes."""

    points: Array
    values: Array
    spread: float
    geographic: bool
    source: str

    def __repr__(self) -> str:
        return f"<{len(self.values):,} places from {self.source}, spread {self.spread:g}>"

    def density(self, domain: Domain) -> Function:
        """The function Σ value · Gaussian, each Gaussian scaled to have mass 1 inside the domain."""
        centres, values = self._inside(domain)
        shape = np.ceil(domain.lengths * _STEPS_PER_SPREAD / self.spread)
        if shape.prod() > _MAX_TABLE:
            least = _STEPS_PER_SPREAD * (domain.lengths.prod() / _MAX_TABLE) ** (1 / domain.dimension)
            raise InputError(f"spread {self.spread:g} is too small for this domain; use {1.1 * least:.2g} or more.")
        return _SplineSum(domain, centres, values / self._masses(domain, centres), self.spread, shape)

    def _inside(self, domain: Domain) -> tuple[Array, Array]:
        """The places, with those just outside moved in and those far outside reported and left out."""
        if self.points.shape[1] != domain.dimension:
            raise InputError(
                f"{self.source} gives {self.points.shape[1]} coordinates for each place, "
                f"and the domain has {domain.dimension}."
            )
        if self.geographic and domain.map_projection is None:
            raise InputError(
                f"{self.source} has longitudes and latitudes, but the domain is not a geographic outline. "
                "Give the places in columns x and y."
            )
        points = domain.from_lonlat(self.points) if self.geographic else self.points
        centres = domain.nearest(points)
        gaps = np.linalg.norm(np.where(domain.periodic, 0, centres - points), axis=1)
        far = gaps > max(0.02 * domain.diameter, min(3 * self.spread, 0.1 * domain.diameter))
        if far.sum() > len(far) / 2:
            raise InputError(
                f"{far.sum()} of the {len(far)} places in {self.source} are far outside the domain. "
                "Check that the coordinates are not swapped or in other units, and keep this region's rows only."
            )
        if far.any():
            warn(
                f"{far.sum()} places in {self.source}, with a total of {self.values[far].sum():g}, are far "
                f"outside the domain and were left out. The first is at {self.points[far][0].tolist()}."
            )
        return centres[~far], self.values[~far]

    def _masses(self, domain: Domain, centres: Array) -> Array:
        """How much of a unit Gaussian about each centre is inside the domain."""
        if isinstance(domain, Grid):
            low, high = (special.ndtr((end - centres) / self.spread) for end in domain.bounds.T)
            return np.where(domain.periodic, 1, high - low).prod(axis=1)
        peak = (2 * np.pi * self.spread**2) ** (-domain.dimension / 2)
        gaussian = Radial(
            lambda r: peak * np.exp(-((r / self.spread) ** 2) / 2), domain.dimension, domain.diameter, True
        )
        return domain.mass_around(gaussian, centres)


class _SplineSum:
    """A sum of Gaussians as cubic B-splines, so that evaluating it does not cost a term for each.

    The splines add step²/3 to the variance, and the tabulated Gaussians are narrower by as much.
    """

    def __init__(self, domain: Domain, centres: Array, masses: Array, spread: float, shape: Array) -> None:
        margin = np.where(domain.periodic, 0, 2)
        self._step = domain.lengths / shape
        self._low = domain.bounds[:, 0] - margin * self._step
        self._table = np.zeros((shape + np.where(domain.periodic, 0, 5)).astype(int))
        scales = np.sqrt((spread / self._step) ** 2 - 1 / 3)
        for position, mass in zip((centres - self._low) / self._step, masses, strict=True):
            indices, factors = [], []
            for at, scale, size, wraps in zip(position, scales, self._table.shape, domain.periodic, strict=True):
                index = np.arange(int(at - 7 * scale) - 1, int(at + 7 * scale) + 2)
                index = index if wraps else index[(index >= 0) & (index < size)]
                bell = np.exp(-(((index - at) / scale) ** 2) / 2) / (np.sqrt(2 * np.pi) * scale)
                indices.append(np.unique(index % size))
                factors.append(np.bincount(index % size, bell)[indices[-1]])
            self._table[np.ix_(*indices)] += mass / self._step.prod() * reduce(np.multiply.outer, factors)

    def __call__(self, points: Array) -> Array:
        index = ((points - self._low) / self._step).T
        return ndimage.map_coordinates(self._table, index, order=3, mode="grid-wrap", prefilter=False)
