"""Integrating the equations of the moments from one row of the data towards the next."""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.inference.filtering.moments import linearise
from femsir.inference.filtering.workspace import Workspace
from femsir.inference.reduction.network import Couplings, Network, add_multiple, fill
from femsir.runtime.jit import compiled, subroutine, unsigned

_MOST_STEPS = 2000
_TILE = 32
# False, as a value and not as a literal, for which numba would compile `linearise` a second time.
_NOT_FROZEN: Any = np.bool_(False)


@subroutine
def _symmetrise(matrix: Array) -> None:
    """Add its transpose to a matrix, in tiles that stay in the cache."""
    size = len(matrix)
    for top in range(0, size, _TILE):
        for left in range(top, size, _TILE):
            for row in range(unsigned(top), unsigned(min(top + _TILE, size))):
                for column in range(max(unsigned(left), row), unsigned(min(left + _TILE, size))):
                    matrix[row, column] = matrix[column, row] = matrix[row, column] + matrix[column, row]


@subroutine
def _take_stage(slope: Array, weight: float, ahead: float, start: Array, mean_slope: Array, stage: Array) -> None:
    for k in range(len(slope)):
        mean_slope[k] += weight * slope[k]
        stage[k] = start[k] + ahead * slope[k]


@subroutine
def _interpolate_fields(table: Array, share: float, out: Array) -> None:
    """The parabola through the fields at an interval's start, middle and end."""
    for field in range(len(out)):
        fill(out[field], 0.0)
        add_multiple((1 - share) * (1 - 2 * share), table[0, field], out[field])
        add_multiple(4 * share * (1 - share), table[1, field], out[field])
        add_multiple(share * (2 * share - 1), table[2, field], out[field])


@compiled
def advance(
    network: Network, couplings: Couplings, table: Array, span: float, boldness: float, moments: Array, work: Workspace
) -> bool:
    """Advance the moments over an interval by the classical Runge–Kutta method. Returns whether that was possible.

    Each step is `boldness` over the fastest rate, so that the result is continuous in the parameters. `table` holds
    the fields at the interval's start, middle and end.
    """
    done = 0.0
    for _ in range(_MOST_STEPS):
        step = span - done
        fill(work.mean_slope, 0.0)
        for stage in range(4):
            _interpolate_fields(table, (done + (0.0, 0.5, 0.5, 1.0)[stage] * step) / span, work.fields)
            linearise(network, couplings, moments if stage == 0 else work.stage, _NOT_FROZEN, work)
            _symmetrise(work.half_slope)
            for column in range(len(work.column_sums) if stage == 0 else 0):
                step = min(step, boldness / max(work.column_sums[column], 1e-300))
            weight = (1 / 6, 1 / 3, 1 / 3, 1 / 6)[stage]
            ahead = step * (0.5, 0.5, 1.0, 0.0)[stage]
            _take_stage(work.drift, weight, ahead, moments, work.mean_slope, work.stage)
            for row in range(len(work.half_slope)):
                at = len(work.drift) + row * len(work.half_slope)
                _take_stage(work.half_slope[row], weight, ahead, moments[at:], work.mean_slope[at:], work.stage[at:])
        add_multiple(step, work.mean_slope, moments)
        if step >= span - done:
            return True
        done += step
    return False
