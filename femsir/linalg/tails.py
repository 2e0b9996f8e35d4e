"""Iterating so that a solution's thin tail is right too.

An iteration is accurate only beside the largest values, and spreads its error as many edges away as it takes steps.
Ahead of a front that error would grow into an outbreak. So the values that are well above it are kept, and the others
are solved for again, now beside the largest of them. That is repeated until all that remains is negligible.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from femsir.arrays import Array

LOOSEST_ACCURACY = 1e-6  # of each iteration

_MARGIN = 1000  # a value is kept if it is so many times the iteration's error
_NEGLIGIBLE = 1e-20  # a smaller share of the largest value is set to zero

# Improves x for a matrix and a load, both as (node, column), and says whether it converged.
Iteration = Callable[[sparse.csr_array, Array, Array], bool]


def solve_with_tail(
    iteration: Iteration, accuracy: float, matrix: sparse.csr_array, diagonal: Array, load: Array, x: Array
) -> bool:
    """Solve matrix · x = load, from the first guess in x, by an iteration of this accuracy. False if it stalled."""
    guess = x.copy()
    if not iteration(matrix, load, x):
        return False
    sizes = _sizes(x)
    floor = _NEGLIGIBLE * sizes.max()
    threshold = _MARGIN * accuracy * sizes.max()
    unknown = np.flatnonzero(sizes < threshold)
    x[unknown] = 0
    while len(unknown) and threshold > floor:
        # Those that seem too small to matter yet are left out, unless the solution turns out to reach them.
        least = accuracy * threshold
        in_band = _sizes(guess[unknown]) > least / 100
        for nodes in (unknown[in_band], unknown):
            tail = guess[nodes]
            rows = matrix[nodes]
            if len(nodes) and not iteration(rows[:, nodes], load[nodes] - rows @ x, tail):
                return False
            x[nodes] = tail
            if len(nodes) == len(unknown) or _is_negligible(load - matrix @ x, diagonal, unknown[~in_band], 10 * least):
                break
            x[nodes] = 0
        threshold *= _MARGIN * accuracy
        unknown = unknown[_sizes(x[unknown]) < threshold]
        x[unknown] = 0
    return True


def _sizes(values: Array) -> Array:
    return np.abs(values).max(axis=1)


def _is_negligible(residual: Array, diagonal: Array, nodes: Array, least: float) -> bool:
    """Whether a step of Jacobi's iteration would move these nodes by less than the `least` that counts."""
    return bool((_sizes(residual[nodes]) <= least * diagonal[nodes]).all())
