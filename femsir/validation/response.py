"""The fluctuations against the limit, with no sampling.

After a random start, Cov(⟨η(0), χ⟩, ⟨η(t), φ⟩) is the derivative of ⟨u(t), φ⟩ as u(0) changes in the direction
Cov(⟨η(0), χ⟩, η(0)). The first comes from the adjoint and the second from the limit alone, so a wrong linearisation
shows at once, where runs would have to be counted in thousands.
"""

import numpy as np

from femsir.arrays import Array
from femsir.compiled.cases import case_rows
from femsir.compiled.model import Model
from femsir.fluctuations.result import fluctuate
from femsir.limit.result import Limit
from femsir.validation.comparison import Comparison, decisive
from femsir.validation.prediction import ratio
from femsir.validation.variants import solved_like

# The most that an initial density is changed, as a part of itself.
_LARGEST_CHANGE = 0.06


def response_comparisons(limit: Limit, frames: Array, population: int, progress: bool) -> list[Comparison]:
    """For each compartment's total at these frames. The limit's first output time is 0, and the frames are later."""
    model = limit.model
    names = list(model.compartments)
    tilt = _tilt(model)
    change = _relative_change(model, tilt)
    step = _LARGEST_CHANGE / max(np.abs(change).max(), 1)
    predicted, deviations = _covariances_with(tilt, limit, frames, population, progress)

    def totals(epsilon: float) -> Array:
        """As (time, compartment)."""
        start = model.compiled.discretisation.initial * (1 + epsilon * change)
        solved = solved_like(limit, Model.of(model.compiled.started_from(start)), progress) if epsilon else limit
        return np.stack([solved.series[name][frames] for name in names], axis=1)

    less, same, more = totals(-step), totals(0), totals(step)
    observed = (more - less) / (2 * step)

    curvature = np.abs(more - 2 * same + less).max() / (4 * step)
    tolerance = limit.tolerance * (10 if model.compiled.stays else 1)
    error_of_the_limit = 3 * tolerance * same.max(axis=0) / step
    # The adjoint's error is relative to the standard deviations, which dwarf the response behind a thin front.
    error_of_the_adjoint = 100 * tolerance * deviations
    allowed = 0.02 * np.abs(observed).max() + curvature + error_of_the_limit + error_of_the_adjoint + 1e-12

    gaps = observed - predicted
    return [
        decisive("response", name, time, gaps[frame, column], allowed[frame, column])
        for frame, time in enumerate(limit.times[frames])
        for column, name in enumerate(names)
    ]


def _tilt(model: Model) -> Array:
    """χ, as (density row, node): more cases, and each row leaning in a direction of its own."""
    compiled, domain = model.compiled, model.domain
    phases = 2 * np.pi * ((domain.nodes - domain.bounds[:, 0]) / domain.lengths).sum(axis=1)
    tilt = 0.3 * np.cos(phases + 2.4 * np.arange(1, compiled.layout.densities + 1)[:, None])
    tilt[case_rows(compiled)] += 1
    return tilt


def _relative_change(model: Model, tilt: Array) -> Array:
    """Cov(⟨η(0), χ⟩, η(0)) / u(0). The rows' head counts are drawn before the seeds move, and the places after."""
    start = model.compiled.start
    row_means = ratio((model.compiled.discretisation.initial * tilt) @ model.domain.weights, start.shares)
    within_rows = tilt - row_means[:, None]
    between_rows = ratio(start.drawn_shares, start.shares) * (row_means - start.drawn_shares @ row_means)
    return within_rows + between_rows[:, None]


def _covariances_with(tilt: Array, limit: Limit, frames: Array, population: int, progress: bool) -> tuple[Array, Array]:
    """N·Cov(⟨η(0), χ⟩, each total), and the product of their standard deviations, as (time, compartment)."""
    noise = fluctuate(limit, population, start="random", progress=progress)
    totals = noise.weights(*limit.model.compartments)  # (row, node, compartment)
    at_start = np.zeros((*totals.shape[:2], 1))
    at_start[: len(tilt), :, 0] = tilt

    shape = (len(frames), totals.shape[2])
    probes = {0: at_start} | dict.fromkeys(frames.tolist(), totals)
    covariances = population * noise.probe_covariances(probes, 1 + shape[0] * shape[1])[0]
    deviations = np.sqrt(np.abs(np.diag(covariances)))
    return covariances[0, 1:].reshape(shape), deviations[0] * deviations[1:].reshape(shape)
