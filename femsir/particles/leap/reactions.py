"""One time step of everything but motion: a symmetric splitting into parts, within each of which no rate collapses.

Second-order leaps extrapolate their rates. That fails if a lone case recovers during the step, as the extrapolated rate
of infection is then negative. Here recoveries and infections are separate parts, taken in the order of Strang.

A part that changes its own rates is drawn in three pieces, which add up to the stages of Heun's third-order method.
The argument of Anderson and Mattingly for their two pieces carries over: the later pieces weigh each earlier
jump just so that the step has weak order 2, at any head count.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events import Event
from femsir.compiled.events.event import Change, Force
from femsir.compiled.layout import NOBODY
from femsir.errors import InputError
from femsir.particles.leap.cohorts import Memory, Step
from femsir.particles.leap.hazards import Divisors, Hazards, Rows, formula_of, weighted_sum
from femsir.particles.leap.samplers import fill_poisson, remove_at_random
from femsir.particles.leap.state import State
from femsir.particles.regions import region_shares
from femsir.runtime.jit import compiled
from femsir.runtime.random_numbers import uniform

# Beyond this, head counts are no longer exact as floating-point numbers.
MAX_POPULATION = 10**15


class Piece(NamedTuple):
    """One draw of a part.

    Attributes:
        when: the share of the part's time at which the rates are evaluated for it.
        weights: of the rates that were evaluated for each piece so far, in its own.
    """

    when: float
    weights: tuple[float, ...]


_MIDPOINT = (Piece(1 / 2, (1,)),)
# Their running sums are the rows of the method's Butcher tableau: (1/3), (0, 2/3) and (1/4, 0, 3/4).
_HEUN = (Piece(0, (1 / 3,)), Piece(1 / 3, (-1 / 3, 2 / 3)), Piece(2 / 3, (1 / 4, -2 / 3, 3 / 4)))

# Advances a state within a step, from one time to another.
Part = Callable[[State, Step, Divisors, float, float], None]


class Reactions:
    """A model's events and durations, split into parts. Several threads may use it at once."""

    def __init__(self, model: CompiledModel, hazards: Hazards, memories: dict[int, Memory]) -> None:
        self._layout = model.layout
        self._hazards = hazards
        self._memories = memories
        self._by_infectivity_row = {memory.stay.row: memory for memory in memories.values()}
        self._regions = region_shares(model.lattice.domain)

        self._parts: list[Part] = []
        for row in range(model.layout.densities):
            self._add_part(model, [e for e in model.events if e.origin == row and e.leaves and not e.force])
            if row in memories:
                self._parts.append(partial(self._end_durations, memories[row]))
        self._add_part(model, [event for event in model.events if not event.leaves])
        for infections in _without_chains(model.infections):
            self._add_part(model, infections)

    def _add_part(self, model: CompiledModel, events: list[Event]) -> None:
        if events:
            pieces = _HEUN if changes_own_rates(model, events) else _MIDPOINT
            self._parts.append(partial(self._draw_events, events, pieces))

    def advance(self, state: State, step: Step, divisors: Divisors) -> None:
        """Take one step: every part but the last for its first half, the last for all of it, and back again."""
        for part in self._parts[:-1]:
            part(state, step, divisors, step.start, step.middle)
        for part in self._parts[-1:]:
            part(state, step, divisors, step.start, step.end)
        for part in reversed(self._parts[:-1]):
            part(state, step, divisors, step.middle, step.end)

    def rows(self, state: State, step: Step | None = None) -> Rows:
        """The rows of the state as the model numbers them, within a step or between two."""
        first_counter = self._layout.counter_rows.start
        infectivities: dict[int, Array] = {}

        def row_of_state(row: int) -> Array:
            if row < self._layout.densities:
                return state.counts[row]
            if row >= first_counter:
                return state.counters[row - first_counter]
            if row not in infectivities:
                memory = self._by_infectivity_row[row]
                infectivities[row] = memory.infectivity(state, step or Step(state.time, state.time))
            return infectivities[row]

        return row_of_state

    def _end_durations(
        self, memory: Memory, state: State, step: Step, divisors: Divisors, start: float, end: float
    ) -> None:
        leavers = memory.end_durations(state, step, end)
        if memory.stay.duration:
            self._count(state, memory.stay.changes, leavers)
            self._admit(state, step, memory.stay.to, leavers)

    def _draw_events(
        self,
        events: list[Event],
        pieces: Sequence[Piece],
        state: State,
        step: Step,
        divisors: Divisors,
        start: float,
        end: float,
    ) -> None:
        length = end - start
        history = []  # for each piece so far, the intensity of each event
        for index, piece in enumerate(pieces):
            history.append(self._intensities(events, state, step, divisors, start + piece.when * length))
            integrals = {}
            for event, intensities in zip(events, zip(*history, strict=True), strict=True):
                terms = [weight * length * value for weight, value in zip(piece.weights, intensities, strict=True)]
                integrals[event] = np.maximum(sum(terms[1:], terms[0]), 0)

            if not events[0].leaves:
                self._draw_newcomers(state, step, integrals)
                continue
            leavers = self._draw_leavers(state, step, integrals)
            if events[0].force and np.isnan(state.arrival_times).any():
                duration = length / len(pieces)
                _note_arrivals(self._regions, sum(leavers[1:], leavers[0]), state, start + index * duration, duration)

    def _intensities(
        self, events: list[Event], state: State, step: Step, divisors: Divisors, time: float
    ) -> list[Array]:
        """The hazard of each event that individuals leave by, and the flux of each other one, as (run, node)."""
        rows = self.rows(state, step)
        channels: dict[Force, list[Array]] = {}
        intensities = []
        for event in events:
            intensity = self._hazards.rate(event, time, rows, state.random_fields)
            if event.force and event.exposure is not None:
                if event.force not in channels:
                    channels[event.force] = self._hazards.channels(event.force, step.middle, rows, divisors)
                intensity = intensity * weighted_sum(event.exposure, channels[event.force].__getitem__)
            intensities.append(intensity if event.leaves else intensity * self._hazards.exposed(event, rows))
        return intensities

    def _draw_newcomers(self, state: State, step: Step, means: dict[Event, Array]) -> None:
        """Births and arrivals."""
        for event, mean in means.items():
            if (mean + state.counts[event.to]).sum(axis=1).max() > MAX_POPULATION:
                raise InputError(
                    f"{event.key}: the population of a run has outgrown {MAX_POPULATION:.0e} by t = {step.end:.4g}. "
                    "Lower the rate, add deaths that grow with density(), or stop sooner."
                )
            newcomers = np.empty_like(state.counts[0])
            fill_poisson(np.broadcast_to(mean, newcomers.shape).copy(), state.streams, newcomers)
            self._count(state, event.changes, newcomers)
            self._admit(state, step, event.to, newcomers)

    def _draw_leavers(self, state: State, step: Step, integrals: dict[Event, Array]) -> list[Array]:
        """Events that take individuals from their rows, given their integrated hazards. Returns each one's leavers."""
        by_origin = defaultdict(list)
        for event in integrals:
            by_origin[event.origin].append(event)
        leavers = {}
        for origin, events in by_origin.items():
            members = state.cohorts[origin].flat if origin in state.cohorts else state.counts[origin][None].copy()
            for event, chance in zip(events, _competing_chances([integrals[e] for e in events]), strict=True):
                keeps_cohort = event.keeps_clock and origin in state.cohorts
                leavers[event] = np.zeros_like(members if keeps_cohort else state.counts[:1])
                remove_at_random(members, chance[None], state.streams, leavers[event])

        totals = []
        for event, by_cohort in leavers.items():
            totals.append(by_cohort[0] if len(by_cohort) == 1 else by_cohort.sum(axis=0))
            self._count(state, event.changes, totals[-1])
            if event.keeps_clock and event.origin in state.cohorts:
                state.cohorts[event.to].receive(state.cohorts[event.origin], by_cohort)
            else:
                self._admit(state, step, event.to, totals[-1])
        return totals

    def _count(self, state: State, changes: Sequence[Change], occurrences: Array) -> None:
        rows = self.rows(state)
        for row, amount in changes:
            rows(row)[:] += occurrences if amount == 1 else amount * occurrences
        state.events += occurrences.sum(axis=1)

    def _admit(self, state: State, step: Step, row: int, entrants: Array) -> None:
        if row in self._memories:
            self._memories[row].admit(state, entrants, step)


def changes_own_rates(model: CompiledModel, events: Sequence[Event]) -> bool:
    """Whether any of these events changes a row that the flux of one of them reads, other than as its origin."""
    changed = np.zeros(model.layout.size)
    changed[[row for event in events for row, _ in event.changes]] = 1
    changed += changed[: model.layout.densities] @ model.observations.infectivity_weights
    for event in events:
        formula = formula_of(event)
        if formula and (formula.totals or len(formula.densities)):
            return True
        if not event.leaves and event.origin != NOBODY and changed[event.origin]:
            return True
        if force := event.force:
            leaves_crowd = any((force.crowd[:, other.origin] != force.crowd[:, other.to]).any() for other in events)
            if leaves_crowd or (force.cases @ changed).any():
                return True
    return False


def _without_chains(infections: Sequence[Event]) -> list[list[Event]]:
    """As few sets as a greedy choice gives, such that no infection leads to the origin of another in its set."""
    sets: list[list[Event]] = []
    for event in infections:
        unchained = (held for held in sets if not any(e.to == event.origin or e.origin == event.to for e in held))
        chosen = next(unchained, None)
        if chosen is None:
            sets.append([event])
        else:
            chosen.append(event)
    return sets


def _competing_chances(integrals: Sequence[Array]) -> list[Array]:
    """For hazards with these integrals, the chance of leaving by each, for those who have left by no earlier one."""
    total = sum(integrals[1:], integrals[0])
    leaving = -np.expm1(-total)
    if len(integrals) == 1:
        return [leaving]
    per_hazard = np.divide(leaving, total, out=np.ones(total.shape), where=total > 0)
    undecided = np.exp(-total)  # the chance of staying, or of leaving by this hazard or a later one
    chances = []
    for integral in reversed(integrals):
        chance = per_hazard * integral
        undecided = undecided + chance
        chances.append(np.divide(chance, undecided, out=chance, where=chance > 0))
    return chances[::-1]


def _note_arrivals(regions: sparse.csr_array, infected: Array, state: State, start: float, length: float) -> None:
    """Give a time to each region that has its first infections, `infected` (run, node), in this stretch of time."""
    rows = (regions.indptr.astype(np.int64), regions.indices.astype(np.int64), regions.data)
    _first_times(*rows, infected, state.streams, start, length, state.arrival_times)


@compiled
def _first_times(
    starts: Array,
    nodes: Array,
    shares: Array,
    infected: Array,
    streams: Array,
    start: float,
    length: float,
    times: Array,
) -> None:
    for run in range(times.shape[0]):
        for region in range(times.shape[1]):
            if not np.isnan(times[run, region]):
                continue
            count = 0.0
            for entry in range(starts[region], starts[region + 1]):
                count += shares[entry] * infected[run, nodes[entry]]
            if count >= 1:  # the earliest of so many uniform times
                times[run, region] = start + length * (1 - uniform(streams[run]) ** (1 / count))
            elif count > 0 and uniform(streams[run]) < count:  # at a node that lies only partly in the region
                times[run, region] = start + length * uniform(streams[run])
