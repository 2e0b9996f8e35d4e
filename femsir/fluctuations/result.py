"""`fluctuate` and its result."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
from scipy import sparse

from femsir.adjoint import markov, memory
from femsir.adjoint.covariances import Probes, Request
from femsir.arrays import Array
from femsir.compiled.observables import Weights
from femsir.errors import InputError, choice, collected_warnings, located, number, shown
from femsir.fluctuations.paths import Paths, sampled
from femsir.fluctuations.peaks import Peak, peak_of
from femsir.limit.result import Limit, solve
from femsir.model.run import frame_at, overridden, population_of
from femsir.runtime.resources import check_memory
from femsir.runtime.threads import using_workers

# Error bars need fewer digits than the limit: their tolerance is this many times the limit's.
_LOOSER = 100


class Fluctuations:
    """How far a population of N strays from the limit, by the central limit theorem. Made by `fluctuate`.

    An observable is given by its name or by weights such as ``{"I": "x < 0.5"}``. Each figure is computed when
    it is asked for, and only `sample` draws random numbers.

    Attributes:
        limit, times: the limit and its output times.
        population: N.
        start: how the individuals are placed at time 0.
    """

    _workers: int | None = None
    _progress = False

    def __init__(self, limit: Limit, population: int, start: str, workers: int | None, progress: bool) -> None:
        self.limit, self.times, self.population, self.start = limit, limit.times, population, start
        self._workers, self._progress = workers, progress

    @cached_property
    def series(self) -> dict[str, Array]:
        """The standard deviation over time of each of the model's observables."""
        names = self.limit.model.observables
        return dict(zip(names, self._deviations(names, range(len(self.times))).T, strict=True))

    def std(self, observable: str | Weights, time: float | None = None) -> Array | float:
        """The standard deviation of an observable at all output times, or (for less work) at one of them."""
        if time is not None:
            frame = frame_at(self.times, time)
            return float(self._deviations([observable], [frame])[0, 0])
        if isinstance(observable, str):
            return self.series[choice("observable", observable, self.limit.series)]
        return self._deviations([observable], range(len(self.times)))[:, 0]

    def covariance(
        self, first: str | Weights, second: str | Weights, times: tuple[float, float] | None = None
    ) -> Array | float:
        """The covariance of two observables at each output time; or, given a pair of `times`, of each at its own."""
        if times is None:
            return self._covariances([first, second], range(len(self.times)), 2)[:, 0, 1]
        if not isinstance(times, Sequence | np.ndarray) or len(times) != 2:
            raise InputError(f"times must be a time for each of the two observables, not {shown(times)}.")
        return float(self.covariance_matrix([first, second], times)[0, 0, 1, 1])

    def covariance_matrix(
        self, observables: Sequence[str | Weights] | None = None, times: Iterable[float] | None = None
    ) -> Array:
        """The covariances among observables at some times, as (time, observable, time, observable).

        By default those are all the model's observables, and the output times. Other times take one more solve.
        """
        observables = self.limit.model.observables if observables is None else observables
        if isinstance(observables, str) or not isinstance(observables, Sequence) or not observables:
            raise InputError(f'observables must be a list, such as ["S", "I"], not {shown(observables)}.')
        if times is not None and (isinstance(times, str) or not isinstance(times, Iterable)):
            raise InputError(f"times must be a list of times, not {shown(times)}.")
        wanted = self.times if times is None else np.array([number("times", t, least=0) for t in times])
        if not len(wanted):
            raise InputError("times must hold at least one time.")
        size = len(wanted) * len(observables)
        check_memory(8 * 8 * size**2, "Use fewer observables or times.")
        self._tests(*observables)
        try:
            noise, frames = self, [frame_at(self.times, time) for time in wanted]
        except InputError as error:
            if self.limit.model._per_interval(*observables).any():
                raise InputError(f"an incidence exists only at the output times. {error}") from None
            distinct, places = np.unique(wanted, return_inverse=True)
            noise, frames = self._about(self._solved(distinct)), places.tolist()
        return noise._covariances(observables, frames, size).reshape(2 * (len(wanted), len(observables)))

    def peak(self, observable: str | Weights) -> Peak:
        """The time and the height of an observable's peak, with their standard deviations.

        The peak is the one beside the highest output, and is found between the output times.
        """
        return peak_of(self.limit, observable, self._solved, self._answer)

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
        with located(self.limit.model._file), using_workers(self._workers):
            return sampled(self.limit, paths, self.population, self.start, seed, scale, executor, self._progress)

    def weights(self, *observables: str | Weights) -> Array:
        """The observables' weights, as (row, node, observable)."""
        return self._tests(*observables)

    def frame_covariances(self, observables: Sequence[str | Weights], frames: Sequence[int], together: int) -> Array:
        return self._covariances(observables, frames, together)

    def probe_covariances(self, probes: Probes, together: int, combinations: sparse.csr_array | None = None) -> Array:
        return self._sweep(probes, together, combinations)

    def _solved(self, times: Array) -> Limit:
        tolerance = self.limit._system.tolerance
        with collected_warnings():  # they have been given once
            return solve(self.limit.model, times, tolerance=tolerance, workers=self._workers, progress=self._progress)

    def _about(self, limit: Limit) -> "Fluctuations":
        return Fluctuations(limit, self.population, self.start, self._workers, self._progress)

    def _tests(self, *observables: str | Weights) -> Array:
        model = self.limit.model
        return np.stack([model._nodal.weights(model._observable(what)) for what in observables], axis=2)

    def _deviations(self, observables: Sequence[str | Weights], frames: Sequence[int]) -> Array:
        return np.sqrt(np.maximum(self._covariances(observables, frames, 1).reshape(len(frames), -1), 0))

    def _covariances(self, observables: Sequence[str | Weights], frames: Sequence[int], together: int) -> Array:
        """Each observable at the first of the frames, then each at the next, and so on, in groups of `together`."""
        tests, earlier = self._tests(*observables), self.limit.model._per_interval(*observables)
        every = sparse.eye_array(len(self.times), format="csr")
        now, before = every[list(frames)], sparse.eye_array(len(self.times), k=-1, format="csr")[list(frames)]
        used = np.union1d(now.indices, before.indices if earlier.any() else now.indices)
        combinations = sparse.kron(now[:, used], sparse.eye_array(len(earlier)), "csr")
        combinations -= sparse.kron(before[:, used], sparse.diags_array(earlier * 1.0), "csr")
        return self._sweep(dict.fromkeys(used.tolist(), tests), together, combinations)

    def _sweep(self, probes: Probes, together: int, combinations: sparse.csr_array | None = None) -> Array:
        """The answer to a `Request`. By default the observables are the probes themselves."""
        if combinations is None:
            combinations = sparse.eye_array(sum(block.shape[2] for block in probes.values()), format="csr")
        return self._answer(self.limit, probes, Request(combinations, together))

    def _answer(self, limit: Limit, probes: Probes, request: Request) -> Array:
        sweep = memory.sweep if self.limit.model._stays else markov.sweep
        tolerance = min(_LOOSER * self.limit._system.tolerance, 0.01)
        with located(self.limit.model._file), using_workers(self._workers):
            return sweep(limit, self.start, probes, request, tolerance, self._progress) / self.population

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
        population: the number of individuals.
        start: "random", "fixed-counts" or "fixed"; see `Run`.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.
    """
    if not isinstance(limit, Limit):
        raise InputError(f"fluctuate takes the result of solve(model), not {shown(limit)}.")
    with located(limit.model._file):
        run = overridden(limit.model.run, population=population, start=start)
        return Fluctuations(limit, population_of(run), run.start, workers, progress)
