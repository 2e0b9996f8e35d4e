"""Choosing the populations and the number of runs. Work is counted, not timed, so that a seed repeats a verdict."""

import math

import numpy as np

from femsir.compiled.model import Model
from femsir.particles.result import Runs
from femsir.space.domains.grid import Grid
from femsir.validation.prediction import Prediction, ratio

# The larger population is this many times the smaller, which gets twice the runs.
RATIO = 10

# In hops of the mesh engine: about a minute on one core.
_BUDGET = 6e8
_RUNS, _FEWEST_RUNS = 200, 24
# For each node, in a run whose individuals attract each other through the mesh.
_PULLS = 300

# A large population has: so many individuals, first cases, and neighbours on a node where infection counts those;
_LEAST, _LEAST_CASES, _LEAST_ON_A_NODE = 1000, 40, 20
# and a standard deviation of the infectious that is at most this part of their peak.
WOBBLE = 0.1


def carriers(model: Model) -> list[int]:
    """The compartments that infections lead to or come from."""
    return sorted({int(c) for contagion in model._contagions for c in [contagion.to, *np.flatnonzero(contagion.by)]})


def wobble(prediction: Prediction) -> float:
    """√N times the largest standard deviation of the infectious, as a part of their peak."""
    worst = 0.0
    for contagion in prediction.noise.limit.model._contagions:
        by = np.flatnonzero(contagion.by)
        worst = max(worst, float(ratio(prediction.deviations[:, by].sum(axis=1).max(), prediction.peaks[by].sum())))
    return worst


def least_population(prediction: Prediction) -> int:
    """Below this, a gap that does not shrink is no evidence against the theorems."""
    model = prediction.noise.limit.model
    needs = [_LEAST, (wobble(prediction) / WOBBLE) ** 2]
    if cases := model._start.shares[carriers(model)].sum():
        needs.append(_LEAST_CASES / cases)
    if any(contagion.at_target and (contagion.exponent or not contagion.kernel) for contagion in model._contagions):
        masses = model._lattice.initial.sum(axis=0) * model._lattice.domain.weights
        needs.append(_LEAST_ON_A_NODE / (masses @ masses))
    return _rounded_up(min(max(needs), 1e18))


def planned(pilot: Runs, population: int, least: int, size: int | None) -> tuple[int, int]:
    """The larger population to simulate, and how many runs of it: ten times the user's own, if that is affordable."""
    # A set is one run of the larger population and two of the smaller, and perhaps one of the user's.
    work, model = _work(pilot), pilot.model
    overhead = 3 * _PULLS * len(model.domain.nodes) * bool(pilot.engine == "free" and model._mobility.pulls)

    def largest(sets: int) -> int:
        return _rounded_up(max(_BUDGET / sets - overhead, overhead / 2) / (work * (1 + 2 / RATIO)))

    if size is None:
        size = max(min(RATIO * population, largest(_RUNS)), min(least, largest(_FEWEST_RUNS)))
        # Where the user's population can be one of the two, no third is needed.
        if least <= population < size < 2 * population:
            size = population
        elif 0.7 < size / (RATIO * population) < 1:
            size = RATIO * population
    individuals = size * (1 + 2 / RATIO) + population * (size > population != size // RATIO)
    return size, int(np.clip(1.1 * _BUDGET / (work * individuals + overhead), _FEWEST_RUNS, _RUNS))


def _work(pilot: Runs) -> float:
    """For each individual of a run."""
    events, memory = float(pilot.events.mean()) / pilot.population, bool(pilot.model._stays)
    if pilot.engine == "mesh":
        return (events + 5) * (2 if memory else 1)
    mobility = pilot.model._mobility
    walled = mobility.moving and not isinstance(pilot.model.domain, Grid)
    steps = 80 if mobility.drifting or mobility.general else 50 if walled else 0
    return (25 * max(events, 1.5) + len(pilot.times) / 2) * (3 if memory else 1) + steps


def _rounded_up(value: float) -> int:
    """To two digits."""
    unit = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return max(math.ceil(value / unit), 1) * unit
