"""Rates and kernels inside compiled event loops.

Events are proposed at a bound and accepted if a uniform level lies below the true value. A table of lower and
upper bounds settles nearly every case; only a level between the two calls back into Python for the value.
So any expression or callable is simulated exactly, and changing one compiles nothing.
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
from femsir.runtime.jit import inlined

NOWHERE = (0.0, 0.0, 0.0)

_TABLE_SIZE = 2**20
_MOST_SLABS = 256


class Envelope(NamedTuple):
    """Bounds on a function, as (time slab, site). `exact` takes a time, a site and one or two points, as rows."""

    key: str
    edges: Array
    low: Array
    high: Array
    exact: Callable[[float, int, Array], float]


def enveloped(
    key: str,
    extremes: Callable[[float], tuple[Array, Array]],
    exact: Callable[[float, int, Array], float],
    marks: Array | None,
) -> Envelope:
    """Bound a function from samples of it.

    Args:
        extremes: the least and greatest sample in each site, at a time.
        marks: the ends of the run and the switches between them; None if the function is constant in time.
    """
    low, high = (part[None] for part in extremes(0.0))
    edges = np.zeros(1)
    if marks is not None and len(marks) > 1:
        slabs = np.clip(_TABLE_SIZE // low.size, 64, _MOST_SLABS)
        starts, rows = [], []
        for start, end in pairwise(marks):
            times = np.linspace(start, end, 2 * int(np.ceil(slabs * (end - start) / marks[-1])) + 1)
            last = extremes(inside(start, start, end))
            for k in range(0, len(times) - 1, 2):
                samples = [last, extremes(times[k + 1]), last := extremes(inside(times[k + 2], start, end))]
                starts.append(times[k])
                rows.append((np.min([s[0] for s in samples], axis=0), np.max([s[1] for s in samples], axis=0)))
        edges, (low, high) = np.array(starts), np.array(rows).transpose(1, 0, 2)
    # A smooth extremum between samples exceeds them by less than a quarter of their range.
    margin = (high - low) / 4
    return Envelope(key, edges, np.maximum(low - margin, 0), np.minimum(high + margin, 1.1 * high.max()), exact)


class Epochs:
    """Parts of a run with bounds of their own, so that a brief spike in a rate does not slow the rest of it.

    Attributes:
        starts: of the parts.
    """

    def __init__(self, rates: Sequence[Envelope], until: float) -> None:
        self._rates, edges = rates, reduce(np.union1d, (rate.edges for rate in rates), np.zeros(1))
        peaks = sum((r.high.max(axis=1)[np.searchsorted(r.edges, edges, "right") - 1] for r in rates), 0 * edges)
        usual = peaks @ np.diff(edges, append=until) / (until or 1.0) + 1e-300
        levels = np.floor(np.log(np.maximum(peaks / usual, 1)) / np.log(8))
        self.starts = edges[np.diff(levels, prepend=-1) != 0]
        self.tops = lru_cache(8)(self._tops)

    def _tops(self, epoch: int, sites: int) -> Array:
        """Each rate's bound at each of so many sites or, if that is 1, anywhere."""
        start, end = np.append(self.starts, np.inf)[epoch : epoch + 2]
        tops = np.empty((len(self._rates), sites))
        for top, rate in zip(tops, self._rates, strict=True):
            slabs = slice(np.searchsorted(rate.edges, start, "right") - 1, np.searchsorted(rate.edges, end))
            top[:] = rate.high[slabs].max(axis=None if sites == 1 else 0)
        return tops

    def at(self, time: float) -> int:
        return int(np.searchsorted(self.starts, time, "right")) - 1

    def end_of(self, time: float) -> float:
        return float(np.append(self.starts, np.inf)[self.at(time) + 1])


class Tables(NamedTuple):
    """Several envelopes, flattened for compiled code."""

    edges: Array
    first_edge: Array
    bounds: Array
    first_bound: Array
    sites: Array


def packed(envelopes: Sequence[Envelope]) -> Tables:
    bounds = [np.stack([e.low.ravel(), e.high.ravel()], axis=1) for e in envelopes]
    return Tables(
        np.concatenate([[], *(e.edges for e in envelopes)]),
        np.cumsum([0, *(len(e.edges) for e in envelopes)]),
        np.concatenate([np.empty((0, 2)), *bounds]),
        np.cumsum([0, *map(len, bounds)]),
        np.array([e.low.shape[1] for e in envelopes], dtype=np.int64),
    )


_Callback = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_double, ctypes.c_int64, *6 * [ctypes.c_double])


class Oracle:
    """The way back into Python, shared by all runs, and the flag that stops them.

    An exception cannot pass through compiled code, so it is kept, and `halt` tells the event loops to return.
    """

    def __init__(self, envelopes: Sequence[Envelope]) -> None:
        self.halt = np.zeros(1, np.int64)
        self._failure: BaseException | None = None
        tops = [envelope.high.max() for envelope in envelopes]

        def answer(index: int, time: float, site: int, *point: float) -> float:
            try:
                value = envelopes[index].exact(time, site, np.array(point).reshape(2, 3))
                if value > 1.001 * tops[index]:
                    raise InputError(
                        f"{envelopes[index].key}: the value {value:.4g} at t = {time:.4g} is above all its samples, "
                        "so it has a peak too narrow to simulate. Widen the peak, or cap it with min(...)."
                    )
            except BaseException as failure:
                self.stop(failure)
                return 0.0
            return value

        self.ask = _Callback(answer)

    def stop(self, failure: BaseException) -> None:
        self._failure = self._failure or failure
        self.halt[0] = 1

    def check(self) -> None:
        if self._failure:
            raise self._failure


@inlined
def bounds_at(tables: Tables, index: int, time: float, site: int) -> tuple[float, float]:
    first = low = tables.first_edge[index]
    high = tables.first_edge[index + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tables.edges[middle] <= time else (low, middle)
    sites = tables.sites[index]
    row = tables.first_bound[index] + (low - first) * sites + min(site, sites - 1)
    return tables.bounds[row, 0], tables.bounds[row, 1]


@inlined
def exceeds(
    tables: Tables,
    ask: Any,
    index: int,
    time: float,
    site: int,
    point: tuple[float, float, float],
    other: tuple[float, float, float],
    level: float,
) -> bool:
    """Whether function number `index` is above `level`."""
    low, high = bounds_at(tables, index, time, site)
    return level < low or (level < high and level < ask(index, time, site, *point, *other))
