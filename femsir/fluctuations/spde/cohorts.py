"""Sample paths of a model with memory: the tangent of the cohort scheme with its noises, on predictors."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.fluctuations.spde.batch import Bundle, Members, Moves, plain_members
from femsir.fluctuations.spde.kernel_products import Products
from femsir.fluctuations.spde.predictors import Predictor, by_cohort
from femsir.fluctuations.spde.step_sizes import longest_for_drift
from femsir.limit.age.profiles import Profiles
from femsir.limit.age.reactions import Reactions
from femsir.limit.age.scheme import CohortScheme, CohortState, HalfStep, Tick
from femsir.limit.stepper import DenseOutput
from femsir.limit.terms.term import Linearised


class CohortPaths:
    """The bundle's state has the rows of the `Reactions`, and then each stratum's predictions, summed over its members.

    A density row with memory counts those members, and also those who are *waiting*: who have entered it and have not
    yet drawn their marks.
    """

    def __init__(
        self,
        scheme: CohortScheme,
        predictors: Mapping[Profiles, Predictor],
        products: Products,
        start: str,
        paths: int,
        rng: np.random.Generator,
    ) -> None:
        system = scheme.system
        self._scheme = scheme
        self._system = system
        self._predictors = [predictors[stratum.profiles] for stratum in scheme.strata]
        reaction_rows = max(reactions.size for reactions in scheme.reactions)
        ends = reaction_rows + np.cumsum([0, *(predictor.size for predictor in self._predictors)])
        self._places = [slice(int(first), int(last)) for first, last in pairwise(ends)]
        self._bundle = Bundle(system, start, ends[-1], paths, rng)
        self._state = self._bundle.state
        self._moves = Moves(system, self._state.shape, products)
        self._predictions = [self._state[place] for place in self._places]  # views; [0] is the presence
        # The density rows whose members move, or leave at a rate.
        self._active = {*system.diffusion.rows, *system.compiled.mobility.drifting}
        self._active |= {event.origin for event in system.events if event.leaves}

    def at_ticks(self, last: int) -> Iterator[Array]:
        """η on the model's rows at each tick, from the start to number `last`."""
        scheme = self._scheme
        yield self._cross_start()
        for tick in scheme.run(None, last):
            clock = tick.clock - 1
            for half in tick.early:
                self._follow_half(half, clock)
                self._add_event_noise(half, clock, at_end=True)
                if not half.reactions.transfers:
                    self._admit(scheme.newcomers(half))
            self._move(tick, clock)
            for half in tick.late:
                self._add_event_noise(half, clock, at_end=False)
                self._follow_half(half, clock)
            yield self._cross_tick(tick)

    # Keeping the model's rows in step with the predictions.

    def _recount(self) -> None:
        """Set the density rows with memory, when nobody is waiting."""
        self._state[self._scheme.rows] = 0
        for row, predictions in zip(self._scheme.rows, self._predictions, strict=True):
            self._state[row] += predictions[0]

    def _waiting(self) -> Array:
        """As (stratum, node, path). All of a row's are counted in the stratum that they will join."""
        scheme = self._scheme
        waiting = np.zeros((len(scheme.strata), *self._state.shape[1:]))
        for row, k in scheme.entries.items():
            waiting[k] = self._state[row]
        for row, predictions in zip(scheme.rows, self._predictions, strict=True):
            waiting[scheme.entries[row]] -= predictions[0]
        return waiting

    def _total_infectivity(self) -> None:
        """Set the rows of infectivity, in which those who are waiting count as typical newcomers."""
        strata = self._scheme.strata
        rows = [stratum.infectivity_row for stratum in strata if stratum.infectivity_row is not None]
        if not rows:
            return
        self._state[rows] = 0
        for stratum, predictions, waiting in zip(strata, self._predictions, self._waiting(), strict=True):
            if stratum.infectivity_row is not None:
                curves = predictions[1 : 1 + len(stratum.loadings)]
                self._state[stratum.infectivity_row] += np.tensordot(stratum.loadings, curves, 1)
                self._state[stratum.infectivity_row] += stratum.infectivity[0] * waiting

    # Ticks, at which individuals age and draw their marks.

    def _innovations(self, k: int, amounts: Array, ages: Array, from_initial: bool) -> Array:
        """The noise of a stratum's cohorts on reaching these ages, with the values at the tick; see `by_cohort`."""
        predictor = self._predictors[k]
        units = predictor.units[:, None]
        factors = by_cohort(predictor.revisions, ages, from_initial)  # (cohort, component, innovation)
        # Few directions are ever revised, so the noise is drawn in those.
        directions, singular_values, _ = np.linalg.svd(np.hstack(list(factors / units)), full_matrices=False)
        rank = max(np.count_nonzero(singular_values > 1e-4 * singular_values[0]), 1)
        directions = directions[:, :rank]
        factors = (directions / units).T @ factors
        noise = self._bundle.white(amounts, factors @ factors.transpose(0, 2, 1))
        return np.tensordot(units * directions, noise, 1)

    def _cross_start(self) -> Array:
        scheme = self._scheme
        present = self._waiting()
        aged = []
        for k, (predictor, members) in enumerate(zip(self._predictors, scheme.initial_members(None), strict=True)):
            noise = self._innovations(k, members[:, None], np.zeros(1), from_initial=True)
            aged.append(noise + predictor.first[0, :, None, None] * present[k])
        return self._cross(aged, present, np.zeros(present.shape[:2]), scheme.start)

    def _cross_tick(self, tick: Tick) -> Array:
        before = tick.late[-1].after
        aged = []
        for k, (predictor, bins) in enumerate(zip(self._predictors, before.cohorts, strict=True)):
            noise = self._innovations(k, bins.fields[:, :-1], bins.ages(tick.clock)[:-1], from_initial=True)
            aged.append(noise + np.tensordot(predictor.ageing, self._predictions[k], 1))
        present = np.array([predictions[0] for predictions in self._predictions])
        return self._cross(aged, present, before.youngest, tick.aged)

    def _cross(self, aged: list[Array], present: Array, newcomers: Array, after: CohortState) -> Array:
        """Cross a tick, and return η there.

        Args:
            aged: each stratum's values at the tick, followed by its predictions beyond it.
            present: each stratum's presence before the tick.
            newcomers: the limit's density of those who are waiting, as (stratum, node).
        """
        scheme = self._scheme
        state = self._state
        model_rows = len(scheme.onward)
        # What those whose durations end add to the rows after the tick, and what is seen at the tick but not after it.
        moved_on, seen = np.zeros((2, model_rows, *state.shape[1:]))
        for k, (stratum, predictions) in enumerate(zip(scheme.strata, self._predictions, strict=True)):
            channels = self._predictors[k].channels
            at_tick, predictions[:] = np.split(aged[k], [channels])
            state[stratum.row] += predictions[0] - present[k]
            excess = at_tick - predictions[:channels]
            seen[stratum.row] += excess[0]
            if stratum.infectivity_row is not None:
                seen[stratum.infectivity_row] += np.tensordot(stratum.loadings, excess[1:], 1)
            for row in np.flatnonzero(scheme.exits[:, k]).tolist():
                moved_on[row] += present[k] - predictions[0]
                seen[row] += present[k] - at_tick[0]
                entered = scheme.strata[scheme.entries[row]] if row in scheme.entries else None
                if entered and entered.infectivity_row is not None:
                    seen[entered.infectivity_row] += entered.infectivity[0] * (present[k] - at_tick[0])
        self._admit(newcomers)
        seen += state[:model_rows]
        state[:model_rows] += moved_on
        self._admit(after.youngest - newcomers)
        return seen

    def _admit(self, newcomers: Array) -> None:
        """Let those who are waiting draw their marks, given their density in the limit, as (stratum, node)."""
        scheme = self._scheme
        waiting = self._waiting()
        passing = scheme.leaves_at_once[:, None, None] * waiting
        for k in scheme.entries.values():
            if newcomers[k].any():
                noise = self._innovations(k, newcomers[k, :, None], np.zeros(1), from_initial=False)
                noise = noise[self._predictors[k].channels :]
                self._predictions[k] += noise
                passing[k] -= noise[0]
        going_on = np.tensordot(scheme.onward @ scheme.exits, passing, 1)
        self._state[: len(going_on)] += going_on
        for row, k in scheme.entries.items():
            joining = waiting[k] + going_on[row]
            for field, mean in zip(self._predictions[k], self._predictors[k].means[1, 0], strict=True):
                field += mean * joining
        self._recount()
        self._total_infectivity()

    # Half steps of events.

    def _members(self, state: CohortState, clock: int) -> list[list[Members]]:
        members = plain_members(state.density)
        for row in self._scheme.entries:
            members[row] = []
        for k, (row, bins) in enumerate(zip(self._scheme.rows, state.cohorts, strict=True)):
            if row in self._active:
                moments = by_cohort(self._predictors[k].moments, bins.ages(clock), from_initial=True)
                members[row].append(Members(self._places[k], bins.fields, moments))
        return members

    def _limit_of_predictions(self, k: int, state: CohortState, clock: int) -> Array:
        """As (component, node)."""
        bins = state.cohorts[k]
        return (bins.fields @ by_cohort(self._predictors[k].means, bins.ages(clock), from_initial=True)).T

    def _terms(self, reactions: Reactions, limit: DenseOutput, time: float) -> list[Linearised]:
        return reactions.terms_at(inside(time, limit.start, limit.end), limit(time))

    def _add_event_noise(self, half: HalfStep, clock: int, at_end: bool) -> None:
        """All of a half step's, at the one of its ends that is nearer to the motion."""
        reactions = half.reactions
        limit = reactions.dense_output(half.steps[-1 if at_end else 0])
        terms = self._terms(reactions, limit, limit.end if at_end else limit.start)
        members = self._members(half.after if at_end else half.before, clock)
        destinations = {event: [self._places[to] for _, to in pairs] for event, pairs in reactions.transfers.items()}
        self._moves.event_noise(terms, members, self._scheme.step / 2, destinations)(self._bundle)
        self._total_infectivity()

    def _follow_half(self, half: HalfStep, clock: int) -> None:
        reactions = half.reactions
        for steps in half.steps:
            limit = reactions.dense_output(steps)
            for step in steps:
                times = np.linspace(step.start, step.end, 2 if len(steps) == 1 else 3)
                tangents = [self._moves.tangent(reactions.size, self._terms(reactions, limit, time)) for time in times]
                self._moves.following(reactions.size, tangents, step.end - step.start)(self._bundle)

        destinations = dict(pair for pairs in reactions.transfers.values() for pair in pairs)
        for k, row in enumerate(self._scheme.rows):
            if row in reactions.spared_rows:
                leaving = (1 - half.spared(row))[:, None] * self._predictions[k]
                leaving -= (
                    self._limit_of_predictions(k, half.before, clock)[..., None]
                    * self._state[reactions.spared_rows[row]]
                )
                self._predictions[k] -= leaving
                if k in destinations:
                    self._predictions[destinations[k]] += leaving
        self._state[list(reactions.spared_rows.values())] = 0
        if reactions.transfers:
            self._recount()

    # Motion.

    def _move(self, tick: Tick, clock: int) -> None:
        if not self._system.compiled.mobility.moving:
            return
        before = tick.early[-1].after
        after = tick.late[0].before
        moved = self._members(after, clock)
        midway = self._members(before, clock)
        for early_parts, late_parts in zip(midway, moved, strict=True):
            for k, (early, late) in enumerate(zip(early_parts, late_parts, strict=True)):
                kinds = early.amounts.shape[1]  # the later ones have an empty cohort more
                early_parts[k] = early._replace(amounts=(early.amounts + late.amounts[:, :kinds]) / 2)

        step = self._scheme.step
        middle = (clock + 0.5) * step
        flows = self._follow_drift(tick, before, clock * step, middle)
        for time, span in self._system.diffusion.pieces(clock * step, step):
            self._moves.diffusion(midway, moved, flows, time, span)(self._bundle)
        self._recount()
        if tick.moves:
            self._follow_drift(tick, after, middle, (clock + 1) * step)
            self._recount()

    def _follow_drift(self, tick: Tick, state: CohortState, start: float, end: float) -> dict[int, Array]:
        """The tangent of the drift, for a part of a step. Returns the flows at its end."""
        flows: dict[int, Array] = {}
        if not tick.moves:
            return flows
        passengers: dict[int, list[tuple[int, Array]]] = {row: [] for row in self._scheme.entries}
        for k, (row, place) in enumerate(zip(self._scheme.rows, self._places, strict=True)):
            passengers[row] += enumerate(self._limit_of_predictions(k, state, tick.clock - 1), place.start)
        for limit in map(self._system.dense_output, tick.moves):
            first = max(start, limit.start)
            last = min(end, limit.end)
            if first >= last:
                continue
            drift = partial(self._scheme.motion.drift, limit)
            longest = longest_for_drift([drift(first), drift(last)], self._moves.transports)
            parts = math.ceil((last - first) / longest)
            for early, late in pairwise(np.linspace(first, last, max(parts, 1) + 1)):
                terms = [drift(time) for time in (early, (early + late) / 2, late)]
                tangents = [self._moves.tangent(len(self._state), [term], passengers) for term in terms]
                self._moves.following(len(self._state), tangents, late - early)(self._bundle)
            flows = terms[-1].flows
        return flows
