"""The projected equation over a whole run, at a few resolutions. Each is made when it is first needed, and kept."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.adjoint.reduced.basis import Basis
from femsir.adjoint.reduced.equation import Equation, Projection, nodal_fields
from femsir.adjoint.reduced.linearisation import Feedback, Lineariser, NotReducible
from femsir.adjoint.reduced.motion import Motion
from femsir.adjoint.reduced.resolutions import RESOLUTIONS, Resolution
from femsir.adjoint.reduced.snapshots import basis_for
from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.stepper import Step
from femsir.limit.trajectory import Trajectory

_SAMPLES = 8  # times from which a basis is made
_RETRACING_TOLERANCE = 1e-4
_STEPS_IN_A_STRETCH = 8
_MOST_BYTES = 2e9  # of one level's coefficients


class Level(NamedTuple):
    """The equation on one basis.

    Attributes:
        probes: the observables' weights, as (function, row, observable).
        equations: for each interval between the system's breakpoints, those of its stretches.
    """

    resolution: Resolution
    basis: Basis
    probes: Array
    equations: list[list[Equation]]


class Levels:
    """The levels for some observables. Each has its own random snapshots, taken at other times than its neighbours'.

    Args:
        weights: the observables', as a sparse (node, observable) for each row of the state that any of them reads.
    """

    def __init__(self, trajectory: Trajectory, weights: dict[int, sparse.csr_array]) -> None:
        self._trajectory = trajectory
        self._weights = weights
        self._lineariser = Lineariser(trajectory.system)
        self._made: dict[int, Level] = {}

    def get(self, indices: Sequence[int], most: int) -> list[Level]:
        """Some levels, if none has more than so many functions. Those that are new share one retracing of the limit."""
        if missing := sorted(set(indices) - set(self._made), reverse=True):  # the finest is the first to be refused
            self._made |= zip(missing, self._make(missing, most), strict=True)
        return [self._made[index] for index in indices]

    def _make(self, indices: Sequence[int], most: int) -> list[Level]:
        trajectory = self._trajectory
        system = trajectory.system
        typical_step = trajectory.times[-1] / trajectory.steps
        motion = Motion(system)
        course = _course(trajectory)
        density = np.mean([state[: len(system.initial)].sum(axis=0) for _, state in course], axis=0)
        density = np.maximum(density, 1e-9 * density.max())
        all_weights = self._scaled_weights(system.weights * density)

        projections = []
        levels = []
        for index in indices:
            resolution = RESOLUTIONS[index]
            samples = [self._lineariser(system.time_at(time), state) for time, state in course[index % 2 :: 2]]
            rng = np.random.default_rng(index)
            time_scale = typical_step * (2 if index % 2 else 4)
            spread = motion.spread(all_weights, time_scale, rng)
            basis = basis_for(system.compiled.domain, samples, density, all_weights, spread, resolution, most, rng)
            projections.append(Projection(basis, samples[0], motion, time_scale))
            levels.append(Level(resolution, basis, self._probes(basis), [[] for _ in system.breakpoints[1:]]))

        stored = 0
        for interval, steps in _stretches(trajectory):
            knots, fields, paths = self._at_knots(steps, motion, density)
            for level, projection in zip(levels, projections, strict=True):
                multipliers = level.basis.multipliers(fields.reshape(-1, len(density))).reshape(*fields.shape[:2], -1)
                level.equations[interval].append(Equation(projection, knots, multipliers, paths))
                stored += multipliers.nbytes
            if stored > _MOST_BYTES:
                raise NotReducible
        return levels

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

    def _at_knots(self, steps: list[Step], motion: Motion, density: Array) -> tuple[Array, Array, list[Feedback]]:
        """The knots of a stretch, the fields at them as (knot, field, node), and the paths through the kernels."""
        limit = self._trajectory.system.dense_output(steps)
        parts = 3 if len(steps) == 1 else 2
        knots = np.append([np.linspace(step.start, step.end, parts, endpoint=False) for step in steps], limit.end)
        fields = []
        kernels = set()
        for time in knots:
            sample = self._lineariser(inside(time, limit.start, limit.end), limit(time))
            fields.append(nodal_fields(sample, motion, density))
            paths = list(sample.paths())
            kernels.add(tuple(path.kernel for path in paths))
        if len(kernels) > 1:
            raise NotReducible
        return knots, np.array(fields), paths


def _course(trajectory: Trajectory) -> list[tuple[float, Array]]:
    """Times and states that show the whole limit. Where too few were kept, a rough solve gives them."""
    system = trajectory.system
    breakpoints = system.breakpoints
    times = np.linspace(0, breakpoints[-1], 2 * _SAMPLES).tolist()
    if np.diff(breakpoints).max() < 1.3 * times[1]:
        nearest = [int(np.abs(breakpoints - time).argmin()) for time in times]
        return [(breakpoints[index], trajectory.restart(index)) for index in nearest]

    course = []
    stepper = system.stepper(1e-2)
    for index, (start, end) in enumerate(pairwise(breakpoints)):
        for step in system.steps(stepper, start, end, trajectory.restart(index)):
            while times and times[0] <= step.end:
                time = times.pop(0)
                course.append((time, system.dense_output([step])(time)))
    return course


def _stretches(trajectory: Trajectory) -> Iterator[tuple[int, list[Step]]]:
    """The limit's steps, a few at a time, with the number of the interval between breakpoints that they are in."""
    system = trajectory.system
    stepper = system.stepper(_RETRACING_TOLERANCE)
    for index, (start, end) in enumerate(pairwise(system.breakpoints)):
        steps = system.steps(stepper, start, end, trajectory.restart(index))
        while stretch := list(islice(steps, _STEPS_IN_A_STRETCH)):
            yield index, stretch
