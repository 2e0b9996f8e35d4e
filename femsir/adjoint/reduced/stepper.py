"""Time stepping for the projected equation, on dense arrays in single precision.

An equation with a stiff part takes the limit's implicit–explicit Runge–Kutta pair. Any other takes the explicit pair of
Dormand and Prince, whose steps can be twice as long.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femsir.adjoint.covariances import gram
from femsir.adjoint.reduced.basis import SINGLE, in_single
from femsir.adjoint.reduced.equation import Equation
from femsir.adjoint.reduced.linearisation import NotReducible
from femsir.arrays import Array
from femsir.limit import tableau

# In every stretch a level takes so many times the steps of the one before. With the same steps they would err alike.
_MORE_STEPS = 1.4
# The projection does not pay if it takes so many more attempts than were planned.
_SPARE_ATTEMPTS = 100
_SPARE_ATTEMPTS_FOR_A_STEP = 6


class _Pair(NamedTuple):
    """A Runge–Kutta pair. Its coefficients have a last axis for the explicit method and, if any, the implicit one.

    Attributes:
        stages: as (stage, earlier stage, method).
        stride: the most intervals between knots that a step may span. The embedded estimate all but misses the error
            of exponential growth, which the limit's steps, and so the knots, resolve.
    """

    stages: Array
    weights: Array
    embedded: Array
    order: int
    stride: float


_ADDITIVE = _Pair(np.stack([tableau.EXPLICIT, tableau.IMPLICIT], axis=2), tableau.WEIGHTS, tableau.EMBEDDED, 4, 1.9)
_DORMAND_PRINCE_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_DORMAND_PRINCE = _Pair(
    _DORMAND_PRINCE_STAGES[..., None],
    _DORMAND_PRINCE_STAGES[-1],
    np.array([5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]),
    5,
    5.0,
)


class Attempt(NamedTuple):
    """One step backward, to `time`.

    Attributes:
        psi, psi_error: as (function, row, column).
        covariance: what the noise adds between the columns.
        variance_error: the error of its diagonal.
    """

    psi: Array
    psi_error: Array
    covariance: Array
    variance_error: Array
    time: float


class Stepper:
    """Chooses the steps, and keeps their size from one stretch to the next.

    Args:
        coarser: the stepper that took the level before across the same stretches.
    """

    def __init__(self, tolerance: float, coarser: "Stepper | None") -> None:
        self._tolerance = tolerance
        self._size = math.inf
        self._attempts_left = float(_SPARE_ATTEMPTS)
        self.taken: Counter[float] = Counter()  # steps, by the start of their stretch
        self._taken_before: Counter[float] = coarser.taken if coarser else Counter()

    def cross(self, equation: Equation, psi: Array, error: Callable[[Attempt], float]) -> tuple[Array, Array]:
        """From ψ at the end of a stretch to ψ at its start, and the covariance that is added on the way."""
        covariance = equation.at(equation.end).boundary_term(psi)
        pair = _ADDITIVE if equation.stiff else _DORMAND_PRINCE
        fewest = max(0.9 * equation.intervals / pair.stride, _MORE_STEPS * self._taken_before[equation.start])
        fewest = max(math.ceil(fewest), 1)
        longest = (equation.end - equation.start) / fewest
        self._attempts_left += _SPARE_ATTEMPTS_FOR_A_STEP * fewest
        slopes = np.empty((*pair.stages.shape[1:], *psi.shape), SINGLE)
        time = equation.end
        size = 0.0
        planned = 0  # equal steps that change seldom let the implicit solver be reused
        while time > equation.start:
            wanted = min(self._size / 0.9, longest)
            if planned == 0 or not 0.999 * size <= wanted < 1.6 * size:
                planned = math.ceil((time - equation.start) / wanted * (1 - 1e-9))
                size = (time - equation.start) / planned
            with np.errstate(all="ignore"):
                attempt = _attempt(pair, equation, time, size, psi, slopes)
                ratio = error(attempt) / self._tolerance
            factor = max(0.85 / max(ratio, 1e-12) ** (1 / pair.order), 0.1) if math.isfinite(ratio) else 0.1
            self._size = min(size * factor, max(4 * size, self._size))
            self._attempts_left -= 1
            if self._attempts_left < 0:
                raise NotReducible
            if not ratio <= 1:
                planned = 0
                continue
            psi = in_single(attempt.psi)
            covariance += attempt.covariance
            planned -= 1
            self.taken[equation.start] += 1
            time = attempt.time if planned else equation.start
        return psi, covariance - equation.at(equation.start).boundary_term(psi)


def _attempt(pair: _Pair, equation: Equation, time: float, size: float, psi: Array, slopes: Array) -> Attempt:
    """`slopes` is scratch space, as (stage, method, function, row, column)."""
    stiff = equation.stiff
    shift = size * tableau.DIAGONAL
    errors = pair.weights - pair.embedded

    def increment(coefficients: Array) -> Array:
        """From the first slopes, given a coefficient for each stage, or for each stage and method."""
        by_method = np.broadcast_to(coefficients.reshape(len(coefficients), -1), (len(coefficients), slopes.shape[1]))
        return np.tensordot((size * by_method).astype(SINGLE), slopes[: len(coefficients)], 2)

    def advanced(coefficients: Array) -> Array:
        total = increment(coefficients)
        total += psi
        return total

    covariance = np.zeros(2 * psi.shape[2:], SINGLE)
    variance_error = np.zeros(psi.shape[2])
    passive_gains = []
    for k, coefficients in enumerate(pair.stages):
        stage_time = time - size * coefficients[:, 0].sum()
        stage = advanced(coefficients[:k]) if k else psi
        if stiff and k:
            right = stage
            stage = stiff.solve(shift, right)
            slopes[k, 1] = (stage - right) / SINGLE(shift)
        elif stiff:
            slopes[k, 1] = stiff.apply(stage)

        instant = equation.at(stage_time)
        slopes[k, 0], gains = instant.slope(stage)
        passive_gains.append(gains)
        if errors[k]:
            jumps, noise = instant.noise(stage, slopes[k, 0])
            variance_error += size * errors[k] * np.einsum("frc,frc->c", jumps, noise)
            if pair.weights[k]:
                covariance += SINGLE(size * pair.weights[k]) * gram(jumps, noise)

    after = advanced(pair.weights)
    quadrature = (size * pair.weights).astype(SINGLE)
    instant.add_passive((np.tensordot(quadrature, gains, 1) for gains in zip(*passive_gains, strict=True)), after)
    return Attempt(after, increment(errors), covariance, variance_error, time - size)
