"""The mesh engine: individuals hop between the nodes of the order-1 mesh, as an exact Markov chain."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.resolution import Escape, check_mesh
from femsir.errors import InputError
from femsir.expressions.switches import merged
from femsir.particles.engine import Engine, Frame, evenly
from femsir.particles.envelopes import Callback, unbounded
from femsir.particles.lattice.binding import Binding
from femsir.particles.lattice.event_loop import advance
from femsir.particles.lattice.functions import Functions, Observer
from femsir.particles.lattice.hops import Hops, HopTable
from femsir.particles.lattice.neighbourhoods import Neighbourhoods, neighbourhoods_in_time
from femsir.particles.lattice.proposals import make_proposals
from femsir.particles.lattice.rosters import NO_ROSTERS, make_rosters
from femsir.particles.lattice.state import NO_FAULT, State, make_state
from femsir.particles.regions import region_shares
from femsir.particles.start import Placement
from femsir.particles.timetable import Timetable
from femsir.runtime.random_numbers import take_over

MAX_POPULATION = 10**12


class MeshEngine(Engine):
    def __init__(self, model: CompiledModel, times: Array, placement: Placement, population: int) -> None:
        super().__init__(model, times, placement, population)
        until = float(times[-1])
        breakpoints = merged([until], model.switches(until))
        self._domain = model.lattice.domain
        functions = Functions(model, breakpoints)
        self._hops = Hops(model, breakpoints, functions)
        check_mesh(model.at_order(1), until)

        binding = Binding(model, functions)
        self._kernel_times, self._kernels = neighbourhoods_in_time(
            model.lattice, binding.kernels, breakpoints, functions, population
        )
        self._totals = binding.totals
        self._timetables: dict[int, Timetable] = {}  # of the runs that are going on, by their keys
        first_total = len(functions.envelopes)
        for total in range(self._totals.of_entries.shape[0]):
            functions.add(unbounded("total", partial(self._total_of_ages, total)))
        self._rules = binding.rules(population, self.most_individuals, until, self._hops.moving, first_total)
        self.callback = Callback(functions.envelopes)
        self.epochs = functions.epochs

        self._hop_template = self._hops.template(self._rules)
        self._observer = Observer(model, list(model.observations.named.values()), binding.rows)
        self._regions = region_shares(self._domain)
        stops = np.union1d(self._kernel_times, self._hops.stops)
        # For each output time, the stops from the one before it.
        self._stops = [
            [early, *stops[(stops > early) & (stops < late)], late] for early, late in pairwise([0.0, *times])
        ]

    def _frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        rules = self._rules
        state = make_state(rules, self._kernels, self.placement.on_nodes(rng), key=id(rng))
        counts = state.counts.reshape(-1, rules.rows).T[: self.model.layout.densities]  # a view, as (density row, node)
        first_entries = rules.rows * np.arange(counts.shape[1])
        rows_with_memory = [stay.compartment for stay in self.model.stays]
        holders = {row: np.repeat(first_entries + row, counts[row]) for row in rows_with_memory}
        timetable = self._timetable(holders, rng, rules.rows)
        proposals = make_proposals(rng)
        stream = take_over(rng)
        escape = Escape(self._domain) if shown else None
        drift_step: list[float] = []

        def leg(hops: HopTable, kernels: Neighbourhoods, time: float, end: float) -> tuple[float, int]:
            lower = self.epochs.lower_bounds(time, len(rules.volumes))
            upper = self.epochs.upper_bounds(time, len(rules.volumes))
            now = rules if upper is rules.upper else rules._replace(lower=lower, upper=upper)
            rosters = make_rosters(timetable.queue.holder, len(state.counts)) if holders else NO_ROSTERS
            if self._totals.of_infectivity:
                state.age_ranges[:] = self._totals.age_ranges(timetable)
            run = (state, proposals, timetable.queue, rosters, stream)
            time, events = advance(now, hops, kernels, *run, self.callback.ask, self.callback.halt, time, end)
            self.callback.check()
            self._check_rates(state)
            self._check_growth(int(state.head_count[0]), time)
            return time, events

        self._timetables[state.key] = timetable
        try:
            for stops in self._stops:
                events = 0
                for early, late in pairwise(stops):
                    kernels = self._kernels[int(self._kernel_times.searchsorted(early, "right")) - 1]
                    stretches = self._hops.stretches(self._hop_template, early, late, counts, rules.volumes, drift_step)
                    for start, end, hops in stretches:
                        events += self._advance(timetable, start, end, partial(leg, hops, kernels))
                        self.callback.check()
                people = self._observer.values(state.counts, state.counted, timetable, stops[-1])
                points, rows = self._sample(counts, shown)
                yield Frame(people / self.population, events, points, rows, self._arrivals(state))
                if escape:
                    escape.watch(counts / rules.volumes)
        finally:
            del self._timetables[state.key]
        if escape:
            escape.report(least=3 / self.population)

    def _total_of_ages(self, total: int, time: float, key: int, points: Array) -> float:
        return float(self._totals.of_ages(self._timetables[key], time)[total])

    def _sample(self, counts: Array, shown: int) -> tuple[Array, Array]:
        """The places and the rows of up to so many individuals, evenly spread over the population."""
        if not shown:
            return self._domain.nodes[:0], np.empty(0, np.int16)
        running = counts.T.cumsum()  # (node · density row,)
        shown_by_entry = np.diff(evenly(int(running[-1]), shown).searchsorted(running), prepend=0)
        shown_by_node = shown_by_entry.reshape(-1, len(counts)).sum(axis=1)
        rows = np.tile(np.arange(len(counts), dtype=np.int16), counts.shape[1])
        return self._domain.nodes.repeat(shown_by_node, axis=0), rows.repeat(shown_by_entry)

    def _arrivals(self, state: State) -> Array:
        """The time of the first infection in each region."""
        starts = self._regions.indptr
        arrivals = np.full(len(starts) - 1, np.nan)
        if self._regions.nnz:
            with_nodes = np.diff(starts) > 0
            by_region = state.first_infections[self._regions.indices]
            arrivals[with_nodes] = np.minimum.reduceat(by_region, starts[:-1][with_nodes])
            arrivals[np.isinf(arrivals)] = np.nan
        return arrivals

    def _check_rates(self, state: State) -> None:
        if state.fault[0] == NO_FAULT:
            return
        number, node, time, value = state.fault
        event = self.model.events[int(number)]
        key = event.formula.key if event.formula else event.key
        place = f"at {self._domain.nodes[int(node)].round(6).tolist()}, t = {time:.4g}"
        if value < 0:
            raise InputError(
                f"{key}: the value is {value:.4g} {place}. A rate cannot be negative, and the head counts of a run "
                "stray further than the limit does; max(0, ...) cuts it off at zero."
            )
        raise InputError(
            f"{key}: it has no finite bound {place}. In a run a density or a total can be exactly 0, so keep the "
            "rate's divisors away from zero, or cap it with min(...)."
        )
