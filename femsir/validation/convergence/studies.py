"""Convergence studies: in the population, in the mesh, and in both together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.errors import InputError, choice, located, positive, shown, whole
from femsir.limit.result import Limit, solve
from femsir.model.run import output_times, seed_of
from femsir.particles.result import Runs, simulate
from femsir.results.base import Result, Tables
from femsir.results.table import Table
from femsir.runtime.progress import progress_bar
from femsir.runtime.threads import using_workers
from femsir.space.domains.grid import Grid, box
from femsir.validation.convergence.distances import METRICS, distance
from femsir.validation.variants import at_order, in_shares, without_random_rates

_MOST_INDIVIDUALS = 1_000_000  # all of whom a run keeps


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Result):
    """Errors at several sizes, and the power law through them. Made by `convergence`.

    Attributes:
        variable: "population" or, for limits alone, "spacing".
        sizes, errors: its values, and the distance at each: the root mean square over the runs, if there are runs.
        standard_errors: of those, from sampling.
        slope, interval: the fitted power, and its 95% interval.
        metric, seed: what was measured, and what repeats it.

    Its table is "convergence", with the error and its standard error at each size.

    Example:
        >>> import femsir as fs
        >>> from matplotlib.figure import Figure
        >>> ripple = fs.Compartment(initial="2 + sin(2*pi*x)", diffusion=0.02)
        >>> heat = fs.Model(fs.torus([(0, 1)], cells=8, order=1), {"U": ripple})
        >>> study = fs.convergence(heat, time=1, cells=[8, 16, 32])
        >>> study.to_pandas().index.tolist()
        [0.125, 0.0625, 0.03125]
        >>> study.plot(Figure().add_subplot(), label="order 1")
    """

    variable: str
    sizes: Array
    errors: Array
    standard_errors: Array
    slope: float
    interval: tuple[float, float]
    metric: str
    seed: int | None

    def plot(self, axes: Any, label: str = "") -> None:
        """Draw the errors and the fitted line on matplotlib axes, with logarithmic scales.

        Args:
            axes: to draw on.
            label: for the legend, before the slope.
        """
        intercept = np.mean(np.log(self.errors) - self.slope * np.log(self.sizes))
        fitted = np.exp(intercept) * self.sizes**self.slope
        text = f"slope {self.slope:.2f} ± {self.interval[1] - self.slope:.2f}".replace("-", "−")
        (line,) = axes.loglog(self.sizes, fitted, linewidth=1, label=f"{label}: {text}" if label else text)
        axes.errorbar(
            self.sizes, self.errors, 1.96 * self.standard_errors, fmt="o", markersize=4, color=line.get_color()
        )
        axes.set(xlabel=self.variable, ylabel=f"{self.metric} distance")
        axes.set_xticks(self.sizes, [f"{size:,.0f}" if size >= 100 else f"{size:.3g}" for size in self.sizes])
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False, fontsize=9, loc="lower left" if self.slope < 0 else "upper left")

    def _tables(self) -> Tables:
        series = {"error": self.errors, "standard_error": self.standard_errors}
        sizes = self.sizes.astype(int) if self.variable == "population" else self.sizes
        return {"convergence": lambda: Table([{self.variable: sizes}], series)}

    def __repr__(self) -> str:
        low, high = self.interval
        return f"<{self.metric} distance ∝ {self.variable}^{self.slope:.3f}; 95% interval {low:.3f} to {high:.3f}>"


def convergence(
    model: Model | Callable[[int], Model],
    time: float | None = None,
    *,
    populations: Iterable[int] | None = None,
    cells: Iterable[int] | None = None,
    runs: int = 20,
    seed: int | None = None,
    start: str | None = None,
    engine: str | None = None,
    reference: Limit | None = None,
    workers: int | None = None,
    progress: bool = False,
    **measure: Any,
) -> Convergence:
    """How fast a `distance` falls. Give `populations`, or `cells`, or both.

    With populations alone, individuals are held against the limit on their own mesh. With cells alone, limits are held
    against a finer one. With both, taken in pairs, individuals of the mesh engine are held against that finer limit.

    Args:
        model: the epidemic. To vary a mesh that is not a box or a torus, a function from cells to the model.
        time: when to measure; by default the end of the model's run.
        populations: three or more, of up to a million. Seeds and arrivals keep their share of the model's own.
        cells: three or more numbers of cells along the first axis. The others follow in proportion.
        runs, seed, start, engine: of the particles, at each population.
        reference: the limit to measure against; by default, with `cells`, order 2 or more on twice the most of them.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.
        measure: `metric`, `compartment`, `index`, `length` and `on`, as in `distance`.

    Example:
        >>> import femsir as fs
        >>> ripple = fs.Compartment(initial="2 + sin(2*pi*x)", diffusion=0.02)
        >>> heat = fs.Model(fs.torus([(0, 1)], cells=8, order=1), {"U": ripple})
        >>> round(fs.convergence(heat, time=1, cells=[8, 16, 32]).slope)
        2
    """
    head_counts = _sizes("populations", populations, _MOST_INDIVIDUALS)
    cell_counts = _sizes("cells", cells, np.inf)
    unpaired = head_counts and cell_counts and len(head_counts) != len(cell_counts)
    if unpaired or not (head_counts or cell_counts):
        raise InputError("give populations, or cells, or as many of each to take in pairs.")
    for key in measure:
        choice("argument", key, ("metric", "compartment", "index", "length", "on"))
    metric = choice("metric", measure.get("metric", "sobolev"), METRICS)
    build = model if callable(model) and cell_counts else partial(_remeshed, checked_model(model))
    models = [checked_model(build(count)) for count in cell_counts] or [checked_model(model)] * len(head_counts)
    with located(models[0].compiled.file):
        times = output_times(models[0].run, None)[-1:] if time is None else np.array([positive("time", time)])
    runs = whole("runs", runs, least=2, most=1e6)
    seed = seed_of(seed)

    def views() -> Iterator[Limit | Runs]:
        """Each mesh's limit, or else each size's runs, one after another."""
        if not head_counts:
            yield from (_solved(each, times) for each in models)
            return
        seeds = np.random.SeedSequence(seed).generate_state(len(models) * runs, np.uint64).reshape(-1, runs)
        chosen_engine = engine or ("mesh" if cell_counts else None)
        for each, population, row in zip(models, head_counts, seeds.tolist(), strict=True):
            scaling = in_shares(without_random_rates(each))
            for one in row:
                yield simulate(scaling, times, population=population, seed=one, start=start, engine=chosen_engine)

    distances = []
    view_count = len(models) * (runs if head_counts else 1)
    with using_workers(workers), progress_bar("convergence", view_count, progress) as advance:
        if reference is None and cell_counts:
            finest = checked_model(build(2 * max(cell_counts)))
            reference = _solved(at_order(finest, max(finest.domain.order, 2)), times)
        for view in views():
            if reference is None:
                on_nodes = isinstance(view, Runs) and view.engine != "free"
                reference = _solved(at_order(models[0], 1) if on_nodes else models[0], times)
            distances.append(distance(view, reference, times[0], **measure))
            advance(1)

    squares = np.square(distances).reshape(len(models), -1)  # (size, run)
    errors = np.sqrt(squares.mean(axis=1))
    if not errors.all():
        raise InputError("a distance is zero, so there is no power law to fit.")
    if head_counts:
        sizes = np.array(head_counts, dtype=float)
        standard_errors = squares.std(axis=1, ddof=1) / (2 * errors * np.sqrt(runs))
    else:
        sizes = np.array([each.domain.spacing for each in models])
        standard_errors = np.zeros(len(errors))
    slope, margin = fitted_power(sizes, errors, standard_errors, runs)
    return Convergence(
        variable="population" if head_counts else "spacing",
        sizes=sizes,
        errors=errors,
        standard_errors=standard_errors,
        slope=slope,
        interval=(slope - margin, slope + margin),
        metric=metric,
        seed=seed if head_counts else None,
    )


def fitted_power(sizes: Array, errors: Array, standard_errors: Array, runs: int) -> tuple[float, float]:
    """The least-squares slope of the logarithms, and the half-width of its 95% interval.

    That comes from the sampling errors, unless the points stray from a line by more than those explain.
    """
    x = np.log(sizes) - np.log(sizes).mean()
    y = np.log(errors) - np.log(errors).mean()
    noise = standard_errors / errors  # of y
    slope = float(x @ y / (x @ x))
    scatter = np.sum((y - slope * x) ** 2)
    degrees_of_freedom = len(x) - 2
    if scatter <= stats.chi2.ppf(0.95, degrees_of_freedom) * np.mean(noise**2):
        return slope, float(stats.t.ppf(0.975, 2 * (runs - 1)) * np.linalg.norm(x * noise) / (x @ x))
    return slope, float(stats.t.ppf(0.975, degrees_of_freedom) * np.sqrt(scatter / degrees_of_freedom / (x @ x)))


def _solved(model: Model, times: Array) -> Limit:
    """On the model's own mesh, even if its run asks for an accuracy."""
    return solve(model, times, tolerance=model.run.tolerance)


def _sizes(key: str, values: Iterable[int] | None, most: float) -> list[int]:
    if values is None:
        return []
    sizes = [whole(key, value, most=most) for value in values] if isinstance(values, Iterable) else []
    if len(set(sizes)) < 3:
        raise InputError(f"{key} must be three or more different numbers, not {shown(values)}.")
    return sizes


def _remeshed(model: Model, count: int) -> Model:
    old = model.domain
    if not isinstance(old, Grid):
        raise InputError(
            "only a box or a torus is refined automatically. Give a function from the number of cells to the model, "
            'such as lambda cells: load(file, {"domain.cells": cells}).'
        )
    cells = np.maximum(np.rint(old.cells * count / old.cells[0]), 1).tolist()
    domain = box(old.bounds.tolist(), cells, periodic=old.periodic, order=old.order)
    domain.unbounded = old.unbounded
    return Model.of(replace(model.description, domain=domain))
