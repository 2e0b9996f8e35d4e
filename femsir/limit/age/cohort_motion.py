"""Moving cohorts for one step of age, and their ψ back.

Whatever their ages, the members of a row move alike. So the densities are moved first, which settles every drift, and
each cohort is then carried by those drifts.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.equations import SUBNORMAL, Equations
from femsir.limit.stepper import DenseOutput, Step
from femsir.limit.system import System
from femsir.limit.terms.diffusion import DiffusionOperator
from femsir.limit.terms.drift import LinearisedDrift
from femsir.space.fem.positivity import remove_undershoots

# Each block of (node, column), after the density row that it moves like.
Blocks = Sequence[tuple[int, Array]]


class CohortMotion:
    """Its methods take the tick that a step starts at, and return a block that does not move as it is."""

    def __init__(self, system: System, step: float) -> None:
        self._system = system
        self._step = step
        self._drifting = system.compiled.mobility.drifting
        self._with_memory = {stay.compartment for stay in system.compiled.stays}
        terms = [system.drift] if system.drift else []
        initial = system.initial
        self._equations = Equations(system.weights, initial, len(initial), terms, system.diffusion, system.positivity)

    def drift_steps(self, clock: int, densities: Array) -> list[list[Step]]:
        """The densities' steps from this tick to the next, between each two switches; none if nobody drifts."""
        if not self._drifting:
            return []
        start = clock * self._step
        stepper = self._system.stepper(self._system.tolerance, self._step)
        return self._system.advance(self._equations, stepper, start, start + self._step, densities)

    def forward(self, blocks: Blocks, clock: int, moves: list[list[Step]]) -> list[Array]:
        """Densities at the next tick, given the `drift_steps`."""
        system = self._system
        known = {row: moves[-1][-1].after[row].copy() for row in self._drifting if row not in self._with_memory}
        unknown = [(row, block) for row, block in blocks if row not in known]
        moved = iter(self._moved(unknown, clock, moves, adjoint=False))
        results = [known[row] if row in known else next(moved) for row, _ in blocks]
        for (row, before), after in zip(blocks, results, strict=True):
            # Clipping a settled row's cohorts would move people between districts for good.
            if after is not before and system.flows.conserves(row) and row not in system.settled_rows:
                remove_undershoots(system.weights, before, after, row in system.positivity.rows)
        return results

    def backward(self, blocks: Blocks, clock: int, moves: list[list[Step]]) -> list[Array]:
        """ψ at this tick, from ψ at the next."""
        return self._moved(blocks, clock, moves, adjoint=True)

    def _moved(self, blocks: Blocks, clock: int, moves: list[list[Step]], adjoint: bool) -> list[Array]:
        system = self._system
        order = -1 if adjoint else 1
        results = [block for _, block in blocks]
        rows = [row for row, _ in blocks]

        only_diffusing = [k for k, row in enumerate(rows) if row not in self._drifting]
        for middle, span in system.diffusion.pieces(clock * self._step, self._step)[::order]:
            operator = system.motion_at(middle).adjoint if adjoint else system.motion_at(middle)
            diffused = operator.propagate([(rows[k], results[k]) for k in only_diffusing], span)
            for k, block in zip(only_diffusing, diffused, strict=True):
                results[k] = block

        tolerance = min(system.tolerance * (100 if adjoint else 10), 0.01)
        for steps in moves[::order]:
            limit = system.dense_output(steps)
            drift = lru_cache(16)(partial(self.drift, limit))
            start, end = (-limit.end, -limit.start) if adjoint else (limit.start, limit.end)
            for k, row in enumerate(rows):
                if row in self._drifting and results[k].any():
                    problem = _Advection(system, limit, drift, row, adjoint)
                    stepper = system.stepper(tolerance, steps[0].end - steps[0].start)
                    for step in stepper.steps(problem, start, end, np.ascontiguousarray(results[k][None])):
                        results[k] = step.after[0]
        return results

    def drift(self, limit: DenseOutput, time: float) -> LinearisedDrift:
        return LinearisedDrift(self._system.flows, inside(time, limit.start, limit.end), limit(time))


class _Advection:
    """The linear equation of one row's cohorts or, in reversed time, of their ψ, as the stepper's `Problem`."""

    def __init__(
        self, system: System, limit: DenseOutput, drift: Callable[[float], LinearisedDrift], row: int, adjoint: bool
    ) -> None:
        self._system = system
        self._limit = limit
        self._drift = drift
        self._row = row
        self._adjoint = adjoint
        self._steady = None if system.diffusion.in_time else self._diffusion_at(limit.start)

    def _diffusion_at(self, time: float) -> DiffusionOperator:
        operator = self._system.motion_at(inside(time, self._limit.start, self._limit.end))
        return (operator.adjoint if self._adjoint else operator).alone(self._row)

    def diffusion(self, time: float) -> DiffusionOperator:
        return self._steady or self._diffusion_at(-time if self._adjoint else time)

    def reaction(self, time: float, state: Array, out: Array) -> float:
        drift = self._drift(-time if self._adjoint else time)
        add = drift.edges.add_generator if self._adjoint else drift.edges.add_transport
        out[:] = 0
        add(drift.flows[self._row], state[0], out[0])
        return drift.fastest_rate

    def integrands(self, state: Array) -> tuple[Array, ...]:
        return ()

    def error(self, step: Step, state_error: Array, integral_errors: tuple[Array, ...]) -> float:
        return float(np.sqrt(self._square(state_error[0]) / (self._square(step.before[0]) + 1e-300)))

    def _square(self, block: Array) -> float:
        return self._system.weights @ np.einsum("nk,nk->n", block, block)

    def accept(self, step: Step) -> None:
        step.after[np.abs(step.after) < SUBNORMAL] = 0
