"""Gaussian white noise at separate places, for a mixture of kinds of individual."""

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.runtime.random_numbers import fill_normal

_ENTRIES_AT_ONCE = 2**17


@compiled
def _fill(stream: Array, out: Array) -> None:
    fill_normal(stream, out)


def normals(stream: Array, shape: tuple[int, ...]) -> Array:
    """Standard Gaussian numbers from the stream of `take_over`. They are the larger part of a path's cost."""
    values = np.empty(shape)
    _fill(stream, values.reshape(-1))
    return values


def mixture_noise(stream: Array, amounts: Array, moments: Array, shape: tuple[int, ...]) -> Array:
    """Gaussian vectors as (component, place, *shape). Their covariance at a place is Σ_kinds amount · moment.

    Args:
        amounts: as (place, kind).
        moments: as (kind, component, component).
    """
    places = len(amounts)
    components = moments.shape[1]
    columns = int(np.prod(shape))
    if components == 1:
        noise = normals(stream, (1, places, columns))
        noise *= np.sqrt(np.maximum(amounts @ moments[:, 0], 0))
        return noise.reshape(1, places, *shape)

    noise = np.empty((components, places, columns))
    places_at_once = max(_ENTRIES_AT_ONCE // (components * max(components, columns)), 1)
    for first in range(0, places, places_at_once):
        some = slice(first, first + places_at_once)
        roots = _square_roots(np.tensordot(np.maximum(amounts[some], 0), moments, 1))
        np.matmul(roots, normals(stream, (len(roots), components, columns)), out=noise[:, some].transpose(1, 0, 2))
    return noise.reshape(components, places, *shape)


def _square_roots(covariances: Array) -> Array:
    """Factors of a stack of matrices that may be singular. A component with no variance gets no noise."""
    variances = np.einsum("pkk->pk", covariances)
    traces = np.abs(variances).sum(axis=1)[:, None, None]
    regularised = covariances / (traces + 1e-290) + 1e-13 * np.eye(covariances.shape[1])
    try:
        roots = np.linalg.cholesky(regularised)
    except np.linalg.LinAlgError:  # where everyone has left, round-off is all that there is
        eigenvalues, directions = np.linalg.eigh(regularised)
        roots = directions * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
    roots *= np.sqrt(traces)
    roots[variances <= 1e-13 * traces[:, 0]] = 0
    return roots
