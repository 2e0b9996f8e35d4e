"""Sample paths of a Markov model, along the steps of its limit."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.fluctuations.spde.batch import PathBatch, longest_between_outputs, longest_step, plain_members, tangent_of
from femsir.limit.stepper import Step
from femsir.limit.system import System
from femsir.limit.terms.drift import LinearisedDrift
from femsir.limit.terms.term import Linearised


def markov_paths(system: System, times: Array, start: str, paths: int, rng: np.random.Generator) -> Iterator[Array]:
    """η at each output time, as (row, node, path)."""
    state = system.initial_state
    batch = PathBatch(system, start, len(state), paths, rng)
    stepper = system.stepper(system.tolerance)
    outputs = set(times.tolist())
    if 0 in outputs:
        yield batch.state
    for early, late in pairwise(system.breakpoints):
        interval = _Interval(system, batch, early, late)
        for step in system.steps(stepper, early, late, state):
            interval.take(step)
        interval.follow_to(late)
        state = step.after[..., 0]
        if late in outputs:
            yield batch.state


class _Interval:
    """Takes a batch from one breakpoint to the next. The half steps of the tangent equation that meet are one."""

    def __init__(self, system: System, batch: PathBatch, start: float, end: float) -> None:
        self._system = system
        self._batch = batch
        self._ends = (start, end)
        self._time = start
        self._terms: list[Linearised] = []  # at that time
        self._latest_steps: list[Step] = []

    def _limit(self, time: float) -> Array:
        return self._system.dense_output(self._latest_steps)(time)

    def _terms_at(self, time: float) -> list[Linearised]:
        return self._system.terms_at(inside(time, *self._ends), self._limit(time))

    def follow_to(self, time: float) -> None:
        terms = [self._terms, self._terms_at((self._time + time) / 2), self._terms_at(time)]
        if self._terms:
            self._batch.follow(len(self._batch.state), [tangent_of(each) for each in terms], time - self._time)
        self._time = time
        self._terms = terms[-1]

    def take(self, step: Step) -> None:
        """Go to the middle of the last part of one of the limit's steps, and add all its noise."""
        system = self._system
        self._latest_steps = [*self._latest_steps[-1:], step]
        self._terms = self._terms or self._terms_at(step.start)
        middle = (step.start + step.end) / 2
        longest = min(
            longest_between_outputs(self._ends[1] - self._ends[0], system.motion_at(middle).stiffness.max()),
            longest_step(self._terms_at(middle), system.weights),
        )
        parts = max(math.ceil((step.end - step.start) / longest - 1e-9), 1)
        span = (step.end - step.start) / parts
        for time in step.start + span * (np.arange(parts) + 0.5):
            self.follow_to(time)
            self._add_noise(span)

    def _add_noise(self, span: float) -> None:
        system = self._system
        batch = self._batch
        densities = slice(len(system.initial))
        members = plain_members(self._limit(self._time)[densities])
        if not system.compiled.mobility.moving:
            batch.add_event_noise(self._terms, members, span)
            return

        # Where the individuals are after the motion, but before the second half of the events.
        reaction = np.zeros_like(system.initial_state)
        for term in self._terms:
            term.add_value(reaction)
        moved = self._limit(self._time + span / 2) - span / 2 * reaction
        drifts = next((term.flows for term in self._terms if isinstance(term, LinearisedDrift)), {})
        batch.add_event_noise(self._terms, members, span / 2)
        batch.diffuse(members, plain_members(moved[densities]), drifts, self._time, span)
        batch.add_event_noise(self._terms, members, span / 2)
