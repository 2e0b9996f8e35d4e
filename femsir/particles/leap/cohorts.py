"""Rows with memory: admitting cohorts, ending their durations, and adding up their infectivity."""

from collections import defaultdict

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.stays import Stay
from femsir.particles.leap.samplers import remove_at_random
from femsir.particles.leap.state import Cohorts, State
from femsir.particles.leap.strata import Strata
from femsir.runtime.jit import compiled

# At the default tolerance: the share of the variance between individuals that may be lost within the strata,
_LOST_VARIANCE = 0.004
# and the longest time over which a cohort gathers entrants, relative to the interquartile range of their durations.
_WIDEST_COHORT = 0.1


class Step:
    """One time step, whose parts do not all advance together.

    Attributes:
        clocks: for each row with memory, the time up to which its durations have been run. That is when entrants join.
    """

    def __init__(self, start: float, end: float) -> None:
        self.start = start
        self.end = end
        self.middle = (start + end) / 2
        self.length = end - start
        self.clocks: dict[int, float] = defaultdict(lambda: start)


class Memory:
    """What a row with memory does to its cohorts.

    Args:
        refinement: how much shorter the steps are than at the default tolerance.
    """

    def __init__(self, stay: Stay, strata: Strata, refinement: float) -> None:
        self.stay = stay
        self.strata = strata
        self._row = stay.compartment
        # Where age matters only through a broad law, the entrants of many steps may as well have one age.
        self._gathering_time = 0.0
        if stay.duration and stay.duration.atoms is None and stay.infectivity is None:
            lower, upper = stay.duration.quantile(np.array([0.25, 0.75]))
            self._gathering_time = _WIDEST_COHORT * (upper - lower) / refinement

    def usual_size(self, step: float, until: float) -> float:
        """About how many cohorts times strata a run of this length comes to hold."""
        longest = self.stay.duration.quantile(np.array([1 - 1e-6]))[0] if self.stay.duration else until
        width = self._gathering_time if self._gathering_time > 3 * step else step
        return len(self.strata.shares) * (1 + min(longest, until) / width)

    def begin(self, state: State) -> None:
        """Make the row's members a cohort of age 0."""
        nobody = np.zeros((0, len(self.strata.shares), *state.counts.shape[1:]), np.int64)
        state.cohorts[self._row] = Cohorts(np.empty(0), np.empty(0), nobody)
        self._share_out(state, state.counts[self._row], state.time, 0.0)

    def admit(self, state: State, entrants: Array, step: Step) -> None:
        """Add `entrants` (run, node) to the youngest cohort."""
        entered = step.clocks[self._row]
        width = step.length
        if self._gathering_time > 3 * width:
            width = self._gathering_time
            entered = (entered // width + 0.5) * width
        self._share_out(state, entrants, entered, width / 2)

    def _share_out(self, state: State, entrants: Array, entered: float, spread: float) -> None:
        if not entrants.any():
            return
        cohorts = state.cohorts[self._row]
        (place,) = cohorts.places(np.array([without_round_off(entered)]), np.array([without_round_off(spread)]))
        shares = self.strata.shares
        chances = shares / shares[::-1].cumsum()[::-1]  # of each stratum, for those in none of the earlier ones
        waiting = entrants[None].copy()
        for members, chance in zip(cohorts.counts[place], chances, strict=True):
            remove_at_random(waiting, np.full((1, 1, 1), chance), state.streams, members[None])

    def end_durations(self, state: State, step: Step, until: float) -> Array:
        """Run the row's clock on, and take those whose durations end out of their cohorts. Returns (run, node)."""
        cohorts = state.cohorts[self._row]
        leavers = np.zeros_like(state.counts[:1])
        if self.stay.duration and len(cohorts.counts):
            before = self.strata.survival(*_ages(cohorts, step, step.clocks[self._row]))
            after = self.strata.survival(*_ages(cohorts, step, until))
            staying = np.divide(after, before, out=np.zeros(before.shape), where=before > 0)
            remove_at_random(cohorts.flat, 1 - staying.reshape(-1, 1, 1), state.streams, leavers)
        step.clocks[self._row] = until
        cohorts.drop_extinct()
        return leavers[0]

    def infectivity(self, state: State, step: Step) -> Array:
        """The members' total, as (run, node)."""
        cohorts = state.cohorts[self._row]
        totals = np.zeros(state.counts.shape[1:])
        if len(cohorts.counts):
            each = self.strata.infectivity(self.stay, *_ages(cohorts, step, step.clocks[self._row]))
            _add_weighted(cohorts.flat.reshape(each.size, -1), each.ravel(), totals.ravel())
        return totals


def memories_of(model: CompiledModel, until: float, step: float, refinement: float) -> dict[int, Memory]:
    """By row. Rows with the same laws share their strata, so that a change of group can keep them."""
    by_laws = defaultdict(list)
    for stay in model.stays:
        by_laws[stay.duration, stay.traits].append(stay)
    memories: dict[int, Memory] = {}
    for stays in by_laws.values():
        strata = Strata(stays, until, step, _LOST_VARIANCE / refinement**2)
        memories |= {stay.compartment: Memory(stay, strata, refinement) for stay in stays}
    return memories


def without_round_off(time: float) -> float:
    """So that times which were reached by different sums compare equal."""
    return float(f"{time:.11g}")


def _ages(cohorts: Cohorts, step: Step, time: float) -> tuple[Array, Array]:
    """The cohorts' mean ages at a time in the step, and their spreads.

    Those who were there at time 0 have one exact age. But the middle of a step stands for all of it, so there they
    are spread like the others. Otherwise a fixed duration would be rounded to whole steps.
    """
    ages = without_round_off(time) - cohorts.entered
    if time != step.middle:
        return ages, cohorts.spreads
    return ages, np.where(cohorts.spreads > 0, cohorts.spreads, step.length / 2)


@compiled
def _add_weighted(counts: Array, weights: Array, totals: Array) -> None:
    """totals += weights @ counts, summed in one order whatever the length of the rows."""
    for row in range(len(weights)):
        weight = weights[row]
        members = counts[row]
        if weight != 0:
            for column in range(len(totals)):
                totals[column] += weight * members[column]
