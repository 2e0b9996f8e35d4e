"""One step of the implicit–explicit Runge–Kutta pair in `tableau`.

Events and drift, together called the reaction, are explicit. A row's diffusion is explicit too while that is stable,
and so are the linear fluxes of `stiff`. Otherwise they are implicit, so that neither tiny cells nor a fast progression
shorten the step.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from femsir.arrays import Array
from femsir.limit.step import Step
from femsir.limit.stiff import CoupledSolver, Coupling, LinearFluxes
from femsir.limit.tableau import DIAGONAL, EMBEDDED, EXPLICIT, IMPLICIT, STAGE_TIMES, STAGES, WEIGHTS
from femsir.limit.terms.diffusion import DiffusionOperator
from femsir.limit.transients import TransientJudge
from femsir.runtime.intrinsics import LANES, fused, load, splat, store
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows

_EXPLICIT_REACH = 3.5  # the explicit method is stable for step × decay rate up to 4.2
_BLOCK = 4 * LANES

# What multiplies each slope: first the explicit ones of all the stages, and then the implicit ones.
_TO_STAGE = np.hstack([EXPLICIT, IMPLICIT])  # (stage, slope), from the start of the step
_TO_STAGE_AGAIN = np.hstack([IMPLICIT + DIAGONAL * np.eye(STAGES), IMPLICIT])  # the same, in the second pass
_TO_RESULT = np.append(WEIGHTS - EXPLICIT[-1], np.zeros(STAGES))  # from the last stage
_TO_ERROR = np.tile(WEIGHTS - EMBEDDED, 2)
_QUADRATURE = np.array([WEIGHTS, WEIGHTS - EMBEDDED])  # gives an integral and its error


class Attempt(NamedTuple):
    """A step that may yet be rejected.

    Attributes:
        error: the estimate, as a relative error.
        fastest_rate: one that steps must resolve, however small their error.
        shortest_alike: a shorter step would take fewer of the fluxes implicitly.
    """

    step: Step
    error: float
    fastest_rate: float
    shortest_alike: float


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


class _Splitting:
    """What is implicit and what is explicit at one stage, in a step of some size and for so many columns.

    Args:
        stiffness: of each row's diffusion, at its largest in the step.
        coupling: the linear fluxes that are implicit.

    Attributes:
        is_implicit: whether each row is solved for.
    """

    def __init__(
        self, diffusion: DiffusionOperator, stiffness: Array, coupling: Coupling | None, size: float, columns: int
    ) -> None:
        self.diffusion = diffusion
        self.coupling = coupling
        self.size = size
        self.is_implicit = size * stiffness > _EXPLICIT_REACH
        stiff_rows = np.flatnonzero(self.is_implicit).tolist()
        mild_rows = np.flatnonzero((stiffness > 0) & ~self.is_implicit).tolist()
        self._add_stiff = diffusion.adder(stiff_rows, columns)
        self._add_mild = diffusion.adder(mild_rows, columns)
        if coupling:
            self.is_implicit[coupling.rows] = True
            self.solve_coupled = CoupledSolver(coupling, size * DIAGONAL, diffusion, stiff_rows)
        # Makes the solver for the other implicit rows. Asking anew in each step lets it turn from iterating to factors.
        lone_rows = [row for row in stiff_rows if not coupling or row not in coupling.rows]
        self.solver = partial(diffusion.solver, lone_rows, size * DIAGONAL, columns)

    def implicit_slope(self, state: Array, out: Array) -> None:
        out[:] = 0
        self._add_stiff(state, out)
        if self.coupling:
            self.coupling.add_product(1.0, state, out)

    def complete_explicit_slope(self, state: Array, reaction: Array) -> None:
        """Add the diffusion that is explicit to the `reaction`, and take out the fluxes that are implicit."""
        self._add_mild(state, reaction)
        if self.coupling:
            self.coupling.add_product(-1.0, state, reaction)


class RungeKutta:
    """Attempts steps of a problem, within an `interval` of time.

    Args:
        shape: of the state.
        fluxes: the linear parts of the problem's reaction.
    """

    def __init__(
        self, problem: Problem, interval: tuple[float, float], shape: tuple[int, ...], fluxes: LinearFluxes | None
    ) -> None:
        self._problem = problem
        self._interval = interval
        self._fluxes = fluxes
        self._slopes = np.zeros((2 * STAGES, *shape))
        self._explicit = self._slopes[:STAGES]
        self._implicit = self._slopes[STAGES:]
        self._right = np.empty(shape)  # of the implicit equations
        self._columns = shape[2]
        self._length = shape[1] * shape[2]
        self._all_rows = np.arange(shape[0])
        self._steady: _Splitting | None = None

    def attempt(self, start: float, end: float, size: float, state: Array, slope: Array | None) -> Attempt:
        """One step. The `slope` that the last one ended with is better than a new one, which amplifies errors."""
        times = (start + size * STAGE_TIMES).tolist()
        splittings = self._splittings(times, size)
        last = splittings[-1]
        after = state.copy()
        fastest_rate, integrands = self._take_stages(times, splittings, state, after)
        last_stage = after.copy() if last.coupling else after
        self._combine(last, self._all_rows, _TO_RESULT, after, after, after, solved=STAGES - 1)
        if last.coupling:
            self._take_stages_again(splittings, np.array(last.coupling.rows), state, after)

        state_error = np.zeros(state.shape)
        self._combine(last, self._all_rows, _TO_ERROR, state_error, state_error, state_error)
        first_slope = self._explicit[0] + self._implicit[0] if slope is None else slope
        last_slope = self._explicit[-1] + self._implicit[-1]
        quadratures = [np.tensordot(size * _QUADRATURE, values, 1) for values in zip(*integrands, strict=True)]
        integrals = tuple(integral for integral, _ in quadratures)
        integral_errors = tuple(error for _, error in quadratures)
        step = Step(start, end, state, after, (first_slope, last_slope), integrals)
        if not last.coupling:
            return Attempt(step, self._problem.error(step, state_error, integral_errors), fastest_rate, 0.0)
        response = partial(self._response, last, end, last_stage) if self._fluxes and self._fluxes.forgives else None
        judge = TransientJudge(step, state_error, last.coupling, self._interval, response)
        error = self._problem.error(judge.yardstick, judge.state_error, judge.integrals(integral_errors))
        return Attempt(judge.step, error, fastest_rate, last.coupling.shortest_step)

    def _response(self, splitting: _Splitting, time: float, last_stage: Array, change: Array) -> Array:
        """What a change of the last stage does to its explicit slope."""
        changed = last_stage + change
        slope = np.empty(changed.shape)
        self._problem.reaction(time, changed, slope)
        splitting.complete_explicit_slope(changed, slope)
        return slope - self._explicit[-1]

    def _splittings(self, times: list[float], size: float) -> list[_Splitting]:
        """One for each stage. They are the same, and kept from step to step, as far as nothing varies in time."""
        first = self._problem.diffusion(times[0])
        couplings = self._fluxes.too_fast_for(size, times) if self._fluxes else STAGES * [None]
        if first.is_steady and all(coupling is couplings[0] for coupling in couplings):
            kept = self._steady
            if not (kept and kept.size == size and kept.diffusion is first and kept.coupling is couplings[0]):
                kept = self._steady = _Splitting(first, first.stiffness, couplings[0], size, self._columns)
                self._implicit[-1] = 0  # the rows that are not implicit are never written
            return STAGES * [kept]
        operators = [first, *(self._problem.diffusion(time) for time in times[1:])]
        stiffness = np.max([operator.stiffness for operator in operators], axis=0)
        pairs = zip(operators, couplings, strict=True)
        splittings = [_Splitting(operator, stiffness, coupling, size, self._columns) for operator, coupling in pairs]
        self._steady = None
        self._implicit[-1] = 0
        return splittings

    def _take_stages(
        self, times: list[float], splittings: list[_Splitting], state: Array, stage: Array
    ) -> tuple[float, list[tuple[Array, ...]]]:
        """Fill in the slopes, and leave the last `stage`. Returns the rate to resolve, and each stage's integrands."""
        problem = self._problem
        rates = []
        integrands: list[tuple[Array, ...]] = []
        for k, splitting in enumerate(splittings):
            if k == 0:
                splitting.implicit_slope(state, self._implicit[0])
            else:
                if k == 1 or splitting is not splittings[k - 1]:
                    solve = splitting.solver()
                self._combine(splitting, self._all_rows, _TO_STAGE[k], state, self._right, stage, solved=k - 1)
                solve(self._right, stage, partial(self._guess, k, splitting.size))
                if splitting.coupling:
                    splitting.solve_coupled(self._right, stage)
            slope = self._explicit[k]
            rates.append(problem.reaction(times[k], stage, slope))
            integrands.append(problem.integrands(stage) if WEIGHTS[k] else integrands[0])
            splitting.complete_explicit_slope(stage, slope)
        return rates[0], integrands

    def _take_stages_again(self, splittings: list[_Splitting], rows: Array, state: Array, stage: Array) -> None:
        """Solve again for the rows that fast fluxes join, by the implicit method alone, with the explicit slopes given.

        The pair by itself ends with an explicit update, which would swamp a row that is emptied as fast as it fills.
        The implicit method is stiffly accurate, and the pair's coupling conditions keep the whole at fourth order.
        """
        for k in range(1, STAGES):
            self._combine(splittings[k], rows, _TO_STAGE_AGAIN[k], state, self._right, stage, solved=k - 1)
            splittings[k].solve_coupled(self._right, stage)
        self._implicit[-1, rows] = (stage[rows] - self._right[rows]) / (splittings[-1].size * DIAGONAL)

    def _guess(self, k: int, size: float, row: int) -> Array:
        """For iterations to start from."""
        return self._right[row] + size * DIAGONAL * self._implicit[k - 1, row] if k > 1 else self._right[row]

    def _combine(
        self, splitting: _Splitting, rows: Array, factors: Array, base: Array, out: Array, stage: Array, solved: int = 0
    ) -> None:
        """base + size · Σ factor · slope in some rows: into `out` if they are implicit, and else into `stage`.

        If `stage` has just been `solved` for, as the stage of this number, its implicit slope is recorded first.
        """
        arrays = (self._slopes.ravel(), self._right.ravel(), base.ravel(), out.ravel(), stage.ravel())
        arguments = (rows, splitting.is_implicit, splitting.size, factors, solved, *arrays)
        by_rows(_linear_combination, self._length, STAGES * base.size, *arguments)


@compiled
def _linear_combination(
    first: int,
    last: int,
    rows: Array,
    is_implicit: Array,
    size: float,
    factors: Array,
    solved: int,
    slopes: Array,
    right: Array,
    base: Array,
    out: Array,
    stage: Array,
) -> None:
    """The arrays are flat. A block of four vectors is summed in registers, from all the slopes at once."""
    total = len(base)
    for row in rows:
        offset = row * (total // len(is_implicit))
        target = out if is_implicit[row] else stage
        count = 2 * STAGES if is_implicit[row] else STAGES
        for low in range(offset + first, offset + last, _BLOCK):
            high = min(low + _BLOCK, offset + last)
            if solved and is_implicit[row]:
                slope = slopes[(STAGES + solved) * total :]
                scale = 1 / (size * DIAGONAL)
                for i in range(unsigned(low), unsigned(high)):
                    slope[i] = scale * (stage[i] - right[i])
            if high - low < _BLOCK:
                for i in range(low, high):
                    value = base[i]
                    for k in range(count):
                        if factors[k] != 0:
                            value += size * factors[k] * slopes[k * total + i]
                    target[i] = value
                continue
            sum0 = load(base, low)
            sum1 = load(base, low + LANES)
            sum2 = load(base, low + 2 * LANES)
            sum3 = load(base, low + 3 * LANES)
            for k in range(count):
                if factors[k] != 0:
                    factor = splat(size * factors[k])
                    start = k * total + low
                    sum0 = fused(factor, load(slopes, start), sum0)
                    sum1 = fused(factor, load(slopes, start + LANES), sum1)
                    sum2 = fused(factor, load(slopes, start + 2 * LANES), sum2)
                    sum3 = fused(factor, load(slopes, start + 3 * LANES), sum3)
            store(target, low, sum0)
            store(target, low + LANES, sum1)
            store(target, low + 2 * LANES, sum2)
            store(target, low + 3 * LANES, sum3)
