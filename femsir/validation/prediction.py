"""What the limit and the central limit theorem predict for the observables that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.observables import by_interval
from femsir.fluctuations.result import Fluctuations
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
    """

    noise: Fluctuations
    names: Sequence[str]
    frames: Array
    correlated: bool

    @property
    def times(self) -> Array:
        return self.noise.times[self.frames]

    @cached_property
    def means(self) -> Array:
        return np.stack([self.noise.limit.series[name][self.frames] for name in self.names], axis=1)

    @cached_property
    def covariances(self) -> Array:
        noise, names = self.noise, self.names
        if not self.correlated:
            deviations = np.stack([noise.series[name][self.frames] for name in names], axis=1)
            return noise.population * deviations[:, :, None] ** 2 * np.eye(len(names))
        return noise.population * noise._covariances(names, self.frames.tolist(), len(names))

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
        limit, weights = self.noise.limit, np.abs(self._weights)
        model = limit.model
        typical = model._typical_infectivity(float(limit.times[-1]))
        for compartment, stay in model._varying.items():
            weights[stay.row] *= typical[compartment]
        people = np.maximum(sum(field.mean(axis=0) for field in limit.fields.values()), 0) * model.domain.weights
        second, fourth = (np.einsum("n,rnk->k", people, weights**power) for power in (2, 4))
        return np.sqrt(ratio(fourth, second))

    def varied(self, population: int) -> Array:
        """Where enough of so many individuals take part for a Gaussian law to be expected."""
        return (population * self.deviations**2 > _LEAST_VARIANCE * self.units**2) & (self.peaks > 0)

    def bell_shaped(self, population: int) -> Array:
        """Where, besides, a Gaussian law keeps clear of zero: not before an outbreak has surely arrived, say."""
        return self.varied(population) & (np.sqrt(population) * self._levels[self.frames] > 3 * self.deviations)

    def implausible(self, population: int) -> Array:
        """Whether each observable's Gaussian law fails on its face: it is too wide, or only a handful take part."""
        widest = self.deviations.max(axis=0)
        handful = (widest**2 > 0.1 * self.units * self.peaks) & ~self.varied(population).any(axis=0)
        return (self.peaks > 0) & (handful | (3 * widest > np.sqrt(population) * self.peaks))

    def unresolved(self) -> Array:
        """About how much of each variance the mesh misses, because a weight varies within its cells."""
        limit, lost = self.noise.limit, np.zeros(self._levels.shape)
        model = limit.model
        for k, name in enumerate(self.names):
            for row, factor, field in model._observable(name):
                if field.in_space and field.nodal is None:
                    squares = project(model.domain, lambda points, field=field: field(points) ** 2)  # type: ignore[misc]
                    within = factor**2 * np.abs(squares - model._nodal.values(field) ** 2) * model.domain.weights
                    lost[:, k] += np.abs(limit._outputs[:, row]) @ within
        return by_interval(lost, model._per_interval(*self.names))[self.frames]

    def samples(self, runs: Runs) -> Array:
        """The same observables at the same times, as (run, time, observable)."""
        return np.stack([runs.series[name][:, self.frames] for name in self.names], axis=2)

    @cached_property
    def _levels(self) -> Array:
        limit = self.noise.limit
        totals = np.tensordot(limit._outputs, np.abs(self._weights) * limit.model.domain.weights[:, None], 2)
        return by_interval(totals, limit.model._per_interval(*self.names))

    @cached_property
    def _weights(self) -> Array:
        return self.noise._tests(*self.names)


def ratio(above: Array, below: Array) -> Array:
    """The quotient, and 0 where the divisor is not positive."""
    return np.where(below > 0, above, 0.0) / np.where(below > 0, below, 1.0)
