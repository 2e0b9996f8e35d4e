"""The limit of a model with memory, at one step of age.

A stratum is a set of cohorts. Each holds those who entered nearest to one tick of the clock, moved and thinned by
competing rates but not by their durations; the profiles weigh them. Between two ticks comes a Strang splitting:
half a step of the events, a whole step of motion, and the half step in reverse order. At each tick, those whose
durations are over move on. The result is of second order in the step, for any laws.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.age.bins import AgeBins
from femsir.limit.age.cohort_motion import CohortMotion
from femsir.limit.age.profiles import at_ages
from femsir.limit.age.reactions import Reactions, split_events
from femsir.limit.age.strata import Stratum
from femsir.limit.stepper import Step, Stepper
from femsir.limit.system import System


class CohortState(NamedTuple):
    """All that the scheme knows at one moment.

    Attributes:
        density, counters: those rows of the model's state.
        cohorts: for each stratum. The first cohort is the initial members.
        endings: how many durations have ended so far, as (stratum, node).
    """

    density: Array
    counters: Array
    cohorts: list[AgeBins]
    endings: Array

    @property
    def youngest(self) -> Array:
        """The density of each stratum's youngest cohort."""
        return np.array([bins.fields[:, -1] for bins in self.cohorts])


class HalfStep(NamedTuple):
    """Half a step of some events. `steps` act on the rows of the `reactions`, in a list between each two switches."""

    reactions: Reactions
    before: CohortState
    steps: list[list[Step]]
    after: CohortState

    def spared(self, row: int) -> Array:
        """The share of a density row's members that is still in it at the end, at each node."""
        return self.reactions.spared(self.steps[-1][-1].after[..., 0], row)


class Tick(NamedTuple):
    """From just after one tick to just after the next, which is number `clock`.

    Attributes:
        early, late: the half steps before and after the motion, in order of time.
        moves: the densities' steps under drift, if there is any.
        aged: the state at the end.
        step_size: the stepper's, at the end.
    """

    early: list[HalfStep]
    moves: list[list[Step]]
    late: list[HalfStep]
    aged: CohortState
    step_size: float
    clock: int

    def motion_times(self, step: float) -> tuple[float, float]:
        """Just after the start of the step, and just before its end."""
        start = (self.clock - 1) * step
        end = self.clock * step
        return inside(start, start, end), inside(end, start, end)


class CohortScheme:
    """The steps of the scheme. They leave the states that they are given unchanged.

    Attributes:
        slack: how much a profile may change across a bin of cohorts. Merging them costs about a fifth of this.
        plain_rows: the density rows without memory.
        entries: for each of the other density rows, the stratum that newcomers join.
        exits: what the end of a duration adds to each row, as (row, stratum).
        leaves_at_once: the share of each stratum's newcomers whose durations end within half a step.
        onward: takes those who come to each row to all who do, counting those who leave at once and go on.
    """

    def __init__(self, system: System, step: float, strata: Sequence[Stratum]) -> None:
        layout = system.compiled.layout
        self.system = system
        self.step = step
        self.strata = strata
        self.slack = min(20 * system.tolerance, 0.002)
        self.motion = CohortMotion(system, step)
        self.reactions = split_events(system, strata)
        self.counter_rows = layout.counter_rows
        self.rows = [stratum.row for stratum in strata]
        self.entries = {stratum.row: k for k, stratum in enumerate(strata) if stratum.is_entry}
        self.plain_rows = [row for row in range(layout.densities) if row not in self.entries]

        self.exits = np.zeros((layout.size, len(strata)))
        for k, stratum in enumerate(strata):
            for row, amount in stratum.stay.changes if stratum.stay.duration else ():
                self.exits[row, k] += max(amount, 0)
        self.leaves_at_once = np.array([stratum.is_entry * (1 - stratum.profiles.survival[0]) for stratum in strata])
        passing = self.exits * self.leaves_at_once @ np.eye(layout.size)[self.rows]
        self.onward = np.linalg.inv(np.eye(layout.size) - passing)

    @cached_property
    def start(self) -> CohortState:
        """The state just after time 0."""
        initial = self.system.initial
        members = np.array([stratum.is_entry * initial[stratum.row] for stratum in self.strata])
        cohorts = [AgeBins(density[:, None], np.zeros(1), np.zeros(1)).with_new_bin(0) for density in members]
        endings = self.leaves_at_once[:, None] * members
        state = CohortState(initial, self.system.initial_state[self.counter_rows], cohorts, endings)
        return self._entered(state, self.exits @ endings, 0)

    def run(self, previous: Tick | None, last: int) -> Iterator[Tick]:
        """The ticks after `previous`, or else from the start, up to number `last`."""
        state = previous.aged if previous else self.start
        stepper = self.system.stepper(self.system.tolerance, previous.step_size if previous else self.step)
        for clock in range(previous.clock if previous else 0, last):
            early = self._half_steps(self.reactions, state, clock, clock * self.step, stepper)
            state, moves = self._moved(early[-1].after, clock)
            state = state._replace(cohorts=[bins.with_new_bin(clock + 1) for bins in state.cohorts])
            late = self._half_steps(self.reactions[::-1], state, clock, (clock + 0.5) * self.step, stepper)
            state = self._aged(late[-1].after, clock + 1)
            yield Tick(early, moves, late, state, stepper.size, clock + 1)

    def totals(self, state: CohortState, clock: int, squared: bool = False) -> Array:
        """The model's state, as (row, node). If `squared`, its rows of infectivity hold the totals of λ²."""
        totals = np.zeros(self.system.initial_state.shape)
        totals[: len(state.density)] = state.density
        totals[self.counter_rows] = state.counters
        for stratum, bins in zip(self.strata, state.cohorts, strict=True):
            if stratum.infectivity_row is not None:
                profile = stratum.square if squared else stratum.infectivity
                totals[stratum.infectivity_row] += bins.fields @ at_ages(profile, bins.ages(clock))
        return totals

    def initial_corrections(self, clock: int, time: float) -> Array:
        """The initial members' exact profiles at a time, less what the scheme has at a tick near it.

        They are (stratum, survival or infectivity or its square). The scheme's value is the mean of those before and
        after the tick, which would blur a jump.
        """
        corrections = np.array([stratum.exactly(time) for stratum in self.strata])
        if clock == 0:
            return corrections - [1, 0, 0]
        for correction, stratum in zip(corrections, self.strata, strict=True):
            profiles = (stratum.profiles.survival, stratum.infectivity, stratum.square)
            correction -= [at_ages(profile, clock - 0.5) for profile in profiles]
        return corrections

    def initial_members(self, tick: Tick | None) -> Array:
        """Where they are at a tick (None for the start), had no duration ended, as (stratum, node)."""
        return np.array([bins.fields[:, 0] for bins in (tick.aged if tick else self.start).cohorts])

    def output(self, tick: Tick | None, time: float, squared: bool = False) -> Array:
        """The `totals` at a tick (None for the start), for an output at a time near it."""
        if tick is None:
            totals = self.system.initial_state.copy()
        else:
            totals = self.totals(tick.late[-1].after, tick.clock - 1, squared)
            totals += self.totals(tick.aged, tick.clock, squared)
            totals /= 2
        corrections = self.initial_corrections(tick.clock if tick else 0, time)
        for k, (stratum, members) in enumerate(zip(self.strata, self.initial_members(tick), strict=True)):
            survival, infectivity, square = corrections[k]
            if stratum.stay.duration:
                totals[stratum.row] += survival * members
                totals[self.exits[:, k] > 0] -= survival * members
            if stratum.infectivity_row is not None:
                totals[stratum.infectivity_row] += (square if squared else infectivity) * members
        return totals

    def newcomers(self, half: HalfStep) -> Array:
        """The density of those who join each stratum in a half step that is not one of transfers."""
        return half.after.youngest - np.array([half.spared(row) for row in self.rows]) * half.before.youngest

    def _recounted(self, density: Array, cohorts: list[AgeBins], clock: int) -> Array:
        """The densities, with those of the rows with memory added up from their cohorts, in place."""
        density[self.rows] = 0
        for stratum, bins in zip(self.strata, cohorts, strict=True):
            density[stratum.row] += bins.fields @ at_ages(stratum.profiles.survival, bins.ages(clock))
        return density

    def _entered(self, state: CohortState, newcomers: Array, clock: int) -> CohortState:
        """The state with newcomers, as (row, node), in its counters and its youngest cohorts, which the caller owns."""
        newcomers = self.onward @ newcomers
        for row, k in self.entries.items():
            state.cohorts[k].fields[:, -1] += newcomers[row]
        density = self._recounted(state.density + newcomers[: len(state.density)], state.cohorts, clock)
        counters = state.counters + newcomers[self.counter_rows]
        endings = state.endings + self.leaves_at_once[:, None] * newcomers[self.rows]
        return CohortState(density, counters, state.cohorts, endings)

    def _half_steps(
        self, sequence: Sequence[Reactions], state: CohortState, clock: int, start: float, stepper: Stepper
    ) -> list[HalfStep]:
        halves = []
        for reactions in sequence:
            rows = reactions.starting(self.totals(state, clock))
            steps = self.system.advance(reactions, stepper, start, start + self.step / 2, rows)
            ended = steps[-1][-1].after[..., 0]
            after = (self._transferred if reactions.transfers else self._reacted)(reactions, state, ended, clock)
            halves.append(HalfStep(reactions, state, steps, after))
            state = after
        return halves

    def _reacted(self, reactions: Reactions, state: CohortState, ended: Array, clock: int) -> CohortState:
        """The cohorts are thinned, and whatever else a row with memory has `ended` with is its newcomers."""
        cohorts = []
        newcomers = np.zeros_like(self.system.initial_state)
        for row, bins in zip(self.rows, state.cohorts, strict=True):
            spared = reactions.spared(ended, row)
            newcomers[row] = ended[row] - spared * state.density[row]
            thinned = bins.fields * spared[:, None] if row in reactions.spared_rows else bins.fields.copy()
            cohorts.append(bins.with_fields(thinned))
        densities = len(state.density)
        stayed = CohortState(
            ended[:densities] - newcomers[:densities], ended[self.counter_rows], cohorts, state.endings
        )
        return self._entered(stayed, newcomers, clock)

    def _transferred(self, reactions: Reactions, state: CohortState, ended: Array, clock: int) -> CohortState:
        """Those who are not spared join the cohorts of their own age in the other group."""
        fields = [bins.fields for bins in state.cohorts]
        for event, pairs in reactions.transfers.items():
            leaving_share = 1 - reactions.spared(ended, event.origin)
            for origin, destination in pairs:
                leaving = fields[origin] * leaving_share[:, None]
                fields[origin] = fields[origin] - leaving
                fields[destination] = fields[destination] + leaving
        cohorts = [bins.with_fields(values) for bins, values in zip(state.cohorts, fields, strict=True)]
        density = self._recounted(state.density.copy(), cohorts, clock)
        return CohortState(density, ended[self.counter_rows], cohorts, state.endings)

    def _moved(self, state: CohortState, clock: int) -> tuple[CohortState, list[list[Step]]]:
        moves = self.motion.drift_steps(clock, state.density)
        if not self.system.compiled.mobility.moving:
            return state, moves
        blocks = [(row, bins.fields) for row, bins in zip(self.rows, state.cohorts, strict=True)]
        blocks += [(row, state.density[row, :, None]) for row in self.plain_rows]
        moved = iter(self.motion.forward(blocks, clock, moves))
        cohorts = [bins.with_fields(next(moved)) for bins in state.cohorts]
        density = np.empty_like(state.density)
        for row in self.plain_rows:
            density[row] = next(moved)[:, 0]
        self._recounted(density, cohorts, clock)
        self.system.escape.watch(density)
        return CohortState(density, state.counters, cohorts, state.endings), moves

    def _aged(self, state: CohortState, clock: int) -> CohortState:
        """Across tick number `clock`."""
        endings = np.empty_like(state.endings)
        cohorts = []
        for k, (stratum, bins) in enumerate(zip(self.strata, state.cohorts, strict=True)):
            survival = stratum.profiles.survival
            endings[k] = bins.fields @ (at_ages(survival, bins.ages(clock - 1)) - at_ages(survival, bins.ages(clock)))
            coarse = bins.coarsened(clock, stratum.profiles, self.slack, are_densities=True)
            cohorts.append(bins.with_fields(bins.fields.copy()) if coarse is bins else coarse)
        stayed = CohortState(state.density, state.counters, cohorts, state.endings + endings)
        return self._entered(stayed, self.exits @ endings, clock)
