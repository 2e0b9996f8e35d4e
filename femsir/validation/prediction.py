"""What the limit and the central limit theorem predict for the observables that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.observables import by_interval
from femsir.expressions.fields import Field
from femsir.fluctuations.result import Fluctuations
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.space.fem.projection import project

# A count whose variance is below this is too coarse to be Gaussian.
_LEAST_VARIANCE = 10


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays are (time, observable). Deviations are for one individual: divide them by √N.

    Attributes:
        names: the observables, the compartments first.
        frames: the output times that are compared.
        correlated: whether the correlations are wanted. They take a sweep of their own.
        reused: whether the noise is the user's, whose standard deviations are then worth keeping for all observables.
    """

    noise: Fluctuations
    names: Sequence[str]
    frames: Array
    correlated: bool
    reused: bool = False

    @property
    def limit(self) -> Limit:
        return self.noise.limit

    @property
    def times(self) -> Array:
        return self.noise.times[self.frames]

    @property
    def compartment_count(self) -> int:
        return len(self.limit.model.compartments)

    @cached_property
    def means(self) -> Array:
        return np.stack([self.limit.series[name][self.frames] for name in self.names], axis=1)

    @cached_property
    def covariances(self) -> Array:
        """As (time, observable, observable)."""
        noise, names = self.noise, self.names
        if self.correlated:
            return noise.population * noise.frame_covariances(names, self.frames.tolist(), len(names))
        if self.reused:
            variances = np.stack([noise.series[name][self.frames] for name in names], axis=1) ** 2
        else:
            variances = noise.frame_covariances(names, self.frames.tolist(), 1).reshape(len(self.frames), len(names))
        return noise.population * variances[:, :, None] * np.eye(len(names))

    @cached_property
    def deviations(self) -> Array:
        return np.sqrt(np.maximum(np.einsum("tkk->tk", self.covariances), 0))

    @cached_property
    def peaks(self) -> Array:
        """The most that each observable reaches, with its weights taken as positive."""
        return self._levels.max(axis=0)

    @cached_property
    def units(self) -> Array:
        """What a typical individual, of those that it counts, adds to each observable."""
        compiled = self.limit.model.compiled
        weights = np.abs(self._weights)
        typical_infectivity = compiled.typical_infectivity(float(self.limit.times[-1]))
        for stay in compiled.stays:
            if stay.infectivity:
                weights[stay.row] *= typical_infectivity[stay.compartment]
        density = sum(self.limit.fields[name].mean(axis=0) for name in self.limit.model.compartments)
        people = np.maximum(density, 0) * compiled.domain.weights
        second_moments = np.einsum("n,rnk->k", people, weights**2)
        fourth_moments = np.einsum("n,rnk->k", people, weights**4)
        return np.sqrt(ratio(fourth_moments, second_moments))

    def varied(self, population: int) -> Array:
        """Where enough of so many individuals take part for a Gaussian law to be expected."""
        return (population * self.deviations**2 > _LEAST_VARIANCE * self.units**2) & (self.peaks > 0)

    def bell_shaped(self, population: int) -> Array:
        """Where, besides, a Gaussian law keeps clear of zero: not before an outbreak has surely arrived, say."""
        return self.varied(population) & (np.sqrt(population) * self._levels[self.frames] > 3 * self.deviations)

    def implausible(self, population: int) -> Array:
        """Whether each observable's Gaussian law fails on its face: it is too wide, or only a handful take part."""
        widest = self.deviations.max(axis=0)
        too_wide = 3 * widest > np.sqrt(population) * self.peaks
        random = widest**2 > 0.1 * self.units * self.peaks
        handful = random & ~self.varied(population).any(axis=0)
        return (self.peaks > 0) & (too_wide | handful)

    def unresolved_variances(self) -> Array:
        """About how much of each variance the mesh misses, because a weight varies within its cells."""
        compiled = self.limit.model.compiled
        missed = np.zeros(self._levels.shape)
        for column, name in enumerate(self.names):
            for row, factor, weight in compiled.observations.terms(name):
                if weight.in_space and weight.nodal is None:
                    within_cells = factor**2 * self._variance_within_cells(weight) * compiled.domain.weights
                    missed[:, column] += np.abs(self._states[:, row]) @ within_cells
        return by_interval(missed, self._per_interval)[self.frames]

    def samples(self, runs: Runs) -> Array:
        """The same observables at the same times, as (run, time, observable)."""
        return np.stack([runs.series[name][:, self.frames] for name in self.names], axis=2)

    def _variance_within_cells(self, weight: Field) -> Array:
        compiled = self.limit.model.compiled
        mean_square = project(compiled.domain, lambda points: weight(points) ** 2)
        return np.abs(mean_square - compiled.discretisation.values(weight) ** 2)

    @cached_property
    def _levels(self) -> Array:
        """The observables at every output time, with their weights taken as positive."""
        totals = np.tensordot(self._states, np.abs(self._weights) * self.limit.model.domain.weights[:, None], 2)
        return by_interval(totals, self._per_interval)

    @property
    def _states(self) -> Array:
        """As (time, row, node)."""
        return self.limit.trajectory.states.array

    @cached_property
    def _weights(self) -> Array:
        """As (row, node, observable)."""
        return self.noise.weights(*self.names)

    @property
    def _per_interval(self) -> Array:
        return self.limit.model.compiled.observations.are_incidences(*self.names)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, and 0 where the denominator is not positive."""
    defined = denominator > 0
    return np.where(defined, numerator, 0.0) / np.where(defined, denominator, 1.0)
