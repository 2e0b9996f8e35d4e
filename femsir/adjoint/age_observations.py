"""What observing a model with memory at one tick adds to the mean of ψ²: E[φ² + 2 φ ψ]."""

import numpy as np

from femsir.adjoint.covariances import centred, gram, symmetric
from femsir.arrays import Array
from femsir.limit.age.ageing import Ageing, Tick


class Reading:
    """Some observables, read at a tick (None for the start) for an output at a `time` near it.

    Attributes:
        weights: φ, as (row, node, observable).
        worth: for each stay, what `Ageing.corrections` adds to φ of an initial member.
    """

    def __init__(self, ageing: Ageing, tick: Tick | None, clock: int, weights: Array, time: float) -> None:
        self._ageing, self.masses, count = ageing, ageing.system.weights, len(ageing.system.initial)
        self._rows, self._squares = (self.masses * ageing.output(tick, clock, time, s) for s in (False, True))
        self.weights = weights = weights.copy()
        weights[:count] = centred(weights[:count], self._rows[:count])
        self._members = (self.masses * ageing.first_members(tick))[..., None]
        self._survival, infectivity, _ = np.transpose(ageing.corrections(clock, time))[..., None, None]
        varies = np.array([stay.row >= 0 for stay in ageing.stays])[:, None, None]
        self._by_survival = self._survival * (weights[ageing.homes] - np.tensordot(ageing.exits, weights, (0, 0)))
        self._by_infectivity = infectivity * varies * weights[[stay.row for stay in ageing.stays]]
        self.worth = self._by_survival + self._by_infectivity

    def weighted(self) -> Array:
        """Such that the sum of its products with other weights is E[φ φ′], up to symmetry."""
        ageing, weights = self._ageing, self.weights
        weighted = self._squares[..., None] * weights
        weighted[ageing.tally_rows] = 0  # counts are squared as they happen
        for k, stay in enumerate(ageing.stays):
            if stay.infectivity:
                weighted[stay.row] += 2 * self._rows[stay.row, :, None] * weights[stay.compartment]
            if stay.duration and (tally := ageing.model._tallies.get((stay.compartment, stay.to))):
                weighted[tally] -= self._survival[k] * self._members[k] * (weights[tally] + 2 * weights[stay.to])
        return weighted

    def corrected(self, leaving: Array, staying: Array) -> Array:
        """What the corrections add to E[ψ φ], given ψ of the initial members who leave each stay and who do not."""
        return gram(leaving, self._members * self._by_survival) + gram(staying, self._members * self._by_infectivity)


def squares(readings: list[Reading], means: Array, leaving: Array, staying: Array) -> Array:
    """E[φ² + 2 φ ψ], between the columns of ψ followed by those of the readings.

    Args:
        means: density times mean ψ, in each row.
    """
    weights, old = np.dstack([reading.weights for reading in readings]), means.shape[2]
    product = np.zeros(2 * [old + weights.shape[2]])
    product[old:, old:] = np.hstack([gram(weights, reading.weighted()) for reading in readings])
    product[:old, old:] = 2 * np.hstack([reading.corrected(leaving, staying) for reading in readings])
    product[:old, old:] += 2 * gram(means * readings[0].masses[:, None], weights)
    return symmetric(product)
