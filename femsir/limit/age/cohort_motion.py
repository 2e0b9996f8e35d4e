"""Moving cohorts for one step of age, and their ψ back.

Whatever their ages, the members of a compartment move alike. So the densities are moved first, which settles every
drift, and each cohort is then carried by those drifts.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.equations import Equations
from femsir.limit.stepper import Course, Step, Stepper
from femsir.limit.system import System
from femsir.limit.terms.diffusion import Motion
from femsir.limit.terms.drift import LinearisedDrift

# Each block of (node, column) with its compartment.
Blocks = Sequence[tuple[int, Array]]


class Carriage:
    """A block that does not move is returned itself."""

    def __init__(self, system: System, step: float) -> None:
        self._system, self._step, self._drifting = system, step, system.model._mobility.drifting
        terms = [system.drift] if system.drift else []
        self._equations = Equations(system.weights, system.initial, system.motion, terms, system.positive)

    def moves(self, clock: int, densities: Array) -> list[list[Step]]:
        """The densities' steps from this tick to the next, between each two switches; none if nobody drifts."""
        if not self._drifting:
            return []
        start, stepper = clock * self._step, self._system.stepper(self._system.tolerance, self._step)
        return self._system.advance(self._equations, stepper, start, start + self._step, densities)

    def forward(self, blocks: Blocks, moves: list[list[Step]]) -> list[Array]:
        stays = [stay.compartment for stay in self._system.model._stays]
        known = {c: moves[-1][-1].after[c].copy() for c in self._drifting if c not in stays}
        carried = iter(self._carried([(c, block) for c, block in blocks if c not in known], moves, 1))
        return [known[c] if c in known else next(carried) for c, _ in blocks]

    def backward(self, blocks: Blocks, moves: list[list[Step]]) -> list[Array]:
        return self._carried(blocks, moves, -1)

    def _carried(self, blocks: Blocks, moves: list[list[Step]], sense: int) -> list[Array]:
        system = self._system
        motion = system.motion if sense > 0 else system.motion.adjoint
        diffused = iter(motion.propagate([(c, block) for c, block in blocks if c not in self._drifting], self._step))
        results = [block if c in self._drifting else next(diffused) for c, block in blocks]
        for steps in moves[::sense]:
            course = Course(steps)
            drift = lru_cache(16)(partial(self.drift, course))
            start, end = [sense * course.start, sense * course.end][::sense]
            for k, (c, _) in enumerate(blocks):
                if c in self._drifting and results[k].any():
                    equation = _Carried(system.weights, motion.alone(c), drift, c, sense)
                    tolerance = min(system.tolerance * (10 if sense > 0 else 100), 0.01)
                    stepper: Stepper = system.stepper(tolerance, steps[0].end - steps[0].start)
                    for step in stepper.steps(equation, start, end, np.ascontiguousarray(results[k][None])):
                        results[k] = step.after[0]
        return results

    def drift(self, course: Course, time: float) -> LinearisedDrift:
        densities = course.rows(time, len(self._system.initial))
        return LinearisedDrift(self._system.flows, inside(time, course.start, course.end), densities)


class _Carried:
    """The linear equation of one compartment's cohorts or, in reversed time, of their ψ."""

    def __init__(
        self, weights: Array, motion: Motion, drift: Callable[[float], LinearisedDrift], compartment: int, sense: int
    ) -> None:
        self.motion, self._weights, self._drift, self._compartment, self._sense = (
            motion,
            weights,
            drift,
            compartment,
            sense,
        )

    def reaction(self, time: float, state: Array, out: Array) -> float:
        drift = self._drift(self._sense * time)
        out[:] = 0
        add = drift.edges.add_transport if self._sense > 0 else drift.edges.add_generator
        add(drift.flows[self._compartment], state[0], out[0])
        return drift.pace

    def integrand(self, state: Array) -> Array:
        return np.zeros(())

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        error, size = (self._weights @ np.einsum("nk,nk->n", rows[0], rows[0]) for rows in (state_error, step.before))
        return float(np.sqrt(error / (size + 1e-300)))

    def settle(self, state: Array) -> None:
        state[np.abs(state) < 1e-250] = 0
