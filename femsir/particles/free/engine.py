"""The free engine: individuals at continuous positions."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, warn
from femsir.expressions.fields import Field
from femsir.expressions.switches import merged
from femsir.particles.buckets import consecutive
from femsir.particles.engine import Engine, Frame, evenly
from femsir.particles.envelopes import Epochs, Oracle
from femsir.particles.free.bounds import make_rules
from femsir.particles.free.drift_steps import Steering, Walk
from femsir.particles.free.event_loop import advance
from femsir.particles.free.proposals import make_plan
from femsir.particles.free.state import make_crowd
from femsir.particles.start import Placement
from femsir.runtime.random_numbers import take_over

MAX_POPULATION = 2_000_000_000
BYTES_PER_INDIVIDUAL = 64


class FreeEngine(Engine):
    def __init__(self, model: Model, times: Array, placement: Placement, population: int) -> None:
        super().__init__(model, times, placement, population)
        marks = merged([times[-1]], model._switches(float(times[-1])))
        self._rules, envelopes, width = make_rules(model, marks, population)
        self.oracle, self._steering = Oracle(envelopes), None
        self._epochs = Epochs(envelopes[: len(model._flows)], float(times[-1]))
        if model._mobility.drifting or model._mobility.general:
            self._steering = Steering(model, self._rules, marks, width)

    def _frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        rules, population, dimension = self._rules, self._population, self._model.domain.dimension
        rows, cells = np.zeros((population, dimension + 1)), np.empty(population, np.int32)
        groups = consecutive(self._placement.in_space(rng, rows[:, :dimension], cells))
        model, stays = self._model, self._model._stays
        tallied = {
            (row, w): 0.0
            for parts in model._observables.values()
            for row, _, w in parts
            if row in model._tallies.values()
        }
        timetable = self._timetable([np.arange(*groups.starts[s.compartment : s.compartment + 2]) for s in stays], rng)
        crowd, state = make_crowd(rules, rows, cells, groups, bool(stays)), take_over(rng)
        plan = make_plan(rules, rng)
        kept, beyond = evenly(population, shown), 0.0
        walk = Walk(self._steering, crowd, state, self.oracle.halt) if self._steering else None

        def leg(time: float, end: float) -> tuple[float, int]:
            agenda = timetable.agenda
            held = np.flatnonzero(agenda.holder >= 0)
            crowd.tickets[agenda.holder[held]] = held
            now = rules._replace(tops=self._epochs.tops(self._epochs.at(time), 1).ravel())
            reached = advance(now, crowd, plan, agenda, state, self.oracle.ask, self.oracle.halt, time, end)
            log, crowd.logged[0] = crowd.log[: crowd.logged[0]], 0
            for row, weight in tallied:
                tallied[row, weight] += _total(log, np.flatnonzero(log[:, -1] == row), None, weight)
            return reached

        def total(row: int, weight: Field) -> float:
            if row < len(self._model._names):
                return _total(rows, groups.members[slice(*groups.starts[row : row + 2])], None, weight)
            if (row, weight) in tallied:
                return tallied[row, weight]
            return _total(rows, *timetable.infectivity(row, end), weight)

        for start, end in pairwise([0.0, *self._times]):
            stretches = walk.stretches(start, end) if walk else [(start, end)]
            events = sum(self._advance(timetable, early, late, leg) for early, late in stretches)
            observables = self._model._observables.values()
            totals = [sum(factor * total(row, field) for row, factor, field in parts) for parts in observables]
            yield Frame(
                np.array(totals) / population, events, rows.take(kept, axis=0)[:, :dimension], groups.group_of[kept]
            )
            if shown and self._model.domain.unbounded:
                places = rows[kept, :dimension]
                beyond = max(beyond, np.mean((model.domain.nearest(places) != places).any(axis=1)))
        self._report_strays(beyond)

    def _report_strays(self, share: float) -> None:
        model = self._model
        if share > 1e-3 and (model._mobility.pulls or any(flow.rate.in_space for flow in model._flows)):
            warn(
                f"{100 * share:.2g}% of the free individuals go beyond the bounds of the open domain, where rates and "
                "attractions are only approximate. Widen domain.bounds."
            )


def _total(rows: Array, members: Array, amounts: Array | None, weight: Field) -> float:
    """Σ amount · weight(position) over the members. Each amount is 1 if there are none."""
    if not weight.in_space:
        return weight.at() * (len(members) if amounts is None else amounts.sum())
    batches = [slice(first, first + 2**16) for first in range(0, len(members), 2**16)]
    return sum(
        (weight(rows.take(members[batch], axis=0)[:, :-1]) * (1 if amounts is None else amounts[batch])).sum()
        for batch in batches
    )


def check_free(model: Model) -> None:
    for contagion in model._contagions:
        if contagion.at_target:
            raise InputError(
                f'{contagion.key} is local or normalised at the "target", which free individuals cannot do: no '
                'two of them share a place. Use engine = "mesh", or a kernel with normalise = "source".'
            )
