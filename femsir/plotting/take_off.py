"""Whether the runs take off from their first cases, and when they reach each region, in numbers and in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.result import case_counts, take_off_level
from femsir.plotting.views import Views

_MOST_FIRST_CASES = 100  # with more, chance hardly decides whether it does
_FEWEST_SUMMARISED = 10


class TakeOff(NamedTuple):
    """Which runs grew from a few first cases into an outbreak."""

    cases: Array  # people in an infected compartment, as (run, time)
    level: int  # the number of cases at once that counts as an outbreak
    took_off: Array  # (run,)

    @property
    def still_going(self) -> Array:
        """The runs that have neither taken off nor died out by the end."""
        return ~self.took_off & (self.cases[:, -1] > 0)


def take_off(views: Views) -> TakeOff | None:
    """None unless there are several runs that start from a few cases, in a population far larger."""
    runs = views.runs
    if runs is None or len(runs) < 2 or runs.times[0] > 0 or len(runs.times) < 2 or not views.model.infected:
        return None
    cases = case_counts(runs)
    first_cases = cases[:, 0].mean()
    level = take_off_level(cases)
    if first_cases > _MOST_FIRST_CASES or runs.population < 100 * level:
        return None
    return TakeOff(cases, level, cases.max(axis=1) >= level)


def summarised_runs(views: Views) -> Array:
    """Which runs quantiles are taken over, as (run,): only those that took off, if there are enough of them.

    A band over all the runs would lie between outbreaks and extinctions, where no run goes.
    """
    assert views.runs is not None
    growth = take_off(views)
    if growth and growth.took_off.sum() >= _FEWEST_SUMMARISED:
        return growth.took_off
    return np.ones(len(views.runs), bool)


def which_runs(views: Views) -> str:
    """What a median over the `summarised_runs` is of."""
    chosen = summarised_runs(views)
    if len(chosen) == 1:
        return "one run"
    if chosen.all():
        return f"median of all {len(chosen):,} runs"
    return f"median of the {chosen.sum():,} runs that took off"


def run_quantiles(views: Views, observable: str, levels: Sequence[float]) -> Array:
    """Over the `summarised_runs`, as (level, time)."""
    assert views.runs is not None
    return np.quantile(views.runs.series[observable][summarised_runs(views)], levels, axis=0)


def arrival_times(views: Views) -> Array | None:
    """The time of the first infection, as (run, region), with infinity where there was none.

    If some runs took off and others died out, only the former count.
    """
    runs = views.runs
    if runs is None or runs.arrival_times is None or runs.arrival_times.shape[1] < 2:
        return None
    times = np.where(np.isnan(runs.arrival_times), np.inf, runs.arrival_times)
    growth = take_off(views)
    return times[growth.took_off] if growth and growth.took_off.any() else times


def arrival_quantile(times: Array, level: float) -> Array:
    """By region. It is always some run's time, since nothing lies between a time and never."""
    return np.quantile(times, level, axis=0, method="inverted_cdf")


def outbreak_sentences(views: Views) -> list[str]:
    """The chance of an outbreak in words, from the runs and from the threshold."""
    sentences = []
    if growth := take_off(views):
        count = int(growth.took_off.sum())
        sentences.append(
            f"{count:,} of {len(growth.took_off):,} runs ({growth.took_off.mean():.0%}) took off, "
            f"reaching {growth.level:,} cases at once."
        )
        if still_going := int(growth.still_going.sum()):
            verb = "has" if still_going == 1 else "have"
            sentences.append(f"Another {still_going:,} still {verb} cases at the end, and may yet do so.")
    threshold = views.threshold
    if threshold is None or threshold.times[0] > 0:
        return sentences
    reproduction_number = threshold.series["reproduction_number"][0]
    extinction = threshold.series["extinction_probability"][0]
    if np.isfinite(reproduction_number):
        sentences.append(f"At the start the reproduction number is {reproduction_number:.3g}.")
    chance = f"One case starts an outbreak with a chance of {1 - extinction:.0%}"
    first_cases = _fixed_first_cases(views)
    if 1 < first_cases <= _MOST_FIRST_CASES:
        chance += f", and the {first_cases} first cases with a chance of {_percentage(1 - extinction**first_cases)}"
    return [*sentences, f"{chance}, if the rates stay as they are."]


def _percentage(chance: float) -> str:
    return "over 99%" if chance > 0.99 else f"{chance:.0%}"


def _fixed_first_cases(views: Views) -> int:
    """The number of cases at time 0, if it is the same in every run; otherwise 0."""
    if growth := take_off(views):
        first = growth.cases[:, 0]
        return int(first[0]) if (first == first[0]).all() else 0
    if views.limit and views.limit.times[0] == 0 and views.population and views.model.run.start != "random":
        return round(views.population * sum(views.limit.series[name][0] for name in views.model.infected))
    return 0
