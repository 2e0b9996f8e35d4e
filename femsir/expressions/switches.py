"""Finding the times at which a rate jumps, so that no solver steps over a lockdown."""

from collections.abc import Callable, Iterable

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.expressions.parser import Term

MAX_SWITCHES = 10_000

# Times closer than this share of the run count as one.
RESOLUTION = 1e-10


def switches_of_conditions(conditions: Iterable[Term], until: float) -> list[float]:
    """When any of these piecewise constant functions of t changes, or any named function among them switches.

    Each one's switches are sample points for the next, so `abs(t - 3) < 1e-6` is found however short it is.
    """
    samples, found = np.linspace(0, until, 2**16 + 1), np.empty(0)
    with np.errstate(all="ignore"):
        for condition in conditions:
            if condition.switches:
                found = np.union1d(found, condition.switches(until))
                samples = np.union1d(samples, found)
                continue
            values = np.nan_to_num(condition.evaluate({"t": samples}))
            changes = np.flatnonzero(values[1:] != values[:-1])
            if len(changes) + len(found) > MAX_SWITCHES:
                raise InputError(f"a condition on t switches more than {MAX_SWITCHES:,} times; smooth it.")
            low, high = samples[changes], samples[changes + 1]
            for _ in range(40):
                middle = (low + high) / 2
                same = np.nan_to_num(condition.evaluate({"t": middle})) == values[changes]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            found, samples = np.union1d(found, high), np.union1d(samples, high)
    return found.tolist()


def switches_of_function(function: Callable[[float], Array], until: float) -> list[float]:
    """When a function that can only be sampled jumps. Episodes under 1/1024 of the run may be missed."""
    times = np.linspace(0, until, 1025)
    values = np.array([function(t) for t in times])
    changes = np.abs(np.diff(values, axis=0)).max(axis=1)
    padded = np.pad(changes, 2, mode="reflect")
    usual = np.min([padded[k : k + len(changes)] for k in (0, 1, 3, 4)], axis=0)
    found = []
    for k in np.flatnonzero(changes > 2 * usual + 1e-12 * np.abs(values).max()):
        low, high, before, after = times[k], times[k + 1], values[k], values[k + 1]
        for _ in range(45):
            middle = (low + high) / 2
            value = function(middle)
            if np.abs(value - before).max() < np.abs(after - value).max():
                low, before = middle, value
            else:
                high, after = middle, value
            if np.abs(after - before).max() < changes[k] / 8:  # steep, but no jump
                break
        else:
            found.append(float(high))
    return found


def merged(times: Iterable[float], switches: Iterable[float]) -> Array:
    """Zero, the `times`, and the switches between them that are not too close to another to tell apart."""
    marks = np.union1d([0.0], list(times))
    extra = np.unique([s for s in switches if 0 < s < marks[-1]])
    gap = RESOLUTION * marks[-1]
    after = np.searchsorted(marks, extra)
    apart = (marks[after] - extra > gap) & (extra - marks[after - 1] > gap) & (np.diff(extra, prepend=0) > gap)
    return np.union1d(marks, extra[apart])


def inside(time: float, start: float, end: float) -> float:
    """`time`, kept off the ends of an interval so that a rate that jumps there has its inner value."""
    margin = min(4 * RESOLUTION * end, (end - start) / 4)
    return min(max(time, start + margin), end - margin)
