"""The covariances of a model with memory: the step of age is halved until they settle, and extrapolated to zero."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.adjoint.age.variance import add_covariances
from femsir.adjoint.covariances import Covariances, Request
from femsir.adjoint.markov import Probes
from femsir.adjoint.norm import mean_weight_for
from femsir.arrays import Array
from femsir.limit.age.richardson import extrapolated, first_step, interpolation_weights, scheme_for
from femsir.limit.trajectory import Trajectory

_ROUND_OFF = 3e-6  # in √N times a standard deviation: the root of that in a sum of terms of size 1


def memory_covariances(
    trajectory: Trajectory, start: str, probes: Probes, request: Request, tolerance: float, progress: bool
) -> Array:
    """N times the covariance matrix of each block of observables, as (block, observable, observable)."""
    # Observables are taken to form a series in time if their leading probes have the same place in each frame.
    by_frame = [probes[frame] for frame in sorted(probes)]
    leading = request.combinations.argmax(axis=1)
    series = np.concatenate([np.arange(weights.shape[2]) for weights in by_frame])[leading]
    scales = np.concatenate([np.abs(weights).max(axis=(0, 1)) for weights in by_frame])[leading] + 1e-300

    def deviations(covariances: Array) -> Array:
        return np.sqrt(np.abs(np.einsum("bkk->bk", covariances))).ravel() / scales

    def gap(first: Array, second: Array) -> float:
        sizes = np.zeros(series.max() + 1)
        np.maximum.at(sizes, series, deviations(first))
        differences = np.abs(deviations(first) - deviations(second)) - _ROUND_OFF
        # An observable that has all but stopped varying, as after an epidemic, is not held to its own size.
        return float((differences / (sizes[series] + 0.01 * sizes.max() + _ROUND_OFF)).max())

    limit_step = trajectory.age_step
    step = min(first_step(trajectory.system.compiled, trajectory.times), 16 * limit_step)
    if len(probes) > 1 and (request.combinations != 0).sum(axis=1).max() > 1:
        # A difference between two times is not seen by steps that are longer than it.
        shortest = float(np.diff(trajectory.times[sorted(probes)]).min())
        step = min(step, shortest if shortest > limit_step / 4.1 else limit_step)
    compute = partial(_at_step, trajectory, start, probes, request, tolerance, progress)
    return extrapolated(compute, gap, 10 * tolerance, step, trajectory.times[-1])[0]


class _Correction(NamedTuple):
    """`weight` times the covariance among some combinations of readings is added to that among an output's probes."""

    output: int
    weight: float
    combinations: sparse.csr_array


def _at_step(
    trajectory: Trajectory, start: str, probes: Probes, request: Request, tolerance: float, progress: bool, step: float
) -> Array:
    """For one step of age. A probe between two ticks is interpolated from *readings* at the ticks around it."""
    frames = sorted(probes)
    times = trajectory.times[frames]
    by_output = [probes[frame] for frame in frames]
    counts = [weights.shape[2] for weights in by_output]
    ends = np.cumsum(counts)
    probes_of = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]

    served = dict(sorted(interpolation_weights(times, step).items()))
    uses = [use for uses_of_tick in served.values() for use in uses_of_tick]
    probe_of_reading = np.concatenate([np.arange(ends[-1])[probes_of[output]] for output, _ in uses])
    shares = np.concatenate([np.full(counts[output], weight) for output, weight in uses])
    interpolation = sparse.csr_array((shares, (probe_of_reading, np.arange(len(shares)))))  # (probe, reading)

    # A blend of readings varies less than the readings do, so covariances at equal times are interpolated instead.
    readings = sparse.eye_array(len(shares), format="csr")
    corrections = []
    first = 0
    for output, weight in uses:
        if weight != 1:
            corrections.append(_Correction(output, weight, readings[first : first + counts[output]]))
        first += counts[output]
    blended = sorted({correction.output for correction in corrections})
    corrections += [_Correction(output, -1.0, interpolation[probes_of[output]]) for output in blended]
    padded = [sparse.eye_array(max(counts), counts[output]) @ rows for output, _, rows in corrections]
    covariances = Covariances(
        Request(request.combinations @ interpolation, request.together),
        Request(sparse.vstack([readings[:0], *padded]), max(counts)),
    )

    due = {tick: [(by_output[k], times[k]) for k, _ in reversed(uses_of_tick)] for tick, uses_of_tick in served.items()}
    scheme = scheme_for(trajectory.system, step, max(served))
    add_covariances(scheme, start, due, covariances, tolerance, mean_weight_for(trajectory.turnover), progress)
    result, parts = covariances.results()
    for (output, weight, _), part in zip(corrections, parts, strict=True):
        count = counts[output]
        rows = request.combinations[:, probes_of[output]].toarray().reshape(*result.shape[:2], count)
        result += weight * rows @ part[:count, :count] @ rows.transpose(0, 2, 1)
    return result
