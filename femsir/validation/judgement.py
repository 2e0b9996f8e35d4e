"""Judging the gaps at two populations.

A correct model's gaps are not zero, but they vanish as N grows: like 1/N, and like 1/√N for the skewness. The gap at
the larger population may therefore be

    (smaller / larger)^(half that power) · |gap at the smaller| + numerical error + z · sampling error.

A gap beyond that is a disagreement, unless the runs show that even the larger population is too small to tell. That is
no excuse for a mean at time 0, which is the same for every N.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from femsir.arrays import Array
from femsir.validation.allowances import Allowances, comparable_pairs, largest_nearby
from femsir.validation.comparison import AGREES, DISAGREES, INCONCLUSIVE, Comparison
from femsir.validation.gaps import Batch, Gap, pairs, spread_gap
from femsir.validation.prediction import Prediction, ratio
from femsir.validation.sizing import MOST_RELATIVE_SPREAD

# Each gap falls like N to the minus this power.
_POWERS = {"mean": 1, "spread": 1, "correlation": 1, "skewness": 0.5, "kurtosis": 1}

# Beyond these the Gaussian approximation misleads.
_MISLEADING_SHIFT = 1.5  # in standard deviations
_MISLEADING_SPREAD = spread_gap(np.array(1.5), np.array(1.0))
_MISLEADING_SKEWNESS = 0.15


@dataclass(frozen=True, eq=False)
class Judge:
    """Compares a prediction with a batch of a smaller and of a larger population. Arrays are (time, observable).

    Attributes:
        small: None if the larger population is already below `least_population`, so that no trend could be told.
        least_population: below this, a gap that does not shrink is no evidence.
        false_alarm: the risk, over all the comparisons, that a correct model is found to disagree.
    """

    prediction: Prediction
    small: Batch | None
    large: Batch
    least_population: int
    false_alarm: float
    allowances: Allowances

    @cached_property
    def _compared(self) -> dict[str, Array]:
        """For each check that there are enough runs for, where it is made."""
        bell_shaped = self.prediction.bell_shaped(self.large.population)
        compared = {check: bell_shaped for check in self.large.gaps if not self.small or check in self.small.gaps}
        compared["mean"] = np.ones_like(bell_shaped)
        if "correlation" in compared:
            compared["correlation"] = comparable_pairs(self.prediction, self.large.population)
        return compared

    @cached_property
    def _z(self) -> float:
        """How many standard errors a gap is allowed, by Bonferroni's bound over all the comparisons."""
        count = sum(where.sum() for where in self._compared.values())
        return -float(special.ndtri(self.false_alarm / 2 / count))

    @cached_property
    def comparisons(self) -> list[Comparison]:
        return [comparison for check in self._compared for comparison in self._comparisons_of(check)]

    def count(self, *verdicts: str) -> int:
        """How many comparisons have one of these verdicts."""
        return sum(comparison.verdict in verdicts for comparison in self.comparisons)

    def _comparisons_of(self, check: str) -> Iterator[Comparison]:
        names = self.prediction.names
        first, second = pairs(len(names))
        gaps = self.large.gaps[check].value
        allowed = self._allowed(check)
        for frame, column in np.argwhere(self._compared[check]):
            observables = [first[column], second[column]] if check == "correlation" else [column]
            time = float(self.prediction.times[frame])
            if abs(gaps[frame, column]) <= allowed[frame, column]:
                verdict = AGREES
            elif self._unsettled[frame, observables].any() and (check, time) != ("mean", 0):
                verdict = INCONCLUSIVE
            else:
                verdict = DISAGREES
            yield Comparison(
                check=check,
                observables=tuple(names[k] for k in observables),
                time=time,
                gap=float(gaps[frame, column]),
                gap_at_smaller=float(self.small.gaps[check].value[frame, column]) if self.small else None,
                allowed=float(allowed[frame, column]),
                verdict=verdict,
            )

    def sensitivity(self) -> dict[str, float]:
        """The typical error, the same at every N, that would be caught half the time.

        The mean's is relative to the observable's peak, and the spread's to the spread.
        """
        bell_shaped = self.prediction.bell_shaped(self.large.population)
        caught: dict[str, float] = {}
        for check, scale in (("mean", self.prediction.peaks), ("spread", np.ones(1))):
            if self.small and check in self._compared and bell_shaped.any() and self._shrinkage(check) < 1:
                typical = np.median(ratio(self._allowed(check), scale)[bell_shaped])
                caught[check] = float(typical / (1 - self._shrinkage(check)))
        return caught

    def misleading(self, batch: Batch, population: int) -> Array:
        """Whether each observable's Gaussian law is plainly wrong for this population, going by a batch no larger."""
        fraction = batch.population / population

        def excess(check: str) -> Array:
            gap = batch.gaps[check]
            return np.abs(gap.value) - self._z * gap.error

        shift = (excess("mean") - self.allowances.total("mean")) * np.sqrt(fraction)
        wrong = shift > _MISLEADING_SHIFT * self.prediction.deviations / np.sqrt(batch.population)
        if "spread" in batch.gaps:
            wrong |= (excess("spread") - self.allowances.total("spread")) * fraction > _MISLEADING_SPREAD
        if "skewness" in batch.gaps:
            wrong |= excess("skewness") * np.sqrt(fraction) > _MISLEADING_SKEWNESS
        return (wrong & self.prediction.varied(population) & self._visible).any(axis=0)

    def lag(self, population: int) -> float | None:
        """The most that a mean lags at this population, in standard deviations, by the 1/N law; None if unseen."""
        small, large = self.small, self.large
        if not small or large.population < self.least_population or population < small.population:
            return None
        change = np.abs(small.gaps["mean"].value - large.gaps["mean"].value)
        error = np.hypot(small.gaps["mean"].error, large.gaps["mean"].error)
        seen = (change > self._z * error) & self._visible
        if not seen.any():
            return None
        coefficients = change / (1 / small.population - 1 / large.population)
        return float(ratio(coefficients, self.prediction.deviations)[seen].max() / np.sqrt(population))

    @cached_property
    def _visible(self) -> Array:
        """Not the tails of an epidemic, where the error bars are too thin to see."""
        deviations = self.prediction.deviations
        return (deviations > deviations.max(axis=0) / 3) & self.prediction.varied(self.large.population)

    def _shrinkage(self, check: str) -> float:
        """The most of the smaller population's gap that may be left at the larger."""
        return float((self.small.population / self.large.population) ** (_POWERS[check] / 2)) if self.small else 0.0

    def _allowed(self, check: str) -> Array:
        shrinkage = self._shrinkage(check)
        earlier = self._gap_to_shrink(check)
        sampling_error = np.hypot(self.large.gaps[check].error, shrinkage * earlier.error)
        return shrinkage * earlier.value + self.allowances.total(check) + self._z * sampling_error

    def _gap_to_shrink(self, check: str) -> Gap:
        """The size of the smaller population's gap. Its leading term may change sign, so other times count too."""
        value, error = np.abs((self.small or self.large).gaps[check])
        if check == "mean":
            later = self.prediction.times[:, None] > 0  # at time 0 no N leaves a gap
            value = later * np.maximum(value, largest_nearby(value) / 2)
            return Gap(value, np.maximum(error, largest_nearby(error) / 2))
        compared = self._compared[check]
        return Gap((value * compared).max(axis=0), (error * compared).max(axis=0))

    @cached_property
    def _unsettled(self) -> Array:
        """Where the runs are not yet those of a large population, whatever its limit may be."""
        prediction, small, large = self.prediction, self.small, self.large
        if not small or large.population < self.least_population:
            return np.ones(prediction.means.shape, bool)

        # A gap that is too wide, but plainly still closing, as it does behind a front.
        gap, earlier = large.gaps["mean"], small.gaps["mean"]
        closed_by = earlier.value * np.sign(gap.value) - 1.3 * np.abs(gap.value)
        unsettled = (np.abs(gap.value) > self._allowed("mean")) & (closed_by > 3 * np.hypot(earlier.error, gap.error))

        varied = prediction.varied(small.population) & self._visible
        if "spread" in large.gaps:  # it should fall like 1/√N
            doubt = 2 * np.exp(2 * np.hypot(small.gaps["spread"].error, large.gaps["spread"].error))
            narrow, wide = np.sort([small.deviations, large.deviations], axis=0)
            unsettled |= varied & (wide > doubt * narrow)
        if "skewness" in large.gaps:
            skewness = large.gaps["skewness"]
            unsettled |= varied & (np.abs(skewness.value) > _MISLEADING_SKEWNESS + 3 * skewness.error)

        # What has happened to a compartment bears on everything that comes later.
        unsettled = np.logical_or.accumulate(unsettled)
        unsettled |= unsettled[:, : prediction.compartment_count].any(axis=1, keepdims=True)
        widest = prediction.deviations.max(axis=0) / np.sqrt(large.population)
        return unsettled | (widest > 2 * MOST_RELATIVE_SPREAD * prediction.peaks)
