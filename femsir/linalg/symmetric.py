"""Iterations for a symmetric positive definite system, with Jacobi's preconditioner.

Conjugate gradients (Hestenes and Stiefel) and Chebyshev's iteration (Golub and Varga) take the same steps,

    direction ← preconditioned residual + momentum · direction,      x ← x + length · direction.

The first takes its two coefficients from inner products, and the second from bounds on the spectrum.
"""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.linalg.products import multiply_rows
from femsir.runtime.jit import summing

UNKNOWN_SPECTRUM = (0.0, 0.0)


def gershgorin(matrix: sparse.csr_array, diagonal: Array) -> float:
    """A bound on the eigenvalues of a matrix divided by a positive diagonal one."""
    root = np.sqrt(diagonal)
    return float((abs(matrix) @ (1 / root) / root).max())


@summing
def iterate(
    starts: Array,
    indices: Array,
    entries: Array,
    inverse_diagonal: Array,
    spectrum: tuple[float, float],
    load: Array,
    accuracy: float,
    max_iterations: int,
    scratch: Array,
    x: Array,
) -> int:
    """Improve x in all the columns as one system. Returns the iterations, which are `max_iterations` if it gave up.

    Args:
        starts, indices, entries: the matrix, by rows.
        spectrum: bounds on the preconditioned matrix's eigenvalues, or `UNKNOWN_SPECTRUM` for conjugate gradients.
        load, x: as (node, column).
        scratch: as (3, node, column).
    """
    count, columns = load.shape
    residual = scratch[0]
    direction = scratch[1]
    product = scratch[2]
    multiply_rows(0, count, starts, indices, entries, x, product)
    for node in range(count):
        for column in range(columns):
            residual[node, column] = load[node, column] - product[node, column]
            direction[node, column] = 0.0

    centre = (spectrum[1] + spectrum[0]) / 2
    half_width = (spectrum[1] - spectrum[0]) / 2
    is_chebyshev = centre > 0
    goal = max(accuracy**2 * _weighted_square(inverse_diagonal, load), 1e-290)
    square = _weighted_square(inverse_diagonal, residual)
    previous_square = 1.0
    length = 0.0
    iterations = 0
    while square > goal and iterations < max_iterations:
        if is_chebyshev:
            momentum = (half_width * length) ** 2 / (2 if iterations == 1 else 4)
        else:
            momentum = square / previous_square
        _turn(inverse_diagonal, residual, momentum, direction)
        multiply_rows(0, count, starts, indices, entries, direction, product)
        if is_chebyshev:
            length = 1 / (centre - momentum / length) if iterations else 1 / centre
        else:
            curvature = 0.0
            for k in range(x.size):
                curvature += direction.flat[k] * product.flat[k]
            length = square / curvature
        for k in range(x.size):
            x.flat[k] += length * direction.flat[k]
        for k in range(x.size):
            residual.flat[k] -= length * product.flat[k]
        previous_square = square
        square = _weighted_square(inverse_diagonal, residual)
        iterations += 1
    return iterations


@summing
def _turn(inverse_diagonal: Array, residual: Array, momentum: float, direction: Array) -> None:
    """direction ← preconditioned residual + momentum · direction."""
    if residual.shape[1] == 1:
        for node in range(len(residual)):
            direction.flat[node] = inverse_diagonal[node] * residual.flat[node] + momentum * direction.flat[node]
        return
    for node in range(len(residual)):
        scale = inverse_diagonal[node]
        own_direction = direction[node]
        own_residual = residual[node]
        for column in range(len(own_residual)):
            own_direction[column] = scale * own_residual[column] + momentum * own_direction[column]


@summing
def _weighted_square(weights: Array, block: Array) -> float:
    total = 0.0
    if block.shape[1] == 1:
        for node in range(len(block)):
            total += weights[node] * block.flat[node] ** 2
    else:
        for node in range(len(block)):
            for value in block[node]:
                total += weights[node] * value * value
    return total
