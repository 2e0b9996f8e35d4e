"""From a compiled model to the mesh engine's `rules`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events import Force, RateFormula
from femsir.compiled.kernels import AnyKernel
from femsir.compiled.layout import NOBODY
from femsir.compiled.observables import Observable
from femsir.particles.envelopes import packed
from femsir.particles.formulas import compile_formulas
from femsir.particles.lattice.functions import Functions, Observer
from femsir.particles.lattice.rules import (
    DENSITY,
    FIELD,
    LOCAL,
    NO_FORMULA,
    NO_SOURCE,
    NOT_PLAIN,
    TOTAL,
    Channels,
    Events,
    Formulas,
    Rules,
    Sums,
    Totals,
)

_HEADROOM = 1.25
_USES = ("in_formula", "local_floor", "local_cap", "kernel_floor", "kernel_cap")


class _Channel(NamedTuple):
    """`by`, `pool` and `crowd` are weights of the density rows, and `exposures` those of the events by number."""

    force: Force
    by: Array
    pool: Array
    crowd: Array
    exposures: dict[int, float]


class Binding:
    """Numbers a model's kernels, sums, totals and formulas.

    Attributes:
        rows: as in `Rules`.
        totals: observes what the formulas read.
    """

    def __init__(self, model: CompiledModel, functions: Functions) -> None:
        self._model = model
        self._functions = functions
        self._arrivals = [event for event in model.events if event.origin == NOBODY]
        self.rows = model.layout.densities + bool(self._arrivals)

        self._events_of: dict[Force, list[int]] = defaultdict(list)
        for number, event in enumerate(model.events):
            if event.force:
                self._events_of[event.force].append(number)
        self.kernels: list[AnyKernel] = list(dict.fromkeys(force.kernel for force in self._events_of if force.kernel))
        self._formulas: list[RateFormula] = list(dict.fromkeys(e.formula for e in model.events if e.formula))
        self._observables = list(dict.fromkeys(tuple(terms) for f in self._formulas for terms in f.totals))
        self.totals = Observer(model, [list(terms) for terms in self._observables], self.rows)
        self._sums: dict[tuple[float, ...], set[str]] = {}  # by its weights, which of the _USES it has

    def rules(self, population: int, most_individuals: int, until: float, moving: list[int], first_total: int) -> Rules:
        """For runs in which these rows are `moving`. See `Totals.first_envelope` for `first_total`."""
        model = self._model
        volumes = population * model.lattice.domain.weights
        events = self._events()
        channels = self._channels()
        formulas = self._formula_table()
        sums = self._sum_table(events, moving)
        totals = self._total_table(first_total)
        sources = [volumes * model.lattice.source(event) for event in self._arrivals]
        return Rules(
            rows=self.rows,
            counters=model.layout.counters,
            population=float(population),
            most_individuals=most_individuals,
            round_off=1e-9 / (until or 1.0),
            events=events,
            channels=channels,
            sums=sums,
            totals=totals,
            formulas=formulas,
            envelopes=packed(self._functions.envelopes),
            volumes=volumes,
            sources=np.array(sources).reshape(len(sources), len(volumes)),
            plain_sum=self._plain_sums(sums, totals),
            lower=self._functions.epochs.lower_bounds(0.0, len(volumes)),
            upper=self._functions.epochs.upper_bounds(0.0, len(volumes)),
        )

    def _events(self) -> Events:
        layout, events = self._model.layout, self._model.events
        endings = [stay for stay in self._model.stays if stay.duration]
        all_changes = [event.changes for event in events] + [stay.changes for stay in endings]
        counters = [
            [row - layout.counter_rows.start for row, _ in changes if row >= layout.counter_rows.start]
            for changes in all_changes
        ]
        origins = [layout.densities if event.origin == NOBODY else event.origin for event in events]
        own: list[list[int]] = [[] for _ in range(self.rows)]
        for number, event in enumerate(events):
            if not event.force:
                own[origins[number]].append(number)
        ending = np.full(self.rows, -1)
        ending[[stay.compartment for stay in endings]] = len(events) + np.arange(len(endings))

        def row_that(amount: int) -> Array:
            rows = (
                [r for r, change in changes if change == amount and r < layout.densities] for changes in all_changes
            )
            return _integers(found[0] if found else NOBODY for found in rows)

        return Events(
            leaver=row_that(-1),
            to=row_that(1),
            keeps_clock=np.array([event.keeps_clock for event in events] + [False] * len(endings), bool),
            infects=np.array([event.force is not None for event in events] + [False] * len(endings), bool),
            first_counter=_starts(counters),
            counters=_joined(counters),
            origin=_integers(origins),
            rate=_integers(self._functions.number[event.rate] for event in events),
            formula=_integers(self._formulas.index(e.formula) if e.formula else NO_FORMULA for e in events),
            source=_integers(self._arrivals.index(e) if e.origin == NOBODY else NO_SOURCE for e in events),
            first_own=_starts(own),
            own=_joined(own),
            ending=ending,
        )

    def _channels_of(self, force: Force) -> list[_Channel]:
        layout = self._model.layout
        numbers = self._events_of[force]
        origins = [self._model.events[number].origin for number in numbers]
        exposures = np.array([self._model.events[number].exposure for number in numbers])  # (event, channel)
        by, crowds = force.by, force.crowd
        if force.exponent == 0 and len(by) > 1:
            # Nothing is divided by a crowd, so each event can have a channel of its own, with its group as the pool.
            by = exposures @ by
            crowds = np.array([layout.mask(layout.rows_in_group(layout.group_of(row))) for row in origins], float)
            exposures = np.eye(len(numbers))

        channels = []
        for weights, crowd, exposure in zip(by, crowds, exposures.T, strict=True):
            if not (exposure.any() and weights.any()):
                continue
            shares = exposure / exposure.max()
            pool = np.bincount(origins, shares, layout.densities)
            if (pool <= crowd).all():  # as it always is at the source
                pool = crowd
            exposed = {number: share for number, share in zip(numbers, shares, strict=True) if share}
            channels.append(_Channel(force, weights * exposure.max(), pool, crowd, exposed))
        return channels

    def _channels(self) -> Channels:
        model = self._model
        forces = list(self._events_of)
        channels = [channel for force in forces for channel in self._channels_of(force)]
        channels.sort(key=lambda channel: channel.force.kernel is None)
        varying = [stay.compartment for stay in model.stays if stay.infectivity]
        infectivity = model.infectivity.copy()
        infectivity[varying] = 1.0  # the tickets' contacts have it in them
        weights = np.zeros((self.rows, len(channels)))
        for k, channel in enumerate(channels):
            weights[: len(infectivity), k] = channel.by * infectivity
        routes = sparse.csr_array(weights)
        first_route = _integers(routes.indptr)
        first_queued = first_route[1:].copy()
        first_queued[varying] = first_route[varying]

        sums = np.array([self._pool_and_crowd(channel) for channel in channels], np.int64).reshape(-1, 2)
        of_channel = [channel.force for channel in channels]
        exposed = [channel.exposures for channel in channels]
        events = list(self._events_of.values())
        read_state = [any(model.events[number].formula for number in numbers) for numbers in events]
        return Channels(
            kernel=_integers(self.kernels.index(force.kernel) if force.kernel else LOCAL for force in of_channel),
            force=_integers(map(forces.index, of_channel)),
            pool=sums[:, 0].copy(),
            crowd=sums[:, 1].copy(),
            target_exponent=np.array([force.exponent if force.at_target else 0 for force in of_channel], float),
            source_power=np.array([1 if force.at_target else 1 - force.exponent for force in of_channel], float),
            first_exposed=_starts(exposed),
            exposed_event=_joined(exposed),
            exposure=np.array([share for shares in exposed for share in shares.values()], float),
            first_route=first_route,
            route_channel=_integers(routes.indices),
            route_weight=routes.data,
            first_queued=first_queued,
            first_event=_starts(events),
            events=_joined(events),
            headroom=np.where(read_state, _HEADROOM, 1.0),
        )

    def _pool_and_crowd(self, channel: _Channel) -> tuple[int, int]:
        """Their numbers among the sums, which learn what bounds the channel's load needs."""
        force = channel.force
        reach = "kernel" if force.kernel else "local"
        if channel.pool is not channel.crowd:
            return self._sum(channel.pool, f"{reach}_cap"), self._sum(channel.crowd, f"{reach}_floor")
        load_is_constant = force.at_target and force.exponent == 1
        number = self._sum(channel.pool, None if load_is_constant else f"{reach}_cap")
        return number, number

    def _sum(self, weights: Array, use: str | None) -> int:
        key = tuple(weights.astype(float).tolist())
        self._sums.setdefault(key, set()).update([use] if use else [])
        return list(self._sums).index(key)

    def _formula_table(self) -> Formulas:
        inputs = []
        for formula in self._formulas:
            fields = [(FIELD, self._functions.number[field]) for field in formula.fields]
            densities = [(DENSITY, self._sum(weights, "in_formula")) for weights in formula.densities]
            totals = [(TOTAL, self._total(terms)) for terms in formula.totals]
            inputs.append(fields + densities + totals)
        kinds, indices = _joined(inputs).reshape(-1, 2).T
        return Formulas(compile_formulas(self._formulas), _starts(inputs), kinds.copy(), indices.copy())

    def _total(self, terms: Observable) -> int:
        return self._observables.index(tuple(terms))

    def _sum_table(self, events: Events, moving: list[int]) -> Sums:
        densities = self._model.layout.densities
        in_none = np.array(list(self._sums)).reshape(-1, densities).sum(axis=0) == 0
        if in_none.any():  # every hop then changes a sum, which spares the quick loop a test
            self._sum(in_none, None)
        weights = np.zeros((len(self._sums), self.rows))
        weights[:, :densities] = list(self._sums)
        with_nobody = np.pad(weights, [(0, 0), (0, 1)])  # NOBODY is the last column
        gains = with_nobody[:, events.to] - with_nobody[:, events.leaver]  # (sum, event)
        moves = weights[:, moving].sum(axis=1) > 0
        terms = sparse.csr_array(weights.T)
        return Sums(
            weights=weights,
            first_term=_integers(terms.indptr),
            term_sum=_integers(terms.indices),
            term_weight=terms.data,
            moves=moves,
            may_rise=moves | (gains > 0).any(axis=1),
            **{use: np.array([use in uses for uses in self._sums.values()]) for use in _USES},
        )

    def _total_table(self, first_envelope: int) -> Totals:
        of_entries = self.totals.of_entries.T.toarray(order="C")
        of_counters = self.totals.of_counters.T.toarray(order="C")
        weights = np.vstack([of_entries, of_counters])
        shape = (len(self._model.lattice.domain.nodes), self._model.layout.counters, len(self._observables))
        return Totals(
            of_entries=of_entries,
            of_counters=of_counters.reshape(shape),
            largest_weight=np.abs(weights).max(axis=0),
            least=np.where((weights < 0).any(axis=0), -np.inf, 0.0),
            first_envelope=first_envelope,
        )

    def _plain_sums(self, sums: Sums, totals: Totals) -> Array:
        nodes = len(totals.of_counters)
        in_totals = totals.of_entries.reshape(nodes, self.rows, len(self._observables))
        changes_a_total = (in_totals != in_totals[0]).any(axis=(0, 2))
        is_plain = (np.count_nonzero(sums.weights, axis=0) == 1) & (sums.weights.max(axis=0) == 1) & ~changes_a_total
        is_plain[[stay.compartment for stay in self._model.stays]] = False
        return np.where(is_plain, sums.weights.argmax(axis=0), NOT_PLAIN)


def _integers(values: Iterable[Any]) -> Array:
    return np.array(list(values), np.int64)


def _starts(lists: Sequence[Any]) -> Array:
    return np.cumsum([0, *map(len, lists)])


def _joined(lists: Sequence[Any]) -> Array:
    return _integers(item for items in lists for item in items)
