"""Warnings for a mesh too coarse for the model's kernels, fronts or borders, or too small for its population."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events import Event
from femsir.compiled.kernels import RadialKernel
from femsir.compiled.layout import NOBODY
from femsir.errors import warn
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.domains.node_copies import NodeCopies

# By order: the largest cell, in front widths, that keeps a front's speed within about 3%.
_CELLS_PER_FRONT = {1: 0.9, 2: 2.0, 3: 3.5, 4: 5.0} | {order: 1.4 * order for order in range(5, 13)}
# By order: the largest cell in kernel widths.
_CELLS_PER_KERNEL = {1: 1.3, 2: 2.0, 3: 2.7, 4: 3.4, 5: 4.3} | {order: 0.75 * order for order in range(6, 13)}
# The shares of a run at which whatever varies in time is looked at. None is round, since switches often are.
_PROBES = np.array([0.013, 0.21, 0.41, 0.61, 0.81, 0.987])
_MOST_MISPLACED = 0.02  # the share of a region's people that may end on the wrong side of its border
_MOST_AT_BOUNDS = 1e-4  # the share of the population that may reach the outermost cells of an open domain


class _Scale(NamedTuple):
    """Something narrow in a model: what it is, how wide, and what goes wrong if the cells are too large for it."""

    what: str
    width: float
    cells_per_width: Mapping[int, float]
    outcome: str

    def largest_spacing(self, order: int) -> float:
        return self.width * self.cells_per_width[order]


def probe_times(until: float) -> Array:
    return until * _PROBES


def check_mesh(model: CompiledModel, until: float) -> None:
    """Warn about each infection, pull and border that the model's mesh cannot resolve in a run of this length."""
    domain = model.domain
    for scale in _scales(model, until):
        if domain.spacing > (largest := scale.largest_spacing(domain.order)):
            warn(
                f"{scale.what} is too narrow for the mesh: about {scale.width:.2g} wide, on cells of "
                f"{domain.spacing:.2g} at order {domain.order}. {scale.outcome} "
                f"Use more cells (spacing {largest:.2g} or less), or ask for an accuracy."
            )
    if domain.conforming is not domain:
        _check_borders(model, _times_to_look_at(model, until), until)


def largest_spacing(model: CompiledModel, until: float, order: int) -> float:
    """That resolves the model's fronts and kernels at this order. It is infinite if there are none."""
    return min((scale.largest_spacing(order) for scale in _scales(model, until)), default=np.inf)


def _times_to_look_at(model: CompiledModel, until: float) -> Array:
    return probe_times(until) if model.in_time else probe_times(until)[-1:]


def _scales(model: CompiledModel, until: float) -> Iterator[_Scale]:
    times = _times_to_look_at(model, until)
    infections: dict[str, list[Event]] = {}
    for event in model.infections:
        infections.setdefault(event.key, []).append(event)

    wrong_speed = "The epidemic will spread at the wrong speed."
    for key, events in infections.items():
        kernels = dict.fromkeys(event.force.kernel for event in events if event.force)
        if None in kernels:
            width = _Front(model, events, until).least_width(times)
            yield _Scale(f"the front of {key}", width, _CELLS_PER_FRONT, wrong_speed)
        yield from _narrowest_kernel(list(kernels), times, wrong_speed)
    for kernel in model.mobility.kernels:
        yield from _narrowest_kernel([kernel], times, "The drift will be wrong.")


def _narrowest_kernel(kernels: Sequence[Any], times: Array, outcome: str) -> Iterator[_Scale]:
    """Only functions of the distance have a width."""
    widths = [
        (radial.width, kernel.key)
        for kernel in kernels
        if isinstance(kernel, RadialKernel)
        for radial in map(kernel.radial, times if kernel.in_time else times[:1])
        if radial.total > 0
    ]
    if widths:
        width, key = min(widths)
        yield _Scale(key, width, _CELLS_PER_KERNEL, outcome)


def _check_borders(model: CompiledModel, times: Array, until: float) -> None:
    """Where the density jumps, diffusion moves people within a layer √(D t) thick. Cells may be too large for it."""
    domain = model.domain
    arrived = np.zeros(len(domain.nodes))
    misplaced = np.zeros(len(domain.nodes))
    for density, diffusion in zip(model.discretisation.initial, model.mobility.diffusions, strict=True):
        if diffusion.is_zero or diffusion.settled or diffusion.form is not None:
            continue
        mean = np.mean([diffusion.factor(time) * diffusion(domain.sample_points, time) for time in times], axis=0)
        spread = until * (mean if mean.ndim == 1 else np.trace(mean, axis1=1, axis2=2) / domain.dimension)
        crossed, error = _border_layer(domain, density, spread)
        arrived += crossed
        misplaced += error

    node_zones = domain.zones[domain.node_cells]
    people = domain.weights * model.discretisation.initial.sum(axis=0)
    by_zone = np.array([np.bincount(node_zones, values) for values in (people, arrived, misplaced)])
    shares = {}
    for name, cells in domain.regions.items():
        at_start, net_arrived, net_misplaced = by_zone[:, np.unique(domain.zones[cells])].sum(axis=1)
        shares[name] = abs(net_misplaced) / (at_start + max(net_arrived, 0) + 1e-9)
    worst = max(shares, key=shares.__getitem__)
    if shares[worst] > _MOST_MISPLACED:
        count = sum(share > _MOST_MISPLACED for share in shares.values())
        warn(
            f"the layer in which diffusion crosses the borders is too narrow for the mesh at order {domain.order}: "
            f"the people of {worst} may be about {shares[worst]:.0%} off, and {count} of the {len(shares)} regions "
            f"over {_MOST_MISPLACED:.0%}. Use a smaller spacing or a higher order; or settled = true, if people should "
            "mix without moving house."
        )


def _border_layer(domain: Domain, density: Array, spread: Array) -> tuple[Array, Array]:
    """About how many people cross a border at each node while D·t grows to `spread`, and the mesh's error in that.

    Both are multiples of what a copy would gain by levelling with the other copies at its site, and depend only on
    the number of hops made there. The constants are fitted to the exact solution for a straight border.
    """
    capacities = domain.weights / np.maximum(spread, 1e-9 * spread.max() + 1e-300)  # since D·u is what levels
    copies = NodeCopies(domain.copies.sites, capacities)
    people = domain.weights * density
    gains = copies.shares * np.bincount(copies.sites, people)[copies.sites] - people
    largest_spread = np.zeros(copies.site_count)
    np.maximum.at(largest_spread, copies.sites, spread)
    hops = (largest_spread * domain.conforming.stiffness.diagonal() / domain.conforming.weights)[copies.sites]
    crossed = 1.35 * np.sqrt(hops)
    errors = crossed / (1 + 2 * hops) ** 1.5
    if domain.order == 1:
        errors = np.maximum(errors, 0.3 * np.sqrt(hops) / (1 + hops))
    return gains * crossed, gains * errors


class _Front:
    """The travelling wave of a local infection, whose events (one for each group) are given.

    Its width is √(D / growth rate), as for the equation of Fisher, where the infection grows fastest.
    """

    def __init__(self, model: CompiledModel, events: Sequence[Event], until: float) -> None:
        self._model = model
        self._events = events
        self._breakpoints = np.array([0.0, until])
        self._densities = model.discretisation.initial
        self._progressions = [event for event in model.events if event.leaves and not event.force]
        self._stays = [stay for stay in model.stays if stay.duration]
        self._cases = self._case_rows()

    def least_width(self, times: Array) -> float:
        """Infinite if there is no front: the cases do not move, or they start everywhere."""
        diffusions = [self._model.mobility.diffusions[row] for row in np.flatnonzero(self._cases)]
        population = self._densities.sum(axis=0)
        prevalence = self._densities[self._cases].sum(axis=0)[population > 0] / population[population > 0]
        if all(diffusion.is_zero for diffusion in diffusions) or prevalence.min() >= 0.01 * prevalence.max():
            return np.inf
        widths = [np.inf]
        for time in times:
            node, growth_rate = self._fastest_growth(time)
            point = self._model.domain.sample_points[[node]]
            spread = max(diffusion.factor(time) * diffusion(point, time).max() for diffusion in diffusions)
            if growth_rate > 0 and spread > 0:
                widths.append(float(np.sqrt(spread / growth_rate)))
        return min(widths)

    def _case_rows(self) -> Array:
        """Whether each density row lies on the way from infection to infecting others."""
        count = len(self._densities)
        susceptible = {event.origin for event in self._events}
        steps = [(event.origin, event.to) for event in self._progressions]
        steps += [(stay.compartment, stay.to) for stay in self._stays]
        leads_to = np.zeros((count, count))
        for origin, to in steps:
            if to != NOBODY and origin not in susceptible:
                leads_to[origin, to] = 1
        reaches = np.isfinite(csgraph.shortest_path(leads_to))
        is_infected = reaches[[event.to for event in self._events]].any(axis=0)
        is_infectious = np.any([event.force.by.any(axis=0) for event in self._events if event.force], axis=0)
        return is_infected & reaches[:, is_infectious].any(axis=1)

    def _fastest_growth(self, time: float) -> tuple[int, float]:
        """The node where one case infects most, and the growth rate there while nearly everyone is as at time 0."""
        contacts = [self._contacts(event, time) for event in self._events]
        node = int(np.concatenate(contacts).sum(axis=0).argmax())
        count = len(self._densities)
        infectivity = self._model.typical_infectivity(time)
        jacobian = np.zeros((count + 1, count))  # the last row is that of NOBODY
        for event, by_channel in zip(self._events, contacts, strict=True):
            assert event.force is not None
            jacobian[event.to] += by_channel[:, node] @ event.force.by * infectivity
        # A duration counts as the rate of its typical length.
        exits = [(event.origin, event.to, self._rate(event, time)[node]) for event in self._progressions]
        exits += [(stay.compartment, stay.to, 1 / stay.typical_duration) for stay in self._stays]
        for origin, to, rate in exits:
            jacobian[origin, origin] -= rate
            jacobian[to, origin] += rate
        among_cases = jacobian[:count][np.ix_(self._cases, self._cases)]
        return node, float(np.linalg.eigvals(among_cases).real.max())

    def _contacts(self, event: Event, time: float) -> Array:
        """The new cases in unit time for a unit of infectivity in each channel, as (channel, node)."""
        assert event.force is not None
        assert event.exposure is not None
        crowds = np.maximum(event.force.crowd @ self._densities, 1e-300)
        exposed = self._rate(event, time) * self._densities[event.origin]
        return event.exposure[:, None] * exposed / crowds**event.force.exponent

    def _rate(self, event: Event, time: float) -> Array:
        """At the nodes, for the initial densities."""
        discretisation = self._model.discretisation
        if event.rate.in_time:
            rate = event.rate(discretisation.domain.sample_points, time)
        else:
            rate = discretisation.values(event.rate)
        if event.formula is None:
            return rate
        formula = discretisation.formula(event, self._breakpoints)
        other_rows = self._model.layout.size - len(self._densities)
        state = np.pad(self._densities, ((0, other_rows), (0, 0)))
        return rate * formula.value(formula.inputs(time, state))


class Escape:
    """Watches how much of the population reaches the bounds of an open domain."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        # Each node's weight in the outermost cells: at each end of each axis, and last at any of them.
        self._layers = np.zeros((0, len(domain.nodes)))
        if isinstance(domain, Grid) and domain.unbounded:
            # Cells of a high order are wide, so only a part of each counts.
            depth = domain.cell_size * min(2 / domain.order, 1)
            points = domain.place(np.arange(len(domain.volumes)), domain.element.inner_points(1e-6))
            is_outermost = np.abs(points[..., None] - domain.bounds) < depth[:, None]  # (cell, local node, axis, end)
            sides = np.moveaxis(is_outermost.reshape(*points.shape[:2], -1), -1, 0)
            self._layers = np.array([domain.gather(layer) for layer in (*sides, sides.any(axis=0))])
        self._largest_shares = np.zeros(len(self._layers))

    def watch(self, densities: Array) -> None:
        if len(self._layers):
            shares = self._layers @ densities.sum(axis=0)
            np.maximum(self._largest_shares, shares, out=self._largest_shares)

    def report(self, least: float = 0.0) -> None:
        """Warn, unless the share is below the `least` that chance could not explain."""
        if not len(self._layers) or self._largest_shares[-1] <= _MOST_AT_BOUNDS + least:
            return
        is_reached = self._largest_shares[:-1].reshape(-1, 2) > _MOST_AT_BOUNDS / len(self._layers)  # (axis, end)
        wider = self._domain.bounds + is_reached * np.outer(self._domain.lengths, [-0.5, 0.5])
        warn(
            f"{100 * self._largest_shares[-1]:.2g}% of the population reaches the outermost cells of the open domain, "
            f"where the mesh's walls hold it back. Widen domain.bounds, to {wider.round(6).tolist()} for instance, "
            'or use shape = "box" if there are walls.'
        )
