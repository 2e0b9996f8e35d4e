"""The limit of a model with memory, at one step of age.

A compartment with memory is a set of cohorts. Each holds those who entered nearest to one tick of the clock,
moved and thinned by competing rates but not by their durations; the profiles weigh them. Between two ticks come
half a step of the transitions, a whole step of motion and another half step, and at each tick those whose
durations are over move on. The result is second-order accurate in the step, for any laws.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.limit.age.cohort_motion import Carriage
from femsir.limit.age.cohorts import History
from femsir.limit.age.profiles import Profiles, at
from femsir.limit.stepper import Step, Stepper
from femsir.limit.system import System, Transitions
from femsir.space.fem.positivity import remove_undershoots


class State(NamedTuple):
    """Densities and tallies, as (row, node), and the cohorts of each stay. The first cohort is the initial members."""

    density: Array
    cohorts: list[History]
    tallies: Array


class Half(NamedTuple):
    """Half a step of the transitions. `steps` act on the rows of `Transitions`."""

    before: State
    steps: list[list[Step]]
    after: State


class Tick(NamedTuple):
    """From just after one tick to just after the next. `moves` are the densities' steps under drift, if any."""

    halves: tuple[Half, ...]
    moves: list[list[Step]]
    aged: State
    step_size: float
    clock: int


class Ageing:
    """The steps of the scheme. They leave the states that they are given unchanged."""

    def __init__(
        self, model: Model, system: System, step: float, ticks: int, profiles: Sequence[Profiles] = ()
    ) -> None:
        self.model, self.system, self.step, self.stays = model, system, step, model._stays
        self.slack = min(20 * system.tolerance, 0.002)  # merging costs about a fifth of this
        self.carriage = Carriage(system, step)
        self.profiles = profiles or [Profiles(stay, step, ticks) for stay in self.stays]
        self.transitions = Transitions(system, {p.stay: p.infectivity[0] for p in self.profiles if p.stay.infectivity})
        self.tally_rows = slice(model._rows - len(model._tallies), model._rows)
        # Where those who end each stay go: into a compartment, and into a tally.
        self.exits = np.zeros((model._rows, len(self.stays)))
        for k, stay in enumerate(self.stays):
            if stay.duration:
                self.exits[[stay.to, model._tallies.get((stay.compartment, stay.to), stay.to)], k] = 1
        # Some who enter leave again within half a step; they count as going straight on.
        self.hasty = np.array([1 - p.survival[0] for p in self.profiles])
        self.homes = [stay.compartment for stay in self.stays]
        passing = np.zeros((model._rows, model._rows))
        passing[:, self.homes] = self.exits * self.hasty
        self.onward = np.linalg.inv(np.eye(len(passing)) - passing)

    def start(self) -> State:
        initial = self.system.initial
        members = [History(initial[c, :, None], np.zeros(1), np.zeros(1)).opened(0) for c in self.homes]
        state = State(initial, members, self.system.first[self.tally_rows])
        return self._entered(state, self.exits * self.hasty @ initial[self.homes], 0)

    def run(self, previous: Tick | None, first: int, last: int) -> Iterator[Tick]:
        """The ticks after `previous`, which is number `first` or else the start, up to number `last`."""
        state = previous.aged if previous else self.start()
        stepper = self.system.stepper(self.system.tolerance, previous.step_size if previous else self.step)
        for clock in range(first, last):
            early = self._half(state, clock, 0, stepper)
            moved, moves = self._moved(early.after, clock)
            late = self._half(moved._replace(cohorts=[h.opened(clock + 1) for h in moved.cohorts]), clock, 1, stepper)
            state = self._aged(late.after, clock + 1)
            yield Tick((early, late), moves, state, stepper.size, clock + 1)

    def rows(self, state: State, clock: int, squared: bool = False) -> Array:
        """The densities, each total infectivity (or total squared infectivity) that varies, and the tallies."""
        totals = [
            h.fields @ at(p.square if squared else p.infectivity, h.ages(clock))
            for p, h in zip(self.profiles, state.cohorts, strict=True)
            if p.stay.infectivity
        ]
        return np.vstack([state.density, *totals, state.tallies])

    def corrections(self, clock: int, time: float) -> list[Array]:
        """For each stay, the initial members' exact profiles at `time`, less what the scheme has at this tick.

        The scheme's value is the mean of those before and after the tick, which would blur a jump.
        """
        if clock == 0:
            return [np.array(p.exactly(time)) - [1, 0, 0] for p in self.profiles]
        return [
            np.array(p.exactly(time)) - [at(profile, clock - 0.5) for profile in (p.survival, p.infectivity, p.square)]
            for p in self.profiles
        ]

    def first_members(self, tick: Tick | None) -> list[Array]:
        """Where each stay's initial members are at a tick (None for the start), had no duration ended."""
        return [h.fields[:, 0] for h in tick.aged.cohorts] if tick else list(self.system.initial[self.homes])

    def output(self, tick: Tick | None, clock: int, time: float, squared: bool = False) -> Array:
        """The `rows` at a tick (None for the start), for an output at a `time` near it."""
        if tick is None:
            rows = self.system.first.copy()
        else:
            rows = (self.rows(tick.halves[1].after, clock - 1, squared) + self.rows(tick.aged, clock, squared)) / 2
        corrections = self.corrections(clock, time)
        for stay, exits, initial, correction in zip(
            self.stays, self.exits.T, self.first_members(tick), corrections, strict=True
        ):
            if stay.duration:
                rows[stay.compartment] += correction[0] * initial
                rows[exits > 0] -= correction[0] * initial
            if stay.infectivity:
                rows[stay.row] += correction[1 + squared] * initial
        return rows

    def _entered(self, state: State, arrivals: Array, clock: int) -> State:
        """The state with arrivals, as (row, node), in its tallies and its youngest cohorts, which the caller owns."""
        arrivals = self.onward @ arrivals
        density = state.density + arrivals[: len(state.density)]
        for p, h in zip(self.profiles, state.cohorts, strict=True):
            h.fields[:, -1] += arrivals[p.stay.compartment]
            density[p.stay.compartment] = h.fields @ at(p.survival, h.ages(clock))
        return State(density, state.cohorts, state.tallies + arrivals[self.tally_rows])

    def _half(self, state: State, clock: int, which: int, stepper: Stepper) -> Half:
        start = (clock + which / 2) * self.step
        rows = self.transitions.starting(self.rows(state, clock))
        steps = self.system.advance(self.transitions, stepper, start, start + self.step / 2, rows)
        ended = steps[-1][-1].after[..., 0]
        arrivals, cohorts = np.zeros_like(self.system.first), []
        for stay, h in zip(self.stays, state.cohorts, strict=True):
            spared, c = self.transitions.spared(ended, stay), stay.compartment
            arrivals[c] = ended[c] - spared * state.density[c]
            thinned = h.fields * spared[:, None] if stay in self.transitions.spared_rows else h.fields.copy()
            cohorts.append(h._replace(fields=thinned))
        count = len(state.density)
        after = State(ended[:count] - arrivals[:count], cohorts, ended[self.tally_rows])
        return Half(state, steps, self._entered(after, arrivals, clock))

    def _moved(self, state: State, clock: int) -> tuple[State, list[list[Step]]]:
        blocks = list(state.density[..., None])
        for stay, h in zip(self.stays, state.cohorts, strict=True):
            blocks[stay.compartment] = h.fields
        moves = self.carriage.moves(clock, state.density)
        moved = self.carriage.forward(list(enumerate(blocks)), moves)
        for c, (before, after) in enumerate(zip(blocks, moved, strict=True)):
            if after is not before:
                remove_undershoots(self.system.weights, before, after, c in self.system.positive)
        cohorts = [h._replace(fields=moved[c]) for c, h in zip(self.homes, state.cohorts, strict=True)]
        density = np.array([block[:, 0] for block in moved])
        for c, p, h in zip(self.homes, self.profiles, cohorts, strict=True):
            density[c] = state.density[c] if moved[c] is blocks[c] else h.fields @ at(p.survival, h.ages(clock))
        state = State(density, cohorts, state.tallies)
        self.system.escape.watch(state.density)
        return state, moves

    def _aged(self, state: State, clock: int) -> State:
        leaving, cohorts = [], []
        for p, h in zip(self.profiles, state.cohorts, strict=True):
            leaving.append(h.fields @ (at(p.survival, h.ages(clock - 1)) - at(p.survival, h.ages(clock))))
            tidy = h.tidied(clock, p, self.slack, keep=1, conserving=True)
            cohorts.append(h._replace(fields=h.fields.copy()) if tidy is h else tidy)
        return self._entered(state._replace(cohorts=cohorts), self.exits @ leaving, clock)
