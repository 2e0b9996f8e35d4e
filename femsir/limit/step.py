"""A time step's result, and the states in between."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array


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
