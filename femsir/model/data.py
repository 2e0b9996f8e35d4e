"""Tables of counts that a model is fitted to, and how they were observed."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, positive
from femsir.expressions.fields import FieldLike
from femsir.model.run import MAX_TIMES, Run

NOISES = ("negative-binomial", "poisson", "normal", "none")

# A gap between rows of up to this many periods is one long period, as a month of 31 days is. More is a missing row.
_LONGEST_PERIOD = 1.25


class Stamps(NamedTuple):
    """The times of a table's rows, rising and each once. If `dated`, they are `datetime.date.toordinal` numbers."""

    values: Array
    dated: bool


class Counts(NamedTuple):
    """A table's values as (stamp, series), with NaN where one is missing.

    Attributes:
        regions: the domain's name for the region of each series; empty if there is one series, for the whole domain.
        column: the title of the column that was read; None if there is one for each region or date.
    """

    values: Array
    regions: tuple[str, ...]
    column: str | None


class DefaultUntil(float):
    """The end of a run that names none, which is that of its tables. It follows them, and so leaves no row out."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(ABC):
    """The keys of a ``[data.NAME]`` table. `femsir.Data` documents them, and does the reading."""

    table: Any
    observable: str | Mapping[str, Any]
    value: str | None = None
    region: str | None = None
    time: str | None = None
    stamp: str = "end"
    period: float | None = None
    reporting: FieldLike = 1.0
    delay: Any = None
    noise: str | None = None
    dispersion: float | str | None = None
    sd: float | str | None = None

    def __post_init__(self) -> None:
        choice("stamp", self.stamp, ("start", "end"))
        if self.period is not None:
            positive("period", self.period)
        if self.noise is None:
            implied = "negative-binomial" if self.dispersion is not None else "poisson" if self.sd is None else "normal"
            object.__setattr__(self, "noise", implied)
        choice("noise", self.noise, NOISES)
        for key, noise in (("dispersion", "negative-binomial"), ("sd", "normal")):
            if getattr(self, key) is None and self.noise == noise:
                raise InputError(f"{noise} noise needs the key {key}. Give a number, or a parameter to estimate.")
            if getattr(self, key) is not None and self.noise != noise:
                raise InputError(f'{key} belongs to noise = "{noise}", and the noise is "{self.noise}". Remove one.')

    @property
    @abstractmethod
    def stamps(self) -> Stamps:
        """When the table's rows are stamped."""

    @abstractmethod
    def counts(self, regions: Sequence[str]) -> Counts:
        """The table's values, joined to a domain that has these regions."""

    @cached_property
    def usual_period(self) -> float:
        """`period`, or else the commonest gap between rows."""
        if self.period is not None:
            return float(self.period)
        gaps = np.diff(self.stamps.values)
        if len(gaps) == 0:
            raise InputError("the table has one time, so its period is not known. Give the key period.")
        rounded, repeats = np.unique(np.array([float(f"{gap:.9g}") for gap in gaps]), return_counts=True)
        return float(rounded[repeats.argmax()])

    def periods(self) -> tuple[Array, Array]:
        """The start and the end of each row's period, on the scale of the stamps."""
        stamps = self.stamps.values
        gaps = np.diff(stamps)
        lengths = np.where(gaps <= _LONGEST_PERIOD * self.usual_period, gaps, self.usual_period)
        if self.stamp == "start":
            return stamps, stamps + np.append(lengths, self.usual_period)
        return stamps - np.append(self.usual_period, lengths), stamps


def is_incidence(data: Observed, observe: Mapping[str, Any]) -> bool:
    """Whether its rows count what happened during their periods, and not a state at one moment."""
    weights = observe.get(data.observable) if isinstance(data.observable, str) else data.observable
    return isinstance(weights, Mapping) and "incidence" in weights


def spanning(run: Run, tables: Mapping[str, Observed], observe: Mapping[str, Any]) -> Run:
    """The run, with the tables' span for whichever of `begin`, `until` and `every` it lacks."""
    dated = [name for name, data in tables.items() if data.stamps.dated]
    if isinstance(run.until, datetime.date) and not dated:
        raise InputError(
            f"run: until: {run.until} is a date, but time 0 has none. Set begin under [run] to the date of time 0."
        )
    if not tables:
        return run
    spans = {}
    for name, data in tables.items():
        starts, ends = data.periods() if is_incidence(data, observe) else (data.stamps.values, data.stamps.values)
        spans[name] = (starts[0], ends[-1])
    if dated and run.begin is None:
        begin = datetime.date.fromordinal(int(np.floor(min(spans[name][0] for name in dated))))
        if isinstance(run.until, datetime.date) and run.until.toordinal() <= begin.toordinal():
            raise InputError(f"run: until: {run.until} is not after {begin}, when the data start. Set a later one.")
        with located("run"):
            run = replace(run, begin=begin)  # this turns an until that is a date into a time
    if run.until is not None and not isinstance(run.until, DefaultUntil):
        return run
    until = max(end - (run.begin.toordinal() if run.begin and name in dated else 0) for name, (_, end) in spans.items())
    if until <= 0:
        raise InputError("data: every row is at time 0 or before it. Set an earlier begin under [run].")
    shortest = min(data.usual_period for data in tables.values())
    return replace(run, until=DefaultUntil(until), every=run.every or max(shortest, until / MAX_TIMES))
