"""Finding the times at which a rate jumps, so that no solver steps over a lockdown."""

from collections.abc import Callable, Iterable

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.expressions.operations import ROUNDINGS, TESTS
from femsir.expressions.tree import Call, Expression, External

MAX_SWITCHES = 10_000

# Times closer than this share of the run count as one.
RESOLUTION = 1e-10


def conditions_in(expression: Expression) -> list[Expression]:
    """Piecewise constant expressions, inner ones first. The expression can jump or bend only where one changes."""
    found: list[Expression] = []
    for node in expression.walk():
        if isinstance(node, External) and node.switches:
            found.append(node)
        elif isinstance(node, Call):
            if node.operation in TESTS or node.operation in ROUNDINGS:
                found.append(node)
            elif node.operation == "abs":
                found.append(Call("sign", *node.arguments))
            elif node.operation == "mod":
                found.append(Call("floor", Call("divide", *node.arguments)))
            elif node.operation in ("minimum", "maximum"):
                found.append(Call("less", *node.arguments))
    return found


def switches_of_expression(expression: Expression, until: float) -> list[float]:
    """When a condition on t alone changes, or a table or a Python function in the expression switches.

    Each one's switches are sample points for the next, so `abs(t - 3) < 1e-6` is found however short it is.
    """
    samples = np.linspace(0, until, 2**16 + 1)
    found = np.empty(0)
    for condition in conditions_in(expression):
        if isinstance(condition, External) and condition.switches:
            found = np.union1d(found, condition.switches(until))
        elif condition.uses == {"t"}:
            found = np.union1d(found, _changes_of(condition, samples, most=MAX_SWITCHES - len(found)))
        else:
            continue
        samples = np.union1d(samples, found)
    return found.tolist()


def _changes_of(condition: Expression, samples: Array, most: int) -> Array:
    """The first time after each change that the samples show, by bisection."""

    def value_at(times: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(condition.evaluate({"t": times}))

    values = value_at(samples)
    changes = np.flatnonzero(values[1:] != values[:-1])
    if len(changes) > most:
        raise InputError(f"a condition on t switches more than {MAX_SWITCHES:,} times; smooth it.")
    low = samples[changes]
    high = samples[changes + 1]
    for _ in range(40):
        middle = (low + high) / 2
        unchanged = value_at(middle) == values[changes]
        low = np.where(unchanged, middle, low)
        high = np.where(unchanged, high, middle)
    return high


def switches_of_function(function: Callable[[float], Array], until: float) -> list[float]:
    """When a function that can only be sampled jumps. Episodes under 1/1024 of the run may be missed."""
    times = np.linspace(0, until, 1025)
    values = np.array([function(time) for time in times])  # (time, point)
    changes = np.abs(np.diff(values, axis=0)).max(axis=1)
    padded = np.pad(changes, 2, mode="reflect")
    least_nearby = np.min([padded[shift : shift + len(changes)] for shift in (0, 1, 3, 4)], axis=0)
    suspects = np.flatnonzero(changes > 2 * least_nearby + 1e-12 * np.abs(values).max())
    jumps = [_jump_between(function, times[k], times[k + 1]) for k in suspects]
    return [time for time in jumps if time is not None]


def _jump_between(function: Callable[[float], Array], low: float, high: float) -> float | None:
    """The time of a jump, by bisection; None if the function is only steep."""
    before = function(low)
    after = function(high)
    whole_change = np.abs(after - before).max()
    for _ in range(45):
        middle = (low + high) / 2
        value = function(middle)
        if np.abs(value - before).max() < np.abs(after - value).max():
            low = middle
            before = value
        else:
            high = middle
            after = value
        if np.abs(after - before).max() < whole_change / 8:
            return None
    return float(high)


def merged(times: Iterable[float], switches: Iterable[float]) -> Array:
    """Zero, the `times`, and the switches between them that are not too close to another to tell apart."""
    breakpoints = np.union1d([0.0], list(times))
    extra = np.unique([time for time in switches if 0 < time < breakpoints[-1]])
    gap = RESOLUTION * breakpoints[-1]
    following = np.searchsorted(breakpoints, extra)
    apart = np.diff(extra, prepend=0) > gap
    apart &= breakpoints[following] - extra > gap
    apart &= extra - breakpoints[following - 1] > gap
    return np.union1d(breakpoints, extra[apart])


def inside(time: float, start: float, end: float) -> float:
    """`time`, kept off the ends of an interval so that a rate that jumps there has its inner value."""
    margin = min(4 * RESOLUTION * end, (end - start) / 4)
    return min(max(time, start + margin), end - margin)
