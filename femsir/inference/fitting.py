"""`fit` and its result."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.errors import InputError, choice, collected_warnings, located, number, warn
from femsir.inference.diagnostics import doubts
from femsir.inference.filtering.passes import SMALL_STATE
from femsir.inference.filtering.schedule import Leg, schedule, within_run
from femsir.inference.forecasting import forecasts
from femsir.inference.likelihood import Likelihood
from femsir.inference.posterior import FINE, ROUGH, Draws, Search, importance_draws, laplace, normal_draws
from femsir.inference.results import FITTED_SERIES, Course, Estimate, Forecast
from femsir.inference.review import review
from femsir.inference.tables import fitted_table, records_table
from femsir.model.run import seed_of
from femsir.results.base import Result, Tables
from femsir.results.table import Table, time_axis
from femsir.runtime.executors import checked_executor
from femsir.runtime.progress import progress_bar
from femsir.runtime.threads import using_workers

_DRAWS_KEPT = 2000
_NUMBER_IN_REGION = "case_weighted_reproduction_number in {region}"

# Is given the parameters' values whenever the search has improved them, and the share of the rows that they fit.
Watch = Callable[[dict[str, float], float], None]


class Fit(Result):
    """What the data say about a model's parameters. Made by `fit`.

    Attributes:
        estimates: an `Estimate` for each parameter: the posterior's median, its sd, and a 95% interval.
        model: the model at those medians. Its random fields are not those that were inferred; `course` has their rates.
        draws: equally likely draws from the posterior, by parameter.
        priors: each parameter's prior, as a frozen scipy law.
        fitted: each table beside the model, as a `Fitted`.
        course: the reproduction numbers and the rates over time, as a `Course`.
        log_likelihood: at the estimates.
        converged: whether the search reached the posterior's mode.
        method: how the fit was made, in words.
        notes: every reason to doubt it, in words. Each was also given as a warning.

    Its tables are "estimates", "fitted", "draws", "course", and "total", which is "fitted" summed over the regions.

    Example:
        >>> import femsir as fs
        >>> known = {"parameters.beta": 0.02, "parameters.alpha": 3.2, "estimate": {}}  # so this only follows the data
        >>> fit = fs.fit(fs.load("examples/eyam.toml", known))
        >>> round(fit.log_posterior({}))
        -42
        >>> fit.forecast(2, origins=2).predictions[0].times
        array([2.5, 3. ])
    """

    def __init__(self, model: Model, search: Search, seed: int) -> None:
        likelihood = search.likelihood
        priors = likelihood.priors
        rng = np.random.default_rng(seed)
        self._search = search
        self._legs = legs = _fitted_legs(likelihood)
        self.seed = seed

        mode = search.climb(search.rough_mode(legs).point, legs, FINE)
        self.method = likelihood.method
        if not priors.names:
            draws = Draws(mode.point[None], np.ones(1))
        elif likelihood.size <= SMALL_STATE:
            draws = importance_draws(likelihood, laplace(likelihood, mode, legs), legs, rng)
            self.method += f"; the posterior by importance sampling, with {draws.effective_count:.0f} effective draws"
        else:
            draws = normal_draws(laplace(likelihood, mode, legs), 4096, rng)
            self.method += "; the posterior by Laplace's approximation"

        values = priors.values(draws.points)  # (draw, parameter)
        self.estimates = {name: _estimate(own, draws.weights) for name, own in zip(priors.names, values.T, strict=True)}
        chosen = rng.choice(len(values), _DRAWS_KEPT, p=draws.weights)
        self.draws = dict(zip(priors.names, values[chosen].T, strict=True))
        self.priors = {name: prior.law for name, prior in priors.by_name.items()}

        medians = {name: estimate.estimate for name, estimate in self.estimates.items()}
        point = self._point(medians)
        if likelihood.log_chances_at(point, legs) is None:  # the medians may together be impossible
            point = mode.point
            medians = priors.named(point)
        with collected_warnings():
            self.model = model.replace(parameters=medians)
        self.log_likelihood = float(sum(terms.sum() for terms in likelihood.progress_at(point, legs).log_chances))
        with np.errstate(all="ignore"):
            self.fitted, self.course, error_variances = review(likelihood.filter_at(point), legs)
        self.converged = mode.distance <= ROUGH
        self.notes = list(doubts(priors, mode, draws, self.fitted, error_variances))

    def _point(self, values: Mapping[str, float]) -> Array:
        priors = self._search.likelihood.priors.by_name
        return np.array([prior.coordinate(values[name]) for name, prior in priors.items()], float)

    def log_posterior(self, values: Mapping[str, float] | Sequence[float], gradient: bool = False) -> Any:
        """The logarithm of the posterior's density, up to a constant, for another sampler or optimiser.

        Args:
            values: of the estimated parameters, by name or in the order of `estimates`. Those that a mapping leaves
                out are at their estimates. Where they are impossible the result is −∞.
            gradient: whether to return the pair of it and its gradient by the values, which is found by differences.
        """
        given = self._checked(values)
        height = self._height(given)
        if not gradient:
            return height
        slopes = np.zeros(len(given))
        for index, (name, value) in enumerate(given.items() if np.isfinite(height) else ()):
            step = 1e-3 * (self.estimates[name].sd or abs(value) or 1)
            above, below = (self._height(given | {name: value + shift}) for shift in (step, -step))
            if np.isfinite(above) and np.isfinite(below):
                slopes[index] = (above - below) / (2 * step)
            else:
                slopes[index] = (above - height if np.isfinite(above) else height - below) / step
        return height, slopes

    def _checked(self, values: Mapping[str, float] | Sequence[float]) -> dict[str, float]:
        if not isinstance(values, Mapping):
            if np.shape(values) != (len(self.estimates),):
                raise InputError(f"values: expected one for each of {', '.join(self.estimates)}.")
            values = dict(zip(self.estimates, values, strict=True))
        given = {choice("estimated parameter", name, self.estimates): number(name, v) for name, v in values.items()}
        return {name: given.get(name, estimate.estimate) for name, estimate in self.estimates.items()}

    def _height(self, values: Mapping[str, float]) -> float:
        likelihood = self._search.likelihood
        priors = likelihood.priors.by_name
        if not all(prior.allows(values[name]) for name, prior in priors.items()):
            return -np.inf
        log_chances = likelihood.log_chances_at(self._point(values), self._legs)
        log_prior = sum(prior.law.logpdf(values[name]) for name, prior in priors.items())
        return -np.inf if log_chances is None else float(log_chances.sum() + log_prior)

    def forecast(
        self,
        ahead: int,
        origins: Iterable[Any] | Any = None,
        *,
        seed: int | None = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> Forecast:
        """The same as `femsir.forecast` of the model that was fitted. It shares the work that this fit has done.

        Args:
            ahead: how many periods to forecast.
            origins: dates or times; by default that of the last row that was fitted.
            seed: of the simulations; None for a fresh one.
            workers: how many cores to use; by default all.
            progress: whether to show a progress bar.
        """
        with located(self.model.description.file), using_workers(workers):
            *_, finished = forecasts(self._search, ahead, origins, seed, None, progress)
        return finished

    def _tables(self) -> Tables:
        estimates = [(name, *estimate) for name, estimate in self.estimates.items()]
        draw_count = len(next(iter(self.draws.values()), ()))
        totals = {target: fitted.total or fitted for target, fitted in self.fitted.items()}
        return {
            "estimates": lambda: records_table(("parameter", *Estimate._fields), estimates, keys=1),
            "fitted": lambda: fitted_table(self.model, self.fitted, FITTED_SERIES),
            "draws": lambda: Table([{"draw": np.arange(draw_count)}], self.draws),
            "course": lambda: course_table(self.course, self.model.run.begin),
            "total": lambda: fitted_table(self.model, totals, FITTED_SERIES),
        }

    def _remarks(self) -> str:
        doubts = [f"{note[:1].upper()}{note[1:]}" for note in self.notes]
        left_out = [
            f"{fitted.later_rows:,} row(s) of data.{target} are after until, and were left out."
            for target, fitted in self.fitted.items()
            if fitted.later_rows
        ]
        return " ".join([f"Method: {self.method}.", *left_out, *doubts])

    def __repr__(self) -> str:
        estimates = [
            f"{name} = {e.estimate:.4g} ({e.lower:.4g} to {e.upper:.4g})" for name, e in self.estimates.items()
        ]
        return f"<Fit of {', '.join(self.fitted)}: {', '.join(estimates) or 'no estimated parameters'}>"


def course_table(course: Course, begin: datetime.date | None) -> Table:
    """The reproduction numbers over time, with a series for each region."""
    series = {
        "reproduction_number": course.reproduction_number,
        "case_weighted_reproduction_number": course.case_weighted_reproduction_number,
    }
    regional = {}
    for region, numbers in course.case_weighted_by_region.items():
        name = _NUMBER_IN_REGION.format(region=region)
        series[name] = numbers
        regional[name] = (_NUMBER_IN_REGION, region)
    return Table([time_axis(course.times, begin)], series, regional=regional)


def _fitted_legs(likelihood: Likelihood) -> list[Leg]:
    return schedule(within_run(likelihood.tables, likelihood.model.run))


def _estimate(values: Array, weights: Array) -> Estimate:
    order = np.argsort(values)
    below = weights[order].cumsum() - weights[order] / 2
    median, lower, upper = np.interp([0.5, 0.025, 0.975], below, values[order]).tolist()
    return Estimate(median, float(np.sqrt(weights @ np.square(values - weights @ values))), lower, upper)


def fit(
    model: Model, *, seed: int | None = 0, workers: int | None = None, executor: Any = None, progress: bool = False
) -> Fit:
    """Estimate the parameters in the model's `estimate` from its `data`.

    The likelihood holds the epidemic's own randomness as well as the observer's. The result says which method was
    used. A fit that did not converge, a parameter that the data do not inform, and a pair that they cannot tell apart
    are warned of, and so are predictions that are biased. Rows that are stamped after the run's `until` are left out.

    Args:
        model: an epidemic with `data`. The search starts from its parameters' values.
        seed: of the draws from the posterior; None for a fresh one.
        workers: how many cores to use; by default all.
        executor: a `concurrent.futures` executor or a Dask client, over which the passes of a large fit are spread.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> model = fs.Model(
        ...     fs.torus([(0, 1)], cells=1, order=1),
        ...     {"I": fs.Compartment(initial=1), "R": fs.Compartment()},
        ...     [fs.Progression("I", "R", rate="recovery")],
        ...     parameters={"recovery": 1.0},
        ...     data={"ill": fs.Data(table={"time": [1, 2, 3], "ill": [607, 368, 223]}, observable="I", noise="none")},
        ...     estimate={"recovery": fs.laws.Lognormal(1, sd=1)},
        ...     run=fs.Run(population=1000),
        ... )
        >>> round(fs.fit(model).estimates["recovery"].estimate, 1)
        0.5
    """
    with using_workers(workers):
        return fit_watched(model, seed, executor, progress, watch=lambda values, share: None)


def fit_watched(model: Model, seed: int | None, executor: Any, progress: bool, watch: Watch) -> Fit:
    with located(checked_model(model).description.file), progress_bar("fit", 1, progress) as advance:
        likelihood = Likelihood(model.compiled, checked_executor(executor))
        total = len(_fitted_legs(likelihood))
        shown = 0.0

        def report(point: Array, legs: int) -> None:
            nonlocal shown
            step = 0.15 * max(0.9 * legs / total - shown, 0)  # how many iterations remain is not known
            shown += step
            advance(step)
            watch(likelihood.priors.named(point), legs / total)

        search = Search(likelihood, report)
        result = Fit(model, search, seed_of(seed))
        search.watch = lambda point, legs: None
    for note in result.notes:
        warn(note)
    return result
