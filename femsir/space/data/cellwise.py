"""Densities that are linear in each cell, so that every quadrature rule gives each region the same head count."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product

_SAMPLES = 2**20  # in the whole domain, unless its cells need more
_CHUNK = 2**17


@dataclass(frozen=True, eq=False)
class CellwiseLinear:
    """The function ``means[k] + slopes[k] · (x − centres[k])`` in cell k. It may jump between cells."""

    centres: Array  # (cell, axis)
    means: Array  # (cell,)
    slopes: Array  # (cell, axis)

    def __call__(self, points: Array, cells: Array) -> Array:
        rise = np.einsum("pa,pa->p", self.slopes[cells], points - self.centres[cells])
        return np.maximum(self.means[cells] + rise, 0)

    def scaled_to(self, totals: Array, group: Array, volumes: Array, even: Array) -> "CellwiseLinear":
        """The same shape in each `group` of cells, with these totals. The groups marked `even` lose their shape."""
        means = np.where(even[group], 1.0, self.means)
        slopes = np.where(even[group, None], 0.0, self.slopes)
        masses = np.bincount(group, means * volumes, len(totals))
        factors = np.divide(totals, masses, out=np.zeros(len(totals)), where=masses > 0)[group]
        return CellwiseLinear(self.centres, factors * means, factors[:, None] * slopes)


class LinearFit:
    """Fits a density, cell by cell, from its values at Gauss points.

    It is the L² projection, with each slope cut just enough to keep the cell's corners from going negative
    (Zhang and Shu). That leaves the cell's mass as it is.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        count = len(domain.volumes)
        per_axis = int(np.clip((_SAMPLES / count) ** (1 / domain.dimension), 3, 24))
        cube, weights = _gauss_rule(per_axis, domain.dimension)
        self.reference, jacobians = domain.element.from_cube(cube)  # the points in a cell, as (point, axis)
        self._weights = weights * jacobians
        self._centre = self._weights @ self.reference
        offsets = self.reference - self._centre
        weighted = self._weights[:, None] * offsets
        self._to_slopes = weighted @ np.linalg.inv(offsets.T @ weighted)
        self._means = np.zeros(count)
        self._slopes = np.zeros((count, domain.dimension))  # along the reference cell's axes

    def chunks(self, cells: Array) -> Iterator[Array]:
        """The cells, few enough at a time for their points to take little memory."""
        step = max(_CHUNK // len(self.reference), 1)
        return (cells[first : first + step] for first in range(0, len(cells), step))

    def add(self, cells: Array, values: Array) -> None:
        """Take in the density at the `reference` points of these cells, as (cell, point)."""
        self._means[cells] = values @ self._weights
        self._slopes[cells] = values @ self._to_slopes

    def result(self) -> CellwiseLinear:
        domain = self._domain
        deepest_drop = -(self._slopes @ (domain.element.points - self._centre).T).min(axis=1)
        too_steep = deepest_drop > self._means
        limiter = np.divide(self._means, deepest_drop, out=np.ones(len(too_steep)), where=too_steep)
        slopes = np.linalg.solve(domain.cell_axes, (limiter[:, None] * self._slopes)[..., None])[..., 0]
        centres = domain.place(np.arange(len(slopes)), self._centre[None])[:, 0]
        return CellwiseLinear(centres, self._means, slopes)


@cache
def _gauss_rule(per_axis: int, dimension: int) -> tuple[Array, Array]:
    """Points and weights on the unit cube."""
    roots, weights = legendre.leggauss(per_axis)
    points = cartesian_product(*dimension * [(roots + 1) / 2])
    return points, cartesian_product(*dimension * [weights / 2]).prod(axis=1)
