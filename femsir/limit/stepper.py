"""Time stepping under error control, for the limit and for its adjoint.

The method is ARK4(3)6L[2]SA of Kennedy and Carpenter, "Additive Runge–Kutta schemes for
convection–diffusion–reaction equations" (2003): fourth order, with a third-order error estimate. Transitions
and drift are explicit. A compartment's diffusion is explicit too while that is stable, and otherwise implicit and
L-stable, so that tiny cells do not shorten the step.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.limit.terms.diffusion import Motion
from femsir.runtime.intrinsics import LANES, fused, load, splat, store
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows

MAX_STEPS = 10_000_000


def _lower(*rows: list[float]) -> Array:
    return np.array([row + [0] * (6 - len(row)) for row in rows], dtype=float)


WEIGHTS = np.array([82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4])
EMBEDDED = np.array(
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)
DIAGONAL = 1 / 4
IMPLICIT = _lower(
    [],
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    WEIGHTS[:5].tolist(),
)
EXPLICIT = _lower(
    [],
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ],
    [
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ],
)
_STAGE_TIMES = EXPLICIT.sum(axis=1)
# What multiplies the six slopes of the reaction and the six of the motion: for each stage, the result and the error;
# and in a compartment that is still, moves explicitly or moves implicitly.
# The result is taken from the last stage, which already has all of the implicit part.
_REACTION = np.vstack([EXPLICIT, WEIGHTS - EXPLICIT[5], WEIGHTS - EMBEDDED])
_STIFF = np.vstack([IMPLICIT, np.zeros(6), WEIGHTS - EMBEDDED])
_COEFFICIENTS = np.stack([np.hstack([_REACTION, motion]) for motion in (0 * _REACTION, _REACTION, _STIFF)], axis=1)
_EXPLICIT_REACH = 3.5  # the explicit half is stable for step × decay rate up to 4.2


class Step(NamedTuple):
    """An accepted step. `slopes` are the state's derivatives at its two ends."""

    start: float
    end: float
    before: Array
    after: Array
    slopes: tuple[Array, Array]
    integral: Array


class Course:
    """The limit between its steps, by cubic Hermite interpolation."""

    def __init__(self, steps: list[Step]) -> None:
        self._steps, self._ends = steps, [step.end for step in steps]
        self.start, self.end = steps[0].start, steps[-1].end

    def rows(self, time: float, compartments: int) -> Array:
        """The state as (row, node). Its first rows are densities, and are not negative."""
        step = self._steps[min(bisect_left(self._ends, time), len(self._steps) - 1)]
        size = step.end - step.start
        s = (time - step.start) / size
        state = step.before + s * s * (3 - 2 * s) * (step.after - step.before)
        state += size * s * (1 - s) * ((1 - s) * step.slopes[0] - s * step.slopes[1])
        np.maximum(state[:compartments], 0, out=state[:compartments])
        return state[..., 0]


class Equation(Protocol):
    """dy/dt = motion(y) + reaction(t, y), for y of shape (compartment, node, column)."""

    motion: Motion

    def reaction(self, time: float, state: Array, out: Array) -> float:
        """Returns the terms' `pace`."""

    def integrand(self, state: Array) -> Array:
        """Something to integrate along the way, at the stage that `reaction` has just been given."""

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        """The relative size of the error estimates."""

    def settle(self, state: Array) -> None:
        """Tidy an accepted state in place."""


class Stepper:
    """Keeps the step size from one interval to the next.

    Args:
        duration: of the whole run.
        longest: no step is longer.
        size: of the first step to try.
    """

    def __init__(self, tolerance: float, duration: float, longest: float, size: float | None = None) -> None:
        self._tolerance, self._duration, self._longest = tolerance, duration, longest
        self.size = size or duration / 64
        self._crawling = 0

    def steps(self, equation: Equation, start: float, end: float, state: Array) -> Iterator[Step]:
        """The accepted steps from `start` to `end`, between which the equation is smooth in time."""
        slopes = np.zeros((12, *state.shape))  # the reaction's at each stage, and then the motion's
        time, left, size, previous = start, 0, 0.0, None
        while time < end:
            # Equal steps that change seldom let the implicit solver reuse its factors.
            wanted = min(self.size, self._longest)
            if left == 0 or not 0.9 * size <= wanted < 1.6 * size:
                left = math.ceil((end - time) / wanted * (1 - 1e-9))
                size = (end - time) / left
            with np.errstate(all="ignore"):
                step, error, pace = _attempt(equation, time, time + size if left > 1 else end, size, state, slopes)
            # At the edge of stability, error control alone would leave ripples as large as the tolerance.
            ratio = max(error / self._tolerance, (size * pace / 2) ** 4) if math.isfinite(error) else math.inf
            self._adapt(time, size, ratio)
            if ratio <= 1 or (size < 1e-12 * self._duration and math.isfinite(ratio)):
                equation.settle(step.after)
                # The last stage gives a better slope than motion applied to a state, which amplifies errors.
                yield step if previous is None else step._replace(slopes=(previous, step.slopes[1]))
                time, state, left, previous = step.end, step.after, left - 1, step.slopes[1]
            else:
                left = 0

    def _adapt(self, time: float, size: float, ratio: float) -> None:
        factor = max(0.85 / max(ratio, 1e-12) ** 0.25, 0.1)
        # A step cut short by the end of an interval says little against the size that was wanted.
        self.size = min(size * factor, max(4 * size, self.size))
        self._crawling = self._crawling + 1 if self.size * MAX_STEPS < self._duration else 0
        if self._crawling > 500 or self.size < 1e-30 * self._duration:
            raise InputError(
                f"at t = {abs(time):.4g} the time step has fallen to {self.size:.2g}, and the run would take more "
                f"than {MAX_STEPS:,} steps. Some rate or drift is huge for a run this long: check its size and units."
            )


def _attempt(
    equation: Equation, start: float, end: float, size: float, state: Array, slopes: Array
) -> tuple[Step, float, float]:
    implicit = size * equation.motion.stiffness > _EXPLICIT_REACH
    moving, stiff = np.flatnonzero(equation.motion.stiffness).tolist(), np.flatnonzero(implicit).tolist()
    coefficients = size * _COEFFICIENTS.take((equation.motion.stiffness > 0) * 1 + implicit, axis=1)
    stage, right = state.copy(), np.empty(state.shape)
    integrals: list[Array] = []
    paces = []

    def guess(k: int, c: int) -> Array:
        return right[c] + size * DIAGONAL * slopes[5 + k, c] if k > 1 else right[c]

    for k in range(6):
        if k:
            _combine(state, coefficients[k], slopes, implicit, right, stage)
            equation.motion.solve(stiff, size * DIAGONAL, right, stage, partial(guess, k))
        for c in moving:
            if k and implicit[c]:
                np.subtract(stage[c], right[c], out=slopes[6 + k, c])
                slopes[6 + k, c] *= 1 / (size * DIAGONAL)
            else:
                equation.motion.value(c, stage[c], slopes[6 + k, c])
        paces.append(equation.reaction(start + size * _STAGE_TIMES[k], stage, slopes[k]))
        integrals.append(equation.integrand(stage) if WEIGHTS[k] else integrals[0])

    _combine(stage, coefficients[6], slopes, implicit, stage, stage)
    right[:] = 0
    _combine(right, coefficients[7], slopes, implicit, right, right)
    integral, integral_error = np.tensordot(size * np.array([WEIGHTS, WEIGHTS - EMBEDDED]), integrals, 1)
    ends = (slopes[0] + slopes[6], slopes[5] + slopes[11])
    step = Step(start, end, state, stage, ends, integral)
    return step, equation.error(step, right, integral_error), paces[0]


def _combine(base: Array, coefficients: Array, slopes: Array, implicit: Array, right: Array, stage: Array) -> None:
    """base + Σ coefficient · slope with each compartment's own coefficients, into `right` if it is `implicit`."""
    flat = [part.reshape(*part.shape[:-2], -1) for part in (base, slopes, right, stage)]
    by_rows(_linear_combination, base[0].size, 6 * base.size, coefficients, implicit, *flat)


@compiled
def _linear_combination(
    first: int, last: int, coefficients: Array, implicit: Array, base: Array, slopes: Array, right: Array, stage: Array
) -> None:
    whole = last - (last - first) % LANES
    for c in range(len(base)):
        source, target, factors = base[c], right[c] if implicit[c] else stage[c], coefficients[c]
        for i in range(first, whole, LANES):
            lanes = load(source, i)
            for k in range(12):
                if factors[k] != 0:
                    lanes = fused(splat(factors[k]), load(slopes[k, c], i), lanes)
            store(target, i, lanes)
        for i in range(whole, last):
            value = source[i]
            for k in range(12):
                if factors[k] != 0:
                    value += factors[k] * slopes[k, c, i]
            target[i] = value
