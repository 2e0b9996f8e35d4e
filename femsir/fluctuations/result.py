"""`fluctuate` and its result."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
from scipy import sparse

from femsir.adjoint.age.extrapolation import memory_covariances
from femsir.adjoint.covariances import Request
from femsir.adjoint.markov import Probes
from femsir.adjoint.variance import markov_covariances
from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, choice, collected_warnings, located, number, shown
from femsir.fluctuations.paths import Paths, sample_paths
from femsir.fluctuations.peaks import Peak, peak_of
from femsir.fluctuations.reliability import case_growth, reliability
from femsir.fluctuations.scope import check_scope
from femsir.fluctuations.variances import OBSERVABLES_IN_A_SWEEP, Variances
from femsir.limit.result import Limit, solve
from femsir.model.description import Weights
from femsir.model.run import frame_at, overridden, population_of
from femsir.results.base import Result, Tables, table_of
from femsir.results.builders import flags_table, series_table
from femsir.results.table import Table
from femsir.runtime.resources import check_memory
from femsir.runtime.threads import using_workers

# Error bars need fewer digits than the limit: their tolerance is this many times the limit's.
_LOOSER = 100
# A sweep's errors add up over the rise of the cases, so this much is shared among its e-folds.
_TOLERANCE_OVER_A_RISE = 4e-3


class Fluctuations(Result):
    """How far a population of N strays from the limit, by the central limit theorem. Made by `fluctuate`.

    An observable is given by its name or by weights such as ``{"I": "x < 0.5"}``. Each figure is computed when
    it is asked for, and only `sample` draws random numbers.

    Attributes:
        limit, times: the limit and its output times.
        population: N.
        start: how the individuals are placed at time 0.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.05)
        >>> noise = fs.fluctuate(fs.solve(model, range(7)), population=10_000)
        >>> noise.std("I").shape, noise.reliable("I").shape, noise.covariance_matrix(["S", "I"], times=[2]).shape
        ((7,), (7,), (1, 2, 1, 2))
        >>> bool(noise.covariance("S", "R", times=(6, 6)) < 0), round(noise.peak("I").time)
        (True, 3)
        >>> noise.sample(2, seed=1).series["I"].shape
        (2, 7)
    """

    _workers: int | None = None
    _progress = False

    def __init__(self, limit: Limit, population: int, start: str, workers: int | None, progress: bool) -> None:
        self.limit = limit
        self.times = limit.times
        self.population = population
        self.start = start
        self._workers = workers
        self._progress = progress
        self.variances = Variances(limit, start, progress)

    @property
    def _compiled(self) -> CompiledModel:
        return self.limit.trajectory.system.compiled

    @cached_property
    def series(self) -> dict[str, Array]:
        """The standard deviation over time of each of the model's observables."""
        names = self.limit.model.observables
        return dict(zip(names, self._deviations(names, range(len(self.times))).T, strict=True))

    def std(self, observable: str | Weights, time: float | None = None) -> Array | float:
        """The standard deviation of an observable, as a share of the population.

        On a map it is good to 1%. Once a few of the model's observables have been asked for there, the rest are
        computed together, so a loop over the districts is as quick as `series`.

        Args:
            observable: its name, or its weights.
            time: one of the output times, which is less work; by default all of them.
        """
        if time is not None:
            return float(self._deviations([observable], [frame_at(self.times, time)])[0, 0])
        names = self.limit.model.observables
        is_cheap = "series" in vars(self) or len(names) <= OBSERVABLES_IN_A_SWEEP
        if isinstance(observable, str) and observable in names and is_cheap:
            return self.series[observable]
        return self._deviations([observable], range(len(self.times)))[:, 0]

    @cached_property
    def reliability(self) -> dict[str, Array]:
        """What `reliable` gives for each of the model's observables."""
        with located(self._compiled.file), using_workers(self._workers):
            return reliability(self)

    def reliable(self, observable: str) -> Array:
        """At each output time, 1 if the observable's Gaussian band can be trusted at this N, and 0 if not.

        Args:
            observable: the name of one of the model's.
        """
        return self.reliability[choice("observable", observable, self.limit.series)]

    def covariance(
        self, first: str | Weights, second: str | Weights, times: tuple[float, float] | None = None
    ) -> Array | float:
        """The covariance of two observables.

        Args:
            first, second: their names, or their weights.
            times: one for each of them. By default both are taken at each output time in turn.
        """
        if times is None:
            return self.frame_covariances([first, second], range(len(self.times)), 2)[:, 0, 1]
        if not isinstance(times, Sequence | np.ndarray) or len(times) != 2:
            raise InputError(f"times must be a time for each of the two observables, not {shown(times)}.")
        return float(self.covariance_matrix([first, second], times)[0, 0, 1, 1])

    def covariance_matrix(
        self, observables: Sequence[str | Weights] | None = None, times: Iterable[float] | None = None
    ) -> Array:
        """The covariances among observables at some times, as (time, observable, time, observable).

        Args:
            observables: their names or their weights; by default all the model's.
            times: by default the output times. Others take one more solve.
        """
        observables = self.limit.model.observables if observables is None else observables
        if isinstance(observables, str) or not isinstance(observables, Sequence) or not observables:
            raise InputError(f'observables must be a list, such as ["S", "I"], not {shown(observables)}.')
        if times is not None and (isinstance(times, str) or not isinstance(times, Iterable)):
            raise InputError(f"times must be a list of times, not {shown(times)}.")
        wanted = self.times if times is None else np.array([number("times", time, least=0) for time in times])
        if not len(wanted):
            raise InputError("times must hold at least one time.")
        size = len(wanted) * len(observables)
        check_memory(8 * 8 * size**2, "Use fewer observables or times.")
        self.weights(*observables)  # refuses a bad one before anything is solved

        try:
            noise = self
            frames = [frame_at(self.times, time) for time in wanted]
        except InputError as error:
            if self._compiled.observations.are_incidences(*observables).any():
                raise InputError(f"an incidence exists only at the output times. {error}") from None
            distinct, places = np.unique(wanted, return_inverse=True)
            noise = self._at_times(distinct)
            frames = places.tolist()
        return noise.frame_covariances(observables, frames, size).reshape(2 * (len(wanted), len(observables)))

    def peak(self, observable: str | Weights) -> Peak:
        """The time and the height of an observable's peak, with their standard deviations.

        The peak is the one beside the highest output, and is found between the output times.

        Args:
            observable: its name, or its weights.
        """
        return peak_of(self, observable, self._at_times)

    def sample(
        self, paths: int, seed: int | None = None, *, scale: float | None = None, executor: Executor | None = None
    ) -> Paths:
        """Sample paths of the linear SPDE.

        Args:
            paths: how many.
            seed: path k depends on this and k only, not on `paths` or the workers. By default a fresh one is drawn.
            scale: if given, the paths also map the standard deviation of each density, once that is averaged around
                each place with a Gaussian of this scale.
            executor: any `concurrent.futures` executor or Dask client; by default threads in this process.
        """
        with located(self._compiled.file), using_workers(self._workers):
            return sample_paths(self.limit, paths, self.population, self.start, seed, scale, executor, self._progress)

    # The rest serves the methods above, and femsir's other views.

    def weights(self, *observables: str | Weights) -> Array:
        """The observables' weights, as (row, node, observable)."""
        compiled = self._compiled
        return np.stack([compiled.discretisation.weights(compiled.observations.terms(w)) for w in observables], axis=2)

    def frame_covariances(self, observables: Sequence[str | Weights], frames: Sequence[int], together: int) -> Array:
        """Of each observable at the first of the frames, then each at the next, and so on, in blocks of `together`."""
        if together > 1:
            return self._swept(observables, frames, together)

        def full_sweep(some: Sequence[str | Weights], at: Sequence[int]) -> Array:
            return self.population * self._swept(some, at, 1).reshape(len(at), -1)

        for observable in observables:
            self._compiled.observations.terms(observable)  # refuses a bad one
        with located(self._compiled.file), using_workers(self._workers):
            return self.variances(observables, frames, full_sweep).reshape(-1, 1, 1) / self.population

    def _swept(self, observables: Sequence[str | Weights], frames: Sequence[int], together: int) -> Array:
        """The same, always by the full sweep."""
        weights = self.weights(*observables)
        is_incidence = self._compiled.observations.are_incidences(*observables)
        this_frame = sparse.eye_array(len(self.times), format="csr")[list(frames)]
        frame_before = sparse.eye_array(len(self.times), k=-1, format="csr")[list(frames)]
        used = np.union1d(this_frame.indices, frame_before.indices if is_incidence.any() else this_frame.indices)
        combinations = sparse.kron(this_frame[:, used], sparse.eye_array(len(observables)), "csr")
        combinations -= sparse.kron(frame_before[:, used], sparse.diags_array(is_incidence.astype(float)), "csr")
        return self.probe_covariances(dict.fromkeys(used.tolist(), weights), together, combinations)

    def probe_covariances(self, probes: Probes, together: int, combinations: sparse.csr_array | None = None) -> Array:
        """The answer to a `Request`. By default the observables are the probes themselves."""
        if combinations is None:
            combinations = sparse.eye_array(sum(weights.shape[2] for weights in probes.values()), format="csr")
        request = Request(combinations, together)
        tolerance = min(_LOOSER * self.limit.tolerance, 0.01)
        with located(self._compiled.file), using_workers(self._workers):
            markov = self.limit.trajectory.markov
            if markov is None:
                scaled = memory_covariances(
                    self.limit.trajectory, self.start, probes, request, tolerance, self._progress
                )
            else:
                tolerance = min(tolerance, _TOLERANCE_OVER_A_RISE / max(case_growth(self.limit), 0.1))
                phase_rows = len(markov.system.initial_state) - self._compiled.layout.size
                padded = {frame: np.pad(phi, ((0, phase_rows), (0, 0), (0, 0))) for frame, phi in probes.items()}
                scaled = markov_covariances(markov, self.start, padded, request, tolerance, self._progress)
        return scaled / self.population

    def _deviations(self, observables: Sequence[str | Weights], frames: Sequence[int]) -> Array:
        """As (frame, observable)."""
        variances = self.frame_covariances(observables, frames, 1).reshape(len(frames), -1)
        return np.sqrt(np.maximum(variances, 0))

    def _at_times(self, times: Array) -> Fluctuations:
        """The same fluctuations at other output times."""
        limit = _solved_again(self.limit, self.population, times, self._workers, self._progress)
        return Fluctuations(limit, self.population, self.start, self._workers, self._progress)

    def _tables(self) -> Tables:
        model = self.limit.model
        return {
            "std": lambda: series_table(model, self.times, self.series, self.population),
            "reliable": lambda: flags_table(model, self.times, {name: self.reliable(name) for name in self.series}),
            "limit": lambda: series_table(model, self.times, self.limit.series, self.population),
        }

    def _summary(self) -> Table:
        return table_of(self, "std" if "series" in vars(self) else "limit")

    def _remarks(self) -> str:
        if "series" in vars(self):
            return "These are the standard deviations."
        return "This is the limit. The standard deviations are computed when they are first used."

    def __repr__(self) -> str:
        return f"<Fluctuations of {self.population:,} individuals with a {self.start} start, about {self.limit!r}>"


def fluctuate(
    limit: Limit,
    population: int | None = None,
    *,
    start: str | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Fluctuations:
    """The Gaussian fluctuations about a limit.

    Args:
        limit: what `solve` returned. Its model's `run` gives the defaults for `population` and `start`.
        population: the number of individuals at time 0. Seeds and arrivals are head counts, so with those another N is
            another epidemic, and its limit is solved for.
        start: "random", "fixed-counts" or "fixed"; see `Run`.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=0, recovery_rate=0, infected=1)
        >>> print(fs.fluctuate(fs.solve(model, times=[1]), population=100).std("I").round(3))
        [0.05]
    """
    if not isinstance(limit, Limit):
        raise InputError(f"fluctuate takes the result of solve(model), not {shown(limit)}.")
    compiled = limit.trajectory.system.compiled
    with located(compiled.file):
        run = overridden(compiled.run, population=population, start=start)
        population = population_of(run)
        check_scope(compiled, limit.trajectory.system.switches)
    if compiled.depends_on_population and population != compiled.run.population:
        limit = _solved_again(limit, population, limit.times, workers, progress)
    return Fluctuations(limit, population, run.start, workers, progress)


def _solved_again(limit: Limit, population: int, times: Array, workers: int | None, progress: bool) -> Limit:
    with collected_warnings():  # they have been given once
        model = limit.model.with_population(population)
        return solve(model, times, tolerance=limit.tolerance, workers=workers, progress=progress)
