"""The backward sweep for a model with memory.

An individual's state now includes its age and marks, and so does ψ. Itô's formula turns the sum of all the
noises, those of drawing the marks among them, into means over the population that need ψ only linearly:

    Var = Var₀(ψ(0)) − E[ψ(0)²] + Σ_outputs E[φ² + 2 φ ψ] + 2 ∫₀ᵀ E[ψ · g] dt + ∫₀ᵀ ∫ flux · (w² + 2 w ψ_to) dx dt,

where ψ is what is still to come, g is an individual's feedback on the others' hazards and drifts, w is the weight of
a counted transition, and ψ(0) and ψ_to are averaged over the marks. `outlook` holds ψ for every age and mark at once.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from femsir.adjoint.age_adjoint import Outlook
from femsir.adjoint.age_observations import Reading
from femsir.adjoint.checkpoints import retraced
from femsir.adjoint.covariances import Covariances, Probes, Request, gram
from femsir.arrays import Array
from femsir.limit.age.ageing import Ageing, Tick
from femsir.limit.age.richardson import extrapolated, first_step, schedule
from femsir.limit.result import Limit
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory

_ROUND_OFF = 3e-6  # in √N times a standard deviation: the root of that in a sum of terms of size 1


def sweep(limit: Limit, start: str, probes: Probes, request: Request, tolerance: float, progress: bool) -> Array:
    """As `markov.sweep`. The step of age is halved until the standard deviations settle, and extrapolated."""
    # Observables are taken to form a series in time if their probes have the same place in each frame.
    blocks, leading = [probes[frame] for frame in sorted(probes)], request.combinations.argmax(axis=1)
    series = np.concatenate([np.arange(block.shape[2]) for block in blocks])[leading]
    scales = np.concatenate([np.abs(block).max(axis=(0, 1)) for block in blocks])[leading] + 1e-300

    def gap(first: Array, second: Array) -> float:
        ours, theirs = (np.sqrt(np.abs(np.einsum("gkk->gk", v))).ravel() / scales for v in (first, second))
        sizes = np.zeros(series.max() + 1)
        np.maximum.at(sizes, series, ours)
        # An observable that has all but stopped varying, as after an epidemic, is not held to its own size.
        return float(((np.abs(ours - theirs) - _ROUND_OFF) / (sizes[series] + 0.01 * sizes.max() + _ROUND_OFF)).max())

    step = min(first_step(limit.model, limit.times), 16 * limit._step_of_age)
    if len(probes) > 1 and (request.combinations != 0).sum(axis=1).max() > 1:
        # A difference between two times is not seen by steps that are longer than it.
        shortest = float(np.diff(limit.times[sorted(probes)]).min())
        step = min(step, shortest if shortest > limit._step_of_age / 4.1 else limit._step_of_age)
    compute = partial(_interpolated, limit, start, probes, request, tolerance, progress)
    return extrapolated(compute, gap, 10 * tolerance, step, limit.times[-1])[0]


def _interpolated(
    limit: Limit, start: str, probes: Probes, request: Request, tolerance: float, progress: bool, step: float
) -> Array:
    """For one step of age. A probe between two ticks is interpolated from readings at the ticks around it."""
    frames = sorted(probes)
    times, blocks = limit.times[frames], [probes[frame] for frame in frames]
    served = dict(sorted(schedule(times, step).items()))
    ends = np.cumsum([0, *(block.shape[2] for block in blocks)])
    uses = [use for uses in served.values() for use in uses]
    sources = np.concatenate([np.arange(ends[k], ends[k + 1]) for k, _ in uses])
    shares = np.concatenate([np.full(blocks[k].shape[2], weight) for k, weight in uses])
    blend = sparse.csr_array((shares, (sources, np.arange(len(sources)))))

    # A blend of readings varies less than the readings do, so covariances at equal times are interpolated instead.
    size, each = int(np.diff(ends).max()), sparse.eye_array(len(sources), format="csr")
    firsts = np.cumsum([0, *(blocks[k].shape[2] for k, _ in uses)])
    loose = [
        (k, weight, each[low:high])
        for (k, weight), low, high in zip(uses, firsts[:-1], firsts[1:], strict=True)
        if weight != 1
    ]
    loose += [(k, -1.0, blend[ends[k] : ends[k + 1]]) for k in sorted({k for k, *_ in loose})]
    padded = [each[:0], *(sparse.eye_array(size, rows.shape[0]) @ rows for *_, rows in loose)]
    sums = Covariances(Request(request.combinations @ blend, request.together), Request(sparse.vstack(padded), size))

    due = {clock: [(blocks[k], times[k]) for k, _ in reversed(uses)] for clock, uses in served.items()}
    _sweep(Ageing(limit.model, limit._system, step, max(served)), start, due, sums, tolerance, progress)
    result, parts = sums.results()
    for (k, weight, _), part in zip(loose, parts, strict=True):
        count = blocks[k].shape[2]
        rows = request.combinations[:, ends[k] : ends[k + 1]].toarray().reshape(*result.shape[:2], count)
        result += weight * rows @ part[:count, :count] @ rows.transpose(0, 2, 1)
    return result


def _sweep(
    ageing: Ageing,
    start: str,
    due: dict[int, list[tuple[Array, float]]],
    sums: Covariances,
    tolerance: float,
    progress: bool,
) -> None:
    """Add to the sums. `due` has the weights and the times of the readings at each tick, the latest first."""
    system, last = ageing.system, max(due)
    outlook = Outlook(ageing, last, system.stepper(tolerance, ageing.step))

    def readings(clock: int, tick: Tick | None) -> list[Reading]:
        for weights, _ in due.get(clock, []):
            sums.begin(weights.shape[2])
        return [Reading(ageing, tick, clock, *output) for output in due.get(clock, [])]

    with progress_bar(f"fluctuations, Δ={ageing.step:.2g}", last, progress) as advance:
        for tick in _retraced(ageing, last):
            sums.add(outlook.cross_tick(tick, readings(tick.clock, tick)))
            if tick.clock in due:
                outlook.mix(sums.compress(outlook.weighted(tick.halves[1].after), tolerance / 30))
                check_memory(6 * outlook.size, "Use fewer observables, output times or cells.")
            sums.add(outlook.cross_half(tick.halves[1], -1))
            sums.add(outlook.move(tick))
            sums.add(outlook.cross_half(tick.halves[0], 0))
            advance(1)
    (columns, squares), masses = outlook.at_start(readings(0, None)), system.weights * system.initial
    sums.add(squares - gram(columns, masses[..., None] * columns))
    sums.add_start(start, masses, columns)


def _retraced(ageing: Ageing, count: int) -> Iterator[Tick]:
    """So many ticks, from the last to the first."""

    def run(first: Tick | None, last: Tick | None) -> Iterator[Tick]:
        return ageing.run(first, first.clock if first else 0, last.clock if last else count)

    def size(tick: Tick) -> float:
        steps = sum(len(steps) for half in tick.halves for steps in half.steps) + sum(map(len, tick.moves))
        return 5 * sum(h.fields.nbytes for h in tick.aged.cohorts) + (6 + 5 * steps) * tick.aged.density.nbytes

    for ticks in retraced(run, size, lambda tick: tick._replace(halves=(), moves=[])):
        while ticks:
            yield ticks.pop()
