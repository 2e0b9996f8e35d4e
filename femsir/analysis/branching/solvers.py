"""Iterations that need only products with a positive operator, and never its matrix."""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from femsir.arrays import Array
from femsir.errors import warn

Operator = Callable[[Array], Array]

# The residual allowed in an eigenvalue, relative to it. The eigenvalue's own error is usually far smaller.
_EIGENVALUE_RESIDUAL = 5e-5
_KRYLOV_VECTORS = 16

_ROOT_TOLERANCE = 1e-6
_MOST_ROOT_STEPS = 200

_FIXED_POINT_RESIDUAL = 1e-7
_MOST_FIXED_POINT_STEPS = 3000
_REMEMBERED_STEPS = 8


def perron_root(operator: Operator, guess: Array) -> tuple[float, Array]:
    """The spectral radius of a positive operator on vectors, and its eigenvector, scaled to a largest entry of 1.

    It is the rightmost eigenvalue, found by the implicitly restarted Arnoldi method (Sorensen). The guess must
    be positive everywhere, so that no island of the operator is overlooked.
    """
    image = operator(guess)
    ratios = image / guess
    if np.ptp(ratios) <= _EIGENVALUE_RESIDUAL * ratios.max():  # they bound the root (Collatz and Wielandt)
        return float(ratios.mean()), guess / guess.max()
    size = len(guess)
    if size <= _KRYLOV_VECTORS:
        values, vectors = np.linalg.eig(np.column_stack([operator(unit) for unit in np.eye(size)]))
    else:
        values, vectors = _arnoldi(LinearOperator((size, size), operator, dtype=float), guess)
    rightmost = values.real.argmax()
    vector = np.abs(vectors[:, rightmost])
    radius = float(values[rightmost].real)
    return radius if radius > 1e-12 * ratios.max() else 0.0, vector / vector.max()


def _arnoldi(operator: LinearOperator, guess: Array) -> tuple[Array, Array]:
    """The rightmost eigenpair. A crowded spectrum, as under a strong drift, may need a larger Krylov space."""
    settings = {"k": 1, "which": "LR", "v0": guess}
    try:
        return eigs(operator, ncv=_KRYLOV_VECTORS, tol=_EIGENVALUE_RESIDUAL, maxiter=100, **settings)
    except ArpackNoConvergence:
        return eigs(operator, ncv=min(8 * _KRYLOV_VECTORS, len(guess)), tol=10 * _EIGENVALUE_RESIDUAL, **settings)


def discount_for_radius_one(radius: Callable[[float], float], undiscounted: float, scale: float) -> float:
    """The rate r at which a falling function radius(r) passes 1. It is infinite where r is too low to define it.

    The secant method is applied to 1 / radius, which is a straight line for a well-mixed SIR model. Bisection takes
    over wherever it would leave the bracket.

    Args:
        undiscounted: radius(0).
        scale: a typical rate.
    """
    low, high = -np.inf, np.inf
    rate, value = 0.0, undiscounted
    known: list[tuple[float, float]] = []  # rates, each with 1 / radius
    for _ in range(_MOST_ROOT_STEPS):
        if value > 1:
            low = rate
        else:
            high = rate
        if high - low < _ROOT_TOLERANCE * scale:
            break
        proposal = np.nan
        if 0 < value < np.inf:
            known.append((rate, 1 / value))
            proposal = _secant(known[-2:])
            if abs(value - 1) < 4 * _EIGENVALUE_RESIDUAL and not np.isnan(proposal):
                return float(np.clip(proposal, low, high))
        if low < proposal < high:
            rate = proposal
        elif np.isfinite(high - low):
            rate = (low + high) / 2
        else:
            rate += (abs(rate) + scale / 4) * (1 if value > 1 else -1)
        value = radius(rate)
    return float(high if abs(high) < abs(low) else low)


def _secant(points: list[tuple[float, float]]) -> float:
    """Where the line through two points has the value 1; NaN if there is no such line."""
    (first, first_value), (second, second_value) = points[0], points[-1]
    if first_value == second_value:
        return np.nan
    return second + (1 - second_value) * (second - first) / (second_value - first_value)


def largest_fixed_point(step: Operator, guess: Array) -> Array:
    """The largest solution in [0, 1] of p = step(p), for a rising, concave map with step(0) = 0.

    Plain iteration from 1 falls to it, but slowly near the threshold, so it is accelerated (Anderson). An
    accelerated step is kept from sliding towards the solution 0: it may at most halve an entry, and may not lower one
    that plain iteration would clearly raise.
    """
    images: deque[Array] = deque(maxlen=_REMEMBERED_STEPS + 1)
    residuals: deque[Array] = deque(maxlen=_REMEMBERED_STEPS + 1)
    chances = guess
    for _ in range(_MOST_FIXED_POINT_STEPS):
        image = np.clip(step(chances), 0, 1)
        residual = image - chances
        if np.abs(residual).max() < _FIXED_POINT_RESIDUAL:
            return image
        images.append(image)
        residuals.append(residual)
        accelerated = image
        if len(images) > 1:
            mixture = np.linalg.lstsq(np.diff(residuals, axis=0).T, residual, rcond=1e-10)[0]
            accelerated = image - mixture @ np.diff(images, axis=0)
        least = np.where(image > 1.001 * chances, chances, image / 2)
        chances = np.clip(accelerated, least, 1)
    warn(f"the chance of an outbreak has not settled: one more generation changes it by {np.abs(residual).max():.1g}.")
    return image
