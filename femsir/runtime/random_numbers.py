"""Random numbers inside compiled loops.

numpy's generators cost a call through a pointer for every draw, which is a third of an event's work. This
continues the stream of its SFC64 generator inline. A *stream* is that generator's state: four unsigned 64-bit words.

Normal and exponential numbers come from the ziggurat of Marsaglia and Tsang. It covers a falling density with
256 horizontal layers of equal area, and draws a point in one of them. Nearly always the point lies below the next
layer too, and so under the density, which is then not evaluated.
"""

from collections.abc import Callable

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, integer, separate, subroutine

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_PADDING = 16  # words on either side of a stream, which keep two threads' streams off one cache line
_WIDTH, _HEIGHT = range(2)  # the columns of a ziggurat


def generator(seed: int, run: int) -> np.random.Generator:
    """The generator of one run, independent of those of all the others."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(run,))))


def take_over(rng: np.random.Generator) -> Array:
    """A stream of its own, spawned from the generator, for the functions below."""
    words = rng.spawn(1)[0].bit_generator.state["state"]["state"]
    return np.pad(words, _PADDING)[_PADDING:-_PADDING]


def streams(rng: np.random.Generator, count: int) -> Array:
    """Many streams side by side as (word, stream), for `vector_draws`."""
    return rng.integers(2**64, size=(4, count), dtype=np.uint64)


def _ziggurat(density: Callable[[float], float], inverse: Callable[[float], float], edge: float, area: float) -> Array:
    """The width and the height of the floor of each layer, and then of the peak, as (layer, 2).

    Each layer has this `area`. The lowest includes the tail, which begins at `edge`.
    """
    widths = [area / density(edge), edge]
    while len(widths) < 256:
        ceiling = density(widths[-1]) + area / widths[-1]
        widths.append(inverse(ceiling))
    return np.array([[width, density(width)] for width in [*widths, 0.0]])


_NORMAL = _ziggurat(
    density=lambda x: np.exp(-x * x / 2),
    inverse=lambda y: np.sqrt(-2 * np.log(y)),
    edge=3.654152885361009,
    area=4.928673233974655e-3,
)
_EXPONENTIAL = _ziggurat(
    density=lambda x: np.exp(-x),
    inverse=lambda y: -np.log(y),
    edge=7.697117470131050,
    area=3.949659822581557e-3,
)


@inlined
def _load(stream: Array) -> Words:
    return stream[0], stream[1], stream[2], stream[3]


@inlined
def _store(stream: Array, words: Words) -> None:
    stream[0], stream[1], stream[2], stream[3] = words


@inlined
def sfc64(words: Words) -> tuple[np.uint64, Words]:
    """One step of Doty-Humphrey's small fast chaotic generator: 64 random bits, and the next state."""
    a, b, c, counter = words
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    next_a = b ^ (b >> np.uint64(11))
    next_b = c + (c << np.uint64(3))
    return bits, (next_a, next_b, rotated + bits, counter + np.uint64(1))


@inlined
def _bits(stream: Array) -> np.uint64:
    bits, words = sfc64(_load(stream))
    _store(stream, words)
    return bits


@inlined
def _fraction(bits: np.uint64) -> float:
    """The highest 53 bits, as a number in [0, 1)."""
    return float(integer(bits >> np.uint64(11))) * 2.0**-53


@inlined
def _layer(bits: np.uint64) -> np.uint64:
    """The lowest 8 bits, which `_fraction` leaves unused."""
    return bits & np.uint64(255)


@inlined
def _height_in(stream: Array, ziggurat: Array, layer: int) -> float:
    """A uniform height within a layer."""
    floor = ziggurat[layer, _HEIGHT]
    return floor + uniform(stream) * (ziggurat[layer + 1, _HEIGHT] - floor)


@inlined
def uniform(stream: Array) -> float:
    """On [0, 1)."""
    return _fraction(_bits(stream))


@inlined
def exponential(stream: Array) -> float:
    """With mean 1."""
    shift = 0.0
    while True:
        bits = _bits(stream)
        layer = integer(_layer(bits))
        x = _fraction(bits) * _EXPONENTIAL[layer, _WIDTH]
        if x < _EXPONENTIAL[layer + 1, _WIDTH]:
            return shift + x
        if layer == 0:  # the tail is the same law again
            shift += _EXPONENTIAL[1, _WIDTH]
        elif _height_in(stream, _EXPONENTIAL, layer) < np.exp(-x):
            return shift + x


@inlined
def _normal_candidate(bits: np.uint64) -> tuple[np.uint64, float]:
    """A layer of the normal ziggurat, and a point along it on either side of 0."""
    layer = _layer(bits)
    return layer, (2 * _fraction(bits) - 1) * _NORMAL[layer, _WIDTH]


@inlined
def normal(stream: Array) -> float:
    """With mean 0 and variance 1."""
    layer, x = _normal_candidate(_bits(stream))
    if abs(x) < _NORMAL[layer + np.uint64(1), _WIDTH]:
        return x
    return _normal_by_rejection(stream, integer(layer), x)


@subroutine
def fill_normal(stream: Array, out: Array) -> None:
    """As many calls of `normal`, with the generator's state in registers."""
    words = _load(stream)
    for k in range(len(out)):
        bits, words = sfc64(words)
        layer, x = _normal_candidate(bits)
        if abs(x) >= _NORMAL[layer + np.uint64(1), _WIDTH]:
            _store(stream, words)
            x = _normal_by_rejection(stream, integer(layer), x)
            words = _load(stream)
        out[k] = x
    _store(stream, words)


@subroutine
def gamma(stream: Array, count: int) -> float:
    """The sum of so many `exponential` numbers, as the cube of a shifted normal number that survives a rejection."""
    if count == 1:
        return exponential(stream)
    mode = count - 1 / 3
    spread = 1 / np.sqrt(9 * mode)
    while True:
        score = normal(stream)
        square = score * score
        root = 1 + spread * score
        cube = root * root * root
        if cube > 0:
            level = uniform(stream)
            if level < 1 - 0.0331 * square * square:  # below the chance of acceptance, and needs no logarithm
                return mode * cube
            if np.log(level) < square / 2 + mode * (1 - cube + np.log(cube)):
                return mode * cube


@separate
def _normal_by_rejection(stream: Array, layer: int, x: float) -> float:
    """Go on from a candidate that may lie above the density."""
    while True:
        if abs(x) < _NORMAL[layer + 1, _WIDTH]:
            return x
        if layer == 0:
            return _normal_tail(stream) if x > 0 else -_normal_tail(stream)
        if _height_in(stream, _NORMAL, layer) < np.exp(-x * x / 2):
            return x
        next_layer, x = _normal_candidate(_bits(stream))
        layer = integer(next_layer)


@inlined
def _normal_tail(stream: Array) -> float:
    """A normal number beyond the edge of the lowest layer, by the method of Marsaglia."""
    edge = _NORMAL[1, _WIDTH]
    while True:
        beyond = -np.log(1 - uniform(stream)) / edge
        if -2 * np.log(1 - uniform(stream)) > beyond * beyond:
            return edge + beyond
