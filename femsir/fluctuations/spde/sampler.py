"""Sampling paths of the linear SPDE, a batch at a time.

A batch's width depends on the model alone. Each has its own stream of random numbers and computes the limit again for
itself, so a path depends on nothing but the seed and its own number.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import bind_kernel
from femsir.fluctuations.spde.batch import longest_between_outputs, longest_step
from femsir.fluctuations.spde.cohorts import CohortPaths
from femsir.fluctuations.spde.markov import markov_paths
from femsir.fluctuations.spde.predictors import Predictor
from femsir.limit.age.richardson import first_step, outputs_at_step
from femsir.limit.age.scheme import CohortScheme
from femsir.limit.age.strata import stratify
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory
from femsir.model.kernels import Gaussian
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool

_BIAS = 0.006  # that the step of age may leave in the limit, and so in the paths' spread


class SamplingJob(NamedTuple):
    """What a worker needs. `age_step` is 0 for a Markov model."""

    compiled: CompiledModel
    times: Array
    tolerance: float
    age_step: float
    start: str
    seed: int
    scale: float | None


class BatchResult(NamedTuple):
    """η in a batch. Its fields are those of `Layout.named_densities`, as (field, node) at each time.

    Attributes:
        series: as (path, time, observable), with incidences still cumulative.
        first_path: the fields of the very first path, if it is in the batch.
        squares: the sums over the paths of the squares of the fields' local averages, if there is a scale.
    """

    series: Array
    first_path: Spool | None
    squares: Spool | None


def batch_width(compiled: CompiledModel) -> int:
    """Enough paths to share the work that is done once for them all, if they fit in memory."""
    values = (compiled.layout.size + 4 * len(compiled.stays)) * len(compiled.domain.nodes)
    wanted = np.clip(5e4 / values, 32, 512)
    fitting = max(1e7 / values, 2)
    return 2 ** int(np.log2(min(wanted, fitting)))


def age_step_for_paths(trajectory: Trajectory) -> float:
    """The longest that resolves the rates and the outputs, and with which the limit is accurate enough as it is."""
    system = trajectory.system
    if not system.compiled.stays:
        return 0.0
    times = trajectory.times
    gaps = np.diff(times, prepend=0)
    longest = first_step(system.compiled, times) / 4
    for frame in trajectory.sampled_frames:
        longest = min(longest, longest_step(trajectory.events_at(frame), system.weights))
        if gaps.any():
            stiffness = system.motion_at(system.time_at(times[frame])).stiffness.max()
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
        self._width = batch_width(compiled)
        self._operator = compiled.observation_operator(compiled.observations.named)
        self._ticks = math.ceil(job.times[-1] / job.age_step - 1e-9) if compiled.stays else 0
        # A law that is cut off at the end of a short run has a kink, which would take larger predictors.
        self._strata = stratify(compiled, job.age_step, max(self._ticks, 128)) if compiled.stays else []
        self._predictors = {profiles: Predictor(profiles) for profiles in {s.profiles for s in self._strata}}
        rows = compiled.layout.size + sum(self._predictors[stratum.profiles].size for stratum in self._strata)
        check_memory(8 * 8 * rows * len(compiled.domain.nodes) * self._width, "Use fewer cells.")
        self._smoothing = None
        if job.scale:
            kernel = bind_kernel("scale", Gaussian(job.scale), compiled.scope)
            self._smoothing = compiled.discretisation.convolution(kernel, 0.0)

    def __call__(self, paths: range) -> BatchResult:
        """The paths must be the first so many of one batch."""
        job = self._job
        layout = job.compiled.layout
        system = System(job.compiled, job.times, job.tolerance)
        seeds = np.random.SeedSequence(job.seed, spawn_key=(paths.start // self._width, 1))
        rng = np.random.Generator(np.random.SFC64(seeds))
        if self._strata:
            states = self._with_memory(system, rng)
        else:
            states = markov_paths(system, job.times, job.start, self._width, rng)

        shape = (len(layout.named_densities(system.initial)), len(system.weights))
        series = np.empty((len(paths), len(job.times), self._operator.shape[0]))
        first_path = Spool(len(job.times), shape) if paths.start == 0 else None
        squares = Spool(len(job.times), shape) if self._smoothing else None
        coverage = self._smoothing(np.ones(shape[1]))[:, None] if self._smoothing else 1.0
        for frame, state in enumerate(states):
            series[:, frame] = (self._operator @ state.reshape(-1, self._width)).T[: len(paths)]
            if first_path is not None:
                first_path[frame] = np.array(list(layout.named_densities(state[..., 0]).values()))
            if self._smoothing and squares is not None:
                averages = (self._smoothing(field) / coverage for field in layout.named_densities(state).values())
                squares[frame] = np.array([np.square(average[:, : len(paths)]).sum(axis=1) for average in averages])
        return BatchResult(series, first_path, squares)

    def _with_memory(self, system: System, rng: np.random.Generator) -> Iterator[Array]:
        """Between two ticks each path shows one or the other, by lot: a blend of them would vary too little."""
        job = self._job
        scheme = CohortScheme(system, job.age_step, self._strata)
        at_ticks = CohortPaths(scheme, self._predictors, job.start, self._width, rng).at_ticks(self._ticks)
        lots = rng.random(self._width)
        clock = 0
        before = after = next(at_ticks)
        for position in job.times / job.age_step:
            while clock < position - 1e-9:
                before = after
                after = next(at_ticks)
                clock += 1
            yield np.where(lots < clock - position - 1e-9, before, after)
