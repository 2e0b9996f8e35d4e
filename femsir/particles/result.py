"""`simulate` and its result."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.errors import choice, located, number, whole
from femsir.model.run import frame_at, output_times, overridden
from femsir.particles.ensemble import Ensemble, Settings
from femsir.results.base import Result, Tables
from femsir.results.builders import amounts_table, series_table
from femsir.results.model_info import info_of
from femsir.results.table import Table, run_axis, time_axis
from femsir.runtime.threads import using_workers
from femsir.space.domains.domain import padded_to_3d

QUANTILE_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)

_TAKE_OFF_CASES = 100


class Runs(Result):
    """Independent runs of a finite population. Made by `simulate`.

    Attributes:
        model, times, population, start, engine: what was run.
        seed: repeats these runs when it is given to `simulate`.
        series: each observable as (run, time), as a share of the population at time 0.
        arrivals: for each region, the time of its first infection in each run; NaN if it had none.
            The first cases do not count, since nobody infected them.
        events: the number of transitions, and of hops between nodes, in each run.

    Its tables are "runs", "quantiles", "events" and, on a domain with regions, "arrivals".

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.25)
        >>> runs = fs.simulate(model, [0, 1], population=100, runs=5, seed=1, start="fixed-counts", engine="mesh")
        >>> print(runs.mean("I")[0].round(3), runs.std("I")[0].round(3), runs.quantiles("I", [0.05, 0.95]).shape)
        0.2 0.0 (2, 2)
        >>> runs.took_off.shape
        (5,)
        >>> positions, compartments = runs.individuals(time=1)
        >>> len(positions)
        100
        >>> runs.to_pyvista(time=1).n_points
        100
    """

    def __init__(
        self,
        model: Model,
        times: Array,
        settings: Settings,
        shares: Array,
        events: Array,
        first: Any,
        arrival_times: Array | None = None,
    ) -> None:
        self.model = model
        self.times = times
        self.settings = settings
        self.population = settings.population
        self.start = settings.start
        self.engine = settings.engine
        self.seed = settings.seed
        self.shares = shares  # (run, time, observable)
        self.series = {name: shares[:, :, k] for k, name in enumerate(model.observables)}
        self.events = events
        self.first = first  # the first run's individuals, by frame
        self.arrival_times = arrival_times  # (run, region)
        self.arrivals = {} if arrival_times is None else dict(zip(model.domain.regions, arrival_times.T, strict=True))

    def mean(self, observable: str) -> Array:
        """The mean over the runs, at each output time.

        Args:
            observable: its name.
        """
        return self._series_of(observable).mean(axis=0)

    def std(self, observable: str) -> Array:
        """The sample standard deviation over the runs, at each output time. It needs two runs or more.

        Args:
            observable: its name.
        """
        whole("the number of runs", len(self), least=2)
        return self._series_of(observable).std(axis=0, ddof=1)

    def quantiles(self, name: str, levels: float | Iterable[float]) -> Array:
        """An observable's sample quantiles over the runs, as (level, time); for a single level, as (time,).

        ``low, median, high = runs.quantiles("I", [0.05, 0.5, 0.95])`` gives a band that holds nine runs in ten.

        Args:
            name: of the observable.
            levels: each between 0 and 1.
        """
        series = self._series_of(name)
        if isinstance(levels, str) or not np.iterable(levels):
            return np.quantile(series, number("levels", levels, least=0, most=1), axis=0)
        return np.quantile(series, [number("levels", level, least=0, most=1) for level in levels], axis=0)

    @property
    def took_off(self) -> Array:
        """For each run, whether at some output time it has 100 cases at once, and ten times the runs' first cases.

        Cases are the members of the compartments that infect, or that an infection leads to. So
        ``runs.series["R"][runs.took_off]`` leaves out the runs that died out, or have not grown yet.
        """
        cases = case_counts(self)
        return cases.max(axis=1) >= take_off_level(cases)

    def _series_of(self, observable: str) -> Array:
        return self.series[choice("observable", observable, self.series)]

    def frame(self, index: int) -> tuple[Array, Array]:
        """As `individuals`, by the index of the output time."""
        return self.first[index]

    def individuals(self, time: float | None = None) -> tuple[Array, Array]:
        """The first run's positions and compartment numbers at an output time: by default the last.

        With groups, group g of compartment c has the number ``c * len(groups) + g``. Above a million individuals,
        30 million over all output times, or 20,000 in the leap engine, they are an even sample.

        Args:
            time: one of the output times.
        """
        return self.frame(frame_at(self.times, time))

    def to_pyvista(self, time: float | None = None) -> Any:
        """`individuals` as pyvista points, with the array "compartment".

        Args:
            time: one of the output times; by default the last.
        """
        import pyvista

        points, compartments = self.individuals(time)
        cloud = pyvista.PolyData(padded_to_3d(points))
        cloud.point_data["compartment"] = compartments.copy()
        return cloud

    def _tables(self) -> Tables:
        tables = {
            "runs": lambda: series_table(self.model, self.times, self.series, self.population),
            "quantiles": self._quantile_table,
            "events": lambda: Table([run_axis(len(self))], {"events": self.events}),
        }
        return tables | ({"arrivals": self._arrival_table} if self.arrivals else {})

    def _quantile_table(self) -> Table:
        axes = [time_axis(self.times, self.model.run.begin), {"quantile": QUANTILE_LEVELS}]
        quantiles = {name: self.quantiles(name, QUANTILE_LEVELS).T for name in self.series}
        return amounts_table(self.model, axes, quantiles, self.population)

    def _arrival_table(self) -> Table:
        assert self.arrival_times is not None
        axes = [run_axis(len(self)), {"region": list(self.arrivals)}]
        return Table(axes, time_axis(self.arrival_times, self.model.run.begin))

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        return f"<{len(self):,} runs of {self.population:,} individuals, {self.engine} engine, seed {self.seed}>"


def case_counts(runs: Runs) -> Array:
    """The people in an infected compartment, as (run, time)."""
    shares = sum((runs.series[name] for name in info_of(runs.model).infected), np.zeros(runs.shares.shape[:2]))
    return np.rint(runs.population * shares)


def take_off_level(cases: Array) -> int:
    """How many cases at once count as an outbreak, for `case_counts`."""
    return max(_TAKE_OFF_CASES, 10 * round(cases[:, 0].mean()))


def simulate(
    model: Model,
    times: Iterable[float] | None = None,
    *,
    population: int | None = None,
    runs: int = 1,
    seed: int | None = None,
    start: str | None = None,
    engine: str | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Runs:
    """Simulate individuals, from time 0.

    If a run fails, for instance because its population outgrows the memory, the error is raised. The runs that were
    finished before it are then in the error's attribute ``runs``.

    Args:
        model: the epidemic. Its `run` gives the defaults for `times`, `population`, `start` and `engine`.
        times: when to observe.
        population: the number of individuals.
        runs: how many independent runs.
        seed: run k depends on this and k only, not on `runs` or `workers`. By default a fresh one is drawn.
        start: "random", "fixed-counts" or "fixed"; see `Run`.
        engine: "free" for exact runs with continuous positions, "mesh" for exact hops between the nodes of the order-1
            mesh, and "leap" for the same hops in time steps, at a cost that does not grow with the population.
            By default "free" if it can run the model, and otherwise "mesh".
        workers: how many cores to use; by default all.
        executor: makes the runs in place of this machine's threads, with the same results. Any
            `concurrent.futures` executor, or a Dask client.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.1)
        >>> runs = fs.simulate(model, range(5), population=500, runs=3, seed=1, engine="mesh")
        >>> runs.series["I"].shape
        (3, 5)
    """
    with located(checked_model(model).compiled.file), using_workers(workers):
        run = overridden(model.run, population=population, start=start, engine=engine)
        ensemble = Ensemble(model, output_times(run, times), run, runs, seed, executor)
        try:
            ensemble.fill(progress)
        except Exception as error:
            if ensemble.done:
                error.runs = runs_of(ensemble)  # type: ignore[attr-defined]
                error.add_note(f"The {ensemble.done:,} runs that were finished are in this error's attribute runs.")
            raise
        return runs_of(ensemble)


def runs_of(ensemble: Ensemble) -> Runs:
    """The runs that are done."""
    done = slice(ensemble.done)
    return Runs(
        ensemble.model,
        ensemble.times,
        ensemble.settings,
        ensemble.shares[done],
        ensemble.events[done],
        ensemble.first,
        None if ensemble.arrival_times is None else ensemble.arrival_times[done],
    )
