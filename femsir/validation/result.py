"""`validate` and its result."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, located, number, shown, whole
from femsir.fluctuations.result import Fluctuations
from femsir.limit.result import Limit
from femsir.model.run import output_times, overridden, population_of, seed_of
from femsir.particles.ensemble import MAX_RUNS
from femsir.particles.result import Runs
from femsir.results.base import Result, Tables
from femsir.results.table import Table
from femsir.runtime.threads import using_workers
from femsir.validation.comparison import AGREES, DISAGREES, Comparison
from femsir.validation.request import Request, checked_particle_model, names_to_compare, times_to_compare
from femsir.validation.summary import summary_of
from femsir.validation.tables import comparison_table, overview_table
from femsir.validation.trial import Trial
from femsir.validation.variants import as_given, in_shares, without_random_rates

# Runs that had random rates are replaced by at most so many without them.
_MOST_REPLACED_RUNS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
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
        coarse: whether the mesh's own error shows in the gaps.
        seed: repeats this validation.
        model, times, population, start, engine, false_alarm: what was asked.

    Its table is "validation", with a row for each comparison.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=2), infection_rate=2, recovery_rate=1, infected=0.2)
        >>> validation = fs.validate(model, [1], population=200, runs=24, seed=1, engine="mesh")
        >>> validation.passed
        True
        >>> validation.summary == str(validation)
        True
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

    def _tables(self) -> Tables:
        return {"validation": lambda: comparison_table(self.comparisons, self.model.run.begin)}

    def _summary(self) -> Table:
        return overview_table(self.comparisons)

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

    At other populations, seeds and arrivals keep their share of it. Random rates are set to 0 in all the views.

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

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=2), infection_rate=2, recovery_rate=1, infected=0.2)
        >>> fs.validate(model, [1], population=200, runs=24, seed=1, engine="mesh").runs
        {200: 48, 2000: 24}
    """
    noise = model if isinstance(model, Fluctuations) else None
    limit = noise.limit if noise else model if isinstance(model, Limit) else None
    source = limit.model if limit else model
    if not isinstance(source, Model):
        raise InputError(f"validate takes a Model, or what solve or fluctuate made of one, not {shown(model)}.")
    made = particles if isinstance(particles, Runs) else None

    with located(source.compiled.file):
        if made:
            if any(value is not None for value in (times, population, runs, start, engine, simulated)):
                raise InputError("runs already made settle the times, population, runs, start, engine and simulated.")
            population = simulated = made.population
            start = made.start
            engine = made.engine
            runs = len(made)
            seed = made.seed if seed is None else seed
            particles = made.model
        run = overridden(source.run, population=noise.population, start=noise.start) if noise else source.run
        run = overridden(run, population=population, start=start, engine=engine)
        population = population_of(run)

        if made:
            compared_times = made.times
        elif limit and times is None:
            compared_times = limit.times
        else:
            compared_times = times_to_compare(source, output_times(run, times))

        particle_model = checked_particle_model(as_given(source) if particles is None else particles, source)
        if made and particle_model.compiled.random_fields:
            runs = min(len(made), _MOST_REPLACED_RUNS)
            made = None
        request = Request(
            model=without_random_rates(source.with_population(population)),
            particle_model=in_shares(without_random_rates(particle_model.with_population(population))),
            run=run,
            times=compared_times,
            names=names_to_compare(source, observables),
            runs=None if runs is None else whole("runs", runs, most=MAX_RUNS // 2),
            simulated=None if simulated is None else whole("simulated", simulated, most=1e18),
            seed=seed_of(seed),
            false_alarm=number("false_alarm", false_alarm, least=1e-9, most=0.5),
            executor=executor,
            progress=progress,
        )

    with using_workers(workers):
        trial = Trial(request, limit, noise, made)
    all_agree = all(comparison.verdict == AGREES for comparison in trial.comparisons)
    return Validation(
        verdict=trial.verdict,
        comparisons=tuple(trial.comparisons),
        too_few=() if trial.verdict == DISAGREES else tuple(trial.too_few),
        lag=trial.judge.lag(population) if all_agree else None,
        sensitivity=trial.judge.sensitivity(),
        runs={size: trial.batches[size].runs for size in sorted(trial.batches)},
        simulated=trial.simulated,
        least_population=trial.least_population,
        coarse=trial.coarse,
        seed=request.seed,
        model=source,
        times=request.times,
        population=population,
        start=run.start,
        engine=trial.engine,
        false_alarm=request.false_alarm,
    )
