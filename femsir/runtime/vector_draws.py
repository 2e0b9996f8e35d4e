"""Many random numbers at once, from the `streams` of `random_numbers`, which run side by side.

The loops have no branches, tables or calls, so vector instructions make several numbers at a time. That is why the
logarithm, the sine and the cosine are written out, as series that are right to round-off.
"""

import math

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.random_numbers import sfc64

# Coefficients in the square of the argument, the highest first.
_ARTANH = np.array([1 / (2 * k + 1) for k in reversed(range(10))])
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8))])
_COSINE = np.array([(-1) ** k / math.factorial(2 * k) for k in reversed(range(9))])

# The bits of doubles.
_ONE = int(np.float64(1).view(np.int64))
_ROOT_OF_HALF = int(np.sqrt(0.5).view(np.int64))
_MANTISSA_BITS = 52


@separate
def fill_bits(streams: Array, out: Array) -> None:
    """Three times 64 bits from each stream, as (3, stream)."""
    a, b, c, counter = streams[0], streams[1], streams[2], streams[3]
    for k in range(out.shape[1]):
        words = (a[k], b[k], c[k], counter[k])
        for row in range(3):
            out[row, k], words = sfc64(words)
        a[k], b[k], c[k], counter[k] = words


@separate
def fill_uniforms(streams: Array, out: Array, count: int) -> None:
    """Two rows of `count` numbers on [0, 1)."""
    a, b, c, counter = streams[0], streams[1], streams[2], streams[3]
    for done in range(0, count, len(a)):
        firsts, seconds = out[0, done:], out[1, done:]
        for k in range(min(count - done, len(a))):
            first, words = sfc64((a[k], b[k], c[k], counter[k]))
            second, words = sfc64(words)
            a[k], b[k], c[k], counter[k] = words
            firsts[k] = _fraction(first)
            seconds[k] = _fraction(second)


@inlined
def _fraction(bits: np.uint64) -> float:
    """The highest bits are the mantissa of a number from 1 to 2."""
    return np.uint64(bits >> unsigned(64 - _MANTISSA_BITS) | unsigned(_ONE)).view(np.float64) - 1


@separate
def fill_normals(streams: Array, out: Array, count: int) -> None:
    """Two rows of `count` standard normal numbers, by the Box–Muller transform."""
    fill_uniforms(streams, out, count)
    firsts, seconds = out[0], out[1]
    for k in range(count):
        radius = np.sqrt(-2 * logarithm(1 - firsts[k]))
        cosine, sine = direction(seconds[k] - 0.5)
        firsts[k] = radius * cosine
        seconds[k] = radius * sine


@inlined
def logarithm(x: float) -> float:
    """Of a positive number, which is split into a power of 2 and a factor between √½ and √2."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    factor = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    ratio = (factor - 1) / (factor + 1)
    return np.int32(integer(exponent)) * math.log(2) + 2 * ratio * _polynomial(_ARTANH, ratio * ratio)


@inlined
def direction(turns: float) -> tuple[float, float]:
    """The cosine and the sine of up to half a turn either way: those of a quarter of the angle, doubled twice."""
    angle = turns * (math.pi / 2)
    cosine = _polynomial(_COSINE, angle * angle)
    sine = angle * _polynomial(_SINE, angle * angle)
    for _ in range(2):
        cosine, sine = cosine * cosine - sine * sine, 2 * sine * cosine
    return cosine, sine


@inlined
def _polynomial(coefficients: Array, x: float) -> float:
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value
