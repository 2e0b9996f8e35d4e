"""Reproduction numbers at one time, from the filter's mean state, with the rates and the susceptibles held as they are.

The next-generation matrix is F V⁻¹, where F holds the infections that each stage of a case causes in a unit of time,
and V the passage between the stages (Diekmann, Heesterbeek and Roberts). Its spectral radius says whether cases
could multiply anywhere. Its column sums are the offspring of one new case, which are averaged over where the cases are.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.cases import case_rows
from femsir.inference.filtering import moments
from femsir.inference.filtering.passes import Filter

# The weight of what stands in for cases where there are none, so that every average is defined.
_TRACE = 1e-12


class Reproduction(NamedTuple):
    """How cases multiply at one time.

    Attributes:
        offspring: how many people a new case in each patch infects in all, wherever they live.
        cases: how many each patch has, and a trace more.
    """

    spectral_radius: float
    offspring: Array
    cases: Array

    def case_weighted(self, shares: Array | float = 1.0) -> float:
        """The mean offspring over these shares of each patch's cases; NaN if that is nobody."""
        weights = shares * self.cases
        counted = weights > 0
        return float(np.average(self.offspring[counted], weights=weights[counted])) if counted.any() else np.nan


def reproduction(kalman: Filter, time: float, packed: Array) -> Reproduction:
    """It leaves that time's rates in the filter's workspace."""
    reduced = kalman.reduced
    patches = reduced.patches
    stages = [stage for row in case_rows(reduced.model) for stage in reduced.stages.of_row[row]]
    entries = reduced.entries(np.array(stages, int)).ravel()
    entries = entries[entries < reduced.uncertain]
    infecting, passing = _linearised(kalman, time, packed, entries)
    present = packed[entries].reshape(-1, patches.count) + _TRACE * patches.people  # (stage, patch)
    cases = present.sum(axis=0)
    if len(entries) == 0:
        return Reproduction(np.nan, np.full(patches.count, np.nan), cases)

    # A patch's new cases start in the stages, such as those of each group, in which its present infections do.
    starts = np.maximum(infecting @ present.ravel(), 0).reshape(present.shape)
    starts += _TRACE * starts.sum(axis=1, keepdims=True)
    starts /= np.maximum(starts.sum(axis=0), 1e-300)

    entered = np.flatnonzero(infecting.any(axis=1) | (starts.ravel() > 0))
    try:
        stays = np.linalg.solve(passing, np.eye(len(passing))[:, entered])
    except np.linalg.LinAlgError:
        return Reproduction(np.inf, np.full(patches.count, np.inf), cases)
    next_generation = infecting[entered] @ stays
    spectral_radius = float(np.abs(np.linalg.eigvals(next_generation)).max(initial=0))

    offspring = np.zeros(present.shape)
    offspring.flat[entered] = next_generation.sum(axis=0)
    return Reproduction(spectral_radius, (starts * offspring).sum(axis=0), cases)


def _linearised(kalman: Filter, time: float, packed: Array, entries: Array) -> tuple[Array, Array]:
    """F and V, among these entries of the state. They are read from J P, which is J if the covariance P is 1."""
    reduced = kalman.reduced
    network = reduced.network
    work = kalman.work
    work.fields[:] = reduced.field_table(np.array([time]))[0]
    probe = packed.copy()
    _, covariance = kalman.split(probe)
    covariance[: reduced.first_random] = np.eye(reduced.first_random, reduced.uncertain)
    couplings = reduced.couplings(time)
    block = np.ix_(entries, entries)

    reactions = network.reactions
    without_infection = reactions._replace(factors=reactions.factors * ~reactions.infects[:, None])
    moments.linearise(network._replace(reactions=without_infection), couplings, probe, True, work)
    passing = -work.half_slope[block]
    moments.linearise(network, couplings, probe, True, work)
    return work.half_slope[block] + passing, passing
