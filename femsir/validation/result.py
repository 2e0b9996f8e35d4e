"""`validate` and its result."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, choice, located, number, shown, whole
from femsir.fluctuations.result import Fluctuations
from femsir.limit.result import Limit
from femsir.model.run import output_times, overridden, population_of, seed_of
from femsir.particles.ensemble import MAX_RUNS
from femsir.particles.result import Runs
from femsir.runtime.threads import using_workers
from femsir.validation.judgement import AGREES, DISAGREES, Comparison
from femsir.validation.summary import summary_of
from femsir.validation.trial import Request, Trial, thinned

_MOST_OTHERS = 8
_FEWEST_TIMES = 4


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Whether the three views of a model agree, and whether its population is large enough. Made by `validate`.

    Attributes:
        verdict: "agrees", "inconclusive", "too few individuals" or "disagrees".
        comparisons: each with its `check`, `observables`, `time`, `gap`, `gap_at_smaller`, `allowed` and `verdict`.
        too_few: the observables whose Gaussian approximation is wrong at `population`.
        lag: the most that a mean strays from the limit at `population`, in standard deviations; None if unseen.
        sensitivity: the typical error that would be caught in a "mean", relative to its peak, and in a "spread".
        runs: how many were made of each population.
        simulated: the larger of the two populations that were compared.
        least_population: the smallest of those that can show a disagreement.
        coarse: whether the mesh's own error had to be allowed for.
        seed: repeats this validation.
        model, times, population, start, engine, false_alarm: what was asked.
    """

    verdict: str
    comparisons: tuple[Comparison, ...]
    too_few: tuple[str, ...]
    lag: float | None
    sensitivity: dict[str, float]
    runs: dict[int, int]
    simulated: int
    least_population: int
    coarse: bool
    seed: int
    model: Model
    times: Array
    population: int
    start: str
    engine: str
    false_alarm: float

    @property
    def passed(self) -> bool:
        """Whether no disagreement was found."""
        return self.verdict != DISAGREES

    @property
    def summary(self) -> str:
        """The verdict and its grounds, in a few sentences."""
        return summary_of(self)

    def __str__(self) -> str:
        return self.summary

    def __repr__(self) -> str:
        return (
            f"<Validation for {self.population:,} individuals: {self.verdict}, in {len(self.comparisons)} comparisons>"
        )


def validate(
    model: Model | Limit | Fluctuations,
    times: Iterable[float] | None = None,
    *,
    population: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    start: str | None = None,
    engine: str | None = None,
    particles: Model | Runs | None = None,
    observables: Sequence[str] | None = None,
    simulated: int | None = None,
    false_alarm: float = 0.01,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Validation:
    """Hold particle runs against the limit and the Gaussian law, at two populations, and give a verdict.

    Args:
        model: the epidemic, or its limit or fluctuations if they are already computed.
        times, population, start, engine: as in `simulate`. Up to ten of the times are compared.
        runs: of the larger population; the smaller gets twice as many. By default 24 to 200, as a minute allows.
        seed: repeats the runs. By default a fresh one is drawn.
        particles: runs already made, to serve as the larger population; or another model for the particles to follow.
        observables: those to compare besides the compartments; by default the first eight.
        simulated: the larger population; by default ten times `population`, or what the work allows.
        false_alarm: the most that a correct model risks of "disagrees", over all the comparisons.
        workers: how many cores to use; by default all.
        executor: makes the runs elsewhere, as in `simulate`.
        progress: whether to show progress bars.
    """
    noise = model if isinstance(model, Fluctuations) else None
    limit = model if isinstance(model, Limit) else noise.limit if noise else None
    source = limit.model if limit else model
    if not isinstance(source, Model):
        raise InputError(f"validate takes a Model, or what solve or fluctuate made of one, not {shown(model)}.")
    with located(source._file):
        run = overridden(source.run, population=noise.population, start=noise.start) if noise else source.run
        made = particles if isinstance(particles, Runs) else None
        if made:
            if any(value is not None for value in (times, population, runs, start, engine, simulated)):
                raise InputError("runs already made settle the times, population, runs, start, engine and simulated.")
            population, start, engine, runs = made.population, made.start, made.engine, len(made)
            simulated, seed = population, made.seed if seed is None else seed
        run = overridden(run, population=population, start=start, engine=engine)
        population = population_of(run)
        request = Request(
            source,
            _follower(made.model if made else source if particles is None else particles, source),
            run,
            made.times
            if made
            else limit.times
            if limit and times is None
            else _times(source, output_times(run, times)),
            _names(source, observables),
            None if runs is None else whole("runs", runs, most=MAX_RUNS // 2),
            None if simulated is None else whole("simulated", simulated, most=1e18),
            seed_of(seed),
            number("false_alarm", false_alarm, least=1e-9, most=0.5),
            executor,
            progress,
        )
    with using_workers(workers):
        trial = Trial(request, limit, noise, made)
    return Validation(
        trial.verdict,
        tuple(trial.comparisons),
        () if trial.verdict == DISAGREES else tuple(trial.too_few),
        trial.judge.lag(population) if all(c.verdict == AGREES for c in trial.comparisons) else None,
        trial.judge.sensitivity(),
        {size: trial.batches[size].runs for size in sorted(trial.batches)},
        trial.size,
        trial.least,
        trial.coarse,
        request.seed,
        source,
        request.times,
        population,
        run.start,
        trial.engine,
        request.false_alarm,
    )


def _times(model: Model, asked: Array) -> Array:
    """A few of the times, and 0. An outbreak's course must be seen too, to know whether it could have died out."""
    if model._incidences:  # their intervals must stay as they are
        return np.union1d([0.0], asked)
    if len(asked) < _FEWEST_TIMES:
        between = np.linspace(0, asked[-1], _FEWEST_TIMES + 1)
        asked = np.union1d(asked, between[np.abs(between[:, None] - asked).min(axis=1) > 1e-6 * asked[-1]])
    return np.union1d([0.0], thinned(asked))


def _names(model: Model, observables: Sequence[str] | None) -> list[str]:
    if observables is None:
        return list(model.observables[: len(model._names) + _MOST_OTHERS])
    if isinstance(observables, str) or not isinstance(observables, Iterable):
        raise InputError(f"observables must be a list of names, not {shown(observables)}.")
    return list(dict.fromkeys([*model._names, *(choice("observable", n, model.observables) for n in observables)]))


def _follower(particles: object, model: Model) -> Model:
    if not isinstance(particles, Model):
        raise InputError(f"particles must be a Model, or what simulate made of one, not {shown(particles)}.")
    if particles.observables != model.observables:
        raise InputError("the particles have other compartments or observables than the model; give both the same.")
    return particles
