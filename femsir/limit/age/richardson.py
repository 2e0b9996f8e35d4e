"""Error control for models with memory: halving the step of age, and Richardson extrapolation."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, warn
from femsir.limit.age.scheme import CohortScheme
from femsir.limit.age.strata import stratify
from femsir.limit.system import System
from femsir.runtime.progress import progress_bar
from femsir.runtime.spool import Spool

MAX_TICKS = 1_000_000

# The error allowed over the whole run, as a multiple of the tolerance for one step.
OVER_THE_RUN = 30
_MOST_HALVINGS = 10

Stack = TypeVar("Stack", Array, Spool)


def solve_with_memory(system: System, times: Array, progress: bool) -> tuple[Spool, float]:
    """The state at each time, and the finest step of age that was used."""
    peaks = np.zeros(len(system.initial_state))

    def compute(step: float) -> Spool:
        outputs, peaks_at_step = outputs_at_step(system, times, step, progress)
        np.maximum(peaks, peaks_at_step, out=peaks)
        return outputs

    def gap(outputs: Spool, others: Spool) -> float:
        """The largest difference in any row, relative to that row's size at the outputs or in between."""
        sizes = peaks / 10
        gaps = np.zeros(len(peaks))
        for ours, theirs in zip(outputs, others, strict=True):
            sizes = np.maximum(sizes, np.abs(ours) @ system.weights)
            gaps = np.maximum(gaps, np.abs(ours - theirs) @ system.weights)
        return float((gaps / (sizes + 1e-14)).max())

    goal = OVER_THE_RUN * system.tolerance
    outputs, step = extrapolated(compute, gap, goal, first_step(system.compiled, times), times[-1])
    for frame, state in enumerate(outputs):
        system.accept(system.time_at(times[frame]), state)
        outputs[frame] = state
    return outputs, step


def extrapolated(
    compute: Callable[[float], Stack], gap: Callable[[Stack, Stack], float], goal: float, step: float, until: float
) -> tuple[Stack, float]:
    """Halve the step until the result at step 0 can be told to within the goal. Returns it and the last step.

    Extrapolating once removes the error of second order, and twice that of third order. The second correction is the
    estimate of the error, unless the first is so large that this may be a coincidence.
    """
    fine = twice = compute(step)
    once = None
    for halvings in range(1, _MOST_HALVINGS + 1):
        step /= 2
        coarse = fine
        fine = compute(step)
        coarse_once = once
        once = _without_error(fine, coarse, 4)
        if coarse_once is None:
            continue
        twice = _without_error(once, coarse_once, 8)
        error = max(gap(twice, once), gap(once, fine) / 8)
        if error <= goal:
            break
        if halvings == _MOST_HALVINGS or 2 * until / step > MAX_TICKS:
            warn(f"with a step of age of {step:.2g}, the error is still about {error:.1g}. Use a larger tolerance.")
            break
    return twice, step


def _without_error(fine: Any, coarse: Any, ratio: int) -> Any:
    """Remove an error that is `ratio` times as large in `coarse` as in `fine`."""
    if isinstance(fine, Spool):
        result = Spool(len(fine), fine[0].shape)
        for frame in range(len(fine)):
            result[frame] = _without_error(fine[frame], coarse[frame], ratio)
        return result
    return (ratio * fine - coarse) / (ratio - 1)


def interpolation_weights(times: Sequence[float] | Array, step: float) -> dict[int, list[tuple[int, float]]]:
    """For each tick, the outputs that it serves and its weight in each. Between ticks, Lagrange cubics interpolate."""
    served = defaultdict(list)
    last_tick = math.ceil(times[-1] / step - 1e-9)
    for frame, time in enumerate(times):
        position = time / step
        if abs(position - round(position)) < 1e-9:
            served[round(position)].append((frame, 1.0))
            continue
        first = max(min(math.floor(position) - 1, last_tick - 3), 0)
        ticks = range(first, min(first + 3, last_tick) + 1)
        for tick in ticks:
            weight = math.prod((position - other) / (tick - other) for other in ticks if other != tick)
            served[tick].append((frame, weight))
    return dict(served)


def scheme_for(system: System, step: float, ticks: int) -> CohortScheme:
    return CohortScheme(system, step, stratify(system.compiled, step, ticks))


def outputs_at_step(system: System, times: Array, step: float, progress: bool = False) -> tuple[Spool, Array]:
    """The state at each time for one step of age, and the largest total that each row reaches."""
    served = interpolation_weights(times, step)
    ticks = max(served)
    scheme = scheme_for(system, step, ticks)
    outputs = Spool(len(times), system.initial_state.shape)
    peaks = np.zeros(len(system.initial_state))
    for frame, weight in served.get(0, []):
        outputs[frame] += weight * scheme.output(None, times[frame])
    with progress_bar(f"limit, Δ={step:.2g}", ticks, progress) as advance:
        for tick in scheme.run(None, ticks):
            for frame, weight in served.get(tick.clock, []):
                outputs[frame] += weight * scheme.output(tick, times[frame])
            np.maximum(peaks, scheme.totals(tick.aged, tick.clock) @ system.weights, out=peaks)
            advance(1)
    return outputs, peaks


def first_step(compiled: CompiledModel, times: Array) -> float:
    """A coarse step that, if it can, divides the output times and the fixed durations."""
    until = float(times[-1]) or 1.0
    scales = [until / 4]
    fixed_durations = []
    for stay in compiled.stays:
        scales.append(stay.typical_duration)
        if stay.duration and stay.duration.atoms is not None:
            fixed_durations += np.unique(stay.duration.atoms[stay.duration.atoms < until])[:100].tolist()
        if stay.infectivity:
            ages, means = stay.mean_profile(until)
            scales.append(np.trapezoid(means, ages) / means.max() if means.any() else np.inf)
    longest = 1.1 * min(scales)
    if 4 * until / longest > MAX_TICKS:
        raise InputError(
            f"a duration or an infectivity lasts about {min(scales):.2g}, and following it until {until:g} would take "
            f"more than {MAX_TICKS:,} steps. Shorten the run, or use a rate for so short a stay."
        )
    for multiples in ([*times, *fixed_durations], times):
        common = _common_divisor(multiples, until)
        if common >= longest / 4:
            return common / math.ceil(common / longest)
        if common >= longest / 64:  # if the step can be doubled, a later halving will come back to it
            while 2 * common <= longest and round(until / common) % 2 == 0:
                common *= 2
            if common >= longest / 4:
                return common
    return until / math.ceil(until / longest)


def _common_divisor(multiples: Sequence[float] | Array, until: float) -> float:
    """The longest step that divides them all and `until`; 0 if it would be too short."""
    parts = 1
    for multiple in multiples:
        fraction = Fraction(multiple / until).limit_denominator(MAX_TICKS)
        parts = math.lcm(parts, fraction.denominator)
        if parts > MAX_TICKS or abs(fraction - multiple / until) > 1e-13:
            return 0.0
    return until / parts
