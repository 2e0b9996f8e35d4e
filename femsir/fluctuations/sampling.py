"""Sampling paths of the linear SPDE, a bundle at a time.

A bundle's width depends on the model alone. Each has its own stream of random numbers and retraces the limit for
itself, so a path depends on nothing but the seed and its own number.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.events import bound_kernel
from femsir.compiled.model import Model
from femsir.expressions.switches import inside
from femsir.fluctuations.bundle import Bundle, longest_step, plain_members, tangent_of
from femsir.fluctuations.cohorts import Cohorts
from femsir.fluctuations.forecasts import Forecasts
from femsir.limit.age.ageing import Ageing
from femsir.limit.age.profiles import Profiles
from femsir.limit.age.richardson import first_step, outputs_at_step
from femsir.limit.result import Limit
from femsir.limit.stepper import Course, Step
from femsir.limit.system import System
from femsir.limit.terms.drift import LinearisedDrift
from femsir.limit.terms.term import Linearised
from femsir.model.kernels import Gaussian
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool

# With this many steps between two outputs, no mode's correlation between them is off by more than 0.004.
_LEAST_STEPS = 4
_BIAS = 0.006  # that the step of age may leave in the limit, and so in the paths' spread


class Plan(NamedTuple):
    """What a worker needs. `step` is that of age, if the model has memory."""

    model: Model
    times: Array
    tolerance: float
    step: float
    start: str
    seed: int
    scale: float | None
    observers: sparse.csr_array


class Drawing(NamedTuple):
    """η in a bundle.

    Attributes:
        series: as (path, time, observable), with incidences still cumulative.
        first: the compartments of the very first path, if it is in the bundle.
        squares: the sums over the paths of the squares of the local averages, if there is a scale.
    """

    series: Array
    first: Spool | None
    squares: Spool | None


def bundle_width(model: Model) -> int:
    """Enough paths to share the work that is done once for them all, if they fit in memory."""
    size = (model._rows + 4 * len(model._stays)) * len(model.domain.nodes)
    return 2 ** int(np.log2(min(np.clip(5e4 / size, 32, 512), max(1e7 / size, 2))))


def _longest_between(gap: float, system: System) -> float:
    """The longest step between outputs so far apart."""
    return min(gap, max(gap / _LEAST_STEPS, 0.3 / (system.motion.stiffness.max() + 1e-300)))


def step_of_age(limit: Limit) -> float:
    """The longest that resolves the rates and the outputs, and with which the limit is accurate enough as it is."""
    if not limit.model._stays:
        return 0.0
    system, gaps = limit._system, np.diff(limit.times, prepend=0)
    longest = _longest_between(float(np.median(gaps[gaps > 0])), system) if gaps.any() else np.inf
    for frame in range(0, len(gaps), len(gaps) // 20 + 1):
        terms = system.terms_at(float(limit.times[frame]), limit._states[frame])
        longest = min(longest, longest_step([term for term in terms if term.flow], system.weights))
    step = 16 * limit._step_of_age
    while step > min(longest, first_step(limit.model, limit.times) / 4) * (1 + 1e-6) or (
        step > 3 * limit._step_of_age and _error_with(limit, step) > _BIAS
    ):
        step /= 2
    return step


def _error_with(limit: Limit, step: float) -> float:
    system, peaks = limit._system, np.zeros(limit.model._rows)
    outputs = outputs_at_step(limit.model, system, limit.times, peaks, False, step)
    gaps = [np.abs(ours - exact) @ system.weights for ours, exact in zip(outputs, limit._states, strict=True)]
    return float((np.max(gaps, axis=0) / (peaks + 1e-14)).max())


class Sampler:
    def __init__(self, plan: Plan) -> None:
        model, self._plan, self._width = plan.model, plan, bundle_width(plan.model)
        self._ticks = math.ceil(plan.times[-1] / plan.step - 1e-9) if model._stays else 0
        # A law that is cut off at the end of a short run has a kink, which would take larger forecasts.
        self._profiles = [Profiles(stay, plan.step, max(self._ticks, 128)) for stay in model._stays]
        self._forecasts = [Forecasts(profiles) for profiles in self._profiles]
        rows = model._rows + sum(forecast.size for forecast in self._forecasts)
        check_memory(8 * 8 * rows * len(model.domain.nodes) * self._width, "Use fewer cells.")
        self._average = None
        if plan.scale:
            self._average = model._nodal.convolution(bound_kernel("scale", Gaussian(plan.scale), model._scope), 0.0)

    def __call__(self, paths: range) -> Drawing:
        """The paths must be the first so many of one bundle."""
        plan, shape = self._plan, self._plan.model._nodal.initial.shape
        seeds = np.random.SeedSequence(plan.seed, spawn_key=(paths.start // self._width, 1))
        rng, system = np.random.Generator(np.random.SFC64(seeds)), System(plan.model, plan.times, plan.tolerance)
        series = np.empty((len(paths), len(plan.times), plan.observers.shape[0]))
        first = None if paths.start else Spool(len(plan.times), shape)
        squares = Spool(len(plan.times), shape) if self._average else None
        coverage = self._average(np.ones(shape[1])) if self._average else 1.0
        for frame, state in enumerate((self._with_memory if self._forecasts else self._markov)(system, rng)):
            series[:, frame] = (plan.observers @ state.reshape(-1, self._width)).T[: len(paths)]
            if first is not None:
                first[frame] = state[: shape[0], :, 0]
            if self._average and squares is not None:
                sums = [np.square(self._average(field)[:, : len(paths)]).sum(axis=1) for field in state[: shape[0]]]
                squares[frame] = np.array(sums) / coverage**2
        return Drawing(series, first, squares)

    def _markov(self, system: System, rng: np.random.Generator) -> Iterator[Array]:
        bundle = Bundle(system, self._plan.start, len(system.first), self._width, rng)
        stepper, rows, outputs = system.stepper(system.tolerance), system.first, set(self._plan.times.tolist())
        if 0 in outputs:
            yield bundle.state
        for start, end in pairwise(system.marks):
            stretch = _Stretch(system, bundle, start, end)
            for step in system.steps(stepper, start, end, rows):
                stretch.take(step)
            stretch.follow(end)
            rows = step.after[..., 0]
            if end in outputs:
                yield bundle.state

    def _with_memory(self, system: System, rng: np.random.Generator) -> Iterator[Array]:
        """Between two ticks each path shows one or the other, by lot: a blend of them would vary too little."""
        plan = self._plan
        ageing = Ageing(plan.model, system, plan.step, self._ticks, self._profiles)
        readings = Cohorts(ageing, self._forecasts, plan.start, self._width, rng).readings(self._ticks)
        lots, clock = rng.random(self._width), 0
        before = after = next(readings)
        for position in plan.times / plan.step:
            while clock < position - 1e-9:
                before, after, clock = after, next(readings), clock + 1
            yield np.where(lots < clock - position - 1e-9, before, after)


class _Stretch:
    """Takes a bundle along the steps of a Markov model's limit, between two marks."""

    def __init__(self, system: System, bundle: Bundle, start: float, end: float) -> None:
        self._system, self._bundle, self._ends = system, bundle, (start, end)
        self._steps: list[Step] = []
        self._time, self._terms = start, list[Linearised]()
        self._longest = _longest_between(end - start, system)

    def _rows(self, time: float) -> Array:
        return Course(self._steps).rows(time, len(self._system.initial))

    def _terms_at(self, time: float) -> list[Linearised]:
        return self._system.terms_at(inside(time, *self._ends), self._rows(time))

    def follow(self, time: float) -> None:
        terms = [self._terms, self._terms_at((self._time + time) / 2), self._terms_at(time)]
        if self._terms:
            self._bundle.follow(len(self._bundle.state), list(map(tangent_of, terms)), time - self._time)
        self._time, self._terms = time, terms[-1]

    def take(self, step: Step) -> None:
        system, bundle, self._steps = self._system, self._bundle, [*self._steps[-1:], step]
        self._terms = self._terms or self._terms_at(step.start)
        longest = min(self._longest, longest_step(self._terms_at((step.start + step.end) / 2), system.weights))
        count = max(math.ceil((step.end - step.start) / longest - 1e-9), 1)
        span, compartments = (step.end - step.start) / count, len(system.initial)
        for middle in step.start + span * (np.arange(count) + 0.5):
            self.follow(middle)
            members, gained = plain_members(self._rows(middle)[:compartments]), np.zeros_like(system.first)
            for term in self._terms:
                term.add_value(gained)
            moved = plain_members((self._rows(middle + span / 2) - span / 2 * gained)[:compartments])
            drifts = next((term.flows for term in self._terms if isinstance(term, LinearisedDrift)), {})
            if drifts or system.motion.stiffness.any():
                bundle.kick(self._terms, members, span / 2)
                bundle.diffuse(members, moved, drifts, span)
                bundle.kick(self._terms, members, span / 2)
            else:
                bundle.kick(self._terms, members, span)
