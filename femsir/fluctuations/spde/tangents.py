"""The linearised events and drift, made ready to act on many bundles of paths.

This gives what the terms' own `add_tangent` does, in few passes over a bundle and with fewer kernel products.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.discretisation import Product, transposed
from femsir.fluctuations.spde.bundles import Entry, Mixture, product
from femsir.fluctuations.spde.kernel_products import Products
from femsir.fluctuations.spde.transports import Transports
from femsir.limit.terms.drift import LinearisedDrift, Passengers
from femsir.limit.terms.events import LinearisedEvents
from femsir.limit.terms.force import ForceOfInfection
from femsir.limit.terms.term import Linearised

_BASE, _PERTURBATION, _CHANNELS = range(3)  # the sources of a tangent's mixture

# What the stages of one step find on one bundle, and may use again: each force's change of the crowd in reach.
Crowds = dict[ForceOfInfection, Array]


class Tangent:
    """The linearised equation at one time, for a state of this `shape`, which is (row, node).

    Args:
        products: stand in for those of some kernels.
        passengers: as for a drift's `add_tangent`.
    """

    def __init__(
        self,
        terms: Sequence[Linearised],
        shape: tuple[int, int],
        products: Products,
        transports: Transports,
        passengers: Passengers | None = None,
    ) -> None:
        rows, nodes = shape
        entries = [Entry(row, _BASE, row, 1.0) for row in range(rows)]
        self._forces: list[_Force] = []
        self._channels = 0
        self._inflows: list[tuple[int, sparse.csr_array]] = []
        self._others: list[Callable[[Array, Array], None]] = []
        for term in terms:
            if isinstance(term, LinearisedEvents) and not term.formulas:
                entries += self._events(term, terms, products)
            elif isinstance(term, LinearisedDrift) and not transports.has_pulls:
                entries += self._drift(term, transports, passengers or {})
            elif isinstance(term, LinearisedDrift):
                self._others.append(partial(term.add_tangent, passengers=passengers))
            else:
                self._others.append(term.add_tangent)
        self._mixture = Mixture(entries, nodes)

    def _events(self, term: LinearisedEvents, terms: Sequence[Linearised], products: Products) -> Iterator[Entry]:
        """More individuals meet the same hazards, and the same individuals meet another force."""
        for nodal in term.events:
            for flux in nodal.fluxes:
                for row, amount in zip(*flux.changes, strict=True) if flux.source is None else ():
                    yield Entry(row, _PERTURBATION, flux.origin.rows[0], amount * term.hazards[nodal.event])
        if term.force is None:
            return
        force = _Force(term, terms, products, self._channels)
        self._forces.append(force)
        self._channels = force.slots.stop
        for k, nodal in enumerate(term.events):
            for channel, exposure in zip(*term.term.exposed_channels[k], strict=True):
                hazard = exposure * force.is_felt[channel] * term.rate_times_formula(k)
                for flux in nodal.fluxes:
                    gain = hazard * flux.density(term.state)
                    for row, amount in zip(*flux.changes, strict=True):
                        yield Entry(row, _CHANNELS, force.slots.start + channel, amount * gain)

    def _drift(self, term: LinearisedDrift, transports: Transports, passengers: Passengers) -> Iterator[Entry]:
        for row, flows in term.flows.items():
            transport = transports.of(flows)
            for moved in [row, *(passenger for passenger, _ in passengers.get(row, ()))]:
                self._inflows.append((moved, transport.inflows))
                yield Entry(moved, _PERTURBATION, moved, -transport.outflows)

    def step(self, base: Array, span: float, perturbation: Array, out: Array, crowds: Crowds) -> None:
        """out = base + span · J perturbation. `out` may be the `base`."""
        channels = np.empty((self._channels, *out.shape[1:]))
        for force in self._forces:
            force.write(perturbation, channels[force.slots], crowds)
        self._mixture.write([base, perturbation, channels], out, (1.0, span, span))
        for row, inflows in self._inflows:
            product(inflows, perturbation[row], out[row], span, adds=True)
        if self._others:
            slope = np.zeros_like(out)
            for add in self._others:
                add(perturbation, slope)
            slope *= span
            out += slope


class _Force:
    """The change of one term's force of infection. `terms` are all that act with it.

    Attributes:
        slots: where its channels are among those of all the forces.
        is_felt: as (channel, node). A coarse product reaches a little farther than the limit's, which would let noise
            into places that the epidemic cannot reach.
    """

    def __init__(self, term: LinearisedEvents, terms: Sequence[Linearised], products: Products, first: int) -> None:
        assert term.force is not None
        force = term.force
        kernel = force.term.force.kernel
        channels, nodes = force.channels.shape
        self.slots = slice(first, first + channels)
        self._term = force.term
        self._is_at_source = force.outer is not None
        self._is_at_target = force.inner is not None
        self.is_felt = np.ones((channels, 1), bool)
        self._product: Callable[[Array, Array], None]
        self._transposed: Callable[[Array, Array], None]
        if kernel is not None and kernel in products:
            self._product = self._transposed = products[kernel]
            self.is_felt = force.channels > 0
        elif plain := force.inner or force.outer:
            self._product = partial(_write_product, plain)
            self._transposed = partial(_write_product, transposed(plain))

        # One of the cases and the crowd may first go through the kernel. Then they are weighed by their slopes.
        by_cases, by_crowd = (slope[..., 0] for slope in force.slopes)
        cases, crowd = np.split(force.term.weights, 2)
        self._reads_crowd = bool(force.term.force.exponent)
        ones = np.ones((channels, 1))
        each = np.eye(channels)
        self._first = Mixture(_sums(0, cases if self._is_at_target else crowd, ones), nodes)
        entries = _sums(1, each, by_cases) if self._is_at_target else _sums(0, cases, by_cases)
        if self._reads_crowd:
            entries += _sums(1, each, by_crowd) if self._is_at_source else _sums(0, crowd, by_crowd)
        self._weighed = Mixture(entries, nodes)
        self._keeps_crowd = not (kernel and kernel.in_time) and all(_keeps(other, crowd) for other in terms)

    def write(self, perturbation: Array, out: Array, crowds: Crowds) -> None:
        """What a perturbation adds to the channels, as (channel, node, path)."""
        sources = [perturbation]
        if self._is_at_target:
            self._first.write([perturbation], out)
            sources.append(_applied(self._product, out, np.empty_like(out)))
        elif self._is_at_source and self._reads_crowd:
            if self._term not in crowds or not self._keeps_crowd:
                self._first.write([perturbation], out)
                crowds[self._term] = _applied(self._transposed, out, np.empty_like(out))
            sources.append(crowds[self._term])
        self._weighed.write(sources, out)
        if self._is_at_source:
            _applied(self._product, out, out)


def _sums(source: int, weights: Array, factors: Array) -> list[Entry]:
    """For each channel, its factor times a weighted sum of a source's rows. `weights` are (channel, row)."""
    entries = []
    for channel, row_weights in enumerate(weights):
        rows = np.flatnonzero(row_weights).tolist() or [0]
        entries += [Entry(channel, source, row, row_weights[row] * factors[channel]) for row in rows]
    return entries


def _keeps(term: Linearised, weights: Array) -> bool:
    """Whether a term leaves some weighted sums of the rows as they are, at every node."""
    if not isinstance(term, LinearisedEvents):
        return False
    changes = [flux.changes for nodal in term.events for flux in nodal.fluxes]
    return not any((weights[:, rows] @ amounts).any() for rows, amounts in changes)


def _write_product(plain: Product, field: Array, out: Array) -> None:
    out[:] = plain(field)


def _applied(write: Callable[[Array, Array], None], fields: Array, out: Array) -> Array:
    """A kernel's product with each channel of a bundle. `out` may be the `fields`."""
    for field, result in zip(fields, out, strict=True):
        write(field, result)
    return out
