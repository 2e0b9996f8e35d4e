"""`simulate` and its result."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.errors import choice, located, whole
from femsir.model.run import frame_at, output_times, overridden
from femsir.particles.ensemble import Ensemble, Settings
from femsir.runtime.threads import using_workers
from femsir.space.domains.domain import in_space


class Runs:
    """Independent runs of a finite population. Made by `simulate`.

    Attributes:
        model, times, population, start, engine: what was run.
        seed: repeats these runs when it is given to `simulate`.
        series: each observable as (run, time), as a share of the population.
        events: the number of transitions, and of hops in the mesh engine, in each run.
    """

    def __init__(
        self, model: Model, times: Array, settings: Settings, shares: Array, events: Array, first: Any
    ) -> None:
        self.model, self.times, self._settings = model, times, settings
        self.population, self.start, self.engine, self.seed = settings
        self.series = {name: shares[:, :, k] for k, name in enumerate(model.observables)}
        self.events, self._shares, self._first = events, shares, first

    def mean(self, observable: str) -> Array:
        """The mean over the runs, at each output time."""
        return self.series[choice("observable", observable, self.series)].mean(axis=0)

    def std(self, observable: str) -> Array:
        """The sample standard deviation over the runs, at each output time. It needs two runs or more."""
        whole("the number of runs", len(self), least=2)
        return self.series[choice("observable", observable, self.series)].std(axis=0, ddof=1)

    def individuals(self, time: float | None = None) -> tuple[Array, Array]:
        """The first run's positions and compartment numbers at an output time: by default the last.

        Above a million individuals, or 30 million over all output times, they are an even sample.
        """
        return self._first[frame_at(self.times, time)]

    def to_pyvista(self, time: float | None = None) -> Any:
        """`individuals` as pyvista points, with the array "compartment"."""
        import pyvista

        points, compartments = self.individuals(time)
        cloud = pyvista.PolyData(in_space(points))
        cloud.point_data["compartment"] = compartments.copy()
        return cloud

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        return f"<{len(self):,} runs of {self.population:,} individuals, {self.engine} engine, seed {self.seed}>"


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

    Args:
        model: the epidemic. Its `run` gives the defaults for `times`, `population`, `start` and `engine`.
        times: when to observe.
        population: the number of individuals.
        runs: how many independent runs.
        seed: run k depends on this and k only, not on `runs` or `workers`. By default a fresh one is drawn.
        start: "random", "fixed-counts" or "fixed"; see `Run`.
        engine: "free" for continuous positions, "mesh" for hops between the nodes of the order-1 mesh.
            By default "free", unless an infection is local or normalised at the target.
        workers: how many cores to use; by default all.
        executor: makes the runs in place of this machine's threads, with the same results. Any
            `concurrent.futures` executor, or a Dask client.
        progress: whether to show a progress bar.
    """
    with located(checked_model(model)._file), using_workers(workers):
        run = overridden(model.run, population=population, start=start, engine=engine)
        ensemble = Ensemble(model, output_times(run, times), run, runs, seed, executor)
        ensemble.fill(progress)
        return runs_of(ensemble)


def runs_of(ensemble: Ensemble) -> Runs:
    """The runs that are done."""
    done = ensemble.done
    shares, events = ensemble.shares[:done], ensemble.events[:done]
    return Runs(ensemble.model, ensemble.times, ensemble._settings, shares, events, ensemble.first)
