"""What observing a model with memory at one tick adds to the mean of ψ²: E[φ² + 2 φ ψ]."""

import numpy as np

from femsir.adjoint.covariances import gram, symmetric
from femsir.adjoint.norm import population_mean
from femsir.arrays import Array
from femsir.limit.age.scheme import CohortScheme, Tick


class Observation:
    """Some observables, read at a tick (None for the start) for an output at a `time` near it.

    Attributes:
        weights: φ, as (row, node, observable).
        initial_correction: what the scheme's `initial_corrections` add to φ of an initial member of each stratum.
    """

    def __init__(self, scheme: CohortScheme, tick: Tick | None, weights: Array, time: float) -> None:
        system = scheme.system
        self._scheme = scheme
        self._masses = system.weights * scheme.output(tick, time)
        self._squared_masses = system.weights * scheme.output(tick, time, squared=True)
        self._initial_masses = (system.weights * scheme.initial_members(tick))[..., None]

        self.weights = weights = weights.copy()
        if system.is_closed:  # then a constant adds nothing to any variance, and only costs digits
            densities = slice(len(system.initial))
            weights[densities] -= population_mean(self._masses[densities], weights[densities])

        corrections = scheme.initial_corrections(tick.clock if tick else 0, time)
        self._survival = corrections[:, 0]
        on_leaving = np.tensordot(scheme.exits, weights, (0, 0))
        self._by_survival = self._survival[:, None, None] * (weights[scheme.rows] - on_leaving)
        self._by_infectivity = np.zeros_like(self._by_survival)
        for k, stratum in enumerate(scheme.strata):
            if stratum.infectivity_row is not None:
                self._by_infectivity[k] = corrections[k, 1] * weights[stratum.infectivity_row]
        self.initial_correction = self._by_survival + self._by_infectivity

    def weighted(self) -> Array:
        """Such that the sum of its products with other weights φ′ is E[φ φ′], up to symmetry."""
        scheme = self._scheme
        weights = self.weights
        counters = scheme.counter_rows
        weighted = self._squared_masses[..., None] * weights
        weighted[counters] = 0  # counts are squared as they happen
        for k, stratum in enumerate(scheme.strata):
            if stratum.is_entry and stratum.infectivity_row is not None:
                weighted[stratum.infectivity_row] += (
                    2 * self._masses[stratum.infectivity_row, :, None] * weights[stratum.row]
                )
            exits = scheme.exits[:, k]
            if exits[counters].any():
                count = np.tensordot(exits[counters], weights[counters], 1)
                destination = np.tensordot(exits, weights, 1) - count
                not_yet_ended = self._survival[k] * self._initial_masses[k]
                weighted[counters] -= exits[counters, None, None] * not_yet_ended * (count + 2 * destination)
        return weighted

    def corrected(self, leaving: Array, staying: Array) -> Array:
        """What the corrections add to E[ψ φ], given ψ of the initial members who leave each stratum and who do not."""
        by_survival = gram(leaving, self._initial_masses * self._by_survival)
        return by_survival + gram(staying, self._initial_masses * self._by_infectivity)


def observed_squares(observations: list[Observation], sums: Array, leaving: Array, staying: Array) -> Array:
    """E[φ² + 2 φ ψ], between the columns of ψ followed by those of the observations.

    Args:
        sums: of ψ over the members of each row at each node, times the node's weight.
    """
    weights = np.dstack([observation.weights for observation in observations])
    old = sums.shape[2]
    size = old + weights.shape[2]
    product = np.zeros((size, size))
    product[old:, old:] = np.hstack([gram(weights, observation.weighted()) for observation in observations])
    product[:old, old:] = 2 * np.hstack([observation.corrected(leaving, staying) for observation in observations])
    product[:old, old:] += 2 * gram(sums, weights)
    return symmetric(product)
