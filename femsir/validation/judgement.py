"""Judging the gaps at two populations.

A correct model's gaps are not zero, but they vanish as N grows: like 1/N, and like 1/√N for the skewness. The gap at
the larger population may therefore be

    (smaller / larger)^(half that power) · |gap at the smaller| + numerical error + z · sampling error.

A gap beyond that is a disagreement, unless the runs show that even the larger population is too small to tell.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from femsir.arrays import Array
from femsir.validation import plan
from femsir.validation.gaps import Batch, fisher, pairs, spread_gap
from femsir.validation.prediction import Prediction, ratio

AGREES, INCONCLUSIVE, TOO_FEW, DISAGREES = ("agrees", "inconclusive", "too few individuals", "disagrees")

_POWERS = {"mean": 1, "spread": 1, "correlation": 1, "skewness": 0.5, "kurtosis": 1}
# What time stepping, rounded head counts and higher powers of 1/N may leave. The mean's is in standard deviations.
_FLOORS = {"mean": 0.2, "spread": 0.04, "correlation": 0.08, "skewness": 0.02, "kurtosis": 0.02}
# Beyond these the Gaussian approximation misleads: a shift in standard deviations, a factor in spread, an L-skewness.
_SHIFT, _FACTOR, _SKEWNESS = 1.5, 1.5, 0.15
# A mesh is taken to be out by this many times the change that another order makes.
_SAFETY = 3
# Correlations nearer to ±1 than this magnify the smallest numerical error.
_TIED = np.arctanh(0.98)


class Comparison(NamedTuple):
    """One check of one observable, or of a pair, at one time. Gaps are observed less predicted."""

    check: str
    observables: tuple[str, ...]
    time: float
    gap: float
    gap_at_smaller: float | None
    allowed: float
    verdict: str


class Judge:
    """Compares a prediction with a batch of a smaller and of a larger population.

    Attributes:
        slack: for each check, the discretisation error that is allowed for so far.
        threshold: z, by Bonferroni's bound over all the comparisons.
    """

    def __init__(self, prediction: Prediction, small: Batch, large: Batch, least: int, false_alarm: float) -> None:
        self._prediction, self._small, self._large, self._least = prediction, small, large, least
        self.slack: dict[str, Array | float] = dict.fromkeys(_POWERS, 0.0)
        varied = prediction.bell_shaped(large.population)
        self._first, self._second = first, second = pairs(len(prediction.names))
        self._made = {check: varied for check in large.gaps if check in small.gaps} | {"mean": np.ones_like(varied)}
        if "correlation" in self._made:
            loose = np.abs(fisher(prediction.covariances)) < _TIED
            self._made["correlation"] = varied[:, first] & varied[:, second] & loose
        self.threshold = -float(special.ndtri(false_alarm / 2 / sum(made.sum() for made in self._made.values())))

    def allow_for(self, other: Prediction, scatter: Array | float) -> None:
        """Allow for the mesh, given the prediction at another order and the variance that placing individuals adds."""
        own, lost = self._prediction, self._prediction.unresolved()
        blur, varied = ratio(lost + scatter, own.deviations**2), own.bell_shaped(self._large.population)
        self.slack["mean"] = (
            self.slack["mean"] + _SAFETY * _around(np.abs(other.means - own.means)) + ratio(lost, own.units)
        )
        self.slack["spread"] = _SAFETY * _around(np.abs(spread_gap(other.deviations, own.deviations)) * varied) + blur
        if "correlation" in self._made:
            ours, theirs = fisher(own.covariances), fisher(other.covariances)
            change = _SAFETY * _around(np.abs(np.tanh(theirs) - np.tanh(ours)) * self._made["correlation"])
            furthest = np.tanh(np.abs(ours)) + change + blur[:, self._first] + blur[:, self._second]
            self.slack["correlation"] = np.arctanh(np.minimum(furthest, 1 - 1e-15)) - np.abs(ours)

    def comparisons(self) -> Iterator[Comparison]:
        names, times, unsettled = self._prediction.names, self._prediction.times, self._unsettled()
        for check, made in self._made.items():
            gaps, smaller, allowed = self._large.gaps[check].value, self._small.gaps[check].value, self._allowed(check)
            for t, k in np.argwhere(made):
                who = [self._first[k], self._second[k]] if check == "correlation" else [k]
                failure = INCONCLUSIVE if unsettled[t, who].any() else DISAGREES
                gap, before, most = (float(values[t, k]) for values in (gaps, smaller, allowed))
                verdict = AGREES if abs(gap) <= most else failure
                yield Comparison(check, tuple(names[j] for j in who), float(times[t]), gap, before, most, verdict)

    def sensitivity(self) -> dict[str, float]:
        """The typical error, the same at every N, that would be caught half the time.

        The mean's is relative to the observable's peak, and the spread's to the spread.
        """
        varied = self._prediction.bell_shaped(self._large.population)
        found: dict[str, float] = {}
        for check in ("mean", "spread"):
            if check in self._made and varied.any() and self._shrinking(check) < 1:
                scale = self._prediction.peaks if check == "mean" else np.ones(1)
                found[check] = float(
                    np.median(ratio(self._allowed(check), scale)[varied]) / (1 - self._shrinking(check))
                )
        return found

    def misleading(self, batch: Batch, population: int) -> Array:
        """Whether each observable's Gaussian law is plainly wrong for this population, going by a batch no larger."""
        prediction, gaps, z = self._prediction, batch.gaps, self.threshold
        fewer, shift = batch.population / population, gaps["mean"]
        excess = np.abs(shift.value) - z * shift.error - self._numerical("mean")
        wrong = excess * np.sqrt(fewer) > _SHIFT * self._deviations(batch)
        if "spread" in gaps:
            excess = np.abs(gaps["spread"].value) - z * gaps["spread"].error - self._numerical("spread")
            wrong |= excess * fewer > spread_gap(np.array(_FACTOR), np.array(1.0))
        if "skewness" in gaps:
            wrong |= (np.abs(gaps["skewness"].value) - z * gaps["skewness"].error) * np.sqrt(fewer) > _SKEWNESS
        return (wrong & prediction.varied(population) & self._telling()).any(axis=0)

    def lag(self, population: int) -> float | None:
        """The most that a mean lags at this population, in standard deviations, by the 1/N law; None if unseen."""
        small, large, sizes = self._small.gaps["mean"], self._large.gaps["mean"], (self._small, self._large)
        moved = np.abs(small.value - large.value)
        seen = (moved > self.threshold * np.hypot(small.error, large.error)) & self._telling()
        if not seen.any() or not self._least <= self._large.population or population < self._small.population:
            return None
        constants = moved / (1 / sizes[0].population - 1 / sizes[1].population)
        return float(ratio(constants, self._prediction.deviations)[seen].max() / np.sqrt(population))

    def _deviations(self, batch: Batch) -> Array:
        return self._prediction.deviations / np.sqrt(batch.population)

    def _telling(self) -> Array:
        """Not the tails of an epidemic, where the error bars are too thin to see."""
        deviations = self._prediction.deviations
        return (deviations > deviations.max(axis=0) / 3) & self._prediction.varied(self._large.population)

    def _shrinking(self, check: str) -> float:
        return float((self._small.population / self._large.population) ** (_POWERS[check] / 2))

    def _numerical(self, check: str) -> Array | float:
        if check != "mean":
            return _FLOORS[check] + self.slack[check]
        prediction = self._prediction
        stepping = 50 * prediction.noise.limit._system.tolerance * prediction.peaks
        rounding = 3 * prediction.units / self._large.population
        return _FLOORS[check] * self._deviations(self._large) + stepping + rounding + self.slack[check] + 1e-12

    def _allowed(self, check: str) -> Array:
        small, large, shrinking = self._small.gaps[check], self._large.gaps[check], self._shrinking(check)
        # The leading term of a gap may change sign, and leave only the next: look at other times too.
        if check == "mean":
            before, error = (np.maximum(np.abs(part), _around(np.abs(part)) / 2) for part in small)
        else:
            before, error = (np.max(np.abs(part) * self._made[check], axis=0) for part in small)
        return shrinking * before + self._numerical(check) + self.threshold * np.hypot(large.error, shrinking * error)

    def _unsettled(self) -> Array:
        """Where the runs are not yet those of a large population, whatever its limit may be."""
        prediction, small, large = self._prediction, self._small, self._large
        shift, before = large.gaps["mean"], small.gaps["mean"]
        if large.population < self._least:
            return np.ones(shift.value.shape, bool)
        # A gap that is too wide, but plainly still closing, as it does behind a front.
        closing = before.value * np.sign(shift.value) - 1.3 * np.abs(shift.value)
        signs = (np.abs(shift.value) > self._allowed("mean")) & (closing > 3 * np.hypot(before.error, shift.error))
        varied = prediction.varied(small.population) & self._telling()
        if "spread" in large.gaps:  # it should fall like 1/√N
            doubt = 2 * np.exp(2 * np.hypot(small.gaps["spread"].error, large.gaps["spread"].error))
            narrow, wide = np.sort([small.deviations, large.deviations], axis=0)
            signs |= varied & (wide > doubt * narrow)
        if "skewness" in large.gaps:
            signs |= varied & (np.abs(large.gaps["skewness"].value) > _SKEWNESS + 3 * large.gaps["skewness"].error)
        # What has happened to a compartment bears on everything that comes later.
        signs = np.logical_or.accumulate(signs)
        signs |= signs[:, : len(prediction.noise.limit.fields)].any(axis=1, keepdims=True)
        return signs | (self._deviations(large).max(axis=0) > 2 * plan.WOBBLE * prediction.peaks)


def _around(values: Array) -> Array:
    """The largest of each time and its two neighbours."""
    return ndimage.maximum_filter1d(values, 3, axis=0)
