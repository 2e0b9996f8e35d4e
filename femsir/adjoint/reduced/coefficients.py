"""The adjoint equation's coefficients on the mesh, along the limit."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from femsir.adjoint.reduced.equation import KNOTS_IN_A_FIT, lagrange_weights, nodal_fields
from femsir.adjoint.reduced.linearisation import Feedback, Linearisation, Lineariser, NotReducible
from femsir.adjoint.reduced.motion import Motion
from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.stepper import DenseOutput, Step
from femsir.limit.trajectory import Trajectory

_SAMPLES = 16
_RETRACING_TOLERANCE = 1e-4  # its errors do not add up, as it starts afresh from the limit at each breakpoint
_STEPS_IN_A_STRETCH = 8
_INTERPOLATION_ERROR = 3e-4  # of any row, relative to its norm
_SPARE_MEMORY = 2e8  # bytes


class Stretch(NamedTuple):
    """A few of the limit's steps.

    Attributes:
        knots: their ends, and times between where need be.
        fields: the `nodal_fields` there, as (knot, field, node).
        paths: the feedbacks, for their kernels.
    """

    knots: Array
    fields: Array
    paths: list[Feedback]


class Coefficients:
    """Those of one trajectory.

    Attributes:
        density: ρ, the population's mean over time. It is kept above 0.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        system = trajectory.system
        self.motion = Motion(system)
        self._trajectory = trajectory
        self._lineariser = Lineariser(system)
        self._course = _course(trajectory)
        density = np.mean([state[: len(system.initial)].sum(axis=0) for _, state in self._course], axis=0)
        self.density = np.maximum(density, 1e-9 * density.max())
        self._kept: list[Stretch] = []

    def samples(self, which: slice) -> list[Linearisation]:
        """The equation at some of a few times that are spread over the run."""
        system = self._trajectory.system
        return [self._lineariser(system.time_at(time), state) for time, state in self._course[which]]

    def stretches(self) -> Iterator[Stretch]:
        """All of them, in order. The limit is retraced, unless they were small enough to keep from the last time."""
        if self._kept:
            yield from self._kept
            return
        system = self._trajectory.system
        stepper = system.stepper(_RETRACING_TOLERANCE)
        kept = []
        size = 0
        for interval, (start, end) in enumerate(pairwise(system.breakpoints)):
            all_steps = system.steps(stepper, start, end, self._trajectory.restart(interval))
            while steps := list(islice(all_steps, _STEPS_IN_A_STRETCH)):
                kept.append(self._stretch(steps))
                size += kept[-1].fields.nbytes
                yield kept[-1]
                if size > _SPARE_MEMORY:
                    kept.clear()
        self._kept = kept

    def _knots(self, steps: list[Step], limit: DenseOutput) -> Array:
        """The steps' ends are enough where it was stability that kept them short. Otherwise the middles are added."""
        system = self._trajectory.system
        ends = np.array([limit.start, *(step.end for step in steps)])
        if len(ends) == 2:
            return np.linspace(limit.start, limit.end, KNOTS_IN_A_FIT)
        middles = (ends[1:] + ends[:-1]) / 2
        if len(ends) <= KNOTS_IN_A_FIT or system.compiled.in_time:
            return np.union1d(ends, middles)
        states = np.array([limit(time) for time in ends])
        for time in middles:
            near, weights = lagrange_weights(ends, time)
            state = limit(time)
            errors = system.norms(np.tensordot(weights, states[near], 1) - state)
            if (errors > _INTERPOLATION_ERROR * system.norms(state) + system.negligible).any():
                return np.union1d(ends, middles)
        return ends

    def _stretch(self, steps: list[Step]) -> Stretch:
        limit = self._trajectory.system.dense_output(steps)
        knots = self._knots(steps, limit)
        fields = []
        kernels = set()
        for time in knots:
            sample = self._lineariser(inside(time, limit.start, limit.end), limit(time))
            fields.append(nodal_fields(sample, self.motion, self.density))
            paths = list(sample.paths())
            kernels.add(tuple(path.kernel for path in paths))
        if len(kernels) > 1:
            raise NotReducible
        return Stretch(knots, np.array(fields), paths)


def _course(trajectory: Trajectory) -> list[tuple[float, Array]]:
    """Times and states that show the whole limit. Where too few were kept, a rough solve gives them."""
    system = trajectory.system
    breakpoints = system.breakpoints
    times = np.linspace(0, breakpoints[-1], _SAMPLES).tolist()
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
