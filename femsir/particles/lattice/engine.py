"""The mesh engine: individuals hop between the nodes of the order-1 mesh, as an exact Markov chain."""

from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal, NodalRate
from femsir.compiled.events import BoundKernel
from femsir.compiled.model import Model
from femsir.compiled.pair_kernels import PairKernel
from femsir.compiled.resolution import Escape, check_resolution
from femsir.expressions.switches import merged
from femsir.particles.buckets import consecutive
from femsir.particles.contacts import channels_of, tallies_of, with_kernels
from femsir.particles.engine import Engine, Frame, evenly
from femsir.particles.envelopes import Envelope, Epochs, Oracle, enveloped, packed
from femsir.particles.lattice.event_loop import advance
from femsir.particles.lattice.hops import Hops
from femsir.particles.lattice.pairs import Pairs, make_pairs
from femsir.particles.lattice.proposals import make_plan
from femsir.particles.lattice.rosters import make_rosters
from femsir.particles.lattice.state import CLASSES, Crowd, Rules
from femsir.particles.start import Placement
from femsir.runtime.random_numbers import take_over
from femsir.space.domains.domain import Domain
from femsir.space.kernels.convolution import Convolution

MAX_POPULATION = 10**12

# A kernel that changes continuously in time is held at its midpoint value on this many parts of the run.
_KERNEL_SLABS = 128


class MeshEngine(Engine):
    def __init__(self, model: Model, times: Array, placement: Placement, population: int) -> None:
        super().__init__(model, times, placement, population)
        nodal, until = model._lattice, float(times[-1])
        self._domain = domain = nodal.domain
        marks = merged([until], model._switches(until))
        rates = {flow: nodal.rate(flow.rate, marks) for flow in model._flows}
        self._hops = hops = Hops(model, marks, population)
        check_resolution(model, nodal, rates, until)

        envelopes = [_envelope(rate, marks) for rate in rates.values()]
        self._epochs = Epochs(envelopes, until)
        tops = self._epochs.tops(0, len(domain.nodes))
        kernels = [flow.kernel for flow in with_kernels(model._flows) if flow.kernel]
        self.oracle = Oracle([*envelopes, *(_between_nodes(kernel, domain) for kernel in kernels)])
        self._rules = Rules(
            hops.starts,
            np.append(hops.targets, np.uint32(0)),  # `draw_plan` reads one past a node's edges
            hops.table,
            hops.rows,
            population * domain.weights,
            hops.factors,
            channels_of(model),
            packed(envelopes),
            tops,
            tops.max(axis=1),
            any(c.exponent < 1 or not c.at_target for c in model._contagions),
            np.array([isinstance(kernel, PairKernel) for kernel in kernels], dtype=bool),
            tallies_of(model),
        )
        self._weights = np.array([nodal.weights(parts) for parts in model._observables.values()])
        self._changes, self._pairs = _kernel_epochs(model, marks)
        self._stops = self._changes if hops.steady else np.union1d(self._changes, marks)

    def _frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        rules, oracle, nodes = self._rules, self.oracle, len(self._domain.nodes)
        counts = np.ascontiguousarray(self._placement.on_nodes(rng).T)
        state, kernels = take_over(rng), len(self._pairs[0].scaling)
        crowd = Crowd(
            counts.ravel(),
            np.zeros((self._weights.shape[1] if self._model._tallies else 0, nodes)),
            counts.sum(axis=1),
            np.empty(nodes, np.int64),
            np.empty(counts.size),
            np.empty((nodes, len(rules.channels.flow))),
            consecutive(np.append(counts.size, np.zeros(CLASSES - 1, int))),
            np.empty(CLASSES),
            np.empty((counts.size, 2), np.int64),
            np.empty((kernels, nodes)),
            np.empty(0),
            np.empty(0),
        )
        kept = evenly(self._population, shown)
        width = counts.shape[1]
        members = [
            np.repeat(np.arange(nodes) * width + s.compartment, counts[:, s.compartment]) for s in self._model._stays
        ]
        timetable, escape = self._timetable(members, rng), Escape(self._domain) if shown else None
        sizes: list[float] = []
        plan = make_plan(rng)

        def leg(time: float, end: float) -> tuple[float, int]:
            pairs = self._pairs[int(np.searchsorted(self._changes, start, "right")) - 1]
            tops = self._epochs.tops(self._epochs.at(time), nodes)
            now = rules._replace(hops=table, tops=tops, peaks=tops.max(axis=1))
            around, agenda = pairs.bins.around, timetable.agenda
            working = crowd._replace(loads=np.empty(len(around)), running=np.empty((kernels, *around.shape)))
            rosters = make_rosters(agenda.holder, counts.size if members else 1)
            return advance(now, pairs, working, plan, agenda, rosters, state, oracle.ask, oracle.halt, time, end)

        for early, late in pairwise([0.0, *self._times]):
            events = 0
            changes = self._stops[(self._stops > early) & (self._stops < late)]
            for start, end in pairwise([early, *changes, late]):
                for first, last, table in self._hops.legs(start, end, counts, sizes):  # noqa: B007
                    events += self._advance(timetable, first, last, leg)
                    if oracle.halt[0]:
                        break
            totals = np.einsum("kcn,nc->k", self._weights[:, :width], counts.astype(float))
            for row in width + np.flatnonzero(self._weights[:, width:].any(axis=(0, 2))):
                if row in self._model._tallies.values():
                    totals += self._weights[:, row] @ crowd.tallied[row]
                    continue
                entries, values = timetable.infectivity(row, late)
                totals += self._weights[:, row] @ np.bincount(entries // width, values, nodes)
            node, compartments = np.divmod(np.searchsorted(crowd.counts.cumsum(), kept, "right"), width)
            yield Frame(totals / self._population, events, self._domain.nodes[node], compartments.astype(np.int16))
            if escape:
                escape.watch(counts.T / rules.volumes)
        if escape:
            escape.report(least=3 / self._population)


def _envelope(rate: NodalRate, marks: Array) -> Envelope:
    def extremes(time: float) -> tuple[Array, Array]:
        values = rate(time) if rate.field.in_space else np.array([rate.field.at(time)])
        return values, values

    def exact(time: float, node: int, point: Array) -> float:
        return rate.at_node(node, time)

    return enveloped(rate.field.key, extremes, exact, marks if rate.field.in_time else None)


def _between_nodes(kernel: BoundKernel | PairKernel, domain: Domain) -> Envelope:
    """A function of two points is asked for by the nodes' numbers. The others have a table, and are never asked."""

    def exact(time: float, case: int, point: Array) -> float:
        assert isinstance(kernel, PairKernel)
        target, source = domain.nodes[[int(point[0, 0]), case]]
        return kernel.at(target, source, domain.distance(target[None], source)[0])

    return Envelope(kernel.key, np.zeros(1), np.zeros((1, 1)), np.full((1, 1), np.inf), exact)


def _tabulated(nodal: Nodal, kernel: BoundKernel | PairKernel, time: float) -> Convolution:
    """The kernel's matrix or, for a function of two points, a bound on it."""
    if isinstance(kernel, PairKernel):
        return nodal.convolution_with(kernel.radial(time, slack=2 * nodal.domain.spacing))
    return cast(Convolution, nodal.convolution(kernel, time))


def _kernel_epochs(model: Model, marks: Array) -> tuple[Array, list[Pairs]]:
    """The times at which the discrete kernels change, from 0 on, and the kernels from each of them."""
    flows, nodal = with_kernels(model._flows), model._lattice
    kernels = [flow.kernel for flow in flows if flow.kernel]
    edges = marks
    if any(kernel.in_time for kernel in kernels):
        edges = merged(marks, np.linspace(0, marks[-1], _KERNEL_SLABS + 1))
    changes, pairs, previous = [], [], None
    for start, end in pairwise(edges) if len(edges) > 1 else [(0.0, 0.0)]:
        middle = (start + end) / 2
        signature = [kernel.signature(middle) for kernel in kernels]
        if signature != previous:
            changes.append(start)
            pairs.append(make_pairs(nodal.domain, flows, [_tabulated(nodal, k, middle) for k in kernels]))
        previous = signature
    return np.array(changes), pairs
