"""Sample paths of a model with memory: the tangent of `Ageing` with its noises, and `Forecasts` in place of cohorts."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.fluctuations.bundle import Bundle, Members, longest_step, plain_members, tangent_of
from femsir.fluctuations.forecasts import Forecasts, of_cohorts
from femsir.limit.age.ageing import Ageing, Half, State, Tick
from femsir.limit.stepper import Course
from femsir.limit.terms.term import Linearised


class Cohorts:
    """The state has the rows of `Transitions`, and then each stay's forecasts, summed over its members.

    A compartment's own row also counts those who have arrived and have not yet drawn their marks.
    """

    def __init__(
        self, ageing: Ageing, forecasts: list[Forecasts], start: str, paths: int, rng: np.random.Generator
    ) -> None:
        self._ageing, self._forecasts, self._system = ageing, forecasts, ageing.system
        self._rows = ageing.model._rows + len(ageing.transitions.spared_rows)
        ends = self._rows + np.cumsum([0, *(forecast.size for forecast in forecasts)])
        self._places = [slice(int(low), int(high)) for low, high in pairwise(ends)]
        self._bundle = Bundle(ageing.system, start, ends[-1], paths, rng)
        self._state = self._bundle.state
        # The compartments whose members move, or leave at a rate.
        self._active = {*np.flatnonzero(self._system.motion.stiffness).tolist(), *ageing.model._mobility.drifting}
        self._active |= {flow.origin for flow in ageing.model._flows}

    def readings(self, last: int) -> Iterator[Array]:
        """The rows of the limit at each tick, from the start to number `last`."""
        ageing, state = self._ageing, self._state
        aged = []
        for forecast, c in zip(self._forecasts, ageing.homes, strict=True):
            noise = self._revised(forecast, self._system.initial[c, :, None], 0, np.zeros(1))
            aged.append(noise + forecast.first[0, :, None, None] * state[c])
        first = ageing.start()
        yield self._cross(aged, list(state[ageing.homes]), [0 * h.fields[:, -1] for h in first.cohorts], first)
        for clock, tick in enumerate(ageing.run(None, 0, last)):
            early, late = tick.halves
            spared = self._half(early, clock)
            self._kick(early, -1, clock)
            joined = zip(spared, early.before.cohorts, early.after.cohorts, strict=True)
            self._admit([after.fields[:, -1] - share * before.fields[:, -1] for share, before, after in joined])
            self._move(tick, clock)
            self._kick(late, 0, clock)
            self._half(late, clock)
            aged = []
            for forecast, place, cohorts in zip(self._forecasts, self._places, late.after.cohorts, strict=True):
                aged.append(self._revised(forecast, cohorts.fields[:, :-1], 0, cohorts.ages(clock + 1)[:-1]))
                aged[-1] += np.tensordot(forecast.ageing, state[place], 1)
            present = [state[place.start].copy() for place in self._places]
            yield self._cross(aged, present, [h.fields[:, -1] for h in late.after.cohorts], tick.aged)

    def _revised(self, forecast: Forecasts, amounts: Array, first: int, ages: Array) -> Array:
        """The innovations of cohorts that reach these ages. If `first` is 0, they begin with the initial members."""
        factors = of_cohorts(forecast.revisions, ages, first)
        # Few directions are ever revised, so the noise is drawn in those.
        directions, strengths, _ = np.linalg.svd(
            np.hstack(list(factors / forecast.units[:, None])), full_matrices=False
        )
        directions = directions[:, : max(np.count_nonzero(strengths > 1e-4 * strengths[0]), 1)]
        factors, directions = directions.T / forecast.units @ factors, forecast.units[:, None] * directions
        return np.tensordot(directions, self._bundle.white(amounts, factors @ factors.transpose(0, 2, 1)), 1)

    def _cross(self, aged: list[Array], present: list[Array], newcomers: list[Array], after: State) -> Array:
        """Cross a tick, given the forecasts beyond it and the density of those who are about to draw their marks."""
        ageing, state, rows = self._ageing, self._state, self._ageing.model._rows
        gone, shown = np.zeros((2, rows, *state.shape[1:]))
        for k, (stay, forecast, place) in enumerate(zip(ageing.stays, self._forecasts, self._places, strict=True)):
            at_tick, state[place] = np.split(aged[k], [forecast.channels])
            state[stay.compartment] += state[place.start] - present[k]
            shown[[stay.compartment, stay.row][: forecast.channels]] += at_tick - state[place][: forecast.channels]
            for row in np.flatnonzero(ageing.exits[:, k]):
                gone[row] += present[k] - state[place.start]
                shown[row] += present[k] - at_tick[0]
                for other, fresh in ageing.transitions.fresh.items():
                    if other.compartment == row:
                        shown[other.row] += fresh * (present[k] - at_tick[0])
        self._admit(newcomers)
        shown += state[:rows]
        for stay, fresh in ageing.transitions.fresh.items():
            shown[stay.row] += fresh * state[stay.compartment]
        state[:rows] += gone
        self._admit([h.fields[:, -1] - earlier for h, earlier in zip(after.cohorts, newcomers, strict=True)])
        return shown

    def _admit(self, newcomers: list[Array]) -> None:
        """Let those who have arrived in each stay draw their marks, given their density in the limit."""
        ageing, state = self._ageing, self._state
        waiting = np.array([state[c] - state[p.start] for c, p in zip(ageing.homes, self._places, strict=True)])
        passing = np.zeros_like(waiting)
        for k, (forecast, place, density) in enumerate(zip(self._forecasts, self._places, newcomers, strict=True)):
            if density.any():
                noise = self._revised(forecast, density[:, None], 1, np.zeros(1))[forecast.channels :]
                state[place] += noise
                passing[k] = -noise[0]
        arrivals = np.tensordot(ageing.onward @ ageing.exits, passing + ageing.hasty[:, None, None] * waiting, 1)
        state[: len(arrivals)] += arrivals
        for c, forecast, place, own in zip(ageing.homes, self._forecasts, self._places, waiting, strict=True):
            own += arrivals[c]
            for field, mean in zip(state[place], forecast.means[1, 0], strict=True):
                field += mean * own
            state[c] = state[place.start]
        self._refresh()

    def _refresh(self) -> None:
        """Set the rows of infectivity as `Transitions` wants them."""
        for stay, place in zip(self._ageing.stays, self._places, strict=True):
            if stay.infectivity:
                presence, infectivity = self._state[place][:2]
                self._state[stay.row] = infectivity - self._ageing.transitions.fresh[stay] * presence

    def _members(self, state: State, clock: int) -> list[Members]:
        members = plain_members(state.density)
        for c, forecast, place, h in zip(self._ageing.homes, self._forecasts, self._places, state.cohorts, strict=True):
            if c in self._active:
                members[c] = Members(place, h.fields, of_cohorts(forecast.moments, h.ages(clock)))
        return members

    def _means(self, state: State, clock: int) -> list[Array]:
        """The limit of each stay's forecasts, as (component, node)."""
        pairs = zip(self._forecasts, state.cohorts, strict=True)
        return [(h.fields @ of_cohorts(forecast.means, h.ages(clock))).T for forecast, h in pairs]

    def _terms(self, course: Course, time: float) -> list[Linearised]:
        rows = course.rows(time, len(self._system.initial))
        return self._ageing.transitions.terms_at(inside(time, course.start, course.end), rows)

    def _kick(self, half: Half, end: int, clock: int) -> None:
        course, state = Course(half.steps[end]), half.after if end else half.before
        terms = self._terms(course, course.end if end else course.start)
        self._bundle.kick(terms, self._members(state, clock), self._ageing.step / 2)
        self._refresh()

    def _half(self, half: Half, clock: int) -> list[Array]:
        """Half a step of the transitions. Returns the share of each stay's members that is spared."""
        transitions = self._ageing.transitions
        for steps in half.steps:
            course = Course(steps)
            for step in steps:
                times = np.linspace(step.start, step.end, 2 if len(steps) == 1 else 3)
                self._bundle.follow(
                    self._rows, [tangent_of(self._terms(course, t)) for t in times], times[-1] - times[0]
                )
        shares = [transitions.spared(half.steps[-1][-1].after[..., 0], stay) for stay in self._ageing.stays]
        for k, (stay, place) in enumerate(zip(self._ageing.stays, self._places, strict=True)):
            if row := transitions.spared_rows.get(stay):
                self._state[place] *= shares[k][:, None]
                self._state[place] += self._means(half.before, clock)[k][..., None] * self._state[row]
                self._state[row] = 0
        return shares

    def _move(self, tick: Tick, clock: int) -> None:
        before, after, step = tick.halves[0].after, tick.halves[1].before, self._ageing.step
        early, late, middle = self._members(before, clock), self._members(after, clock), (clock + 0.5) * step
        midway = [
            a._replace(amounts=(a.amounts + b.amounts[:, : len(a.moments)]) / 2)
            for a, b in zip(early, late, strict=True)
        ]
        flows = self._drift(tick, before, clock, clock * step, middle)
        self._bundle.diffuse(midway, late, flows, step)
        self._state[self._ageing.homes] = self._state[[place.start for place in self._places]]
        self._drift(tick, after, clock, middle, (clock + 1) * step)
        self._state[self._ageing.homes] = self._state[[place.start for place in self._places]]

    def _drift(self, tick: Tick, state: State, clock: int, start: float, end: float) -> dict[int, Array]:
        """The tangent of the drift, for a part of a step. Returns the flows at its end."""
        flows = {}
        for course in map(Course, tick.moves):
            low, high = max(start, course.start), min(end, course.end)
            if low < high:
                drift = partial(self._ageing.carriage.drift, course)
                loads = dict(
                    zip(self._ageing.homes, zip(self._places, self._means(state, clock), strict=True), strict=True)
                )
                count = math.ceil((high - low) / longest_step([drift(low), drift(high)], self._system.weights))
                for early, late in pairwise(np.linspace(low, high, max(count, 1) + 1)):
                    terms = [drift(time) for time in (early, (early + late) / 2, late)]
                    tangents = [partial(term.add_tangent, loads=loads) for term in terms]
                    self._bundle.follow(len(self._state), tangents, late - early)
                flows = terms[-1].flows
        return flows
