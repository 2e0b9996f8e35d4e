"""`sweep`: one scenario over many values of its keys."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.errors import InputError, located, shown, whole
from femsir.fluctuations.result import fluctuate
from femsir.io.scenario.loading import load
from femsir.io.scenario.sweep_result import Case, Sweep
from femsir.limit.result import solve
from femsir.model.run import output_times, population_of, seed_of
from femsir.particles.ensemble import MAX_RUNS
from femsir.particles.result import simulate
from femsir.runtime.executors import Task, distributed
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory
from femsir.runtime.threads import using_workers

MAX_CASES = 100_000

# Making a model can take seconds, so only so many are tried before the work begins.
_MOST_TRIED = 30


def sweep(
    scenario: str | os.PathLike[str] | Callable[..., Model],
    vary: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]],
    times: Iterable[float] | None = None,
    *,
    std: bool = False,
    runs: int = 0,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve a scenario for each combination of some values.

    Args:
        scenario: a scenario file, or a function that takes the varied keys as arguments and returns a `Model`.
        vary: the values of each key, as in ``{"parameters.beta": [1, 2], "run.population": [100, 1000]}``. The last
            key changes fastest. Or a list of cases, each with one value for every key.
        times: the output times; by default those of the model's `run`, which must then be the same in all cases.
        std: whether to compute the standard deviations too.
        runs: how many particle runs to make in each case.
        seed: every case's runs are those that `simulate` gives with this seed. By default a fresh one is drawn.
        workers: how many cores each case may use, if there is no executor; by default all.
        executor: takes the cases, one core each, with the same results. Any `concurrent.futures` executor, or a
            Dask client. The models are made here, so the workers need none of the scenario's files.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> def epidemic(rate):
        ...     return fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=rate, recovery_rate=1, infected=1e-4)
        >>> print(fs.sweep(epidemic, {"rate": [2, 3]}, times=[50]).series["R"].round(2).ravel())
        [0.8 0.94]
    """
    cases = cases_of(vary)
    if callable(scenario):
        job = SweepJob(lambda case: scenario(**case), None, cases, times, std, runs, seed)
    else:
        job = SweepJob(partial(load, scenario), load(scenario), cases, times, std, runs, seed)
    with using_workers(workers):
        job.fill(len(cases), executor, progress)
    return job.result()


def cases_of(vary: Any) -> list[Case]:
    """The cases that the argument `vary` of `sweep` stands for."""
    if isinstance(vary, Mapping) and vary:
        values_of_key = {key: _listed(key, values) for key, values in vary.items()}
        whole("the number of cases", math.prod(map(len, values_of_key.values())), most=MAX_CASES)
        combinations = itertools.product(*values_of_key.values())
        vary = [dict(zip(values_of_key, combination, strict=True)) for combination in combinations]
    cases = _listed("vary", vary)
    if not all(isinstance(case, Mapping) and case and case.keys() == cases[0].keys() for case in cases):
        raise InputError('vary must be like {"parameters.beta": [1, 2]}, or a list of cases with the same keys.')
    return [{str(key): _without_numpy(value) for key, value in case.items()} for case in cases]


def _without_numpy(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _listed(key: str, values: Any) -> list[Any]:
    usable = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(itertools.islice(values, MAX_CASES + 1)) if usable else []
    if not 0 < len(listed) <= MAX_CASES:
        raise InputError(f"{key}: expected a list of 1 to {MAX_CASES:,} values, not {shown(values)}.")
    return listed


class SweepJob:
    """A sweep that is being computed. Making one refuses what is wrong with its cases, as far as that is quick to see.

    Args:
        build: makes the model of a case.
        base: the scenario as it is written, if there is one.

    Attributes:
        values: "series", and "std" and "runs" if they are wanted, each with the case first and the observable last.
        done: the cases before this one are finished.
    """

    def __init__(
        self,
        build: Callable[[Case], Model],
        base: Model | None,
        cases: list[Case],
        times: Iterable[float] | None,
        std: bool,
        runs: int,
        seed: int | None,
    ) -> None:
        self.cases = cases
        self.done = 0
        self.runs = whole("runs", runs, least=0, most=MAX_RUNS)
        seed = seed_of(seed)
        self.seed = seed if runs else None
        self._build = build
        self._with_std = bool(std)
        self._times_are_given = times is not None
        self._inputs_of_case: dict[int, tuple[Path, ...]] = {}
        self._populations: list[Any] = [None] * len(cases)

        with located(self._label(0)):
            first = checked_model(build(cases[0]))
            self.times = output_times(first.run, times)
        self.model = base or first
        self._begin = first.run.begin
        self._check_keys()
        for number in self._cases_to_try():
            self._labelled_model(number)

        shape = (len(self.times), len(self.model.observables))
        check_memory(8 * len(cases) * (2 + self.runs) * math.prod(shape), "Use fewer cases, runs or output times.")
        self.values = {"series": np.empty((len(cases), *shape))}
        if std:
            self.values["std"] = np.empty((len(cases), *shape))
        if runs:
            self.values["runs"] = np.empty((len(cases), self.runs, *shape))

    def _check_keys(self) -> None:
        columns = {"case", "run", "time", *self.model.observables}
        if self._begin:
            columns.add("date")
        if taken := columns.intersection(self.cases[0]):
            raise InputError(f"vary: {taken.pop()!r} is the name of a column of the results; vary another key.")

    def _label(self, number: int) -> str:
        settings = ", ".join(f"{key} = {shown(value)}" for key, value in self.cases[number].items())
        return f"case {number} ({settings})"

    def _cases_to_try(self) -> list[int]:
        """Some cases that bring a value that none before them has: the first few, and the last few."""
        first_case_with: dict[tuple[str, str], int] = {}
        for number, case in enumerate(self.cases):
            for key, value in case.items():
                first_case_with.setdefault((key, repr(value)), number)
        numbers = sorted(set(first_case_with.values()))
        half = _MOST_TRIED // 2
        return sorted({*numbers[:half], *numbers[-half:]})

    def _labelled_model(self, number: int) -> tuple[str, Model]:
        label = self._label(number)
        with located(label):
            model = checked_model(self._build(self.cases[number]))
            if not self._times_are_given and not np.array_equal(output_times(model.run, None), self.times):
                raise InputError("its output times are not those of case 0; all cases must share them.")
            if model.observables != self.model.observables:
                raise InputError(f"its observables are not {', '.join(self.model.observables)}; all must share them.")
            if self._with_std or self.runs:
                population_of(model.run)
        if model.run.begin != self._begin:
            self._begin = None
        self._inputs_of_case[number] = model.compiled.inputs
        self._populations[number] = model.run.population
        return label, model

    def inputs_before(self, last: int) -> frozenset[Path]:
        """The files that are read by the cases before `last`, among those whose models have been made."""
        return frozenset(path for number in range(last) for path in self._inputs_of_case.get(number, ()))

    def adopt(self, earlier: Sweep) -> None:
        """Begin with these cases, made earlier with the same settings."""
        self.done = len(earlier)
        self._populations[: self.done] = earlier.populations
        for part, array in self.values.items():
            array[: self.done] = earlier.values[part]

    def fill(self, last: int, executor: Any, progress: bool, after_each: Callable[[], None] = lambda: None) -> None:
        """Make the missing cases before `last`."""
        waiting = range(self.done, last)
        prepare = partial(_task, self.times, self._with_std, self.runs, self.seed)
        with (
            progress_bar("sweep", len(waiting), progress) as advance,
            distributed(prepare, map(self._labelled_model, waiting), executor) as results,
        ):
            for number, values in zip(waiting, results, strict=True):
                for part, array in self.values.items():
                    array[number] = values[part]
                self.done = number + 1
                advance(1)
                after_each()

    def result(self) -> Sweep:
        """The cases that are done."""
        done = self.done
        values = {part: array[:done] for part, array in self.values.items()}
        cases = self.cases[:done]
        inputs = self.inputs_before(done)
        return Sweep(self.model, cases, self.times, values, self.seed, self._begin, inputs, self._populations[:done])


def _task(times: Array, std: bool, runs: int, seed: int | None) -> Task:
    """A function that computes one case's row of each of the job's `values`."""

    def compute(case: tuple[str, Model]) -> dict[str, Array]:
        label, model = case
        with located(label):
            limit = solve(model, times)
            parts = {"series": limit.series}
            if std:
                parts["std"] = fluctuate(limit).series
            if runs:
                parts["runs"] = simulate(model, times, runs=runs, seed=seed).series
        return {part: np.stack(list(series.values()), axis=-1) for part, series in parts.items()}

    return compute
