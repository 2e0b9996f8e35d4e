"""The free engine: individuals at continuous positions, exact in time."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, warn
from femsir.model.bound import BoundKernel
from femsir.model.fields import Field
from femsir.model.model import Model
from femsir.model.pairs import PairKernel
from femsir.model.switches import inside, merged
from femsir.particles.brownian import terrain_of
from femsir.particles.contacts import Ceiling, ceiling, channels_of, make_bins, tallies_of, with_kernels
from femsir.particles.draws import take_over
from femsir.particles.engine import Engine, Frame, evenly
from femsir.particles.envelopes import Envelope, Oracle, enveloped, packed
from femsir.particles.free_events import advance
from femsir.particles.free_rates import (
    AT_ONCE,
    CANDIDATES,
    CHUNK,
    LISTED,
    PLANNED,
    SKIPPED,
    UPDATED,
    Crowd,
    Rules,
    prepare,
)
from femsir.particles.groups import consecutive
from femsir.particles.start import Placement
from femsir.particles.steering import Steering, Walk
from femsir.space.domain import Domain
from femsir.space.elements import lattice

MAX_POPULATION = 2_000_000_000
BYTES_PER_INDIVIDUAL = 64

# Bins allow for this many standard deviations of movement since they were filled. Whoever goes further can
# be missed, but only from the very edge of a kernel's reach: that loses less than one contact in 10⁶.
_STRAY = 4.5

# At the default tolerance, a step of those who are steered holds at most so many of one individual's transitions or
# contacts; and if a drift varies in time, a run has at least so many steps.
_TRANSITIONS_PER_STEP = 0.4
_LEAST_STEPS = 60


class FreeEngine(Engine):
    def __init__(self, model: Model, times: Array, placement: Placement, population: int) -> None:
        super().__init__(model, times, placement, population)
        domain, until = model.domain, float(times[-1])
        marks = merged([until], model._switches(until))
        sites = _Sites(domain, any(flow.rate.in_time and flow.rate.in_space for flow in model._flows))
        rates = [sites.envelope(flow.rate, marks) for flow in model._flows]
        kernels = [_Kernel(flow.kernel, domain, marks) for flow in with_kernels(model._flows) if flow.kernel]
        tops = np.array([rate.high.max() for rate in rates], dtype=float)

        mobility, plain = model._mobility, model._diffusion.copy()
        plain[mobility.drifting] = 0
        terrain, roles = terrain_of(domain, mobility.moving), _roles(model)
        # A case and a candidate have both moved since they were last seen.
        diffusion = plain[roles == LISTED].max(initial=0) + max(
            (plain[c.by].max() for c in model._contagions), default=0
        )
        window = _window(kernels, diffusion, until, domain) if kernels and diffusion and until else np.inf
        margin = _STRAY * np.sqrt(2 * diffusion * min(window, until))
        width = min((kernel.width for kernel in kernels), default=np.inf)
        bins = make_bins(domain, [k.ceiling for k in kernels], width, margin, min(2 * population, 4e6))

        envelopes = [*rates, *(kernel.envelope for kernel in kernels)]
        self.oracle = Oracle(envelopes)
        self._rules = Rules(
            terrain,
            plain,
            channels_of(model),
            packed(envelopes),
            tops,
            sites.shape / domain.lengths,
            sites.shape,
            np.array([kernel.rings for kernel in kernels], dtype=float),
            bins,
            window if len(bins.around) > 1 else np.inf,
            roles,
            tallies_of(model),
        )
        self._switches, self._steering = marks, None
        if mobility.drifting or mobility.general:
            if any(flow.rate.in_space for flow in model._flows):
                width = min(width, domain.diameter / 16)
            self._steering = Steering(model, terrain, until, width)
            self._typical = model._typical_infectivity(until)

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
        state, count, kernels = take_over(rng), len(rules.bins.around), len(rules.rings)
        crowd = Crowd(
            rows,
            cells,
            groups,
            np.empty(population if stays else 0, np.int64),
            np.empty((min(population + 1000, 2**20) if model._tallies else 0, dimension + 1)),
            np.zeros(1, np.int64),
            np.empty((2, population if kernels else 0), np.int32),
            np.empty((2, CHUNK)),
            np.empty(population if kernels else 0, np.int32),
            np.empty(count + 1, np.int64),
            np.empty(count),
            np.empty((kernels, *rules.bins.around.shape)),
            np.empty(kernels),
            np.empty(len(rules.channels.flow)),
            np.empty(len(model._names), np.int64),
            np.empty((PLANNED + 1, CANDIDATES + 2 * AT_ONCE), np.int64),
        )
        kept, beyond = evenly(population, shown), 0.0

        walk = Walk(self._steering, rows, cells, groups, state) if self._steering else None

        def leg(time: float, end: float) -> tuple[float, int]:
            agenda = timetable.agenda
            held = np.flatnonzero(agenda.holder >= 0)
            crowd.tickets[agenda.holder[held]] = held
            reached = advance(rules, crowd, agenda, state, self.oracle.ask, self.oracle.halt, time, end)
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
            stretches = self._stretches(walk, crowd, state, start, end) if walk else [(start, end)]
            events = sum(self._advance(timetable, early, late, leg) for early, late in stretches)
            observables = self._model._observables.values()
            totals = [sum(factor * total(row, field) for row, factor, field in parts) for parts in observables]
            yield Frame(np.array(totals) / population, events, rows[kept, :dimension], groups.group_of[kept])
            if shown and self._model.domain.unbounded:
                beyond = max(
                    beyond, np.mean((self._model.domain.nearest(rows[kept, :-1]) != rows[kept, :-1]).any(axis=1))
                )
        self._report_strays(beyond)

    def _stretches(
        self, walk: Walk, crowd: Crowd, rng: Array, start: float, end: float
    ) -> Iterator[tuple[float, float]]:
        """The stretches in which transitions happen. Between them, the steered individuals take a step."""
        assert self._steering is not None
        scale, channels, done = self._steering.scale, self._rules.channels, start
        for time, late in pairwise([start, *self._switches[(self._switches > start) & (self._switches < end)], end]):
            early = time
            if time < late and time in self._switches:
                walk.restart(inside(time, early, late))
                prepare(self._rules, crowd, np.empty(len(self._typical)), rng, done)
            while time < late and not self.oracle.halt[0]:
                weights = np.ones(len(crowd.rates))
                for c, (first, last) in enumerate(zip(channels.timed, channels.starts[1:], strict=False)):
                    weights[first:last] = self._typical[c]
                longest = min(
                    _TRANSITIONS_PER_STEP * scale / (np.max(crowd.rates * weights, initial=0) + 1e-300), self._times[-1]
                )
                if self._model._mobility.in_time:
                    longest = min(longest, self._times[-1] / _LEAST_STEPS * scale)
                left = np.ceil(
                    (late - time) / walk.step(inside(time, early, late), min(longest, late - early)) * (1 - 1e-9)
                )
                after = time + (late - time) / left if left > 1 else late
                yield done, (done := (time + after) / 2)
                walk.move(inside(time, early, late), after - time)
                time = after
        yield done, end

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


class _Sites:
    """The pieces of the domain on which rates are bounded: a fine grid in a box, and the cells of a mesh."""

    def __init__(self, domain: Domain, coarse: bool) -> None:
        self._domain, self._count = domain, 2**12 if coarse else 2**16
        size = (domain.lengths.prod() / self._count) ** (1 / domain.dimension)
        self.shape = np.ceil(domain.lengths / size).astype(np.int64)

    def _samples(self) -> Array:
        """Points that cover each site, as (point, site, axis)."""
        domain, dimension = self._domain, self._domain.dimension
        if not domain.element.simplex:
            index = lattice(*map(np.arange, self.shape)) + lattice(*dimension * [[1e-9, 0.5, 1 - 1e-9]])[:, None]
            return domain.bounds[:, 0] + index * domain.lengths / self.shape
        cuts = max(3, int((16 * self._count / len(domain.volumes)) ** (1 / dimension)))
        steps = lattice(*dimension * [np.arange(cuts + 1)])
        reference = (steps[steps.sum(axis=1) <= cuts] + 1e-9) / (cuts + 4e-9)
        return domain.place(np.arange(len(domain.volumes)), reference).transpose(1, 0, 2).copy()

    def envelope(self, rate: Field, marks: Array) -> Envelope:
        dimension = self._domain.dimension
        samples = self._samples() if rate.in_space else np.zeros((1, 1, dimension))

        def extremes(time: float) -> tuple[Array, Array]:
            values = rate(samples.reshape(-1, dimension), time).reshape(samples.shape[:2])
            return values.min(axis=0), values.max(axis=0)

        def exact(time: float, site: int, point: Array) -> float:
            place = point[:1, :dimension]
            return float(rate(self._domain.nearest(place) if self._domain.unbounded else place, time)[0])

        return enveloped(rate.key, extremes, exact, marks if rate.in_time else None)


class _Kernel:
    """A kernel's envelope on rings of equal width. The last ring stands for everything beyond its reach."""

    def __init__(self, kernel: BoundKernel | PairKernel, domain: Domain, marks: Array) -> None:
        times = [0.0]
        if kernel.in_time:
            for start, end in pairwise(marks):
                times += [
                    inside(t, start, end) for t in np.linspace(start, end, 3 + int(32 * (end - start) / marks[-1]))
                ]
        radials = [kernel.radial(time) for time in times]
        radials = [radial for radial in radials if radial.total > 0] or radials
        reach = max(radial.reach for radial in radials) * (1.1 if kernel.in_time else 1 + 1e-9)
        self.width = min(radial.width for radial in radials)
        count = 2048 if kernel.in_time else int(np.clip(4000 * reach / self.width, 2048, 2**18))
        self.rings = count / reach
        distances = np.minimum(np.linspace(0, reach, 2 * count + 1), radials[0].longest)

        periods = np.where(domain.periodic, domain.lengths, np.inf).tolist()

        def extremes(time: float) -> tuple[Array, Array]:
            values = kernel(distances, time)
            thirds = np.stack([values[:-1:2], values[1::2], values[2::2]])
            return np.append(thirds.min(axis=0) * (not isinstance(kernel, PairKernel)), 0), np.append(
                thirds.max(axis=0), 0
            )

        def exact(time: float, ring: int, point: Array) -> float:
            target, source = point[:, : domain.dimension]
            if isinstance(kernel, PairKernel):
                return kernel.at(target, source, ring / self.rings)
            gaps = map(math.remainder, (target - source).tolist(), periods)
            return float(kernel(np.array([math.hypot(*gaps)]), time)[0])

        self.envelope = enveloped(kernel.key, extremes, exact, marks if kernel.in_time else None)
        self.ceiling: Ceiling = ceiling(np.arange(count) / self.rings, self.envelope.high.max(axis=0)[:-1], reach)


def _window(kernels: list[_Kernel], diffusion: float, until: float, domain: Domain) -> float:
    """The window that balances sorting everyone against the candidates that a wider margin wastes."""
    windows = until / np.unique(np.geomspace(1, 4096, 40).astype(int))
    distances = np.geomspace(1e-6, 1, 400) * domain.diameter
    margins = np.append(0, _STRAY * np.sqrt(2 * diffusion * windows))
    waste = np.zeros(len(windows))
    for kernel in kernels:
        masses = kernel.ceiling(distances - margins[:, None] - kernel.width / 2) @ distances**domain.dimension
        waste = np.maximum(waste, masses[1:] / max(masses[0], 1e-300))
    # An individual makes a few contacts in an epidemic, and a candidate costs many times as much as sorting.
    return float(windows[np.argmin(until / windows + 20 * waste)])


def _roles(model: Model) -> Array:
    """The bins list those whom a contact must be able to find.

    A normalised infection counts everyone. The others need only those who are susceptible, or may become so.
    """
    count = len(model._names)
    wanted = np.zeros(count, bool)
    for contagion in model._contagions:
        wanted[contagion.origin if contagion.exponent == 0 else slice(None)] = True
    arrows = [(flow.origin, flow.to) for flow in model._flows]
    arrows += [(stay.compartment, stay.to) for stay in model._stays if stay.duration]
    for origin, to in arrows * count:
        wanted[origin] |= wanted[to]
    infectious = np.any([wanted, *(contagion.by for contagion in model._contagions)], axis=0)
    return np.select([wanted, infectious], [LISTED, UPDATED], SKIPPED)


def check_free(model: Model) -> None:
    for contagion in model._contagions:
        if contagion.at_target:
            raise InputError(
                f'{contagion.key} is local or normalised at the "target", which free individuals cannot do: no '
                'two of them share a place. Use engine = "mesh", or a kernel with normalise = "source".'
            )
