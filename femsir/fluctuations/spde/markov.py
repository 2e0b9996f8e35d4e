"""Sample paths of a Markov model, along its limit."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.fluctuations.spde.batch import Bundle, Move, Moves, in_turn, plain_members
from femsir.fluctuations.spde.step_sizes import longest_between_outputs, longest_for_drift, longest_for_events
from femsir.limit.stepper import Step
from femsir.limit.system import System
from femsir.limit.terms.drift import LinearisedDrift
from femsir.limit.terms.term import Linearised

# A step of the paths is at most so many times the limit's steps within it, which see how quickly the rates change.
_OF_THE_LIMIT = 1.5
# The limit about which the paths vary needs fewer digits than the one that they are added to.
_LOOSER = 10
_LOOSEST = 1e-4


def markov_paths(system: System, times: Array, moves: Moves, bundles: Sequence[Bundle]) -> Iterator[None]:
    """Take the bundles to each output time in turn."""
    state = system.initial_state
    stepper = system.stepper(min(_LOOSER * system.tolerance, max(system.tolerance, _LOOSEST)))
    outputs = set(times.tolist())
    if 0 in outputs:
        yield
    for early, late in pairwise(system.breakpoints):
        interval = _Interval(system, moves, early, late, system.steps(stepper, early, late, state))
        for move in interval.moves():
            for bundle in bundles:
                move(bundle)
        state = interval.last_state
        if late in outputs:
            yield


class _Interval:
    """From one breakpoint to the next, given the limit's steps. Half steps of the tangent that meet are one."""

    def __init__(self, system: System, moves: Moves, start: float, end: float, steps: Iterator[Step]) -> None:
        self._system = system
        self._moves = moves
        self._rows = len(system.initial_state)
        self._start = start
        self._end = end
        self._steps_to_come = steps
        self._steps = [next(steps)]  # those that are still needed
        self._time = start  # of the paths
        self._terms = self._terms_at(start)
        self._tangent = moves.tangent(self._rows, self._terms)

    @property
    def last_state(self) -> Array:
        return self._steps_until(self._end)[-1].after[..., 0]

    def _steps_until(self, time: float) -> list[Step]:
        while self._steps[-1].end < min(time, self._end):
            self._steps.append(next(self._steps_to_come))
        return self._steps

    def _limit(self, time: float) -> Array:
        return self._system.dense_output(self._steps_until(time))(time)

    def _terms_at(self, time: float) -> list[Linearised]:
        return self._system.terms_at(inside(time, self._start, self._end), self._limit(time))

    def moves(self) -> Iterator[Move]:
        """Each goes to the middle of a step and adds all its noise. The last goes on to the end."""
        time = self._start
        span = 0.0
        steps_left = 0
        while not span or steps_left:
            # Equal steps let diffusion use its factors again.
            longest = self._longest_from(time)
            if not longest / 1.5 < span <= longest * (1 + 1e-9):
                steps_left = math.ceil((self._end - time) / longest - 1e-9)
                span = (self._end - time) / steps_left
            yield in_turn([self._following_to(time + span / 2), *self._noises(span)])
            time += span
            steps_left -= 1
        yield self._following_to(self._end)

    def _longest_from(self, time: float) -> float:
        system = self._system
        now = inside(self._time, self._start, self._end)

        def diffusion(row: int) -> Array:
            return system.flows.time_factor(row, now) * system.flows.diffusion(row, now)

        longest = min(
            system.longest_step,
            longest_between_outputs(self._end - self._start, system.motion_at(now).stiffness.max()),
            longest_for_events(self._terms, system.weights),
            longest_for_drift(self._terms, self._moves.transports, diffusion),
        )
        while True:
            sizes = [step.end - step.start for step in self._steps if step.end > time or step is self._steps[-1]]
            allowed = min(longest, _OF_THE_LIMIT * max(sizes))
            if self._steps[-1].end >= min(time + allowed, self._end):
                return allowed
            self._steps.append(next(self._steps_to_come))

    def _following_to(self, time: float) -> Move:
        midway = self._moves.tangent(self._rows, self._terms_at((self._time + time) / 2))
        self._terms = self._terms_at(time)
        tangents = [self._tangent, midway, self._moves.tangent(self._rows, self._terms)]
        move = self._moves.following(self._rows, tangents, time - self._time)
        self._time = time
        self._tangent = tangents[-1]
        self._steps = [step for step in self._steps[:-1] if step.end >= time] + self._steps[-1:]
        return move

    def _noises(self, span: float) -> list[Move]:
        system = self._system
        densities = slice(len(system.initial))
        members = plain_members(self._limit(self._time)[densities])
        if not system.compiled.mobility.moving:
            return [self._moves.event_noise(self._terms, members, span)]

        # Where the individuals are after the motion, but before the second half of the events.
        reaction = np.zeros_like(system.initial_state)
        for term in self._terms:
            term.add_value(reaction)
        moved = self._limit(self._time + span / 2) - span / 2 * reaction
        drifts = next((term.flows for term in self._terms if isinstance(term, LinearisedDrift)), {})
        events = self._moves.event_noise(self._terms, members, span / 2)
        diffusion = self._moves.diffusion(members, plain_members(moved[densities]), drifts, self._time, span)
        return [events, diffusion, events]
