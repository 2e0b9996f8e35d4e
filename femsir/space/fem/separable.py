"""Implicit steps of plain diffusion on a small box of high order, by fast diagonalisation.

The Laplacian of a box is a sum of one for each axis. In their eigenvectors it is diagonal, so a step of any size is a
few small dense products, with nothing to factorise.
"""

import math
from functools import reduce

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import summing
from femsir.space.domains.grid import Grid

# The products leave round-off everywhere, and an epidemic would grow it into an outbreak where nobody is ill.
# So diffusion changes no value by less than this share of the largest.
_ROUND_OFF = 2.0**-43
# Along an axis. The tail that is cut off would slow a front down only if it had much further to go than this.
_MOST_NODES = 96


def is_separable(grid: Grid) -> bool:
    return grid.dimension > 1 and grid.order > 2 and max(grid.shape) <= _MOST_NODES


class SeparableSolver:
    """For densities. It is not for ψ, which matters most where it is small."""

    def __init__(self, grid: Grid) -> None:
        self._weights = grid.weights
        self._shape = grid.shape
        self._to_modes = []  # for each axis, as (mode, node)
        self._to_nodes = []
        eigenvalues = []
        for axis in range(grid.dimension):
            roots = np.sqrt(grid.along_axis(axis, of_rows=False, of_columns=False).diagonal())
            stiffness = grid.along_axis(axis, of_rows=True, of_columns=True).toarray()
            values, vectors = np.linalg.eigh(stiffness / roots / roots[:, None])
            # The first mode is a constant. Making that exact keeps an even density even, and the mass as it is.
            values[0] = 0
            constant = roots / np.linalg.norm(roots)
            vectors -= np.outer(constant, constant @ vectors)
            vectors[:, 0] = constant
            eigenvalues.append(values)
            self._to_modes.append(np.ascontiguousarray(vectors.T * roots))
            self._to_nodes.append(vectors / roots[:, None])
        # The last axis is multiplied from the right.
        self._to_modes[-1] = self._to_modes[-1].T.copy()
        self._to_nodes[-1] = self._to_nodes[-1].T.copy()
        self._decay_rates = reduce(np.add.outer, eigenvalues)
        self._latest: tuple[tuple[float, ...], Array] = ((), np.empty(0))

    def gains(self, shifts: tuple[float, ...]) -> Array:
        """For each shift s, what (1 − s Δ)⁻¹ − 1 multiplies each mode by."""
        latest_shifts, gains = self._latest
        if shifts != latest_shifts:
            decays = np.multiply.outer(shifts, self._decay_rates)
            gains = -decays / (1 + decays)
            self._latest = (shifts, gains)
        return gains

    def solve(self, gains: Array, rows: Array, right: Array, out: Array) -> None:
        """(1 − s Δ) out = right in some rows of contiguous arrays, as (row, node), given the `gains` of each."""
        chosen = right if len(rows) == len(right) else right[rows]
        modes = self._transformed(self._to_modes, chosen)
        modes *= gains.reshape(modes.shape)
        changes = self._transformed(self._to_nodes, modes)
        _add_above_round_off(self._weights, changes.reshape(len(rows), -1), rows, right, out)

    def _transformed(self, matrices: list[Array], values: Array) -> Array:
        shape = self._shape
        for axis, matrix in enumerate(matrices[:-1]):
            values = matrix @ values.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
        return values @ matrices[-1]


@summing
def _add_above_round_off(weights: Array, changes: Array, rows: Array, right: Array, out: Array) -> None:
    """out = right + changes, leaving out those that may be round-off, and making the others keep the mass."""
    for k in range(len(rows)):
        given = right[rows[k]]
        change = changes[k]
        solution = out[rows[k]]
        # The largest value by its bits, which are in the same order, since a loop on integers is vectorised.
        largest = 0
        for node in range(len(given)):
            largest = max(largest, np.float64(abs(given[node])).view(np.int64))
        floor = _ROUND_OFF * np.int64(largest).view(np.float64)
        gained = 0.0
        moved = 0.0
        for node in range(len(given)):
            change[node] = 0.0 if abs(change[node]) <= floor else change[node]
            gained += weights[node] * change[node]
            moved += weights[node] * abs(change[node])
        excess = gained / moved if moved > 0 else 0.0
        for node in range(len(given)):
            solution[node] = given[node] + (change[node] - excess * abs(change[node]))
