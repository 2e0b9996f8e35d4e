"""The rates at which the mesh engine's individuals hop.

A diffusion that changes by a factor in time is thinned by that factor, which is exact. Two things are held for short
stretches of time: a diffusion that also changes its shape, and a drift that changes.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.edge_flows import EdgeFlows
from femsir.expressions.fields import Field
from femsir.expressions.switches import inside
from femsir.particles.lattice.aliases import Aliases, make_aliases
from femsir.particles.lattice.functions import Functions
from femsir.particles.lattice.rules import NOT_PLAIN, Rules
from femsir.runtime.jit import inlined, unsigned
from femsir.runtime.records import record
from femsir.space.fem.upwinding import upwinded

NOT_THINNED = -1

# At the default tolerance, for drifts that change: the least number of steps, and how far their change may carry
# an individual in half a step, relative to its whole move.
_LEAST_STEPS = 60
_DRIFT_CHANGE = 0.01
# Likewise, how much a diffusion may change while it is held, relative to its mean at that place.
_DIFFUSION_CHANGE = 0.05
_CACHE_BYTES = 2**27


@record
class HopTable(NamedTuple):
    """For a stretch of time. A row hops along an edge at its `factor` times the edge's rate in its `pattern`.

    Attributes:
        first_edge: (node + 1,) where each node's edges begin.
        heads: (edge,) where each leads.
        aliases: the patterns.
        pattern, factor: (row,)
        envelope: (row,) the number of its factor in time, if that changes in this stretch; otherwise NOT_THINNED.
        time_bound: (row,) the bound on that factor, which `factor` includes.
        plain_sum: (row,) as in `Rules`, and NOT_PLAIN if it is thinned.
    """

    first_edge: Array
    heads: Array
    aliases: Aliases
    pattern: Array
    factor: Array
    envelope: Array
    time_bound: Array
    plain_sum: Array


@inlined
def hop_rate(hops: HopTable, node: int, row: int) -> float:
    """Along all of a node's edges together."""
    return hops.factor[unsigned(row)] * hops.aliases.totals[unsigned(hops.pattern[unsigned(row)]), unsigned(node)]


class Hops:
    """The hop tables of all the runs of a model.

    Attributes:
        moving: the rows that hop at all.
        stops: the times at which a run must take a new table.
    """

    def __init__(self, model: CompiledModel, breakpoints: Array, functions: Functions) -> None:
        mobility = model.mobility
        self._flows = flows = EdgeFlows(mobility, model.lattice, breakpoints)
        self._weights = model.lattice.domain.weights
        self._coarseness = float(np.sqrt(model.run.tolerance / 1e-5))
        self._longest_step = breakpoints[-1] / _LEAST_STEPS * self._coarseness
        self._drift_changes = bool(mobility.pulls) or mobility.drift_in_time
        self._functions = functions

        self.moving = [row for row in range(model.layout.densities) if flows.moves(row)]
        # The rows whose rates are more than a multiple of a fixed pattern come first, each with a pattern of its own.
        self._own = [row for row in self.moving if row in mobility.drifting or flows.reshapes(row)]
        self._shared: list[Array] = []
        self._patterns = {row: (k, 1.0) for k, row in enumerate(self._own)}
        self._envelopes: dict[int, int] = {}
        for row in self.moving:
            flows.check_hop_rates(row, "the mesh engine")
            if row not in self._own:
                self._patterns[row] = self._shared_pattern(flows.unscaled(row))
                if factor := mobility.diffusions[row].time_factor:
                    self._envelopes[row] = functions.number[factor]

        diffusions = [mobility.diffusions[row] for row in self._own]
        fields = {field for d in diffusions for field in [*d.entries, d.time_factor] if field and field.in_time}
        places = model.lattice.domain.sample_points
        self._holds = _holds(fields, places, breakpoints, _DIFFUSION_CHANGE * self._coarseness)
        self.stops = np.union1d(self._holds, breakpoints if self._envelopes or self._drift_changes else [])
        table_bytes = 8 * 5 * (len(self._own) + len(self._shared)) * len(flows.edges.heads) if self.moving else 0
        size = max(_CACHE_BYTES // (table_bytes + 1), 2)
        self._diffusion = lru_cache(size)(self._held_diffusion)
        self._steady = lru_cache(size)(self._steady_aliases)

    def _shared_pattern(self, flows: Array) -> tuple[int, float]:
        """The number of the pattern of which these flows are a multiple, and the factor."""
        factor = flows.max(initial=0) or 1.0
        pattern = flows / factor
        same = (k for k, other in enumerate(self._shared) if np.allclose(pattern, other, rtol=1e-12, atol=0))
        number = next(same, len(self._shared))
        if number == len(self._shared):
            self._shared.append(pattern)
        return len(self._own) + number, factor

    def template(self, rules: Rules) -> HopTable:
        """The parts of a table that never change."""
        pattern = np.zeros(rules.rows, np.int64)
        factor = np.zeros(rules.rows)
        for row, (number, multiple) in self._patterns.items():
            pattern[row] = number
            factor[row] = multiple
        edges = self._flows.edges if self.moving else None
        return HopTable(
            first_edge=edges.starts if edges else np.zeros(len(self._weights) + 1, np.int64),
            heads=np.array(edges.heads if edges else [], np.uint32),
            aliases=self._no_hops(),
            pattern=pattern,
            factor=factor,
            envelope=np.full(rules.rows, NOT_THINNED),
            time_bound=np.ones(rules.rows),
            plain_sum=rules.plain_sum,
        )

    def stretches(
        self, template: HopTable, start: float, end: float, counts: Array, volumes: Array, step: list[float]
    ) -> Iterator[tuple[float, float, HopTable]]:
        """Stretches of time between two `stops`, each with its table.

        Args:
            counts: (density row, node) the head counts, which the caller changes meanwhile.
            volumes: (node,) turn those into densities.
            step: keeps a run's step for a drift from one call to the next. At first it is empty.
        """
        table = self._with_time_factors(template, start, end) if self._envelopes else template
        hold = int(self._holds[:-1].searchsorted(start, "right")) - 1
        if not self._drift_changes:
            yield start, end, table._replace(aliases=self._steady(hold))
            return
        # The drift is held for half a step, and then extrapolated for the other half, which is second order.
        time = start
        while time < end:
            size = min(step.pop() if step else self._longest_step / 64, self._longest_step)
            steps_left = np.ceil((end - time) / size * (1 - 1e-9))
            late = time + (end - time) / steps_left if steps_left > 1 else end
            middle = (time + late) / 2
            first = self._flows.advances(inside(time, start, end), counts / volumes)
            yield time, middle, table._replace(aliases=self._aliases(hold, first))
            second = self._flows.advances(middle, counts / volumes)
            extrapolated = {row: 2 * second[row] - first[row] for row in first}
            yield middle, late, table._replace(aliases=self._aliases(hold, extrapolated))

            excess = max(self._change(hold, row, counts[row], first[row], second[row], middle - time) for row in first)
            fitting = (late - time) * (self._coarseness / (excess / _DRIFT_CHANGE + 1e-9)) ** (2 / 3)
            step.append(min(fitting, 2 * size))
            time = late

    def _with_time_factors(self, template: HopTable, start: float, end: float) -> HopTable:
        numbers = template.envelope.copy()
        bounds = template.time_bound.copy()
        for row, number in self._envelopes.items():
            envelope = self._functions.envelopes[number]
            slabs = envelope.slabs(inside(start, start, end), inside(end, start, end))
            bounds[row] = envelope.high[slabs].max()
            if envelope.low[slabs].min() < bounds[row]:
                numbers[row] = number
        plain_sum = np.where(numbers == NOT_THINNED, template.plain_sum, NOT_PLAIN)
        factor = template.factor * bounds
        return template._replace(factor=factor, envelope=numbers, time_bound=bounds, plain_sum=plain_sum)

    def _held_diffusion(self, hold: int) -> tuple[Array, dict[int, Array]]:
        """The diffusive flows as (pattern, edge), and each drifting row's room, as means by Gauss's two-point rule."""
        start, end = self._holds[hold : hold + 2]
        times = (start + end) / 2 + (end - start) * np.array([-1, 1]) / np.sqrt(12)
        flows = self._flows
        own = [np.mean([flows.diffusive(row, time) for time in times], axis=0) for row in self._own]
        rooms = {row: np.mean([flows.room(row, time) for time in times], axis=0) for row in flows.mobility.drifting}
        for row in self._own if hold else ():
            flows.check_hop_rates(row, "the mesh engine", times[0])
        return np.array([*own, *self._shared]), rooms

    def _steady_aliases(self, hold: int) -> Aliases:
        if not self.moving:
            return self._no_hops()
        nobody = np.zeros((len(self._flows.mobility.diffusions), len(self._weights)))
        return self._aliases(hold, self._flows.advances(0.0, nobody))

    def _aliases(self, hold: int, advances: dict[int, Array]) -> Aliases:
        diffusive, rooms = self._diffusion(hold)
        flows = diffusive.copy()
        for row, along in advances.items():
            flows[self._own.index(row)] += upwinded(self._flows.edges, along, rooms[row]).flows
        return make_aliases(self._flows.edges.starts, self._flows.edges.heads, self._weights, flows)

    def _no_hops(self) -> Aliases:
        first_edge = np.zeros(len(self._weights) + 1, np.int64)
        return make_aliases(first_edge, first_edge[:0], self._weights, np.empty((1, 0)))

    def _change(self, hold: int, row: int, counts: Array, first: Array, second: Array, span: float) -> float:
        """How many hops the change from one drift to another makes in a span, relative to the whole move in it."""
        edges = self._flows.edges
        members = counts + 1e-3
        weights = span * members / members.sum() / self._weights
        changed = weights @ edges.outflow(np.abs(edges.links * (second - first) / 2))
        drifted = weights @ edges.outflow(np.abs(edges.links * second / 2))
        diffused = weights @ edges.outflow(self._diffusion(hold)[1][row])
        return changed / np.sqrt(diffused + drifted + drifted**2 + 1e-300)


def _holds(fields: set[Field], places: Array, breakpoints: Array, change: float) -> Array:
    """The ends of intervals in which no field changes by more than this share of its mean at any place sampled."""
    if not fields or len(breakpoints) < 2:
        return breakpoints[[0, -1]]
    probes = places[np.random.default_rng(0).permutation(len(places))[:1024]]
    cuts = [breakpoints]
    for start, end in pairwise(breakpoints):
        times = np.linspace(start, end, 3 + int(2048 * (end - start) / breakpoints[-1]))
        changes = np.zeros(len(times) - 1)
        for field in fields:
            values = np.array([field(probes, inside(time, start, end)) for time in times])  # (time, probe)
            means = np.abs(values).mean(axis=0)
            scales = means + 1e-3 * means.max() + 1e-300
            changes = np.maximum(changes, (np.abs(np.diff(values, axis=0)) / scales).max(axis=1))
        interval = np.floor(changes.cumsum() / change)
        cuts.append(times[:-1][np.diff(interval, prepend=0) > 0])
    return np.unique(np.concatenate(cuts))
