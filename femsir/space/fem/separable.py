"""Implicit steps of plain diffusion on a small box of high order, by fast diagonalisation.

The Laplacian of a box is a sum of one for each axis. In their eigenvectors it is diagonal, so a step of any size is a
few small dense products, with nothing to factorise.
"""

from functools import reduce

import numpy as np

from femsir.arrays import Array
from femsir.linalg.dense import multiply_first_axis
from femsir.runtime.intrinsics import LANES
from femsir.runtime.jit import integer, summing
from femsir.runtime.threads import by_rows
from femsir.space.domains.grid import Grid

# The products leave round-off everywhere, and an epidemic would grow it into an outbreak where nobody is ill.
# So diffusion changes no value by less than this share of the largest.
_ROUND_OFF = 2.0**-43
# Along an axis. The tail that is cut off would slow a front down only if it had much further to go than this.
_MOST_NODES = 96


def is_separable(grid: Grid) -> bool:
    return grid.dimension > 1 and grid.order > 2 and min(grid.shape) >= LANES and max(grid.shape) <= _MOST_NODES


class SeparableSolver:
    """For densities. It is not for ψ, which matters most where it is small."""

    def __init__(self, grid: Grid) -> None:
        self._weights = grid.weights
        self._shape = np.array(grid.shape)
        # To the modes and back to the nodes, for each axis, as flat matrices of (old index, new index).
        self._matrices = np.zeros((2, grid.dimension, max(grid.shape) ** 2))
        eigenvalues = []
        for axis, count in enumerate(grid.shape):
            roots = np.sqrt(grid.along_axis(axis, of_rows=False, of_columns=False).diagonal())[:, None]
            stiffness = grid.along_axis(axis, of_rows=True, of_columns=True).toarray()
            values, vectors = np.linalg.eigh(stiffness / roots / roots.T)
            # The first mode is a constant. Making that exact keeps an even density even, and the mass as it is.
            values[0] = 0
            constant = roots / np.linalg.norm(roots)
            vectors -= constant @ (constant.T @ vectors)
            vectors[:, :1] = constant
            eigenvalues.append(values)
            self._matrices[0, axis, : count**2] = (vectors * roots).ravel()
            self._matrices[1, axis, : count**2] = (vectors / roots).T.ravel()
        self._decay_rates = reduce(np.add.outer, eigenvalues).ravel()
        self._latest: tuple[tuple[float, ...], Array] = ((), np.empty(0))

    def gains(self, shifts: tuple[float, ...]) -> Array:
        """What (1 − s Δ)⁻¹ − 1 multiplies each mode by, as (shift s, mode)."""
        latest_shifts, gains = self._latest
        if shifts != latest_shifts:
            decays = np.outer(shifts, self._decay_rates)
            gains = -decays / (1 + decays)
            self._latest = (shifts, gains)
        return gains

    def solve(self, gains: Array, rows: Array, right: Array, out: Array) -> None:
        """(1 − s Δ) out = right in some rows of contiguous arrays, as (row, node), given the `gains` of each."""
        scratch = np.empty((len(rows), 2, len(self._weights)))
        arguments = (self._shape, self._matrices, self._weights, gains, rows, right, scratch, out)
        by_rows(_solve_rows, len(rows), gains.size * len(self._shape) * 4, *arguments)


@summing
def _solve_rows(
    first: int,
    last: int,
    shape: Array,
    matrices: Array,
    weights: Array,
    gains: Array,
    rows: Array,
    right: Array,
    scratch: Array,
    out: Array,
) -> None:
    for k in range(first, last):
        given = right[rows[k]]
        change = given
        turn = 0
        for way in range(2):
            for axis in range(len(shape)):
                multiply_first_axis(change, matrices[way, axis], shape[axis], scratch[k, turn])
                change = scratch[k, turn]
                turn = 1 - turn
            if way == 0:
                for mode in range(len(change)):
                    change[mode] *= gains[k, mode]

        # The bits of positive numbers are in the same order, and a maximum of integers is vectorised.
        largest = 0
        for node in range(len(given)):
            largest = max(largest, integer(np.float64(abs(given[node])).view(np.int64)))
        floor = _ROUND_OFF * np.int64(largest).view(np.float64)
        gained = 0.0
        moved = 0.0
        for node in range(len(given)):
            change[node] = 0.0 if abs(change[node]) <= floor else change[node]
            gained += weights[node] * change[node]
            moved += weights[node] * abs(change[node])
        excess = gained / moved if moved > 0 else 0.0  # taking this share off the changes keeps the mass
        solution = out[rows[k]]
        for node in range(len(given)):
            solution[node] = given[node] + (change[node] - excess * abs(change[node]))
