"""Error control for models with memory: halving the step of age, and extrapolating."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, TypeVar

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, warn
from femsir.limit.age.ageing import Ageing
from femsir.limit.system import System
from femsir.runtime.progress import progress_bar
from femsir.runtime.spool import Spool

MAX_TICKS = 1_000_000

# The error allowed over the whole run, as a multiple of the tolerance for one step.
_OVER_THE_RUN = 30
_MOST_HALVINGS = 10

Stack = TypeVar("Stack", Array, Spool)


def solve_with_memory(model: Model, system: System, times: Array, progress: bool) -> tuple[Spool, float]:
    """The rows of `Ageing.output` at each time, and the finest step that was used."""
    peaks = np.zeros(model._rows)

    def gap(outputs: Spool, others: Spool) -> float:
        """The largest difference in any row, relative to that row's size at the outputs or in between."""
        sizes, gaps = peaks / 10, np.zeros(len(peaks))
        for ours, theirs in zip(outputs, others, strict=True):
            sizes = np.maximum(sizes, np.abs(ours) @ system.weights)
            gaps = np.maximum(gaps, np.abs(ours - theirs) @ system.weights)
        return float((gaps / (sizes + 1e-14)).max())

    outputs, step = extrapolated(
        partial(outputs_at_step, model, system, times, peaks, progress),
        gap,
        _OVER_THE_RUN * system.tolerance,
        first_step(model, times),
        times[-1],
    )
    for frame, rows in enumerate(outputs):
        system.settle(rows)
        outputs[frame] = rows
    return outputs, step


def extrapolated(
    compute: Callable[[float], Stack], gap: Callable[[Stack, Stack], float], goal: float, step: float, until: float
) -> tuple[Stack, float]:
    """Halve the step until the result at step 0 can be told to within the goal. Returns it and the last step.

    Richardson extrapolation removes the error of second order, and again that of third order. The second
    correction is the estimate of the error, unless the first is so large that this may be a coincidence.
    """
    fine = best = compute(step)
    better = None
    for halvings in range(1, _MOST_HALVINGS + 1):
        step /= 2
        coarse, fine = fine, compute(step)
        previous, better = better, _beyond(fine, coarse, 4)
        if previous is None:
            continue
        best = _beyond(better, previous, 8)
        error = max(gap(best, better), gap(better, fine) / 8)
        if error <= goal:
            break
        if halvings == _MOST_HALVINGS or 2 * until / step > MAX_TICKS:
            warn(f"with a step of age of {step:.2g}, the error is still about {error:.1g}. Use a larger tolerance.")
            break
    return best, step


def _beyond(fine: Any, coarse: Any, ratio: int) -> Any:
    """Remove an error that is `ratio` times as large in `coarse` as in `fine`."""
    if isinstance(fine, Spool):
        result = Spool(len(fine), fine[0].shape)
        for frame in range(len(fine)):
            result[frame] = _beyond(fine[frame], coarse[frame], ratio)
        return result
    return (ratio * fine - coarse) / (ratio - 1)


def schedule(times: Sequence[float] | Array, step: float) -> dict[int, list[tuple[int, float]]]:
    """For each tick, the outputs that it serves and its weight in each. Between ticks, cubics interpolate."""
    served, last = defaultdict(list), math.ceil(times[-1] / step - 1e-9)
    for frame, time in enumerate(times):
        position = time / step
        first = max(min(math.floor(position) - 1, last - 3), 0)
        clocks = [round(position)] if abs(position - round(position)) < 1e-9 else range(first, min(first + 3, last) + 1)
        for clock in clocks:
            served[clock].append((frame, math.prod((position - k) / (clock - k) for k in clocks if k != clock)))
    return dict(served)


def outputs_at_step(model: Model, system: System, times: Array, peaks: Array, progress: bool, step: float) -> Spool:
    """The rows at each time, for one step of age. `peaks` is raised to each row's largest total."""
    served = schedule(times, step)
    ageing = Ageing(model, system, step, max(served))
    outputs = Spool(len(times), (model._rows, len(system.weights)))
    for frame, weight in served.get(0, []):
        outputs[frame] += weight * ageing.output(None, 0, times[frame])
    with progress_bar(f"limit, Δ={step:.2g}", max(served), progress) as advance:
        for clock, tick in enumerate(ageing.run(None, 0, max(served)), 1):
            for frame, weight in served.get(clock, []):
                outputs[frame] += weight * ageing.output(tick, clock, times[frame])
            np.maximum(peaks, ageing.rows(tick.aged, clock) @ system.weights, out=peaks)
            advance(1)
    return outputs


def first_step(model: Model, times: Array) -> float:
    """A coarse step that, if it can, divides the output times and the fixed durations."""
    until = float(times[-1]) or 1.0
    scales, jumps = [until / 4], []
    for stay in model._stays:
        scales.append(stay.typical_duration)
        if stay.duration and stay.duration.atoms is not None:
            jumps += np.unique(stay.duration.atoms[stay.duration.atoms < until])[:100].tolist()
        if stay.infectivity:
            ages, means = stay.mean_profile(until)
            scales.append(np.trapezoid(means, ages) / means.max() if means.any() else np.inf)
    longest = 1.1 * min(scales)
    if 4 * until / longest > MAX_TICKS:
        raise InputError(
            f"a duration or an infectivity lasts about {min(scales):.2g}, and following it until {until:g} would take "
            f"more than {MAX_TICKS:,} steps. Shorten the run, or use a rate for so short a stay."
        )
    for marks in ([*times, *jumps], times):
        common = _common_divisor(marks, until)
        if common >= longest / 4:
            return common / math.ceil(common / longest)
        if common >= longest / 64:  # if the step can be doubled, a later halving will come back to it
            while 2 * common <= longest and round(until / common) % 2 == 0:
                common *= 2
            if common >= longest / 4:
                return common
    return until / math.ceil(until / longest)


def _common_divisor(marks: Sequence[float] | Array, until: float) -> float:
    parts = 1
    for mark in marks:
        fraction = Fraction(mark / until).limit_denominator(MAX_TICKS)
        parts = math.lcm(parts, fraction.denominator)
        if parts > MAX_TICKS or abs(fraction - mark / until) > 1e-13:
            return 0.0
    return until / parts
