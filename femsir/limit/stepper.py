"""Time stepping under error control, for the limit and for its adjoint.

The method is the implicit–explicit Runge–Kutta pair in `tableau`. Events and drift, together called the reaction, are
explicit. A row's diffusion is explicit too while that is stable, and otherwise implicit, so that tiny cells do not
shorten the step.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.limit.tableau import DIAGONAL, EMBEDDED, EXPLICIT, IMPLICIT, STAGE_TIMES, STAGES, WEIGHTS
from femsir.limit.terms.diffusion import DiffusionOperator
from femsir.runtime.intrinsics import LANES, fused, load, splat, store
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows

MAX_STEPS = 10_000_000

_EXPLICIT_REACH = 3.5  # the explicit method is stable for step × decay rate up to 4.2
_SLOPES = 2 * STAGES  # the reaction's at each stage, and then the diffusion's
_RESULT, _ERROR = STAGES, STAGES + 1


def _slope_coefficients() -> Array:
    """What multiplies each slope, as (each stage, the result or the error; still, explicit or implicit row; slope).

    The result is reached from the last stage, which already has all of the implicit part.
    """
    explicit = np.vstack([EXPLICIT, WEIGHTS - EXPLICIT[-1], WEIGHTS - EMBEDDED])
    implicit = np.vstack([IMPLICIT, np.zeros(STAGES), WEIGHTS - EMBEDDED])
    still = np.zeros_like(explicit)
    return np.stack([np.hstack([explicit, diffusion]) for diffusion in (still, explicit, implicit)], axis=1)


_COEFFICIENTS = _slope_coefficients()
_QUADRATURE = np.array([WEIGHTS, WEIGHTS - EMBEDDED])  # gives an integral and its error


class Step(NamedTuple):
    """An accepted step. States are (row, node, column).

    Attributes:
        slopes: the state's derivatives at the two ends.
        integrals: of the equation's `integrands`, over the step.
    """

    start: float
    end: float
    before: Array
    after: Array
    slopes: tuple[Array, Array]
    integrals: tuple[Array, ...] = ()


class DenseOutput:
    """The limit between the ends of consecutive steps, by cubic Hermite interpolation.

    Args:
        densities: how many of the first rows are densities.
    """

    def __init__(self, steps: list[Step], densities: int) -> None:
        self.start = steps[0].start
        self.end = steps[-1].end
        self._steps = steps
        self._ends = [step.end for step in steps]
        self._densities = densities

    def __call__(self, time: float) -> Array:
        """The state, as (row, node), with no negative density."""
        step = self._steps[min(bisect_left(self._ends, time), len(self._steps) - 1)]
        size = step.end - step.start
        s = (time - step.start) / size
        state = step.before + s * s * (3 - 2 * s) * (step.after - step.before)
        state += size * s * (1 - s) * ((1 - s) * step.slopes[0] - s * step.slopes[1])
        densities = state[: self._densities]
        np.maximum(densities, 0, out=densities)
        return state[..., 0]


class Problem(Protocol):
    """dy/dt = diffusion(t) y + reaction(t, y), for y of shape (row, node, column)."""

    def diffusion(self, time: float) -> DiffusionOperator: ...

    def reaction(self, time: float, state: Array, out: Array) -> float:
        """Write the reaction into `out`. Returns a rate that steps must resolve, however small their error."""

    def integrands(self, state: Array) -> tuple[Array, ...]:
        """What to integrate along the way, at the stage that `reaction` has just been given."""

    def error(self, step: Step, state_error: Array, integral_errors: tuple[Array, ...]) -> float:
        """The relative size of the error estimates."""

    def accept(self, step: Step) -> None:
        """Tidy the state after an accepted step, in place."""


class Stepper:
    """Chooses the steps, and keeps their `size` from one interval to the next.

    Args:
        duration: of the whole run.
        longest: no step is longer.
        size: of the first step to try.
    """

    def __init__(self, tolerance: float, duration: float, longest: float, size: float | None = None) -> None:
        self.size = size or duration / 64
        self._tolerance = tolerance
        self._duration = duration
        self._longest = longest
        self._tiny_steps = 0

    def steps(self, problem: Problem, start: float, end: float, state: Array) -> Iterator[Step]:
        """The accepted steps from `start` to `end`, between which the problem is smooth in time."""
        slopes = np.zeros((_SLOPES, *state.shape))
        time = start
        size = 0.0
        steps_left = 0
        last_slope = None
        while time < end:
            # Equal steps that change seldom let the implicit solver reuse its factors.
            wanted = min(self.size, self._longest)
            if steps_left == 0 or not 0.9 * size <= wanted < 1.6 * size:
                steps_left = math.ceil((end - time) / wanted * (1 - 1e-9))
                size = (end - time) / steps_left
            next_time = time + size if steps_left > 1 else end
            with np.errstate(all="ignore"):
                step, error, fastest_rate = _attempt(problem, time, next_time, size, state, slopes)

            # At the edge of stability, error control alone would leave ripples as large as the tolerance.
            ratio = max(error / self._tolerance, (size * fastest_rate / 2) ** 4) if math.isfinite(error) else math.inf
            self._adapt(time, size, ratio)
            cannot_shrink = size < 1e-12 * self._duration and math.isfinite(ratio)
            if ratio > 1 and not cannot_shrink:
                steps_left = 0
                continue

            problem.accept(step)
            # The last stage gives a better slope than diffusion applied to a state, which amplifies errors.
            yield step if last_slope is None else step._replace(slopes=(last_slope, step.slopes[1]))
            time = step.end
            state = step.after
            last_slope = step.slopes[1]
            steps_left -= 1

    def _adapt(self, time: float, size: float, ratio: float) -> None:
        """Choose the next size, given the ratio of a step's error to the tolerance."""
        factor = max(0.85 / max(ratio, 1e-12) ** 0.25, 0.1)
        # A step cut short by the end of an interval says little against the size that was wanted.
        self.size = min(size * factor, max(4 * size, self.size))
        self._tiny_steps = self._tiny_steps + 1 if self.size * MAX_STEPS < self._duration else 0
        if self._tiny_steps > 500 or self.size < 1e-30 * self._duration:
            raise InputError(
                f"at t = {abs(time):.4g} the time step has fallen to {self.size:.2g}, and the run would take more "
                f"than {MAX_STEPS:,} steps. Some rate or drift is huge for a run this long: check its size and units."
            )


def _attempt(
    problem: Problem, start: float, end: float, size: float, state: Array, slopes: Array
) -> tuple[Step, float, float]:
    """One step, its relative error, and the rate that it must resolve. `slopes` is scratch space."""
    times = (start + size * STAGE_TIMES).tolist()
    operators = STAGES * [problem.diffusion(start)]
    stiffness = operators[0].stiffness
    if not operators[0].is_steady:
        operators[1:] = [problem.diffusion(time) for time in times[1:]]
        stiffness = np.max([operator.stiffness for operator in operators], axis=0)
    is_implicit = size * stiffness > _EXPLICIT_REACH
    moving_rows = np.flatnonzero(stiffness).tolist()
    implicit_rows = np.flatnonzero(is_implicit).tolist()
    treatment = (stiffness > 0).astype(int) + is_implicit
    coefficients = size * _COEFFICIENTS.take(treatment, axis=1)

    stage = state.copy()
    right_side = np.empty(state.shape)
    diffusion_slopes = slopes[STAGES:]
    shift = size * DIAGONAL
    integrands: list[tuple[Array, ...]] = []
    rates = []

    def guess(k: int, row: int) -> Array:
        return right_side[row] + shift * diffusion_slopes[k - 1, row] if k > 1 else right_side[row]

    for k, (time, operator) in enumerate(zip(times, operators, strict=True)):
        if k:
            _combine(state, coefficients[k], slopes, is_implicit, right_side, stage)
            operator.solve(implicit_rows, shift, right_side, stage, partial(guess, k))
        for row in moving_rows:
            if k and is_implicit[row]:
                np.subtract(stage[row], right_side[row], out=diffusion_slopes[k, row])
                diffusion_slopes[k, row] *= 1 / shift
            else:
                operator.value(row, stage[row], diffusion_slopes[k, row])
        rates.append(problem.reaction(time, stage, slopes[k]))
        integrands.append(problem.integrands(stage) if WEIGHTS[k] else integrands[0])

    _combine(stage, coefficients[_RESULT], slopes, is_implicit, stage, stage)
    state_error = right_side
    state_error[:] = 0
    _combine(state_error, coefficients[_ERROR], slopes, is_implicit, state_error, state_error)

    quadratures = [np.tensordot(size * _QUADRATURE, values, 1) for values in zip(*integrands, strict=True)]
    integrals = tuple(integral for integral, _ in quadratures)
    integral_errors = tuple(error for _, error in quadratures)
    end_slopes = (slopes[0] + diffusion_slopes[0], slopes[STAGES - 1] + diffusion_slopes[-1])
    step = Step(start, end, state, stage, end_slopes, integrals)
    return step, problem.error(step, state_error, integral_errors), rates[0]


def _combine(base: Array, coefficients: Array, slopes: Array, is_implicit: Array, right: Array, stage: Array) -> None:
    """base + Σ coefficient · slope with each row's own coefficients: into `right` if it is implicit, else `stage`."""
    flat = [part.reshape(*part.shape[:-2], -1) for part in (base, slopes, right, stage)]
    by_rows(_linear_combination, base[0].size, STAGES * base.size, coefficients, is_implicit, *flat)


@compiled
def _linear_combination(
    first: int,
    last: int,
    coefficients: Array,
    is_implicit: Array,
    base: Array,
    slopes: Array,
    right: Array,
    stage: Array,
) -> None:
    vector_end = last - (last - first) % LANES
    for row in range(len(base)):
        source = base[row]
        target = right[row] if is_implicit[row] else stage[row]
        factors = coefficients[row]
        for i in range(first, vector_end, LANES):
            lanes = load(source, i)
            for k in range(_SLOPES):
                if factors[k] != 0:
                    lanes = fused(splat(factors[k]), load(slopes[k, row], i), lanes)
            store(target, i, lanes)
        for i in range(vector_end, last):
            value = source[i]
            for k in range(_SLOPES):
                if factors[k] != 0:
                    value += factors[k] * slopes[k, row, i]
            target[i] = value
