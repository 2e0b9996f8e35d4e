"""An exponential Runge–Kutta pair for dy/dt = A y + N(t, y), where A mixes the rows alike at every node.

Each stage solves dy/dt = A y + p(t) exactly, from the start of the step, with p a polynomial made of the earlier
stages' N. The moments of p are those that the additive pair in `tableau` gives them: with E its explicit and I its
implicit coefficients, the q-th is Iᵠ E. So the method has that pair's order, is its explicit half where A is 0, and is
exact where N is constant. No rate in A shortens its steps.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.limit.runge_kutta import Attempt, Problem
from femsir.limit.stepper import Step, Stepper
from femsir.limit.tableau import DIAGONAL, EMBEDDED, EXPLICIT, IMPLICIT, STAGE_TIMES, STAGES, WEIGHTS
from femsir.limit.terms.rows import add_matrix_product

_NO_SLOPE = np.empty(0)
_TERMS = 3  # of a polynomial, at most
_STABLE_REACH = 3.5  # of step × stiffness, for diffusion that is part of N


def _polynomial(moments: Array, end: float) -> Array:
    """The coefficients of θⁱ/i! in the polynomial p with these ∫₀ᵉⁿᵈ (end − θ)ᵠ/q! · p dθ. Both are (term, stage)."""
    powers = np.add.outer(range(len(moments)), range(len(moments))) + 1
    integrals = end**powers / np.vectorize(math.factorial)(powers)
    return np.pad(np.linalg.solve(integrals, moments), ((0, _TERMS - len(moments)), (0, 0)))


_IMPLICIT = IMPLICIT + DIAGONAL * np.diag(STAGE_TIMES > 0)
# For each stage but the first, for the result, and for its error: as (which, term, stage).
_POLYNOMIALS = np.array(
    [
        *(_polynomial(np.array([EXPLICIT[k], _IMPLICIT[k] @ EXPLICIT]), STAGE_TIMES[k]) for k in range(1, STAGES)),
        _polynomial(np.array([WEIGHTS, WEIGHTS @ EXPLICIT, WEIGHTS @ _IMPLICIT @ EXPLICIT]), 1.0),
        _polynomial(np.array([EMBEDDED, EMBEDDED @ EXPLICIT]), 1.0),
    ]
)
_POLYNOMIALS[-1] = _POLYNOMIALS[-2] - _POLYNOMIALS[-1]
_ENDS = np.array([*STAGE_TIMES[1:], 1, 1])


def _combinations(matrix: Array, active: int, size: float) -> Array:
    """What takes y, followed by each stage's N, to each of the later stages, the result and its error.

    They are (which, row, row of the stack). The first rows of one matrix exponential hold all the φ-functions.
    """
    rows = len(matrix)
    augmented = np.eye(rows + _TERMS * active, k=active)
    augmented[:rows] = 0
    augmented[:rows, :rows] = size * matrix
    augmented[:active, rows : rows + active] = np.eye(active)
    exponentials = linalg.expm(_ENDS[:-2, None, None] * augmented)[:, :rows]
    exponentials = exponentials[[*range(STAGES - 1), -1, -1]]  # the last stage is at the end of the step
    responses = exponentials[..., rows:].reshape(len(_ENDS), rows, _TERMS, active)
    by_stage = size * np.einsum("wrta,wts->wrsa", responses, _POLYNOMIALS).reshape(len(_ENDS), rows, -1)
    combinations = np.concatenate([exponentials[..., :rows], by_stage], axis=2)
    combinations[-1, :, :rows] = 0
    # Round-off must not lead from a full row to an empty one, where it would start an outbreak.
    is_reached = np.isfinite(csgraph.shortest_path(matrix != 0))
    return combinations * np.hstack([is_reached, np.tile(is_reached[:, :active], STAGES)])


def _product(matrix: Array, stack: Array) -> Array:
    result = np.zeros((len(matrix), *stack.shape[1:]))
    add_matrix_product(np.ascontiguousarray(matrix), stack, result)
    return result


class ExponentialStepper(Stepper):
    """Its problems' reaction and diffusion are N. They read and write only so many `active` first rows.

    Its steps have no slopes, as a cubic between their ends would not resolve the fast rates of A.
    """

    def __init__(self, matrix: Array, active: int, tolerance: float, duration: float, longest: float) -> None:
        super().__init__(tolerance, duration, longest)
        self._active = active
        self._combinations = lru_cache(8)(partial(_combinations, matrix, active))

    def method(self, problem: Problem, interval: tuple[float, float], shape: tuple[int, ...], fluxes: Any) -> Any:
        return _Method(problem, shape, self._active, self._combinations)


class _Method:
    """Attempts the steps of one problem, given the `_combinations` for a size."""

    def __init__(
        self, problem: Problem, shape: tuple[int, ...], active: int, combinations: Callable[[float], Array]
    ) -> None:
        self._problem = problem
        self._active = active
        self._combinations = combinations
        self._stack = np.empty((shape[0] + STAGES * active, *shape[1:]))  # y, and then each stage's N

    def attempt(self, start: float, end: float, size: float, state: Array, slope: Array | None) -> Attempt:
        """As `RungeKutta.attempt`."""
        rows = len(state)
        active = self._active
        *to_stages, to_result, to_error = self._combinations(float(f"{size:.13e}"))
        stack = self._stack
        stack[:rows] = state
        fastest_rate = self._evaluate(start, state[:active], stack[rows : rows + active])
        for k, to_stage in enumerate(to_stages, 1):
            known = rows + k * active
            stage = _product(to_stage[:active, :known], stack[:known])
            self._evaluate(start + size * STAGE_TIMES[k], stage, stack[known : known + active])
        after = _product(to_result, stack)
        step = Step(start, end, state, after, (_NO_SLOPE, _NO_SLOPE))
        error = _product(to_error, stack)
        return Attempt(step, self._problem.error(step, error, ()), fastest_rate, 0.0)

    def _evaluate(self, time: float, stage: Array, out: Array) -> float:
        """Write N into `out`. Returns the rate that steps must resolve."""
        fastest_rate = self._problem.reaction(time, stage, out)
        diffusion = self._problem.diffusion(time)
        for row in np.flatnonzero(diffusion.stiffness).tolist():
            change = np.empty_like(out[row])
            diffusion.value(row, stage[row], change)
            out[row] += change
        return max(fastest_rate, 2 * diffusion.stiffness.max() / _STABLE_REACH)
