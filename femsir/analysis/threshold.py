"""`threshold` and its result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from femsir.analysis.branching.age_stage import ProfileCache
from femsir.analysis.branching.frozen import FrozenLimit, RunRates
from femsir.analysis.branching.process import BranchingProcess
from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, collected_warnings, located, shown, warn
from femsir.limit.result import Limit, solve
from femsir.limit.trajectory import Cohorts
from femsir.model.run import frame_at, output_times
from femsir.results.base import Result, Tables
from femsir.results.builders import node_axis
from femsir.results.table import Table, time_axis
from femsir.runtime.progress import progress_bar
from femsir.runtime.threads import using_workers

# Steps of age are halved until that changes the answer by less than this. Extrapolation then removes most of the rest.
_SETTLED = 4e-3
_UNSETTLED = 2e-2
_MOST_PARTS = 16
# Fewer cases than this share of the population are round-off.
_NO_CASES = 1e-16


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """Whether an outbreak would take off, with the limit frozen at each output time. Made by `threshold`.

    Attributes:
        model, times: what was asked.
        series: over time, the "reproduction_number", which is the next-generation operator's spectral radius; the
            "growth_rate" of the number of cases; and the "extinction_probability" of the line of one of that time's
            cases, drawn at random, or with none, of a new case placed like the susceptible.
        fields: as (time, node), for one newly infected person there: the expected number of direct cases,
            "offspring", and the "outbreak_probability".

    Its tables are "threshold" and "fields". Printing it gives the answer in words.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0)
        >>> threshold = fs.threshold(model, [0])
        >>> print(threshold)
        At t = 0 the reproduction number is 2, ... One case starts an outbreak with probability 0.5.
        >>> threshold.to_pyvista().array_names
        ['offspring', 'outbreak_probability']
    """

    model: Model
    times: Array
    series: dict[str, Array]
    fields: Mapping[str, Array]

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the fields at one time.

        Args:
            time: one of the output times; by default the first.
        """
        frame = 0 if time is None else frame_at(self.times, time)
        return self.model.domain.to_pyvista({name: values[frame] for name, values in self.fields.items()})

    def _tables(self) -> Tables:
        each_time = time_axis(self.times, self.model.run.begin)
        return {
            "threshold": lambda: Table([each_time], self.series),
            "fields": lambda: Table([each_time, node_axis(self.model.domain)], self.fields),
        }

    def __str__(self) -> str:
        """The answer at the first time, and when it changes, in a few sentences."""
        numbers = self.series["reproduction_number"]
        growth_rate = self.series["growth_rate"][0]
        opening = f"At t = {self.times[0]:g} the reproduction number is {numbers[0]:.3g}"
        if numbers[0] > 1 and growth_rate > 0:
            chance = 1 - self.series["extinction_probability"][0]
            text = (
                f"{opening}, and cases grow at the rate {growth_rate:.3g}, doubling in a time of "
                f"{np.log(2) / growth_rate:.3g}. One case starts an outbreak with probability {chance:.3g}."
            )
        else:
            text = f"{opening}, so the line of every case dies out."
        crossed = self.times[(numbers > 1) != (numbers[0] > 1)]
        if len(crossed):
            text += f" By t = {crossed[0]:g} the number has {'fallen below' if numbers[0] > 1 else 'risen above'} 1."
        return text

    def __repr__(self) -> str:
        first = self.series["reproduction_number"][0]
        return f"<Threshold at {len(self.times)} times: reproduction number {first:.4g} at t = {self.times[0]:g}>"


def threshold(
    model: Model | Limit, times: Iterable[float] | None = None, *, workers: int | None = None, progress: bool = False
) -> Threshold:
    """Whether an outbreak would take off, and where: the line of one case, with the limit frozen at each time.

    Args:
        model: the epidemic, or its limit if that is already solved.
        times: by default the output times.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected=0)
        >>> result = fs.threshold(model, [0])
        >>> [round(float(values[0]), 3) for values in result.series.values()]
        [2.0, 1.0, 0.5]
    """
    if not isinstance(model, Model | Limit):
        raise InputError(f"threshold takes a Model, or what solve made of one, not {shown(model)}.")
    limit, frames = _limit_and_frames(model, times, workers, progress)
    compiled, trajectory = limit.model.compiled, limit.trajectory

    answers = []
    profiles: ProfileCache = {}
    with located(compiled.file), using_workers(workers), progress_bar("threshold", len(frames), progress) as advance:
        rates = RunRates(compiled, trajectory.system.breakpoints)
        for frame, cohorts in zip(range(frames[-1] + 1), trajectory.cohorts(), strict=False):
            if frame in frames:
                time = trajectory.system.time_at(limit.times[frame])
                answers.append(_converged_answer(FrozenLimit(rates, time, trajectory.states[frame]), cohorts, profiles))
                advance(1)

    columns = {name: np.array([getattr(answer, name) for answer in answers]) for name in _Answer._fields}
    fields = {name: columns.pop(name) for name in ("offspring", "outbreak_probability")}
    return Threshold(limit.model, limit.times[frames], columns, fields)


def _limit_and_frames(
    model: Model | Limit, times: Iterable[float] | None, workers: int | None, progress: bool
) -> tuple[Limit, list[int]]:
    """A limit, which is solved only if none is given that has these times, and the frames that are asked for."""
    if isinstance(model, Model):
        limit = solve(model, times, workers=workers, progress=progress)
        return limit, list(range(len(limit.times)))
    wanted = model.times if times is None else output_times(model.model.run, times)
    if np.isin(wanted, model.times).all():
        return model, np.searchsorted(model.times, wanted).tolist()
    with collected_warnings():  # they have been given once
        limit = solve(model.model, wanted, tolerance=model.tolerance, workers=workers, progress=progress)
    return limit, list(range(len(wanted)))


class _Answer(NamedTuple):
    """At one time. The last two are nodal fields."""

    reproduction_number: float
    growth_rate: float
    extinction_probability: float
    offspring: Array
    outbreak_probability: Array


def _converged_answer(frozen: FrozenLimit, cohorts: Sequence[Cohorts], profiles: ProfileCache) -> _Answer:
    """With memory, the steps of age are halved until the answer settles, and extrapolated to 0 (Richardson)."""
    process = BranchingProcess(frozen, 1, profiles)
    fine, survival = _answer(frozen, process, cohorts, None)
    if not frozen.infecting_rows & frozen.stays.keys():
        return fine
    parts, change = 1, np.inf
    while change > _SETTLED and parts < _MOST_PARTS:
        parts *= 2
        coarse = fine
        fine, survival = _answer(frozen, BranchingProcess(frozen, parts, profiles), cohorts, survival)
        change = _change(coarse, fine, process.typical_rate)
    if change > _UNSETTLED:
        warn(f"the infectivity or a duration varies too sharply with age: the threshold may be out by {change:.0%}.")

    number, growth_rate, extinction, offspring, outbreak = map(_extrapolated, coarse, fine)
    return _Answer(
        max(float(number), 0.0),
        float(growth_rate),
        float(np.clip(extinction, 0, 1)),
        np.maximum(offspring, 0),
        np.clip(outbreak, 0, 1),
    )


def _change(coarse: _Answer, fine: _Answer, typical_rate: float) -> float:
    """The largest change in the three numbers, each on its own scale."""
    before, after = np.array(coarse[:3]), np.array(fine[:3])
    scales = np.maximum(np.abs(after), [1e-3, typical_rate, 1])
    finite = np.isfinite(before) & np.isfinite(after)
    return float((np.abs(after[finite] - before[finite]) / scales[finite]).max())


def _extrapolated(coarse: Any, fine: Any) -> Array:
    """Without the error of second order. What is infinite stays so."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(coarse - fine), fine + (fine - coarse) / 3, fine)


def _answer(
    frozen: FrozenLimit, process: BranchingProcess, cohorts: Sequence[Cohorts], guess: Array | None
) -> tuple[_Answer, Array]:
    """Also a newcomer's chance of survival in each row, which is the guess for finer steps of age."""
    number = process.reproduction_number()
    survival = process.survival(guess) if number > 1 else np.zeros(frozen.densities.shape)

    new_cases = frozen.new_cases()
    cases = frozen.densities[frozen.case_rows].sum(axis=0) @ frozen.weights
    if number <= 1:
        chance = 0.0
    elif cases > _NO_CASES:
        chance = process.survival_of_present_cases(survival, cohorts)
    else:
        chance = (new_cases * survival).sum(axis=0) @ frozen.weights / (new_cases.sum(axis=0) @ frozen.weights or 1)

    mixture = _mixture(frozen, new_cases)
    answer = _Answer(
        reproduction_number=number,
        growth_rate=process.growth_rate(number),
        extinction_probability=float(np.clip(1 - chance, 0, 1)),
        offspring=(mixture * np.where(mixture > 0, process.offspring(), 0)).sum(axis=0),
        outbreak_probability=np.minimum((mixture * survival).sum(axis=0), 1),
    )
    return answer, survival


def _mixture(frozen: FrozenLimit, new_cases: Array) -> Array:
    """The chance that a new case at each node enters each row. Where nobody is susceptible, it is the overall one."""
    overall = new_cases @ frozen.weights
    if not overall.any():
        overall[sorted(frozen.new_case_rows)] = 1
    entering = np.where(new_cases.any(axis=0), new_cases, overall[:, None])
    return entering / np.maximum(entering.sum(axis=0), 1e-300)
