"""`fluctuate` and its result."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compute import using_workers
from femsir.errors import InputError, choice, located, shown
from femsir.fluctuations import markov, memory
from femsir.fluctuations.covariances import Probes, Request
from femsir.limit.result import Limit
from femsir.model.model import Weights
from femsir.model.run import frame_at, overridden, population_of

# Error bars need fewer digits than the limit: their tolerance is this many times the limit's.
_LOOSER = 100


class Fluctuations:
    """How far a population of N strays from the limit, by the central limit theorem. Made by `fluctuate`.

    An observable is given by its name or by weights such as ``{"I": "x < 0.5"}``. Nothing is sampled, and
    each figure is computed when it is asked for.

    Attributes:
        limit, times: the limit and its output times.
        population: N.
        start: how the individuals are placed at time 0.
    """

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

    def covariance(self, first: str | Weights, second: str | Weights) -> Array:
        """The covariance of two observables, at each output time."""
        return self._covariances([first, second], range(len(self.times)), 2)[:, 0, 1]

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
        request = Request(combinations, together)
        sweep = memory.sweep if self.limit.model._stays else markov.sweep
        tolerance = min(_LOOSER * self.limit._system.tolerance, 0.01)
        with located(self.limit.model._file), using_workers(self._workers):
            return sweep(self.limit, self.start, probes, request, tolerance, self._progress) / self.population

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
