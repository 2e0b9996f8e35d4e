"""Gaussian white noise at separate places, for a mixture of kinds of individual."""

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import compiled, inlined
from femsir.runtime.random_numbers import sfc64, streams

_ENTRIES_AT_ONCE = 2**17
_STREAMS = 128  # side by side; a draw of each makes two Gaussian numbers

single = np.float32


class Normals:
    """Standard Gaussian numbers, by the Box–Muller transform in single precision. They reach 6.6 deviations.

    Unlike a ziggurat it has no branch, so vector instructions make many at a time.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._streams = streams(rng, _STREAMS)
        self._bits = np.empty(_STREAMS, np.uint64)
        self._spare = np.empty(2 * _STREAMS)

    def fill(self, out: Array) -> Array:
        """Returns `out`, which is contiguous."""
        assert out.flags.c_contiguous
        _fill(self._streams, self._bits, self._bits.view(np.uint32), self._spare, out.reshape(-1))
        return out


@compiled
def _fill(side_by_side: Array, bits: Array, halves: Array, spare: Array, out: Array) -> None:
    """`halves` are the same memory as the `bits`."""
    a, b, c, counter = side_by_side[0], side_by_side[1], side_by_side[2], side_by_side[3]
    for first in range(0, len(out), 2 * _STREAMS):
        left = len(out) - first
        target = out[first:] if left >= 2 * _STREAMS else spare
        for k in range(_STREAMS):
            bits[k], (a[k], b[k], c[k], counter[k]) = sfc64((a[k], b[k], c[k], counter[k]))
        for k in range(_STREAMS):
            radius = np.sqrt(single(-2) * _logarithm(halves[k]))
            cosine, sine = _direction(halves[_STREAMS + k])
            target[k] = radius * cosine
            target[_STREAMS + k] = radius * sine
        if left < 2 * _STREAMS:
            for k in range(left):
                out[first + k] = spare[k]


@inlined
def _logarithm(bits: np.uint32) -> np.float32:
    """That of the uniform number on (0, 1] which 32 random bits stand for."""
    uniform = (single(np.int32(bits >> np.uint32(1))) + single(0.5)) * single(2.0**-31)
    # It is 2^exponent · mantissa, with the mantissa between √½ and √2.
    pattern = single(uniform).view(np.int32)
    exponent = np.int32(np.int32(pattern - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(pattern - np.int32(exponent << np.int32(23))).view(single)
    s = (mantissa - single(1)) / (mantissa + single(1))
    square = s * s
    series = single(2 / 3) + square * (single(2 / 5) + square * (single(2 / 7) + square * single(2 / 9)))
    return single(exponent) * single(np.log(2)) + s * (single(2) + square * series)


@inlined
def _direction(bits: np.uint32) -> tuple[np.float32, np.float32]:
    """A uniform point on the unit circle: from Taylor series at a quarter of its angle, by doubling twice."""
    angle = single(np.int32(bits)) * single(np.pi / 2**33)
    square = angle * angle
    sine = single(1) + square * (single(-1 / 6) + square * (single(1 / 120) + square * single(-1 / 5040)))
    sine *= angle
    cosine = single(1 / 24) + square * (single(-1 / 720) + square * single(1 / 40320))
    cosine = single(1) + square * (single(-1 / 2) + square * cosine)
    for _ in range(2):
        cosine, sine = cosine * cosine - sine * sine, single(2) * sine * cosine
    return cosine, sine


def mixture_noise(normals: Normals, amounts: Array, moments: Array, shape: tuple[int, ...]) -> Array:
    """Gaussian vectors as (component, place, *shape). Their covariance at a place is Σ_kinds amount · moment.

    Args:
        amounts: as (place, kind).
        moments: as (kind, component, component).
    """
    places = len(amounts)
    components = moments.shape[1]
    columns = int(np.prod(shape))
    noise = np.empty((components, places, columns))
    places_at_once = max(_ENTRIES_AT_ONCE // (components * max(components, columns)), 1)
    for first in range(0, places, places_at_once):
        some = slice(first, first + places_at_once)
        roots = _square_roots(np.tensordot(np.maximum(amounts[some], 0), moments, 1))
        white = normals.fill(np.empty((len(roots), components, columns)))
        np.matmul(roots, white, out=noise[:, some].transpose(1, 0, 2))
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
