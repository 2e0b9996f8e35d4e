"""How a model is run: output times, population, start, engine and tolerance."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, choice, number, positive, shown, whole

MAX_TIMES = 100_000
STARTS = ("random", "fixed-counts", "fixed")
ENGINES = ("free", "mesh")


@dataclass(frozen=True, kw_only=True)
class Run:
    """A model's defaults for `solve`, `fluctuate` and `simulate`: a scenario's ``[run]`` table.

    Args:
        until: the last output time.
        every: the gap between output times; by default a tenth of `until`.
        population: the total number of individuals, N.
        start: "random" draws each individual's compartment and place, "fixed-counts" rounds the head counts
            and draws the places, "fixed" rounds the counts at every node.
        engine: "free" or "mesh"; by default "free" if the model allows it.
        tolerance: the relative error allowed in one time step.
    """

    until: float | None = None
    every: float | None = None
    population: int | None = None
    start: str = "random"
    engine: str | None = None
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        for key in ("until", "every"):
            if getattr(self, key) is not None:
                positive(key, getattr(self, key))
        if self.until and self.every and self.until / self.every > MAX_TIMES:
            raise InputError(f"until / every is {self.until / self.every:.3g}, above the limit of {MAX_TIMES:,}.")
        if self.population is not None:
            object.__setattr__(self, "population", whole("population", self.population, most=1e18))
        choice("start", self.start, STARTS)
        if self.engine is not None:
            choice("engine", self.engine, ENGINES)
        number("tolerance", self.tolerance, least=1e-12, most=0.1)


def overridden(run: Run, **settings: Any) -> Run:
    """`run` with the settings that are not None."""
    return replace(run, **{key: value for key, value in settings.items() if value is not None})


def population_of(run: Run) -> int:
    if run.population is None:
        raise InputError("the population is not given. Set population under [run], or pass population=.")
    return run.population


def seed_of(seed: int | None) -> int:
    """The user's seed, or a fresh one that JSON and spreadsheets hold exactly."""
    return secrets.randbits(48) if seed is None else whole("seed", seed, least=0)


def output_times(run: Run, times: Iterable[float] | None) -> Array:
    """The times asked for, checked; or else the run's."""
    if times is None:
        if run.until is None:
            raise InputError("the end time is not given. Set until under [run], or pass times=.")
        every = run.every or run.until / 10
        before = range(int(np.ceil(run.until / every * (1 - 1e-9))))
        return np.array([*(float(f"{k * every:.15g}") for k in before), float(run.until)])
    if not isinstance(times, Iterable) or isinstance(times, str):
        raise InputError(f"times must be a list of times, such as range(7), not {shown(times)}.")
    checked = np.array([number("times", t, least=0) for t, _ in zip(times, range(MAX_TIMES + 2), strict=False)])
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
