"""How much of a gap is numerical error: that of the time steps, of rounded head counts, and of the mesh."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from femsir.arrays import Array
from femsir.validation.gaps import fisher_z, pairs, spread_gap
from femsir.validation.prediction import Prediction, ratio

# What time stepping, rounded head counts and higher powers of 1/N may leave. The mean's is in standard deviations.
_FLOORS = {"mean": 0.2, "spread": 0.04, "correlation": 0.08, "skewness": 0.02, "kurtosis": 0.02}
_ROUNDED_INDIVIDUALS = 3  # in each group
_TOLERANCES_OVER_A_RUN = 50

# What the leap engine's time steps may add at this tolerance: to a mean, as a part of its peak, and to the other gaps.
_LEAP_TOLERANCE = 1e-5
_LEAP_ERROR_IN_A_MEAN = 0.02
_LEAP_ERROR = 0.05

# A mesh is taken to be out by this many times the change that another order makes.
_SAFETY = 3
# The most of an observable's peak that the mesh is forgiven. No population closes such a gap.
MOST_MESH_ERROR = 0.05


@dataclass(frozen=True)
class Allowances:
    """Arrays are (time, observable), or (time, pair) for a correlation.

    Attributes:
        population: the larger one.
        leaping: whether the runs are made in time steps.
        start: the shift of each mean by a fixed start, which rounds the head counts at the nodes.
        mean, spread, correlation: the mesh's error in each, where that has been estimated.
    """

    prediction: Prediction
    population: int
    leaping: bool = False
    start: Array | float = 0.0
    mean: Array | float = 0.0
    spread: Array | float = 0.0
    correlation: Array | float = 0.0

    def total(self, check: str) -> Array | float:
        if check != "mean":
            of_the_mesh = {"spread": self.spread, "correlation": self.correlation}.get(check, 0.0)
            return _FLOORS[check] + of_the_mesh + self._leap_error() * _LEAP_ERROR / _LEAP_ERROR_IN_A_MEAN
        prediction = self.prediction
        floor = _FLOORS["mean"] * prediction.deviations / np.sqrt(self.population) + 1e-12
        stepping = _TOLERANCES_OVER_A_RUN * prediction.limit.tolerance + self._leap_error()
        groups = prediction.limit.model.compiled.layout.group_count
        rounding = _ROUNDED_INDIVIDUALS * groups * prediction.units / self.population
        return floor + stepping * prediction.peaks + rounding + self.start + self.mean

    def _leap_error(self) -> float:
        return leap_error(self.prediction.limit.model.run.tolerance) if self.leaping else 0.0

    def with_mesh_error(self, other: Prediction, scatter: Array | float) -> "Allowances":
        """Given the prediction at another order, and the variance that scattering individuals round the nodes adds."""
        own = self.prediction
        unresolved = own.unresolved_variances()
        mean = _SAFETY * largest_nearby(np.abs(other.means - own.means)) + ratio(unresolved, own.units)

        blur = ratio(unresolved + scatter, own.deviations**2)
        spread_change = np.abs(spread_gap(other.deviations, own.deviations)) * own.bell_shaped(self.population)
        spread = _SAFETY * largest_nearby(spread_change) + blur

        first, second = pairs(len(own.names))
        z = fisher_z(own.covariances)
        change = np.abs(np.tanh(fisher_z(other.covariances)) - np.tanh(z)) * comparable_pairs(own, self.population)
        strongest = np.tanh(np.abs(z)) + _SAFETY * largest_nearby(change) + blur[:, first] + blur[:, second]
        correlation = np.arctanh(np.minimum(strongest, 1 - 1e-15)) - np.abs(z)
        return replace(self, mean=mean, spread=spread, correlation=correlation)

    def capped(self) -> "Allowances":
        """With no more of the mesh's error than can be forgiven."""
        return replace(self, mean=np.minimum(self.mean, MOST_MESH_ERROR * self.prediction.peaks))


def leap_error(tolerance: float) -> float:
    """What leaps may add to a mean, as a part of its peak. It goes like the square of the step, or tolerance^(2/3)."""
    return float(_LEAP_ERROR_IN_A_MEAN * max(tolerance / _LEAP_TOLERANCE, 1) ** (2 / 3))


def comparable_pairs(prediction: Prediction, population: int) -> Array:
    """Where a correlation is compared, as (time, pair). One near ±1 would magnify the smallest numerical error."""
    first, second = pairs(len(prediction.names))
    bell_shaped = prediction.bell_shaped(population)
    loose = np.abs(fisher_z(prediction.covariances)) < np.arctanh(0.98)
    return bell_shaped[:, first] & bell_shaped[:, second] & loose


def largest_nearby(values: Array) -> Array:
    """The largest of each time (the first axis) and its two neighbours."""
    return ndimage.maximum_filter1d(values, 3, axis=0)
