"""The projected equation over a whole run, at a few resolutions. Each is made when it is first needed, and kept."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.adjoint.reduced.basis import Basis
from femsir.adjoint.reduced.coefficients import Coefficients
from femsir.adjoint.reduced.equation import Equation, Instant, Projection
from femsir.adjoint.reduced.linearisation import NotReducible
from femsir.adjoint.reduced.resolutions import RESOLUTIONS, Resolution
from femsir.adjoint.reduced.snapshots import basis_for
from femsir.arrays import Array
from femsir.limit.trajectory import Trajectory

_MOST_BYTES = 2e9  # of the projected coefficients


class Level(NamedTuple):
    """The equation on one basis.

    Attributes:
        probes: the observables' weights, as (function, row, observable).
        equations: those of the stretches of time, in order.
    """

    resolution: Resolution
    basis: Basis
    probes: Array
    equations: list[Equation]

    def _reaching(self, time: float) -> int:
        """The number of the first stretch that ends at this time or later."""
        return bisect_left(self.equations, time, key=lambda equation: equation.end)

    def at(self, time: float) -> Instant:
        return self.equations[self._reaching(time)].at(time)

    def between(self, start: float, end: float) -> list[Equation]:
        """The stretches that cover these times, cut to them."""
        touching = self.equations[self._reaching(start) : self._reaching(end) + 1]
        parts = [equation.within(start, end) for equation in touching]
        return [part for part in parts if part.start < part.end]


class Levels:
    """The levels for some observables. Each has its own random snapshots, taken at other times than its neighbours'.

    Args:
        weights: the observables', as a sparse (node, observable) for each row of the state that any of them reads.
    """

    def __init__(self, trajectory: Trajectory, weights: dict[int, sparse.csr_array]) -> None:
        self._trajectory = trajectory
        self._weights = weights
        self._made: dict[int, Level] = {}

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._trajectory)

    def get(self, indices: Sequence[int], most: int) -> list[Level]:
        """Some levels, if none that is new has more than so many functions."""
        if missing := sorted(set(indices) - set(self._made), reverse=True):  # the finest is the first to be refused
            self._made |= zip(missing, self._make(missing, most), strict=True)
        return [self._made[index] for index in indices]

    def _make(self, indices: Sequence[int], most: int) -> list[Level]:
        projections = [self._projection(index, most) for index in indices]
        levels = [
            Level(RESOLUTIONS[index], projection.basis, self._probes(projection.basis), [])
            for index, projection in zip(indices, projections, strict=True)
        ]
        stored = 0
        for knots, fields, paths in self._coefficients.stretches():
            for level, projection in zip(levels, projections, strict=True):
                multipliers = level.basis.multipliers(fields.reshape(-1, fields.shape[2]))
                equation = Equation(projection, knots, multipliers.reshape(*fields.shape[:2], -1), paths)
                level.equations.append(equation)
                stored += multipliers.nbytes
            if stored > _MOST_BYTES:
                raise NotReducible
        return levels

    def _projection(self, index: int, most: int) -> Projection:
        trajectory = self._trajectory
        domain = trajectory.system.compiled.domain
        coefficients = self._coefficients
        is_odd = index % 2
        typical_step = trajectory.times[-1] / trajectory.steps
        time_scale = (2 if is_odd else 4) * typical_step
        rng = np.random.default_rng(index)

        samples = coefficients.samples(slice(is_odd, None, 2))
        weights = self._scaled_weights(domain.weights * coefficients.density)
        spread = coefficients.motion.spread(weights, time_scale, rng)
        basis = basis_for(domain, samples, coefficients.density, weights, spread, RESOLUTIONS[index], most, rng)
        return Projection(basis, samples[0], coefficients.motion, typical_step, time_scale)

    def _scaled_weights(self, masses: Array) -> sparse.csr_array:
        """Those that are not zero, as (node, any). Each has the norm 1, or more if it reaches beyond a typical zone.

        So what a small town's people do just across its border counts, though it is little to the district around it.
        """
        weights = sparse.hstack(list(self._weights.values()), format="csc")
        weights = weights[:, np.flatnonzero(np.diff(weights.indptr))]
        zone_mass = masses.sum() / (self._trajectory.system.compiled.domain.zones.max() + 1)
        squares = weights.power(2)
        norms = np.sqrt(np.minimum(masses @ squares, zone_mass * squares.max(axis=0).toarray().ravel()))
        return sparse.csr_array(weights @ sparse.diags_array(1 / norms))

    def _probes(self, basis: Basis) -> Array:
        rows = len(self._trajectory.system.initial_state)
        observables = next(iter(self._weights.values())).shape[1]
        probes = np.zeros((basis.size, rows, observables))
        for row, weights in self._weights.items():
            probes[:, row] = basis.sparse_coefficients(weights)
        return probes
