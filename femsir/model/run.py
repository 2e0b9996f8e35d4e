"""How a model is run: output times, population, start, engine and tolerance."""

import datetime
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, number, positive, shown, whole
from femsir.expressions.dates import as_date, days_since

MAX_TIMES = 100_000
LEAST_TOLERANCE = 1e-12
BEST_ACCURACY = 1e-9
STARTS = ("random", "fixed-counts", "fixed")
ENGINES = ("free", "mesh", "leap")


class DefaultStart(str):
    """The start of a run that names none. A model with seeds turns it into "fixed-counts"."""


@dataclass(frozen=True, kw_only=True)
class Run:
    """A model's defaults for `solve`, `fluctuate` and `simulate`: a scenario's ``[run]`` table.

    Args:
        until: the last output time, or its date. A fit leaves out the rows that are stamped later.
        every: the gap between output times; by default a tenth of `until`.
        population: the number of individuals at time 0, N; or the name of a field, whose total it then is.
        start: "random" draws each individual's compartment and place, "fixed-counts" rounds the head counts
            and draws the places, "fixed" rounds the counts at every node. With seeds the default is "fixed-counts".
        engine: "free", "mesh" or "leap"; by default "free" if the model allows it, and otherwise "mesh".
        tolerance: the relative error allowed in one time step.
        begin: the date of time 0. Time is then in days.
        accuracy: the largest relative error of the limit, for which `solve` then chooses the mesh and the tolerance.

    Example:
        >>> import femsir as fs
        >>> fs.Run(begin="2014-05-12", until="2014-06-09", every=7).until
        28
    """

    until: float | None = None
    every: float | None = None
    population: int | str | None = None
    start: str = DefaultStart("random")
    engine: str | None = None
    tolerance: float = 1e-5
    begin: datetime.date | None = None
    accuracy: float | None = None

    def __post_init__(self) -> None:
        if self.begin is not None:
            with located("begin"):
                object.__setattr__(self, "begin", as_date(self.begin))
        if (last_day := _date_in(self.until)) is not None:
            with located("until"):  # without a begin it stays a date, until a model's data give one
                until = as_date(last_day) if self.begin is None else days_since(self.begin, last_day)
            object.__setattr__(self, "until", until)
        last_time = None if isinstance(self.until, datetime.date) else self.until
        for key, value in (("until", last_time), ("every", self.every)):
            if value is not None:
                positive(key, value)
        if last_time and self.every and last_time / self.every > MAX_TIMES:
            raise InputError(f"until / every is {last_time / self.every:.3g}, above the limit of {MAX_TIMES:,}.")
        if self.population is not None and not (isinstance(self.population, str) and self.population.isidentifier()):
            object.__setattr__(self, "population", whole("population", self.population, most=1e18))
        choice("start", self.start, STARTS)
        if self.engine is not None:
            choice("engine", self.engine, ENGINES)
        number("tolerance", self.tolerance, least=LEAST_TOLERANCE, most=0.1)
        if self.accuracy is not None and number("accuracy", self.accuracy, least=0, most=0.5) < BEST_ACCURACY:
            raise InputError(
                f"accuracy: {self.accuracy:g} is out of reach. The best that can be had is {BEST_ACCURACY:g}."
            )


def _date_in(until: Any) -> Any:
    """The date, if `until` is one, or is text such as "2014-09-01" or "date('2014-09-01')"."""
    if isinstance(until, str) and (found := re.fullmatch(r"(?:date\(['\"])?(\d{4}-\d\d-\d\d)(?:['\"]\))?", until)):
        return found[1]
    return until if isinstance(until, datetime.date) else None


def overridden(run: Run, **settings: Any) -> Run:
    """`run` with the settings that are not None."""
    return replace(run, **{key: value for key, value in settings.items() if value is not None})


def population_of(run: Run) -> int:
    if run.population is None:
        raise InputError("the population is not given. Set population under [run], or pass population=.")
    return whole("population", run.population)


def seed_of(seed: int | None) -> int:
    """The user's seed, or a fresh one that JSON and spreadsheets hold exactly."""
    return secrets.randbits(48) if seed is None else whole("seed", seed, least=0)


def output_times(run: Run, times: Iterable[float] | None) -> Array:
    """The times asked for, checked; or else the run's."""
    if times is None:
        if run.until is None:
            raise InputError("the end time is not given. Set until under [run], or pass times=.")
        every = run.every or run.until / 10
        count = int(np.ceil(run.until / every * (1 - 1e-9)))
        earlier = [float(f"{k * every:.15g}") for k in range(count)]  # 0.3, and not 0.30000000000000004
        return np.array([*earlier, float(run.until)])
    if not isinstance(times, Iterable) or isinstance(times, str):
        raise InputError(f"times must be a list of times, such as range(7), not {shown(times)}.")
    checked = np.array([number("times", time, least=0) for time in islice(times, MAX_TIMES + 2)])
    if not 0 < len(checked) <= MAX_TIMES + 1 or (np.diff(checked) <= 0).any():
        raise InputError(f"times must be 1 to {MAX_TIMES:,} increasing numbers, not {shown(times)}.")
    return checked


def frame_at(times: Array, time: float | None) -> int:
    """The index of an output time; by default the last."""
    if time is None:
        return len(times) - 1
    frame = int(np.abs(times - number("time", time)).argmin())
    if abs(times[frame] - time) > 1e-9 * times[-1]:
        raise InputError(f"{time:g} is not one of the output times; the nearest is {times[frame]:g}.")
    return frame
