"""Rates and kernels inside compiled event loops.

Events are proposed at a bound on their rate, and accepted if a uniform level lies below the true value: thinning, as
in Lewis and Shedler. A table of lower and upper bounds, the envelope, settles nearly every case. Only a level
between the two calls back into Python for the value. So any expression or callable is simulated exactly, and changing
one compiles nothing. A kernel of two points has no lower bound, so it brings machine code of its own if it can.

A *site* is whatever an engine bounds a function on: a node, a cell, or a range of distances.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.expressions.switches import inside
from femsir.runtime.intrinsics import call_at
from femsir.runtime.jit import inlined
from femsir.runtime.records import record

# In place of a point, for a function that does not need it.
NOWHERE = (0.0, 0.0, 0.0)
Point = tuple[float, float, float]

_TABLE_SIZE = 2**20
_LEAST_SLABS = 64
_MOST_SLABS = 256
# A new epoch begins where a rate rises to this many times its mean, to its square, and so on.
_SPIKE = 8

# The least and the greatest sample of a function in each site, at a time.
Extremes = Callable[[float], tuple[Array, Array]]
# The function's value at a time, a site, and two points as (point, axis).
Exact = Callable[[float, int, Array], float]


class Envelope(NamedTuple):
    """Bounds on a function in each slab of time.

    Attributes:
        key: where the user wrote the function.
        edges: (slab,) when each slab begins.
        low, high: (slab, site)
        address: of machine code that gives `exact` from the two points alone; 0 if there is none.
    """

    key: str
    edges: Array
    low: Array
    high: Array
    exact: Exact
    address: int = 0

    def slabs(self, start: float, end: float) -> slice:
        """The slabs that meet an interval of time."""
        first = int(np.searchsorted(self.edges, start, "right")) - 1
        return slice(first, max(int(np.searchsorted(self.edges, end)), first + 1))


def enveloped(key: str, extremes: Extremes, exact: Exact, breakpoints: Array | None, signed: bool = False) -> Envelope:
    """Bound a function from samples of it.

    Args:
        breakpoints: the ends of the run and the switches between them; None if the function is constant in time.
        signed: whether the function may be negative.
    """
    least, greatest = extremes(0.0)
    if breakpoints is None or len(breakpoints) < 2:
        edges, low, high = np.zeros(1), least[None], greatest[None]
    else:
        slabs = int(np.clip(_TABLE_SIZE // least.size, _LEAST_SLABS, _MOST_SLABS))
        edges, low, high = _sampled(extremes, breakpoints, slabs)
    # A smooth extremum between samples exceeds them by less than a quarter of their range.
    margin = (high - low) / 4
    beyond = 0.1 * max(high.max(), -low.min())
    floor = low.min() - beyond if signed and low.min() < 0 else low.min() / 2  # a formula may divide by it
    return Envelope(key, edges, np.maximum(low - margin, floor), np.minimum(high + margin, high.max() + beyond), exact)


def unbounded(key: str, exact: Exact) -> Envelope:
    """For a function that compiled code always asks Python for."""
    return Envelope(key, np.zeros(1), np.full((1, 1), -np.inf), np.full((1, 1), np.inf), exact)


def _sampled(extremes: Extremes, breakpoints: Array, slabs: int) -> tuple[Array, Array, Array]:
    """About so many slabs, none across a breakpoint, with the extremes at the two ends and the middle of each."""
    edges, lows, highs = [], [], []
    for start, end in pairwise(breakpoints):
        count = int(np.ceil(slabs * (end - start) / breakpoints[-1]))
        before = extremes(inside(start, start, end))
        for early, late in pairwise(np.linspace(start, end, count + 1)):
            middle = extremes((early + late) / 2)
            after = extremes(inside(late, start, end))
            edges.append(early)
            lows.append(np.min([before[0], middle[0], after[0]], axis=0))
            highs.append(np.max([before[1], middle[1], after[1]], axis=0))
            before = after
    return np.array(edges), np.array(lows), np.array(highs)


class Epochs:
    """Parts of a run with bounds of their own, so that a brief spike in a rate does not slow the rest of it.

    Attributes:
        starts: (epoch,)
    """

    def __init__(self, rates: Sequence[Envelope], until: float) -> None:
        self._rates = rates
        edges = reduce(np.union1d, (rate.edges for rate in rates), np.zeros(1))
        lengths = np.diff(edges, append=until)
        heights = np.ones(len(edges))  # how far the most extreme rate is above its mean
        for rate in rates:
            peaks = np.abs(rate.high.max(axis=1))[np.searchsorted(rate.edges, edges, "right") - 1]
            mean = peaks @ lengths / until if until else 0.0
            heights = np.maximum(heights, peaks / (mean or np.inf))
        levels = np.floor(np.log(heights) / np.log(_SPIKE))
        self.starts = edges[np.diff(levels, prepend=-1) != 0]
        self._ends = np.append(self.starts[1:], np.inf)
        self._bounds = lru_cache(8)(self._bounds_in)

    def at(self, time: float) -> int:
        return int(self.starts.searchsorted(time, "right")) - 1

    def end_of(self, time: float) -> float:
        return float(self._ends[self.at(time)])

    def lower_bounds(self, time: float, sites: int) -> Array:
        """As `upper_bounds`, from below."""
        return self._bounds(self.at(time), sites)[0]

    def upper_bounds(self, time: float, sites: int) -> Array:
        """(rate, site) for the epoch that holds this time. With one site, each bound holds everywhere."""
        return self._bounds(self.at(time), sites)[1]

    def _bounds_in(self, epoch: int, sites: int) -> tuple[Array, Array]:
        lower = np.empty((len(self._rates), sites))
        upper = np.empty_like(lower)
        axis = None if sites == 1 else 0
        for k, rate in enumerate(self._rates):
            slabs = rate.slabs(self.starts[epoch], self._ends[epoch])
            lower[k] = rate.low[slabs].min(axis=axis)
            upper[k] = rate.high[slabs].max(axis=axis)
        return lower, upper


@record
class EnvelopeTable(NamedTuple):
    """Several envelopes, one after another, for compiled code.

    Attributes:
        edges: all their slabs' starts.
        bounds: (slab and site, 2) all their lower and upper bounds.
        first_edge, first_bound: (envelope + 1,) where each envelope begins in those two.
        sites: (envelope,) how many sites each has.
        addresses: (envelope,) of their machine code.
    """

    edges: Array
    first_edge: Array
    bounds: Array
    first_bound: Array
    sites: Array
    addresses: Array


def packed(envelopes: Sequence[Envelope]) -> EnvelopeTable:
    edges = [envelope.edges for envelope in envelopes]
    bounds = [np.stack([envelope.low.ravel(), envelope.high.ravel()], axis=1) for envelope in envelopes]
    return EnvelopeTable(
        edges=np.concatenate([[], *edges]),
        first_edge=np.cumsum([0, *map(len, edges)]),
        bounds=np.concatenate([np.empty((0, 2)), *bounds]),
        first_bound=np.cumsum([0, *map(len, bounds)]),
        sites=np.array([envelope.low.shape[1] for envelope in envelopes], dtype=np.int64),
        addresses=np.array([envelope.address for envelope in envelopes], dtype=np.int64),
    )


# value(number of the envelope, time, site, the three coordinates of each of two points)
_Signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_double, ctypes.c_int64, *6 * [ctypes.c_double])


class Callback:
    """The way back into Python, shared by all runs, and the flag that stops them.

    Attributes:
        ask: gives compiled code the exact value of any of the envelopes' functions.
        halt: (1,) tells the event loops to return. An exception cannot pass through them, so it is kept for `check`.
    """

    def __init__(self, envelopes: Sequence[Envelope]) -> None:
        self.halt = np.zeros(1, np.int64)
        self._failure: BaseException | None = None
        self._envelopes = envelopes
        self._ranges = [(envelope.low.min(), envelope.high.max()) for envelope in envelopes]
        self.ask = _Signature(self._answer)

    def _answer(self, index: int, time: float, site: int, *coordinates: float) -> float:
        try:
            envelope = self._envelopes[index]
            value = envelope.exact(time, site, np.array(coordinates).reshape(2, 3))
            least, most = self._ranges[index]
            if value > most + 1e-3 * abs(most) or value < 1.001 * min(least, 0):
                side = "above" if value > most else "below"
                raise InputError(
                    f"{envelope.key}: the value {value:.4g} at t = {time:.4g} is {side} all its samples, "
                    "so it has a peak too narrow to simulate. Widen the peak, or cap it with min(...)."
                )
        except BaseException as failure:
            self.stop(failure)
            return 0.0
        return value

    def stop(self, failure: BaseException) -> None:
        self._failure = self._failure or failure
        self.halt[0] = 1

    def check(self) -> None:
        """Raise whatever stopped the runs."""
        if self._failure:
            raise self._failure


@inlined
def bounds_at(table: EnvelopeTable, index: int, time: float, site: int) -> tuple[float, float]:
    """The lower and the upper bound on function number `index`."""
    first = table.first_edge[index]
    slab, beyond = first, table.first_edge[index + 1]
    while beyond - slab > 1:
        middle = (slab + beyond) // 2
        if table.edges[middle] <= time:
            slab = middle
        else:
            beyond = middle
    sites = table.sites[index]
    row = table.first_bound[index] + (slab - first) * sites + min(site, sites - 1)
    return table.bounds[row, 0], table.bounds[row, 1]


@inlined
def exact_value(
    table: EnvelopeTable, ask: Any, index: int, time: float, site: int, point: Point, other: Point, bound: float
) -> float:
    """Function number `index`. If its machine code gives no value from 0 to `bound`, Python says what is wrong."""
    if table.addresses[index]:
        value = call_at(table.addresses[index], point, other)
        if 0 <= value <= bound:
            return value
    return ask(index, time, site, *point, *other)


@inlined
def exceeds(
    table: EnvelopeTable, ask: Any, index: int, time: float, site: int, point: Point, other: Point, level: float
) -> bool:
    """Whether function number `index` is above `level`."""
    low, high = bounds_at(table, index, time, site)
    return level < low or (level < high and level < exact_value(table, ask, index, time, site, point, other, high))
