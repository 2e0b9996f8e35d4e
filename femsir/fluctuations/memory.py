"""The backward sweep for a model with memory.

An individual's state now includes its age and marks, and so does ψ. Itô's formula turns the sum of all the
noises, those of drawing the marks among them, into means over the population that need ψ only linearly:

    Var = Var₀(ψ(0)) + E[φ²](T) − E[ψ(0)²] + 2 ∫₀ᵀ E[ψ · g] dt,

where g is an individual's feedback on the others' hazards and drifts, and ψ(0) is averaged over the marks.
`outlook` holds ψ for every age and mark at once.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from femsir.arrays import Array
from femsir.compute import check_memory
from femsir.fluctuations.covariances import Covariances, centred, gram
from femsir.fluctuations.outlook import Outlook
from femsir.limit.ageing import Ageing, Tick
from femsir.limit.refinement import extrapolated, first_step, schedule
from femsir.limit.result import Limit
from femsir.progress import progress_bar

_SPARE_MEMORY = 3e8
_ROUND_OFF = 3e-6  # in √N times a standard deviation: the root of that in a sum of terms of size 1


def sweep(
    limit: Limit, start: str, tests: Mapping[int, Array], together: int, tolerance: float, progress: bool
) -> Array:
    """As `markov.sweep`. The step of age is halved until the standard deviations settle, and extrapolated."""
    scales = np.abs(next(iter(tests.values()))).max(axis=(0, 1)) + 1e-300

    def gap(first: Array, second: Array) -> float:
        ours, theirs = (np.sqrt(np.abs(np.einsum("gkk->gk", v))).reshape(len(tests), -1) for v in (first, second))
        # An observable that has all but stopped varying, as after an epidemic, is not held to its own size.
        sizes = ours.max(axis=0) / scales
        changes = np.abs(ours - theirs).max(axis=0) / scales - _ROUND_OFF
        return float((changes / (sizes + 0.01 * sizes.max() + _ROUND_OFF)).max())

    step = min(first_step(limit.model, limit.times), 16 * limit._step_of_age)
    compute = partial(_sweep, limit, start, tests, together, tolerance, progress)
    return extrapolated(compute, gap, 10 * tolerance, step, limit.times[-1])[0]


def _sweep(
    limit: Limit, start: str, tests: Mapping[int, Array], together: int, tolerance: float, progress: bool, step: float
) -> Array:
    system, frames = limit._system, sorted(tests)
    times, count = limit.times[frames], tests[frames[0]].shape[2]
    served = dict(sorted(schedule(times, step).items()))
    ageing = Ageing(limit.model, system, step, max(served))
    sums = Covariances(count * sum(map(len, served.values())), together)
    outlook = Outlook(ageing, max(served), system.stepper(tolerance, step))
    compartments = len(system.initial)

    def observed(clock: int, tick: Tick | None) -> Iterator[tuple[Array, float]]:
        """Each output that a tick serves, with E[φ²] added."""
        for k, _ in reversed(served.get(clock, [])):
            rows, squares = (
                system.weights * ageing.output(tick, clock, times[k], squared) for squared in (False, True)
            )
            weights = tests[frames[k]].copy()
            weights[:compartments] = centred(weights[:compartments], rows[:compartments])
            weighted = squares[..., None] * weights
            for stay in ageing.transitions.fresh:
                weighted[[stay.compartment, stay.row]] += (
                    rows[stay.row, :, None] * weights[[stay.row, stay.compartment]]
                )
            sums.begin(count)
            sums.add(gram(weights, weighted))
            yield weights, times[k]

    with progress_bar(f"fluctuations, Δ={step:.2g}", max(served), progress) as advance:
        for clock, tick in _retraced(ageing, max(served)):
            outlook.cross_tick(clock, list(observed(clock, tick)))
            if clock in served:
                outlook.mix(sums.compress(outlook.weighted(tick.halves[1].after), tolerance / 30))
                check_memory(6 * outlook.size, "Use fewer observables, output times or cells.")
            sums.add(outlook.cross_half(tick.halves[1], -1))
            sums.add(outlook.move(tick))
            sums.add(outlook.cross_half(tick.halves[0], 0))
            advance(1)
    columns, masses = outlook.at_start(list(observed(0, None))), system.weights * system.initial
    sums.add(-gram(columns, masses[..., None] * columns))
    sums.add_start(start, masses, columns)

    # An output between two ticks is interpolated.
    uses = [use for uses in served.values() for use in uses]
    result = np.zeros((len(frames), count // together, together, together))
    for (k, weight), part in zip(uses, sums.result.reshape(-1, *result.shape[1:]), strict=True):
        result[k] += weight * part
    return result.reshape(-1, together, together)


def _retraced(ageing: Ageing, last: int) -> Iterator[tuple[int, Tick]]:
    """The ticks from the last to the first. If they do not fit in memory, they are redone from checkpoints."""
    checkpoints: list[tuple[int, Tick | None]] = [(0, None)]
    recent: list[Tick] = []
    for clock, tick in enumerate(ageing.run(None, 0, last), 1):
        recent.append(tick)
        size = 5 * sum(h.fields.nbytes for h in tick.aged.cohorts) + 16 * tick.aged.density.nbytes
        if clock < last and len(recent) >= max(_SPARE_MEMORY / size, math.sqrt(last / 5)):
            checkpoints.append((clock, tick._replace(halves=(), moves=[])))
            recent = []
    while checkpoints:
        first, before = checkpoints.pop()
        recent = recent or list(ageing.run(before, first, last))
        while recent:
            yield first + len(recent), recent.pop()
        last = first
