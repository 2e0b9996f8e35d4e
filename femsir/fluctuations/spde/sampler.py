"""Sampling paths of the linear SPDE, a batch at a time.

A batch computes the limit again for itself, and is made of a few bundles that share that work. A bundle's width depends
on the model alone and it has its own random numbers, so a path depends on nothing but the seed and its own number.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import bind_kernel
from femsir.fluctuations.spde.batch import Bundle, Moves
from femsir.fluctuations.spde.cohorts import CohortPaths
from femsir.fluctuations.spde.kernel_products import grid_products
from femsir.fluctuations.spde.markov import markov_paths
from femsir.fluctuations.spde.predictors import Predictor
from femsir.fluctuations.spde.step_sizes import longest_between_outputs, longest_for_events
from femsir.limit.age.richardson import first_step, outputs_at_step
from femsir.limit.age.scheme import CohortScheme
from femsir.limit.age.strata import stratify
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory
from femsir.model.kernels import Gaussian
from femsir.runtime.intrinsics import LANES
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool

_BIAS = 0.006  # that the step of age may leave in the limit, and so in the paths' spread
_MOST_BUNDLES = 16  # in a batch
_MOST_VALUES = 2e7  # in the states of a batch


class SamplingJob(NamedTuple):
    """What a worker needs. `age_step` is 0 for a Markov model."""

    compiled: CompiledModel
    times: Array
    tolerance: float
    age_step: float
    start: str
    seed: int
    scale: float | None


class BundleResult(NamedTuple):
    """η in a bundle. Its fields are those of `Layout.named_densities`, as (field, node) at each time.

    Attributes:
        series: as (path, time, observable), with incidences still cumulative.
        first_path: the fields of the very first path, if it is in the bundle.
        squares: the sums over the paths of the squares of the fields' local averages, if there is a scale.
    """

    series: Array
    first_path: Spool | None
    squares: Spool | None


def bundle_width(compiled: CompiledModel) -> int:
    """Narrow enough for the processor's cache. Cohorts have a batch to each bundle, so theirs are wider."""
    values = (compiled.layout.size + 4 * len(compiled.stays)) * len(compiled.domain.nodes)
    wanted = np.clip(5e4 / values, 32 if compiled.stays else 16, 512)
    fitting = max(1e7 / values, LANES)
    return 2 ** int(np.log2(min(wanted, fitting)))


def batches_of(compiled: CompiledModel, count: int, workers: int) -> list[range]:
    """The numbers of the paths in batches that are as large as memory allows, and that keep the workers busy."""
    width = bundle_width(compiled)
    bundles = math.ceil(count / width)
    fitting = int(_MOST_VALUES / (compiled.layout.size * len(compiled.domain.nodes) * width))
    largest = 1 if compiled.stays else int(np.clip(fitting, 1, _MOST_BUNDLES))
    rounds = math.ceil(bundles / (workers * largest))
    size = width * math.ceil(bundles / (workers * rounds))
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def age_step_for_paths(trajectory: Trajectory) -> float:
    """The longest that resolves the rates and the outputs, and with which the limit is accurate enough as it is."""
    system = trajectory.system
    if not system.compiled.stays:
        return 0.0
    times = trajectory.times
    gaps = np.diff(times, prepend=0)
    longest = first_step(system.compiled, times) / 4
    for frame in trajectory.sampled_frames:
        time = system.time_at(times[frame])
        longest = min(longest, longest_for_events(trajectory.events_at(frame), system.weights))
        if gaps.any():
            stiffness = system.motion_at(time).stiffness.max()
            longest = min(longest, longest_between_outputs(float(np.median(gaps[gaps > 0])), stiffness))
    step = 16 * trajectory.age_step
    while step > longest * (1 + 1e-6):
        step /= 2
    while step > 3 * trajectory.age_step and _error_with(trajectory, step) > _BIAS:
        step /= 2
    return step


def _error_with(trajectory: Trajectory, step: float) -> float:
    outputs, peaks = outputs_at_step(trajectory.system, trajectory.times, step)
    pairs = zip(outputs, trajectory.states, strict=True)
    errors = np.max([np.abs(ours - exact) @ trajectory.system.weights for ours, exact in pairs], axis=0)
    return float((errors / (peaks + 1e-14)).max())


class Sampler:
    """Holds what all the batches of a job share. Threads may share it too."""

    def __init__(self, job: SamplingJob) -> None:
        compiled = job.compiled
        self._job = job
        self._width = bundle_width(compiled)
        self._operator = compiled.observation_operator(compiled.observations.named)
        self._ticks = math.ceil(job.times[-1] / job.age_step - 1e-9) if compiled.stays else 0
        # A law that is cut off at the end of a short run has a kink, which would take larger predictors.
        self._strata = stratify(compiled, job.age_step, max(self._ticks, 128)) if compiled.stays else []
        self._predictors = {profiles: Predictor(profiles) for profiles in {s.profiles for s in self._strata}}
        rows = compiled.layout.size + sum(self._predictors[stratum.profiles].size for stratum in self._strata)
        check_memory(8 * 8 * rows * len(compiled.domain.nodes) * self._width, "Use fewer cells.")
        self._products = grid_products(compiled)
        self._smoothing = None
        if job.scale:
            kernel = bind_kernel("scale", Gaussian(job.scale), compiled.scope)
            self._smoothing = compiled.discretisation.convolution(kernel, 0.0)

    def __call__(self, paths: range) -> list[BundleResult]:
        """The paths must be one of the `batches_of` the job."""
        job = self._job
        system = System(job.compiled, job.times, job.tolerance)
        parts = [paths[first : first + self._width] for first in range(0, len(paths), self._width)]
        seeds = [np.random.SeedSequence(job.seed, spawn_key=(part.start // self._width, 1)) for part in parts]
        rngs = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
        results = [self._empty_result(part) for part in parts]
        if self._strata:
            for frame, state in enumerate(self._with_memory(system, rngs[0])):
                self._record(frame, state, results[0])
            return results

        bundles = [Bundle(system, job.start, len(system.initial_state), self._width, rng) for rng in rngs]
        moves = Moves(system, bundles[0].state.shape, self._products)
        for frame, _ in enumerate(markov_paths(system, job.times, moves, bundles)):
            for bundle, result in zip(bundles, results, strict=True):
                self._record(frame, bundle.state, result)
        return results

    def _empty_result(self, paths: range) -> BundleResult:
        compiled = self._job.compiled
        frames = len(self._job.times)
        shape = (len(compiled.layout.named_densities(compiled.discretisation.initial)), len(compiled.domain.nodes))
        return BundleResult(
            series=np.empty((len(paths), frames, self._operator.shape[0])),
            first_path=Spool(frames, shape) if paths.start == 0 else None,
            squares=Spool(frames, shape) if self._smoothing else None,
        )

    def _record(self, frame: int, state: Array, result: BundleResult) -> None:
        """Put a bundle's state at one output into its result."""
        layout = self._job.compiled.layout
        count = len(result.series)
        result.series[:, frame] = (self._operator @ state.reshape(-1, self._width)).T[:count]
        if result.first_path is not None:
            result.first_path[frame] = np.array(list(layout.named_densities(state[..., 0]).values()))
        if self._smoothing and result.squares is not None:
            coverage = self._smoothing(np.ones(state.shape[1]))[:, None]
            averages = (self._smoothing(field) / coverage for field in layout.named_densities(state).values())
            result.squares[frame] = np.array([np.square(average[:, :count]).sum(axis=1) for average in averages])

    def _with_memory(self, system: System, rng: np.random.Generator) -> Iterator[Array]:
        """Between two ticks each path shows one or the other, by lot: a blend of them would vary too little."""
        job = self._job
        scheme = CohortScheme(system, job.age_step, self._strata)
        paths = CohortPaths(scheme, self._predictors, self._products, job.start, self._width, rng)
        at_ticks = paths.at_ticks(self._ticks)
        lots = rng.random(self._width)
        clock = 0
        before = after = next(at_ticks)
        for position in job.times / job.age_step:
            while clock < position - 1e-9:
                before = after
                after = next(at_ticks)
                clock += 1
            yield np.where(lots < clock - position - 1e-9, before, after)
