"""The limit against the leap engine, in a population so large that it cannot matter.

With a handful of first cases, no population that an exact engine can run is near the limit, and any gap could be
put down to that. A leap costs the same for every N, so two runs with all head counts scaled up settle the matter.
"""

import numpy as np

from femsir.errors import InputError
from femsir.validation.allowances import leap_error
from femsir.validation.comparison import Comparison, decisive
from femsir.validation.prediction import Prediction
from femsir.validation.request import Request
from femsir.validation.sizing import LARGEST_POPULATION
from femsir.validation.variants import at_order, solved_like

# The population must be this many times the least one, or even it is too small, as it is for a long thin front.
_MARGIN = 1000
_STANDARD_DEVIATIONS = 5


def large_population_comparisons(request: Request, prediction: Prediction, least_population: int) -> list[Comparison]:
    """There are none if the leap engine cannot run the model."""
    if _MARGIN * least_population > LARGEST_POPULATION:
        return []
    try:
        samples = prediction.samples(request.simulate(LARGEST_POPULATION, 2, request.seed, engine="leap"))
    except InputError:
        return []
    limit = solved_like(prediction.limit, at_order(prediction.limit.model, 1), request.progress)
    means = np.stack([limit.series[name][prediction.frames] for name in prediction.names], axis=1)

    gaps = samples.mean(axis=0) - means
    spreads = np.maximum(prediction.deviations / np.sqrt(LARGEST_POPULATION), np.ptp(samples, axis=0))
    peaks = np.maximum(prediction.peaks, np.abs(means).max(axis=0))
    allowed = leap_error(request.particle_model.run.tolerance) * peaks + _STANDARD_DEVIATIONS * spreads + 1e-12
    return [
        decisive("large-N mean", name, time, gaps[frame, column], allowed[frame, column])
        for frame, time in enumerate(prediction.times)
        for column, name in enumerate(prediction.names)
    ]
