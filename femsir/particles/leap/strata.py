"""Durations and traits for head counts, which cannot carry each individual's own.

The members of a cohort entered their compartment at about the same time. They leave it by the hazard of the duration's
law at their age, so a duration need not be drawn. Where infectivity depends on traits or on the duration itself, those
who enter are shared out among *strata* of similar infectivity, and each has the mean infectivity of its stratum at its
age. That keeps every mean, and nearly all of the variance between individuals.
"""

from collections.abc import Sequence

import numpy as np

from femsir.arrays import Array
from femsir.compiled.stays import JUST_AFTER, Stay

_SAMPLES = 4096  # quasi-random individuals that stand for a law with random marks
_MOST_STRATA = 24
_CELLS_PER_STEP = 4  # in the table of mean infectivity by age
_MOST_CELLS = 4096


class Strata:
    """The strata of a law of durations and traits, which several groups' `stays` may share.

    Args:
        until: no individual gets older than this.
        step: the usual length of a time step.
        lost_variance: the share of the variance in infectivity that may lie within the strata.

    Attributes:
        shares: (stratum,), the probability of each.
    """

    def __init__(self, stays: Sequence[Stay], until: float, step: float, lost_variance: float) -> None:
        duration = stays[0].duration
        durations, weights = duration.rule if duration else (np.array([np.inf]), np.ones(1))
        self._oldest = float(min(until + step, durations[-1]))
        self._never = 2 * (until + step)  # stands for any longer duration
        self._step = step
        self._survivals = [_Survival(np.minimum(durations, self._never), weights)]
        self._remaining_infectivities: dict[Stay, _FallingCurves] = {}
        self.shares: Array = np.ones(1)

        varying = [stay for stay in stays if stay.infectivity]
        self._reads_duration = any(
            stay.infectivity and "duration" in stay.infectivity.expression.uses for stay in stays
        )
        self._is_stratified_by_duration = self._reads_duration and len(durations) > 1
        is_random = bool(varying and stays[0].traits) or self._is_stratified_by_duration
        self._marks, self._weights, self._jitter = stays[0].rule(_SAMPLES if is_random else 64)
        if not self._reads_duration:
            self._marks = np.vstack([np.full(len(self._weights), np.inf), self._marks[1:]])
        self._labels = np.zeros(len(self._weights), int)  # each sample's stratum
        if is_random:
            self._stratify(varying, lost_variance)

    def _stratify(self, stays: Sequence[Stay], lost_variance: float) -> None:
        """Cluster the samples by how much infectivity they have spent at each of some ages."""
        ages = np.append(0, np.geomspace(min(self._step, self._oldest / 64), self._oldest, 192))
        spent = np.hstack([self._spent_in_cells(stay, ages).cumsum(axis=1)[:, 7::8] for stay in stays])
        # Roots tell apart those who infect few, who decide extinction; the plain values keep the superspreaders.
        spent /= max((self._weights @ spent).max(), 1e-300)
        self._labels = _clusters(np.hstack([spent, 2 * np.sqrt(spent)]), self._weights, lost_variance)
        self.shares = np.bincount(self._labels, self._weights)
        if self._is_stratified_by_duration:
            durations = np.minimum(self._marks[0], self._never)
            members = [self._labels == stratum for stratum in range(len(self.shares))]
            self._survivals = [_Survival(durations[chosen], self._weights[chosen]) for chosen in members]

    def survival(self, ages: Array, spreads: Array) -> Array:
        """The share of each cohort that its duration has not yet removed, as (cohort, stratum).

        A cohort's true ages are spread evenly up to its entry in `spreads` on either side of that in `ages`.
        """
        spreads = np.clip(ages, 0, spreads)
        shares = np.stack([survival.mean_around(ages, spreads) for survival in self._survivals], axis=1)
        return np.broadcast_to(shares, (len(ages), len(self.shares)))

    def infectivity(self, stay: Stay, ages: Array, spreads: Array) -> Array:
        """The mean infectivity of those who remain, as (cohort, stratum)."""
        if stay not in self._remaining_infectivities:
            self._remaining_infectivities[stay] = self._remaining_infectivity(stay)
        remaining = self._remaining_infectivities[stay]
        reach = np.maximum(spreads, 1e-4 * self._step)
        youngest = np.maximum(ages - reach, 0)
        oldest = ages + reach
        per_entrant = (remaining(youngest) - remaining(oldest)) / (oldest - youngest)[:, None]
        survival = self.survival(ages, spreads)
        return np.divide(np.maximum(per_entrant, 0), survival, out=np.zeros(survival.shape), where=survival > 0)

    def _remaining_infectivity(self, stay: Stay) -> "_FallingCurves":
        """By age, the infectivity that an entrant to each stratum has yet to spend."""
        even = np.arange(_MOST_CELLS // 2) * (self._step / _CELLS_PER_STEP)
        growing = np.geomspace(even[-1], max(self._oldest, even[-1]), _MOST_CELLS // 2)
        ages = np.union1d(even, growing)
        ages = np.append(ages[ages < self._oldest * (1 - 1e-9)], self._oldest)
        spent = np.zeros((len(ages), len(self.shares)))
        for first in range(0, len(ages) - 1, 128):  # in blocks, to bound the memory
            weighted = self._spent_in_cells(stay, ages[first : first + 129]).T * self._weights
            for cell, values in enumerate(weighted, first):
                spent[cell] = np.bincount(self._labels, values)
        return _FallingCurves(ages, spent[::-1].cumsum(axis=0)[::-1] / self.shares)

    def _spent_in_cells(self, stay: Stay, ages: Array) -> Array:
        """Each sample's expected infectivity, integrated between successive `ages`, as (sample, cell)."""
        widths = np.diff(ages)
        if self._reads_duration:
            time_present = np.clip(self._marks[0, :, None] - ages[:-1], 0, widths)
            widths = time_present
        else:
            time_present = -np.diff(self._survivals[0].remaining_time(ages))
        return time_present * stay.values(ages[:-1] + self._jitter[:, None] * widths, self._marks)


class _Survival:
    """The survival function of a duration that takes finitely many values."""

    def __init__(self, durations: Array, weights: Array) -> None:
        ranked = np.argsort(durations)
        self._ages = np.append(0, durations[ranked])
        # Both are summed from the far end, which keeps a thin tail accurate.
        self._beyond = np.append(weights[ranked][::-1].cumsum()[::-1] / weights.sum(), 0)
        self._remaining = np.append((self._beyond[:-1] * np.diff(self._ages))[::-1].cumsum()[::-1], 0)

    def remaining_time(self, ages: Array) -> Array:
        """The integral of the survival function from each age on."""
        return np.interp(ages, self._ages, self._remaining)

    def mean_around(self, ages: Array, spreads: Array) -> Array:
        """Its mean from ``ages - spreads`` to ``ages + spreads``."""
        at_ages = self._beyond[np.searchsorted(self._ages[1:], ages * JUST_AFTER, "right")]
        integrals = self.remaining_time(ages - spreads) - self.remaining_time(ages + spreads)
        return np.divide(integrals, 2 * spreads, out=np.where(ages > 0, at_ages, 1.0), where=spreads > 0)


class _FallingCurves:
    """Monotone cubics through values as (age, curve), constant beyond the last age."""

    def __init__(self, ages: Array, values: Array) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import, and Markov models do without it

        self._last = ages[-1]
        with np.errstate(over="ignore"):  # it takes harmonic means of slopes that may be next to 0
            self._cubics = PchipInterpolator(ages, values)

    def __call__(self, ages: Array) -> Array:
        return self._cubics(np.minimum(ages, self._last))


def _clusters(points: Array, weights: Array, lost_variance: float) -> Array:
    """A label for each of the weighted `points` (point, coordinate), by principal direction divisive partitioning.

    The cluster with the largest scatter is cut at its mean, across its principal axis (Boley), until little of
    the variance is left within the clusters.
    """

    def centred(chosen: Array) -> Array:
        return points[chosen] - np.average(points[chosen], axis=0, weights=weights[chosen])

    def scatter(chosen: Array) -> float:
        return float(weights[chosen] @ (centred(chosen) ** 2).sum(axis=1))

    clusters = [np.arange(len(points))]
    scatters = [scatter(clusters[0])]
    allowed = max(lost_variance * scatters[0], 1e-12)
    while len(clusters) < _MOST_STRATA and sum(scatters) > allowed:
        widest = int(np.argmax(scatters))
        chosen = clusters.pop(widest)
        del scatters[widest]
        offsets = centred(chosen)
        axis = np.linalg.eigh((offsets.T * weights[chosen]) @ offsets).eigenvectors[:, -1]
        is_above = offsets @ (axis * np.sign(axis.sum() or 1)) > 0
        for half in (chosen[is_above], chosen[~is_above]):
            clusters.append(half)
            scatters.append(scatter(half))
    labels = np.empty(len(points), int)
    for label, chosen in enumerate(clusters):
        labels[chosen] = label
    return labels
