"""Gaussian fields with a Matérn correlation, drawn on the mesh through their stochastic differential equation.

The solution of (κ² − Δ) x = white noise has the Matérn correlation of smoothness ν = 2 − d/2 in dimension d
(Lindgren, Rue and Lindström).
With the mass matrix M, the stiffness matrix A and independent standard normal numbers z at the nodes, it is

    x = (κ² M + A)⁻¹ M^½ z.

Walls reflect the field, which doubles its variance along a coast. So each node is divided by its own deviation.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.space.domains.domain import Domain

# By dimension: κ times the distance at which the correlation is 0.14, the field's range.
_SCALED_RANGE = {1: 3.4616, 2: 2.8257, 3: 1.9661}
# The relative change in κ² over which a derivative by it is taken.
_DIFFERENCE = 1e-3
# A longer range gives the same constant field, but a matrix that is singular to round-off.
_MOST_DIAMETERS = 100


class MaternField:
    """A field of mean 0 and variance 1 at every node, whose correlation falls to 0.14 at `correlation_range`."""

    def __init__(self, domain: Domain, correlation_range: float) -> None:
        self._weights = domain.weights
        self._stiffness = domain.stiffness
        distance = min(correlation_range, _MOST_DIAMETERS * domain.diameter)
        self._kappa_squared = (_SCALED_RANGE[domain.dimension] / distance) ** 2
        self._factors = self._factorised(self._kappa_squared)

    def from_white_noise(self, noise: Array) -> Array:
        """Fields as (sample, node), from standard normal numbers of that shape. Each depends on its own row alone."""
        loads = noise * np.sqrt(self._weights)
        return np.array([self._factors.solve(load) for load in loads]) / self._deviations

    def _factorised(self, kappa_squared: float) -> SuperLU:
        """L D Lᵀ: without pivoting, SuperLU's U is D Lᵀ."""
        matrix = sparse.csc_array(self._stiffness + sparse.diags_array(kappa_squared * self._weights))
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @cached_property
    def _deviations(self) -> Array:
        """With B = κ² M + A, the covariance B⁻¹ M B⁻¹ is minus the derivative of B⁻¹ by κ²."""
        change = _DIFFERENCE * self._kappa_squared
        below = inverse_diagonal(self._factorised(self._kappa_squared - change))
        above = inverse_diagonal(self._factorised(self._kappa_squared + change))
        return np.sqrt((below - above) / (2 * change))


def inverse_diagonal(factors: SuperLU) -> Array:
    """The diagonal of the inverse of a symmetric matrix that was factorised without pivoting."""
    lower = sparse.csc_array(sparse.tril(factors.L, k=-1))
    lower.sort_indices()
    diagonal = 1 / factors.U.diagonal()
    inverse = np.zeros(lower.nnz)
    place = np.full(len(diagonal), -1)
    _selected_inverse(
        lower.indptr.astype(np.int64), lower.indices.astype(np.int64), lower.data, place, inverse, diagonal
    )
    return diagonal[factors.perm_c]


@compiled
def _selected_inverse(starts: Array, rows: Array, lower: Array, place: Array, inverse: Array, diagonal: Array) -> None:
    """The entries of Z = (L D Lᵀ)⁻¹ on the pattern of L, by the recurrence of Takahashi, Fagan and Chin.

    From the last column j to the first, Z[i, j] = −Σₖ Z[i, k] L[k, j], and Z[j, j] = 1/D[j] − Σₖ Z[k, j] L[k, j].

    Args:
        starts, rows, lower: L below its diagonal, by columns.
        place: room to note where each row is in the present column; −1 throughout.
        inverse: zeros, which become Z below its diagonal.
        diagonal: 1/D, which becomes the diagonal of Z.
    """
    for column in range(len(diagonal) - 1, -1, -1):
        first = starts[column]
        last = starts[column + 1]
        for entry in range(first, last):
            place[rows[entry]] = entry
        for entry in range(first, last):
            k = rows[entry]
            inverse[entry] -= diagonal[k] * lower[entry]
            for known in range(starts[k], starts[k + 1]):  # Z[i, k] with i > k, which is also Z[k, i]
                other = place[rows[known]]
                if other >= 0:
                    inverse[other] -= inverse[known] * lower[entry]
                    inverse[entry] -= inverse[known] * lower[other]
        for entry in range(first, last):
            diagonal[column] -= inverse[entry] * lower[entry]
            place[rows[entry]] = -1
