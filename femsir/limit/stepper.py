"""Time stepping under error control, for the limit and for its adjoint. The steps are those of `runge_kutta`."""

import math
from collections.abc import Iterator

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.limit.runge_kutta import Problem, RungeKutta
from femsir.limit.step import DenseOutput, Step
from femsir.limit.stiff import LinearFluxes

__all__ = ["DenseOutput", "Problem", "Step", "Stepper"]

MAX_STEPS = 10_000_000

_LEAST_GROWTH = 1.6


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

    def steps(
        self, problem: Problem, start: float, end: float, state: Array, fluxes: LinearFluxes | None = None
    ) -> Iterator[Step]:
        """The accepted steps from `start` to `end`, between which the problem is smooth in time.

        `fluxes` are linear parts of its reaction, which need not shorten the steps however fast they are.
        """
        method = self.method(problem, (start, end), state.shape, fluxes)
        state = np.ascontiguousarray(state)
        time = start
        size = 0.0
        steps_left = 0
        last_slope = None
        least_growth = _LEAST_GROWTH
        while time < end:
            # Equal steps that change seldom let the implicit solver reuse its factors.
            wanted = min(self.size, self._longest)
            if steps_left == 0 or not 0.9 * size <= wanted < least_growth * size:
                steps_left = math.ceil((end - time) / wanted * (1 - 1e-9))
                size = (end - time) / steps_left
            next_time = time + size if steps_left > 1 else end
            with np.errstate(all="ignore"):
                step, error, fastest_rate, shortest_alike = method.attempt(time, next_time, size, state, last_slope)

            # At the edge of stability, error control alone would leave ripples as large as the tolerance.
            ratio = max(error / self._tolerance, (size * fastest_rate / 2) ** 4) if math.isfinite(error) else math.inf
            self._adapt(time, size, ratio)
            cannot_shrink = size < 1e-12 * self._duration and math.isfinite(ratio)
            if ratio > 1 and not cannot_shrink:
                if size > 1.5 * shortest_alike:  # a fast transient takes fewest steps while it is still implicit
                    self.size = max(self.size, shortest_alike)
                steps_left = 0
                continue

            problem.accept(step)
            yield step
            time = step.end
            state = step.after
            last_slope = step.slopes[1]
            steps_left -= 1
            # With fast fluxes the error may hardly grow with the step, so that it never seems worth lengthening.
            least_growth = 1.25 if shortest_alike else _LEAST_GROWTH

    def method(
        self, problem: Problem, interval: tuple[float, float], shape: tuple[int, ...], fluxes: LinearFluxes | None
    ) -> RungeKutta:
        """What attempts the steps. A subclass may give another method of the same order."""
        return RungeKutta(problem, interval, shape, fluxes)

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
