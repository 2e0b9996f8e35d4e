"""The fluctuations against the limit, with no sampling.

After a random start, Cov(⟨η(0), χ⟩, ⟨η(t), φ⟩) is the derivative of ⟨u(t), φ⟩ when u(0) is multiplied by 1 + εχ and
rescaled. The first comes from the adjoint and the second from the limit alone, so a wrong linearisation shows at once,
where runs would have to be counted in thousands.
"""

import numpy as np

from femsir.arrays import Array
from femsir.fluctuations.result import fluctuate
from femsir.limit.result import Limit
from femsir.validation.plan import carriers
from femsir.validation.twins import solved_like, started_from

_STEP = 0.05


def response_gaps(limit: Limit, frames: Array, progress: bool) -> tuple[Array, Array]:
    """The gap for each compartment's total at these frames, as (time, compartment), and the largest that is allowed.

    The limit's first output time is 0, and the frames are later.
    """
    model, noise = limit.model, fluctuate(limit, 1, start="random", progress=progress)
    domain, names, initial = model.domain, model._names, model._nodal.initial

    # More cases, and everyone leaning in a direction of their own.
    phases = 2 * np.pi * ((domain.nodes - domain.bounds[:, 0]) / domain.lengths).sum(axis=1)
    tilt = 0.3 * np.cos(phases + 2.4 * np.arange(1, len(names) + 1)[:, None])
    tilt[carriers(model)] += 1
    tilt -= ((initial * tilt) @ domain.weights).sum()

    totals = noise._tests(*names)
    tilted = np.zeros((*totals.shape[:2], 1))
    tilted[: len(names), :, 0] = tilt
    covariances = noise._sweep({0: tilted} | dict.fromkeys(frames.tolist(), totals), 1 + len(frames) * len(names))
    predicted = covariances[0, 0, 1:].reshape(len(frames), len(names))

    moved = [solved_like(limit, started_from(model, initial * (1 + e * tilt)), progress) for e in (-_STEP, _STEP)]
    less, same, more = (np.stack([s.series[n][frames] for n in names], axis=1) for s in (moved[0], limit, moved[1]))
    observed = (more - less) / (2 * _STEP)
    bend = np.abs(more - 2 * same + less).max() / (2 * _STEP)
    tolerance = limit._system.tolerance * (10 if model._stays else 1)
    stepping = 3 * tolerance * same.max(axis=0) / _STEP
    # The adjoint's error is relative to the standard deviations, which dwarf the response behind a thin front.
    deviations = np.sqrt(np.abs(np.diag(covariances[0])))
    stepping = stepping + 100 * tolerance * deviations[0] * deviations[1:].reshape(observed.shape)
    return observed - predicted, 0.02 * np.abs(observed).max() + bend / 2 + stepping + 1e-12
