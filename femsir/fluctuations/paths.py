"""Sample paths of the fluctuations, as a result."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.compiled.observables import by_interval
from femsir.errors import InputError, choice, positive, whole
from femsir.fluctuations.spde.sampler import Sampler, SamplingJob, age_step_for_paths, batches_of
from femsir.limit.result import Limit
from femsir.model.run import frame_at, seed_of
from femsir.results.base import Result, Tables
from femsir.results.builders import field_table, series_table
from femsir.runtime.executors import checked_executor, distributed
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool
from femsir.runtime.threads import workers

MAX_PATHS = 10_000_000
_EXECUTOR_WORKERS = 16  # that a user's executor is taken to have, as it does not say


class PathSettings(NamedTuple):
    population: int
    start: str
    seed: int
    scale: float | None


class Paths(Result):
    """Independent sample paths of u + η/√N. Made by `Fluctuations.sample`.

    Its tables are "paths" and "fields".

    Attributes:
        model, times, population, start, scale: what was sampled.
        seed: repeats these paths when it is given to `sample`.
        series: each observable as (path, time), as a share of the initial population.
        fields: each compartment's density on the first path, as (time, node).
        std_fields: if there is a `scale`, the standard deviation of each locally averaged density, as (time, node).

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.05)
        >>> paths = fs.fluctuate(fs.solve(model, [0, 1]), population=10_000).sample(5, seed=1)
        >>> paths.series["I"].shape, paths.mean("I").shape, paths.std("I").shape
        ((5, 2), (2,), (2,))
        >>> "I" in paths.to_pyvista(time=1).point_data
        True
    """

    def __init__(self, model: Model, times: Array, settings: PathSettings, shares: Array, frames: Any) -> None:
        self.model = model
        self.times = times
        self.settings = settings
        self.population, self.start, self.seed, self.scale = settings
        self.shares = shares  # (path, time, observable)
        self.series = {name: shares[:, :, k] for k, name in enumerate(model.observables)}
        self._frames = frames

    def mean(self, observable: str) -> Array:
        """The mean over the paths, at each output time.

        Args:
            observable: the name of one of the `series`.
        """
        return self.series[choice("observable", observable, self.series)].mean(axis=0)

    def std(self, observable: str) -> Array:
        """The sample standard deviation over the paths, at each output time. It needs two paths or more.

        Args:
            observable: the name of one of the `series`.
        """
        whole("the number of paths", len(self), least=2)
        return self.series[choice("observable", observable, self.series)].std(axis=0, ddof=1)

    @property
    def fields(self) -> dict[str, Array]:
        """Each compartment's density on the first path, as (time, node)."""
        deviations = set(map(_deviation, self._stacked))
        return {name: values for name, values in self._stacked.items() if name not in deviations}

    @property
    def std_fields(self) -> dict[str, Array]:
        """The standard deviation of each locally averaged density, as (time, node); empty without a `scale`."""
        return {name: self._stacked[_deviation(name)] for name in self.fields if self.scale}

    @cached_property
    def _stacked(self) -> dict[str, Array]:
        if isinstance(self._frames, _Frames):
            return dict(zip(self._frames.names, self._frames.values.array.swapaxes(0, 1), strict=True))
        frames = [self.frame(index) for index in range(len(self.times))]
        return {name: np.array([frame[name] for frame in frames]) for name in frames[0]}

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of `fields`, and of `std_fields` as "std(S)" and so on.

        Args:
            time: an output time; by default the last.
        """
        return self.model.domain.to_pyvista(self.frame(frame_at(self.times, time)))

    def frame(self, index: int) -> dict[str, Array]:
        """The nodal fields that are written for one output.

        Args:
            index: the output's number.
        """
        return self._frames[index]

    def _tables(self) -> Tables:
        return {
            "paths": lambda: series_table(self.model, self.times, self.series, self.population),
            "fields": lambda: field_table(self.model, self.times, self._stacked, self.population),
        }

    def __len__(self) -> int:
        return len(next(iter(self.series.values())))

    def __repr__(self) -> str:
        return f"<{len(self):,} sample paths for {self.population:,} individuals, seed {self.seed}>"


def _deviation(name: str) -> str:
    return f"std({name})"  # no compartment's name has brackets


class _Frames:
    """Named fields at each output, kept in a spool of (field, node)."""

    def __init__(self, names: Sequence[str], values: Spool) -> None:
        self.names = names
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int) -> dict[str, Array]:
        return dict(zip(self.names, self.values[index], strict=True))


def sample_paths(
    limit: Limit,
    count: Any,
    population: int,
    start: str,
    seed: Any,
    scale: Any,
    executor: Executor | None,
    progress: bool,
) -> Paths:
    """As `Fluctuations.sample`."""
    model = limit.model
    compiled = model.compiled
    times = limit.times
    count = whole("paths", count, most=MAX_PATHS)
    settings = PathSettings(population, start, seed_of(seed), _checked_scale(model, scale))
    executor = checked_executor(executor)
    check_memory(24 * count * len(times) * len(model.observables), "Use fewer paths or output times.")

    age_step = age_step_for_paths(limit.trajectory)
    job = SamplingJob(compiled, times, limit.tolerance, age_step, start, settings.seed, settings.scale)
    batches = batches_of(compiled, count, workers() if executor is None else max(workers(), _EXECUTOR_WORKERS))
    names = list(compiled.layout.named_densities(compiled.discretisation.initial))
    all_names = [*names, *(_deviation(name) for name in names if settings.scale)]
    departures = np.empty((count, len(times), len(model.observables)))
    frames = Spool(len(times), (len(all_names), len(model.domain.nodes)))

    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar("paths", count, progress))
        if executor is None and min(workers(), len(batches)) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(workers()))
        results = stack.enter_context(distributed(partial(Sampler, job), batches, executor))
        done = 0
        for result in chain.from_iterable(results):
            departures[done : done + len(result.series)] = result.series
            done += len(result.series)
            for frame in range(len(times) if result.first_path or result.squares else 0):
                values = frames[frame]
                densities, deviations = np.split(values, [len(names)])
                if result.first_path:
                    densities[:] = list(compiled.layout.named_densities(limit.trajectory.states[frame]).values())
                    densities += result.first_path[frame] / np.sqrt(population)
                if result.squares:
                    deviations += result.squares[frame] / count / population
                if done == count:  # η has mean 0, so its mean square is its variance
                    deviations **= 0.5
                frames[frame] = values
            advance(len(result.series))

    shares = by_interval(departures, compiled.observations.are_incidences(*model.observables)) / np.sqrt(population)
    shares += np.transpose(list(limit.series.values()))
    return Paths(model, times, settings, shares, _Frames(all_names, frames))


def _checked_scale(model: Model, scale: Any) -> float | None:
    least = model.domain.spacing / model.domain.order
    if scale is not None and positive("scale", scale) < least * (1 - 1e-9):
        raise InputError(
            f"scale: {scale:g} is less than the distance between nodes, {least:.3g}. "
            "Average over a larger scale, or use more cells."
        )
    return None if scale is None else float(scale)
