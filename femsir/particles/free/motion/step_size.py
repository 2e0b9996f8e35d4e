"""When the time steps of `drift_steps` are taken, and how long they are.

Events go on exactly between the steps' midpoints, which is Strang's splitting. Each step's length is chosen by trial
moves of copies of a few individuals, the *scouts*.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.expressions.switches import inside
from femsir.particles.free.motion.drift_steps import SteppedMotion, positions
from femsir.particles.free.motion.mean_field import PullFields
from femsir.particles.free.rules import Rules
from femsir.particles.free.state import State

_SCOUTS = 1024

# At the default tolerance, in half a step:
_DRIFT_CHANGE = 0.025  # how far the drift's change may carry one, relative to the whole move
_DIFFUSION_CHANGE = 0.012  # the mean square of the diffusion's relative change
_WALL_ERROR = 0.004  # the share who meet a wall, each weighed by how much drift and that change matter to it
_WIDTH_SHARE = 0.25  # the length of the move, in widths of the narrowest kernel
_EVENTS = 0.2  # the number that one individual proposes, of any one transition
_LEAST_STEPS = 60  # in the whole run, if the motion varies in time


class StepLimits:
    """What limits the steps in all runs.

    Args:
        breakpoints: the ends of the run, and the switches between.
        width: of the narrowest contact kernel.

    Attributes:
        scale: how much longer than by default the tolerance lets steps be.
        width: the least length over which the rates vary.
        finest: a move that is shorter than this is never too long.
    """

    def __init__(self, model: CompiledModel, rules: Rules, breakpoints: Array, width: float) -> None:
        domain, channels = model.domain, rules.channels
        until = float(breakpoints[-1])
        self.motion = SteppedMotion(model, rules.motion.geometry, rules.population, until)
        self.breakpoints = breakpoints
        self.scale = float(np.sqrt(model.run.tolerance / 1e-5))
        self._longest = until * (min(self.scale / _LEAST_STEPS, 1) if self.motion.in_time else 1)

        if any(field.in_space for event in model.events for field in event.fields):
            width = min(width, domain.diameter / 16)
        if any(diffusion.is_matrix for diffusion in model.mobility.diffusions) and rules.motion.geometry.walled.any():
            width = min(width, domain.lengths.min() / 8)  # slanted reflections are not exact in a corner
        self.width = width
        self.finest = min(domain.spacing / 8, domain.diameter / 500) * np.sqrt(self.scale)

        # A timed channel's rate is for each unit of infectivity, and an arrival's is nobody's own.
        self._per_individual = np.zeros(len(channels.family))
        for row, typical in enumerate(model.typical_infectivity(until)):
            self._per_individual[channels.starts[row] : channels.timed[row]] = 1
            self._per_individual[channels.timed[row] : channels.starts[row + 1]] = typical
        # A mixing matrix splits a case's contacts among several channels, which are counted together.
        key_of_family = {family: event.key for family, event in zip(channels.family_of, model.events, strict=True)}
        labels = [f"{bucket} {key_of_family[f]}" for bucket, f in zip(channels.bucket, channels.family, strict=True)]
        self._transition = np.unique(np.array(labels, str), return_inverse=True)[1]

    def longest(self, rates: Array) -> float:
        """The longest step, given the rates of the channels."""
        fastest = np.bincount(self._transition, rates * self._per_individual, 1).max()
        return min(self._longest, 2 * _EVENTS * self.scale / max(fastest, 1e-300))


class SteppedRun(Protocol):
    """What the steps need of a run. Its state is replaced whenever its population outgrows it."""

    state: State
    stream: Array

    def leg(self, time: float, end: float) -> tuple[float, int]: ...


class Stepper:
    """The steps of one run. They stop when `halt[0]` is set."""

    def __init__(self, limits: StepLimits, run: SteppedRun, halt: Array) -> None:
        self._limits = limits
        self._run = run
        self._rng = run.stream
        self._halt = halt
        self._fields: PullFields = []
        self._next_length = 0.0  # a guess; 0 if there is none

    def intervals(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The intervals of time for which the caller is to run the events. Between each two, a step is taken."""
        limits = self._limits
        switches = limits.breakpoints[(limits.breakpoints > start) & (limits.breakpoints < end)]
        events_done = start
        for early, late in pairwise([start, *switches, end]):
            if early < late and early in limits.breakpoints:  # the motion may have jumped
                self._next_length = 0.0
                self._fields = limits.motion.pull_fields(self._run.state.people, inside(early, early, late))
                self._run.leg(events_done, events_done)  # takes no time, and brings the rates up to date
            time = early
            while time < late and not self._halt[0]:
                off_switch = inside(time, early, late)
                length = self._length(off_switch, min(limits.longest(self._run.state.rates), late - early))
                steps_left = np.ceil((late - time) / length * (1 - 1e-9))
                after = time + (late - time) / steps_left if steps_left > 1 else late
                middle = (time + after) / 2
                yield events_done, middle
                events_done = middle
                self._fields = limits.motion.step(self._run.state.people, self._rng, off_switch, after - time)
                time = after
        yield events_done, end

    def _length(self, time: float, longest: float) -> float:
        """The length of the next step."""
        length = self._next_length
        if length == 0:
            length = longest * 1e-6
            while length < longest and (excess := self._excess(time, length)) < 0.7:
                length *= np.clip(0.85 / (excess + 1e-9), 1.3, 30)
        length = min(length, longest)
        while (excess := self._excess(time, length)) > 1.6:
            length /= min(excess, 4)
        self._next_length = length * np.clip((excess + 1e-9) ** -0.5, 0.8, 1.5)
        return length

    def _excess(self, time: float, length: float) -> float:
        """About how many times too long a step of this length is."""
        buckets = self._run.state.people.buckets
        living = buckets.starts[-2]
        if living == 0:
            return 0.0
        worst = 0.0
        for row in self._limits.motion.rows:
            first, end = buckets.starts[row : row + 2]
            if end - first <= 30:  # anyone may be the next to enter a row that is nearly empty
                first, end = 0, living
            seats = first + (np.arange(_SCOUTS) + 0.5) * ((end - first) / _SCOUTS)
            scouts = buckets.members[seats.astype(np.int64)].astype(np.int64)
            worst = max(worst, self._excess_for(row, scouts, time, length))
        return worst

    def _excess_for(self, row: int, scouts: Array, time: float, length: float) -> float:
        limits, motion, people = self._limits, self._limits.motion, self._run.state.people
        before = motion.coefficients(row, time, positions(people.places, scouts), self._fields)
        places = people.places[scouts]
        met_wall = motion.half_step(
            self._rng, places, people.cells[scouts], np.arange(_SCOUTS), before, before, length / 2
        )
        after = motion.coefficients(row, time + length / 2, places[:, :-1].copy(), self._fields)

        # For each scout: the squares of its move by drift, of its whole move, and of its diffusion's relative change.
        drifted = (_squares(before.drifts) + _squares(after.drifts)) * length**2 / 8
        diffusions = np.sqrt(_squares(before.diffusions + after.diffusions)) / 2 + 1e-300
        moved = drifted + diffusions * length * before.drifts.shape[1]
        change = np.sqrt(_squares(after.diffusions - before.diffusions))
        changed = (change / (diffusions + diffusions.mean() / 20)) ** 2

        drift_error = np.sqrt(_squares(after.drifts - before.drifts).mean() / moved.mean()) * length / 2
        wall_error = np.mean(met_wall * np.sqrt(drifted / moved + changed))
        excess = max(drift_error / _DRIFT_CHANGE, changed.mean() / _DIFFUSION_CHANGE, wall_error / _WALL_ERROR)
        # Where the data jump no step would be short enough, so moves below a fraction of a cell always pass.
        excess = min(excess / limits.scale, moved.mean() / limits.finest**2)
        return max(excess, moved.mean() / (_WIDTH_SHARE * limits.width) ** 2 / limits.scale)


def _squares(vectors: Array) -> Array:
    return np.einsum("pk,pk->p", vectors, vectors)
