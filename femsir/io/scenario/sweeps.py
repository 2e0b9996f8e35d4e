"""`sweep` and its result: one scenario over many values of its keys."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.errors import InputError, located, shown, whole
from femsir.fluctuations.result import fluctuate
from femsir.io.scenario.loading import load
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

Case = dict[str, Any]


class Sweep:
    """The views of a model for each case of a sweep. Made by `sweep`.

    Attributes:
        cases: for each, the keys that vary and their values.
        times: the output times.
        series: the limit of each observable, as (case, time).
        std: its standard deviation likewise, or None if that was not asked for.
        runs: its particle runs as (case, run, time), or None.
        seed: of every case's runs, or None.
    """

    def __init__(
        self, model: Model, cases: list[Case], times: Array, values: Mapping[str, Array], seed: int | None
    ) -> None:
        self._model, self.cases, self.times, self._values, self.seed = model, cases, times, values, seed
        by_name = {
            view: dict(zip(model.observables, np.moveaxis(array, -1, 0), strict=True)) for view, array in values.items()
        }
        self.series, self.std, self.runs = by_name["series"], by_name.get("std"), by_name.get("runs")

    def __len__(self) -> int:
        return len(self.cases)

    def __repr__(self) -> str:
        return f"<Sweep of {len(self):,} cases over {', '.join(self.cases[0])}>"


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
    """
    cases = cases_of(vary)
    if callable(scenario):
        plan = Plan(lambda case: scenario(**case), None, cases, times, std, runs, seed)
    else:
        plan = Plan(partial(load, scenario), load(scenario), cases, times, std, runs, seed)
    with using_workers(workers):
        plan.fill(len(cases), executor, progress)
    return plan.result()


def cases_of(vary: Any) -> list[Case]:
    if isinstance(vary, Mapping) and vary:
        lists = {key: _listed(key, values) for key, values in vary.items()}
        whole("the number of cases", math.prod(map(len, lists.values())), most=MAX_CASES)
        vary = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    cases = _listed("vary", vary)
    if not all(isinstance(case, Mapping) and case and case.keys() == cases[0].keys() for case in cases):
        raise InputError('vary must be like {"parameters.beta": [1, 2]}, or a list of cases with the same keys.')
    return [{str(key): v.item() if isinstance(v, np.generic) else v for key, v in case.items()} for case in cases]


def _listed(key: str, values: Any) -> list[Any]:
    usable = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(itertools.islice(values, MAX_CASES + 1)) if usable else []
    if not 0 < len(listed) <= MAX_CASES:
        raise InputError(f"{key}: expected a list of 1 to {MAX_CASES:,} values, not {shown(values)}.")
    return listed


class Plan:
    """A sweep that is being made.

    Attributes:
        values: for each view that is wanted, an array with the case first and the observable last.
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
        self._build, self.cases, self.done, self._fixed_times = build, cases, 0, times is not None
        self.runs, self._std = whole("runs", runs, least=0, most=MAX_RUNS), bool(std)
        seed = seed_of(seed)
        self.seed = seed if runs else None
        with located(self._label(0)):
            first = checked_model(build(cases[0]))
            self.model, self.times = base or first, output_times(first.run, times)
        if taken := set(cases[0]) & {"case", "run", "time", *self.model.observables}:
            raise InputError(f"vary: {taken.pop()!r} is the name of a column of the results; vary another key.")
        for k in self._novel():
            self._case(k)

        shape = (len(self.times), len(self.model.observables))
        check_memory(8 * len(cases) * (2 + self.runs) * math.prod(shape), "Use fewer cases, runs or output times.")
        shapes = {"series": shape, "std": shape if std else None, "runs": (self.runs, *shape) if runs else None}
        self.values = {view: np.empty((len(cases), *shape)) for view, shape in shapes.items() if shape}

    def _label(self, k: int) -> str:
        return f"case {k} ({', '.join(f'{key} = {shown(value)}' for key, value in self.cases[k].items())})"

    def _novel(self) -> list[int]:
        """Some cases that bring a value that none before them has: the first few, and the last few."""
        firsts = {
            (key, repr(value)): k for k, case in reversed(list(enumerate(self.cases))) for key, value in case.items()
        }
        novel = sorted(set(firsts.values()))
        return sorted({*novel[: _MOST_TRIED // 2], *novel[-_MOST_TRIED // 2 :]})

    def _case(self, k: int) -> tuple[str, Model]:
        with located(self._label(k)):
            model = checked_model(self._build(self.cases[k]))
            if not self._fixed_times and not np.array_equal(output_times(model.run, None), self.times):
                raise InputError("its output times are not those of case 0; all cases must share them.")
            if model.observables != self.model.observables:
                raise InputError(f"its observables are not {', '.join(self.model.observables)}; all must share them.")
            if self._std or self.runs:
                population_of(model.run)
        return self._label(k), model

    def fill(self, last: int, executor: Any, progress: bool, grown: Callable[[], None] = lambda: None) -> None:
        """Make the missing cases before `last`, and call `grown` after each."""
        waiting, prepare = range(self.done, last), partial(_task, self.times, self._std, self.runs, self.seed)
        with (
            progress_bar("sweep", len(waiting), progress) as advance,
            distributed(prepare, map(self._case, waiting), executor) as results,
        ):
            for k, views in zip(waiting, results, strict=True):
                for view, array in self.values.items():
                    array[k] = views[view]
                self.done = k + 1
                advance(1)
                grown()

    def result(self) -> Sweep:
        """The cases that are done."""
        done = self.done
        values = {view: array[:done] for view, array in self.values.items()}
        return Sweep(self.model, self.cases[:done], self.times, values, self.seed)


def _task(times: Array, std: bool, runs: int, seed: int | None) -> Task:
    def compute(case: tuple[str, Model]) -> dict[str, Array]:
        label, model = case
        with located(label):
            limit = solve(model, times)
            views = {"series": limit.series}
            if std:
                views["std"] = fluctuate(limit).series
            if runs:
                views["runs"] = simulate(model, times, runs=runs, seed=seed).series
        return {view: np.stack([series[name] for name in model.observables], -1) for view, series in views.items()}

    return compute
