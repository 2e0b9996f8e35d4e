"""Random numbers inside compiled loops.

numpy's generators cost a call through a pointer for every draw, which is a third of an event's work. This
continues the stream of its SFC64 generator inline, with the ziggurat of Marsaglia and Tsang (2000) on top.
"""

from collections.abc import Callable

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, integer, subroutine


def generator(seed: int, run: int) -> np.random.Generator:
    """Each run's own stream."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(run,))))


def take_over(rng: np.random.Generator) -> Array:
    """The state of a stream of its own, spawned from the generator, for the functions below."""
    # The padding keeps two threads' states off one cache line.
    return np.pad(rng.spawn(1)[0].bit_generator.state["state"]["state"], 16)[16:20]


def _layers(density: Callable[[float], float], inverse: Callable[[float], float], edge: float, area: float) -> Array:
    """The widths and heights of 256 strips of equal area under a falling density; the first has the tail."""
    widths = [area / density(edge), edge]
    while len(widths) < 256:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    return np.array([[width, density(width)] for width in [*widths, 0.0]])


_NORMAL = _layers(
    lambda x: np.exp(-x * x / 2), lambda y: np.sqrt(-2 * np.log(y)), 3.654152885361009, 4.928673233974655e-3
)
_EXPONENTIAL = _layers(lambda x: np.exp(-x), lambda y: -np.log(y), 7.697117470131050, 3.949659822581557e-3)


Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inlined
def _next(words: Words) -> tuple[np.uint64, Words]:
    a, b, c, counter = words
    result = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return result, (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + result, counter + np.uint64(1))


@inlined
def _bits(state: Array) -> np.uint64:
    result, (state[0], state[1], state[2], state[3]) = _next((state[0], state[1], state[2], state[3]))
    return result


@inlined
def _share(bits: np.uint64) -> float:
    return float(integer(bits >> np.uint64(11))) * 2.0**-53


@inlined
def uniform(state: Array) -> float:
    """On [0, 1)."""
    return _share(_bits(state))


def streams(rng: np.random.Generator, count: int) -> Array:
    """The states of many streams side by side, for `fill_uniform`."""
    return rng.integers(2**64, size=(4, count), dtype=np.uint64)


@subroutine
def fill_uniform(states: Array, out: Array) -> None:
    """One number from each of the `streams`, which vector instructions make several at a time."""
    a, b, c, counter = states[0], states[1], states[2], states[3]
    for k in range(len(out)):
        bits, (a[k], b[k], c[k], counter[k]) = _next((a[k], b[k], c[k], counter[k]))
        out[k] = _share(bits)


@subroutine
def fill_exponential(state: Array, out: Array) -> None:
    """As many calls of `exponential`, with the generator's state in registers."""
    words = state[0], state[1], state[2], state[3]
    for k in range(len(out)):
        bits, following = _next(words)
        layer = bits & np.uint64(255)
        out[k] = _share(bits) * _EXPONENTIAL[layer, 0]
        if out[k] >= _EXPONENTIAL[layer + np.uint64(1), 0]:
            state[0], state[1], state[2], state[3] = words
            out[k] = exponential(state)
            following = state[0], state[1], state[2], state[3]
        words = following
    state[0], state[1], state[2], state[3] = words


@inlined
def exponential(state: Array) -> float:
    shift = 0.0
    while True:
        bits = _bits(state)
        layer = integer(bits & np.uint64(255))
        x = _share(bits) * _EXPONENTIAL[layer, 0]
        if x < _EXPONENTIAL[layer + 1, 0]:
            return shift + x
        if layer == 0:  # the tail is the same law again
            shift += _EXPONENTIAL[1, 0]
        elif _height(state, _EXPONENTIAL, layer) < np.exp(-x):
            return shift + x


@inlined
def _strip(bits: np.uint64) -> tuple[np.uint64, float]:
    """A layer of the normal ziggurat, and a point along it."""
    layer = bits & np.uint64(255)
    return layer, (2 * _share(bits) - 1) * _NORMAL[layer, 0]


@inlined
def normal(state: Array) -> float:
    layer, x = _strip(_bits(state))
    return x if abs(x) < _NORMAL[layer + np.uint64(1), 0] else _outer_normal(state, integer(layer), x)


@subroutine
def fill_normal(state: Array, out: Array) -> None:
    """As many calls of `normal`, with the generator's state in registers."""
    words = state[0], state[1], state[2], state[3]
    for k in range(len(out)):
        bits, words = _next(words)
        layer, x = _strip(bits)
        if abs(x) >= _NORMAL[layer + np.uint64(1), 0]:
            state[0], state[1], state[2], state[3] = words
            x = _outer_normal(state, integer(layer), x)
            words = state[0], state[1], state[2], state[3]
        out[k] = x
    state[0], state[1], state[2], state[3] = words


@subroutine
def _outer_normal(state: Array, layer: int, x: float) -> float:
    """Go on from a point that may lie outside the density."""
    while True:
        if abs(x) < _NORMAL[layer + 1, 0] or (layer > 0 and _height(state, _NORMAL, layer) < np.exp(-x * x / 2)):
            return x
        while layer == 0:
            beyond = -np.log(1 - uniform(state)) / _NORMAL[1, 0]
            if -2 * np.log(1 - uniform(state)) > beyond * beyond:
                return _NORMAL[1, 0] + beyond if x > 0 else -_NORMAL[1, 0] - beyond
        strip, x = _strip(_bits(state))
        layer = integer(strip)


@inlined
def _height(state: Array, layers: Array, layer: int) -> float:
    return layers[layer, 1] + uniform(state) * (layers[layer + 1, 1] - layers[layer, 1])
