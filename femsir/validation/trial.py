"""The steps of a validation: predict, plan, simulate, judge."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.fluctuations.result import Fluctuations, fluctuate
from femsir.limit.result import Limit, solve
from femsir.model.run import Run, population_of
from femsir.particles.result import Runs, simulate
from femsir.validation import plan
from femsir.validation.gaps import RUNS_FOR_SHAPE, Batch
from femsir.validation.judgement import AGREES, DISAGREES, INCONCLUSIVE, TOO_FEW, Comparison, Judge
from femsir.validation.prediction import Prediction
from femsir.validation.response import response_gaps
from femsir.validation.twins import at_order, solved_like

_MOST_TIMES = 10
_MOST_WITH_MEMORY = 5  # there each time costs a sweep over the length of an illness


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `validate`. The particles follow `follower`; None leaves a choice to the plan."""

    model: Model
    follower: Model
    run: Run
    times: Array
    names: list[str]
    runs: int | None
    simulated: int | None
    seed: int
    false_alarm: float
    executor: Executor | None
    progress: bool


class Trial:
    """Does the work when it is made, using whichever of the three views are given and fit.

    Attributes:
        size, least: the larger population, and the least that could show a disagreement.
        batches: the runs, by population.
    """

    def __init__(self, request: Request, limit: Limit | None, noise: Fluctuations | None, made: Runs | None) -> None:
        self._request, population = request, population_of(request.run)
        self._thorough = request.runs is None or request.runs >= RUNS_FOR_SHAPE
        pilot = made or self._simulate(request.times, 1000, 1, 0)
        self.engine = pilot.engine
        self._prediction = prediction = self._predict(limit, noise)
        self.least = plan.least_population(prediction)
        self.size, count = plan.planned(pilot, population, self.least, request.simulated)
        count, smaller = request.runs or count, max(self.size // plan.RATIO, 1)

        self.batches: dict[int, Batch] = {}
        wanted = [(self.size, count), (smaller, 2 * count), (min(population, self.size), count)]
        seeds = np.random.SeedSequence(request.seed).generate_state(len(wanted)).tolist()
        for (size, runs), seed in zip(wanted, seeds, strict=True):
            if size not in self.batches:
                batch = made if made and size == self.size else self._simulate(request.times, size, runs, seed)
                self.batches[size] = Batch(prediction, prediction.samples(batch), size)

        self.judge = Judge(prediction, self.batches[smaller], self.batches[self.size], self.least, request.false_alarm)
        shifts, scatter = self._errors_of_the_start() if request.run.start == "fixed" else (0.0, 0.0)
        self.judge.slack["mean"] = 2 * shifts
        self._linear: Limit | None = None
        self.comparisons, misleading = self._findings()
        implausible, failures, self.coarse = prediction.implausible(population), self._failures(), False
        # The mesh's error can only widen what is allowed, so it is estimated only where that may matter.
        if self.engine == "free" and ((misleading & ~implausible).any() or (failures and self.size >= self.least)):
            self._allow_for_the_mesh(2 * scatter)
            self.comparisons, misleading = self._findings()
            self.coarse = self._failures() < failures / 2
        self.too_few = [name for name, wrong in zip(request.names, misleading | implausible, strict=True) if wrong]
        if self._thorough:
            self.comparisons += self._responses()

    @property
    def verdict(self) -> str:
        verdicts = {comparison.verdict for comparison in self.comparisons}
        doubtful = INCONCLUSIVE in verdicts or not self._thorough or self.size < self.least
        return DISAGREES if DISAGREES in verdicts else TOO_FEW if self.too_few else INCONCLUSIVE if doubtful else AGREES

    def _simulate(self, times: Array, population: int, runs: int, seed: int, start: str | None = None) -> Runs:
        request, run = self._request, self._request.run
        work = partial(simulate, executor=request.executor if runs > 8 else None, progress=request.progress)
        return work(
            request.follower,
            times,
            population=population,
            runs=runs,
            seed=seed,
            start=start or run.start,
            engine=run.engine,
        )

    def _predict(self, limit: Limit | None, noise: Fluctuations | None) -> Prediction:
        request, start = self._request, self._request.run.start
        theory = at_order(request.model, 1) if self.engine == "mesh" else request.model
        if limit:
            limit = solved_like(limit, theory, request.progress, request.times)
        else:
            limit = solve(theory, request.times, progress=request.progress)
        if not noise or noise.limit is not limit or noise.start != start:
            noise = fluctuate(limit, 1, start=start, progress=request.progress)
        frames = thinned(np.arange(len(request.times)), _MOST_WITH_MEMORY if theory._stays else _MOST_TIMES)
        return Prediction(noise, request.names, frames, self._thorough)

    def _findings(self) -> tuple[list[Comparison], Array]:
        population = population_of(self._request.run)
        return list(self.judge.comparisons()), self.judge.misleading(
            self.batches[min(population, self.size)], population
        )

    def _failures(self) -> int:
        return sum(comparison.verdict != AGREES for comparison in self.comparisons)

    def _errors_of_the_start(self) -> tuple[Array, Array]:
        """The shift and the variance that rounding at the nodes, and scattering around them, give each observable."""
        limit, start, names = self._prediction.noise.limit, np.zeros(1), self._request.names
        exact, runs = solved_like(limit, limit.model, False, start), self._simulate(start, self.size, 8, 0)
        shifts = np.abs([runs.mean(name)[0] - exact.series[name][0] for name in names])
        return shifts, self.size * np.array([runs.std(name)[0] for name in names]) ** 2

    def _allow_for_the_mesh(self, scatter: Array | float) -> None:
        limit, progress = self._prediction.noise.limit, self._request.progress
        order = limit.model.domain.order
        other = solved_like(limit, at_order(limit.model, 1 if order > 1 else 2), progress)
        self._linear = other if order > 1 else None
        noise = fluctuate(other, 1, start=self._request.run.start, progress=progress)
        self.judge.allow_for(replace(self._prediction, noise=noise), scatter)
        if self._request.run.start == "fixed":  # drawing the places leaves the limit as it is, and needs no mesh
            fixed, prediction = self.batches[self.size], self._prediction
            drawn = self._simulate(self._request.times, self.size, fixed.runs, 0, "fixed-counts")
            shift = prediction.samples(drawn).mean(axis=0) - prediction.means - fixed.gaps["mean"].value
            self.judge.slack["mean"] = self.judge.slack["mean"] + np.abs(shift)

    def _responses(self) -> list[Comparison]:
        """The linearisation does not depend on the order, so it is checked at the cheaper one."""
        limit, progress = self._linear or self._prediction.noise.limit, self._request.progress
        times = self._prediction.times[self._prediction.times > 0]
        if not len(times):
            return []
        limit = solved_like(limit, at_order(limit.model, 1), progress, np.union1d([0.0], limit.times))
        gaps, allowed = response_gaps(limit, np.searchsorted(limit.times, times), progress)
        return [
            Comparison("response", (name,), time, gap, None, most, AGREES if abs(gap) <= most else DISAGREES)
            for time, *rows in zip(times.tolist(), gaps.tolist(), allowed.tolist(), strict=True)
            for name, gap, most in zip(limit.fields, *rows, strict=True)
        ]


def thinned(times: Array, most: int = _MOST_TIMES - 1) -> Array:
    """Every so many, counting back from the last."""
    return times[:: -math.ceil(len(times) / most)][::-1]
