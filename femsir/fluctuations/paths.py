"""Sample paths of the fluctuations, as a result."""

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.compiled.observables import by_interval
from femsir.errors import InputError, choice, positive, whole
from femsir.fluctuations.sampling import Plan, Sampler, bundle_width, step_of_age
from femsir.limit.result import Limit
from femsir.model.run import frame_at, seed_of
from femsir.runtime.executors import checked_executor, distributed
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool
from femsir.runtime.threads import workers

MAX_PATHS = 10_000_000


class Drawn(NamedTuple):
    population: int
    start: str
    seed: int
    scale: float | None


PathSettings = Drawn


class Paths:
    """Independent sample paths of u + η/√N. Made by `Fluctuations.sample`.

    Attributes:
        model, times, population, start, scale: what was sampled.
        seed: repeats these paths when it is given to `sample`.
        series: each observable as (path, time), as a share of the population.
        fields: each compartment's density on the first path, as (time, node).
        std_fields: if there is a `scale`, the standard deviation of each locally averaged density, as (time, node).
    """

    def __init__(self, model: Model, times: Array, settings: Drawn, shares: Array, frames: Any) -> None:
        self.model, self.times, self._settings = model, times, settings
        self.population, self.start, self.seed, self.scale = settings
        self.series = {name: shares[:, :, k] for k, name in enumerate(model.observables)}
        self._shares, self._frames = shares, frames

    def mean(self, observable: str) -> Array:
        """The mean over the paths, at each output time."""
        return self.series[choice("observable", observable, self.series)].mean(axis=0)

    def std(self, observable: str) -> Array:
        """The sample standard deviation over the paths, at each output time. It needs two paths or more."""
        whole("the number of paths", len(self), least=2)
        return self.series[choice("observable", observable, self.series)].std(axis=0, ddof=1)

    @property
    def fields(self) -> dict[str, Array]:
        return {name: self._stacked[name] for name in self.model._names}

    @property
    def std_fields(self) -> dict[str, Array]:
        return {name: self._stacked[_deviation(name)] for name in self.model._names if self.scale}

    @cached_property
    def _stacked(self) -> dict[str, Array]:
        if isinstance(self._frames, _Frames):
            return dict(zip(self._frames.names, self._frames.values.array.swapaxes(0, 1), strict=True))
        frames = [self._frame(k) for k in range(len(self.times))]
        return {name: np.array([frame[name] for frame in frames]) for name in frames[0]}

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of `fields`, and of `std_fields` as "std(S)" and so on, at an output time or the last."""
        return self.model.domain.to_pyvista(self._frame(frame_at(self.times, time)))

    @property
    def settings(self) -> Drawn:
        return self._settings

    @property
    def shares(self) -> Array:
        return self._shares

    def frame(self, index: int) -> dict[str, Array]:
        return self._frame(index)

    def _frame(self, frame: int) -> dict[str, Array]:
        return self._frames[frame]

    def __len__(self) -> int:
        return len(self._shares)

    def __repr__(self) -> str:
        return f"<{len(self):,} sample paths for {self.population:,} individuals, seed {self.seed}>"


def _deviation(name: str) -> str:
    return f"std({name})"  # no compartment's name has brackets


class _Frames:
    def __init__(self, names: Sequence[str], values: Spool) -> None:
        self.names, self.values = names, values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, frame: int) -> dict[str, Array]:
        return dict(zip(self.names, self.values[frame], strict=True))


def sampled(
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
    model, times, count = limit.model, limit.times, whole("paths", count, most=MAX_PATHS)
    seed = seed_of(seed)
    scale, executor = _checked_scale(model, scale), checked_executor(executor)
    check_memory(24 * count * len(times) * len(model.observables), "Use fewer paths or output times.")
    observers, width = limit._observers(*model.observables), bundle_width(model)
    plan = Plan(model, times, limit._system.tolerance, step_of_age(limit), start, seed, scale, observers)
    bundles = [range(first, min(first + width, count)) for first in range(0, count, width)]

    names, nodes = model._names, len(model.domain.nodes)
    arrays = [*names, *(_deviation(name) for name in names if scale)]
    shares, frames = np.empty((count, len(times), len(model.observables))), Spool(len(times), (len(arrays), nodes))
    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar("paths", count, progress))
        if executor is None and min(workers(), len(bundles)) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(workers()))
        drawings = stack.enter_context(distributed(partial(Sampler, plan), bundles, executor))
        for bundle, drawing in zip(bundles, drawings, strict=True):
            shares[bundle] = drawing.series
            for frame in range(len(times) if drawing.first or drawing.squares else 0):
                values = frames[frame]
                if drawing.first:
                    values[: len(names)] = limit._states[frame][: len(names)]
                    values[: len(names)] += drawing.first[frame] / np.sqrt(population)
                if drawing.squares:
                    values[len(names) :] += drawing.squares[frame] / count / population
                if bundle is bundles[-1]:  # η has mean 0, so its mean square is its variance
                    values[len(names) :] **= 0.5
                frames[frame] = values
            advance(len(bundle))
    shares = by_interval(shares, model._per_interval(*model.observables)) / np.sqrt(population)
    shares += np.transpose(list(limit.series.values()))
    return Paths(model, times, Drawn(population, start, seed, scale), shares, _Frames(arrays, frames))


def _checked_scale(model: Model, scale: Any) -> float | None:
    least = model.domain.spacing / model.domain.order
    if scale is not None and positive("scale", scale) < least * (1 - 1e-9):
        raise InputError(
            f"scale: {scale:g} is less than the distance between nodes, {least:.3g}. "
            "Average over a larger scale, or use more cells."
        )
    return None if scale is None else float(scale)
