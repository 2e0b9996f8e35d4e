"""Choosing the populations and the number of runs. Work is counted, not timed, so that a seed repeats a verdict."""

import math
from typing import NamedTuple

import numpy as np

from femsir.compiled.cases import case_rows, counts_people_on_a_node, infectious_rows
from femsir.particles.result import Runs
from femsir.space.domains.grid import Grid
from femsir.validation.prediction import Prediction, ratio

# The larger population is this many times the smaller, which gets twice the runs.
POPULATION_RATIO = 10
LARGEST_POPULATION = 10**15

# Work is counted in hops of the mesh engine. The budget is about a minute on one core.
_BUDGET = 6e8
_MOST_RUNS = 200
_FEWEST_RUNS = 24
_WORK_OF_PULLS = 300  # for each node, in a run whose individuals attract each other through the mesh
_WORK_OF_LEAPS = 900  # for each node and row, in a run of any population

# What a large population has.
_LEAST_INDIVIDUALS = 1000
LEAST_FIRST_CASES = 40
_LEAST_ON_A_NODE = 20  # where a rate counts those
MOST_RELATIVE_SPREAD = 0.1  # the standard deviation of the infectious, as a part of their peak


class Size(NamedTuple):
    """The larger population to simulate, and how many runs of it."""

    population: int
    runs: int


def least_population(prediction: Prediction) -> int:
    """Below this, a gap that does not shrink is no evidence against the theorems."""
    compiled = prediction.limit.model.compiled
    needs = [_LEAST_INDIVIDUALS, (_relative_spread(prediction) / MOST_RELATIVE_SPREAD) ** 2]
    if first_cases := compiled.start.shares[case_rows(compiled)].sum():
        needs.append(LEAST_FIRST_CASES / first_cases)
    if counts_people_on_a_node(compiled):
        shares = compiled.lattice.initial.sum(axis=0) * compiled.lattice.domain.weights
        needs.append(_LEAST_ON_A_NODE / (shares @ shares))
    return _rounded_up(min(max(needs), 1e18))


def _relative_spread(prediction: Prediction) -> float:
    """√N times the largest standard deviation of any infection's infectious, as a part of their peak."""
    compiled = prediction.limit.model.compiled
    layout = compiled.layout
    worst = 0.0
    for rows in infectious_rows(compiled):
        columns = [k for k, name in enumerate(layout.compartments) if set(layout.rows_of(name)) & set(rows)]
        widest = prediction.deviations[:, columns].sum(axis=1).max()
        worst = max(worst, float(ratio(widest, prediction.peaks[columns].sum())))
    return worst


def chosen_size(pilot: Runs, population: int, least: int, simulated: int | None) -> Size:
    """Ten times the user's population, if that is affordable and no other is asked for."""
    if pilot.engine == "leap":
        wanted = min(POPULATION_RATIO * max(population, least), LARGEST_POPULATION)
        work_of_a_run = _WORK_OF_LEAPS * pilot.model.compiled.lattice.initial.size
        return Size(simulated or wanted, _affordable_runs(4 * work_of_a_run))

    # A set is one run of the larger population and two of the smaller, and perhaps one of the user's.
    work = _work_for_an_individual(pilot)
    set_factor = 1 + 2 / POPULATION_RATIO
    pulled = pilot.engine == "free" and pilot.model.compiled.mobility.pulls
    overhead = 3 * _WORK_OF_PULLS * len(pilot.model.domain.nodes) if pulled else 0

    def largest_for(sets: int) -> int:
        return _rounded_up(max(_BUDGET / sets - overhead, overhead / 2) / (work * set_factor))

    if simulated is None:
        tenfold = POPULATION_RATIO * population
        simulated = max(min(tenfold, largest_for(_MOST_RUNS)), min(least, largest_for(_FEWEST_RUNS)))
        # Where the user's population can be one of the two, no third is needed.
        if least <= population < simulated < 2 * population:
            simulated = population
        elif 0.7 * tenfold < simulated < tenfold:
            simulated = tenfold
    third = population < simulated and population != simulated // POPULATION_RATIO
    individuals = simulated * set_factor + (population if third else 0)
    return Size(simulated, _affordable_runs(work * individuals + overhead))


def _affordable_runs(work_of_a_set: float) -> int:
    return int(np.clip(1.1 * _BUDGET / work_of_a_set, _FEWEST_RUNS, _MOST_RUNS))


def _work_for_an_individual(pilot: Runs) -> float:
    """In one run of an exact engine."""
    compiled = pilot.model.compiled
    events = float(pilot.events.mean()) / pilot.population
    if pilot.engine == "mesh":
        return (events + 5) * (2 if compiled.stays else 1)
    mobility = compiled.mobility
    if mobility.drifting or mobility.general:
        motion = 80
    elif mobility.moving and not isinstance(compiled.domain, Grid):  # the walls must be looked for
        motion = 50
    else:
        motion = 0
    transitions = 25 * max(events, 1.5) + len(pilot.times) / 2
    return transitions * (3 if compiled.stays else 1) + motion


def _rounded_up(value: float) -> int:
    """To two digits."""
    unit = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return max(math.ceil(value / unit), 1) * unit
