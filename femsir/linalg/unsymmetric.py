"""Solvers for sparse systems that need not be symmetric, from SciPy."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from femsir.arrays import Array


def superlu(matrix: sparse.sparray) -> Any:
    """The LU factors of a matrix with a symmetric pattern and a heavy diagonal."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


def iterate_unsymmetric(
    matrix: sparse.csr_array, inverse_diagonal: Array, load: Array, accuracy: float, max_iterations: int, x: Array
) -> int:
    """Improve x, as (node, column), by BiCGSTAB with Jacobi's preconditioner.

    Returns:
        Its cost in iterations of conjugate gradients, which is `max_iterations` if it gave up.
    """
    scales = np.repeat(inverse_diagonal, load.shape[1])
    products = 0

    def product(values: Array) -> Array:
        nonlocal products
        products += 1
        return scales * (matrix @ values.reshape(load.shape)).ravel()

    target = scales * load.ravel()
    residual = target - product(x)
    size = np.linalg.norm(residual)
    goal = max(accuracy * float(np.linalg.norm(target)), 1e-145)
    if size <= goal or not np.isfinite(size):  # a step that has overflowed is rejected by its caller
        return 0
    # The iteration's tests for a breakdown are absolute, so it is given a residual of size 1.
    operator = LinearOperator((load.size, load.size), product, dtype=float)
    change, failed = bicgstab(operator, residual / size, rtol=goal / size, maxiter=max_iterations // 4)
    if failed:
        return max_iterations
    x += size * change.reshape(load.shape)
    return min(2 * products, max_iterations - 1)
