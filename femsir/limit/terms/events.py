"""Events: infection, progression, birth, death and arrival are each a flux and its changes to rows of the state.

The flux is a hazard times the density of the event's origin, or of its source if it is an arrival. The hazard is

    rate(x, t) · formula(state) · exposure to the force of infection,

where an event may lack the last two. An event's noise is white, has the flux as its variance, and changes the same
rows in the same amounts. Its *jump* is Σ amount · ψ[row]: what its happening once adds to an observable.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import Event
from femsir.limit.terms.force import ForceOfInfection
from femsir.limit.terms.formula import StateFormula
from femsir.limit.terms.rows import FIRST_ROW, RowWeights, add_matrix_product, add_product
from femsir.limit.terms.term import Linearised, Term


@dataclass(frozen=True, eq=False)
class Flux:
    """A hazard times one row of the state, or times a fixed `source` as (1, node); and the rows that it changes."""

    origin: RowWeights
    changes: RowWeights
    source: Array | None = None

    @classmethod
    def out_of(cls, row: int, changes: Sequence[tuple[int, float]]) -> "Flux":
        return cls(RowWeights.of([(row, 1.0)]), RowWeights.of(changes))

    def density(self, state: Array) -> Array:
        """Of those who are subject to the hazard."""
        return state[self.origin.rows[0]] if self.source is None else self.source[0]


@dataclass(frozen=True, eq=False)
class NodalEvent:
    """An event on the mesh.

    Attributes:
        rate: a function of time, with a value for each node.
        fluxes: that of the individuals, and then those of any rows that they take along, such as their infectivity.
    """

    event: Event
    rate: Callable[[float], Array]
    formula: StateFormula | None
    fluxes: tuple[Flux, ...]


class EventTerm(Term):
    """Events that share the costly parts of their hazards: all those of one infection, or all those with no force."""

    def __init__(self, events: Sequence[NodalEvent], force: ForceOfInfection | None) -> None:
        self.events = events
        self.force = force
        self.exposures = np.array(
            [nodal.event.exposure for nodal in events] if force else [], float
        )  # (event, channel)
        self.exposed_channels = [RowWeights.nonzero(exposure) for exposure in self.exposures]
        self.formulas = list(dict.fromkeys(nodal.formula for nodal in events if nodal.formula))

    def at(self, time: float, state: Array) -> "LinearisedEvents":
        return LinearisedEvents(self, time, state)

    def check(self, time: float, state: Array) -> None:
        for formula in self.formulas:
            formula.check(time, state)


class LinearisedEvents(Linearised):
    """The events of a term at one `state`. `hazards` has each event's, at the nodes."""

    def __init__(self, term: EventTerm, time: float, state: Array) -> None:
        self.events = term.events
        self.state = state
        self.term = term
        self._rates = [nodal.rate(time) for nodal in term.events]
        self.formulas = {formula: formula.at(time, state) for formula in term.formulas}
        self.force = term.force.at(time, state) if term.force else None
        self._exposed = self._exposure_to(self.force.channels) if self.force else None

        self.hazards: dict[Event, Array] = {}
        for k, nodal in enumerate(term.events):
            hazard = self.rate_times_formula(k)
            self.hazards[nodal.event] = hazard if self._exposed is None else hazard * self._exposed[k]

    @cached_property
    def fluxes(self) -> dict[Event, Array]:
        """How many of each event happen in unit time, as a density at the nodes."""
        return {nodal.event: self.hazards[nodal.event] * nodal.fluxes[0].density(self.state) for nodal in self.events}

    def _exposure_to(self, channels: Array) -> Array:
        """From (channel, ...) to (event, ...)."""
        exposures = self.term.exposures
        if exposures.shape == (1, 1) and exposures[0, 0] == 1:
            return channels
        exposed = np.zeros((len(self.events), *channels.shape[1:]))
        add_matrix_product(exposures, channels, exposed)
        return exposed

    def rate_times_formula(self, k: int) -> Array:
        formula = self.events[k].formula
        return self._rates[k] if formula is None else self._rates[k] * self.formulas[formula].value

    def rate_times_exposure(self, k: int) -> Array:
        return self._rates[k] if self._exposed is None else self._rates[k] * self._exposed[k]

    def add_value(self, out: Array) -> None:
        for nodal, hazard in zip(self.events, self.hazards.values(), strict=True):
            for flux in nodal.fluxes:
                add_product(hazard, flux.origin, self.state if flux.source is None else flux.source, flux.changes, out)

    def add_tangent(self, perturbation: Array, out: Array) -> None:
        exposure_changes = self._exposure_to(self.force.tangent(perturbation)) if self.force else None
        formula_changes = {formula: linearised.tangent(perturbation) for formula, linearised in self.formulas.items()}
        for k, nodal in enumerate(self.events):
            # The change of the hazard is a sum of factors, as (node,), times changes, as (node, column).
            hazard_changes = []
            if exposure_changes is not None:
                hazard_changes.append((self.rate_times_formula(k), exposure_changes[k]))
            if nodal.formula is not None:
                hazard_changes.append((self.rate_times_exposure(k), formula_changes[nodal.formula]))
            for flux in nodal.fluxes:
                if flux.source is None:
                    add_product(self.hazards[nodal.event], flux.origin, perturbation, flux.changes, out)
                for factor, change in hazard_changes:
                    add_product(factor * flux.density(self.state), FIRST_ROW, change[None], flux.changes, out)

    def add_jumps(self, psi: Array, out: Array) -> None:
        self._add_to_origins(psi, out, leaving=True)

    def add_feedback(self, psi: Array, out: Array) -> None:
        self._add_to_origins(psi, out, leaving=False)
        for formula, linearised in self.formulas.items():
            gain = np.zeros((1, *psi.shape[1:]))
            for k, nodal in enumerate(self.events):
                if nodal.formula is formula:
                    self._add_gain(k, self.rate_times_exposure(k), psi, FIRST_ROW, gain)
            linearised.add_adjoint(gain[0], out)
        if self.force:
            gains = np.zeros((len(self.force.channels), *psi.shape[1:]))
            for k, channels in enumerate(self.term.exposed_channels):
                self._add_gain(k, self.rate_times_formula(k), psi, channels, gains)
            self.force.add_adjoint(gains, out)

    def _add_to_origins(self, psi: Array, out: Array, leaving: bool) -> None:
        """Add hazard · jump to the origin of the events in which it loses the individual, or of the births."""
        for nodal, hazard in zip(self.events, self.hazards.values(), strict=True):
            for flux in nodal.fluxes:
                if flux.source is None and nodal.event.leaves == leaving:
                    add_product(hazard, flux.changes, psi, flux.origin, out)

    def _add_gain(self, k: int, other_factors: Array, psi: Array, writes: RowWeights, out: Array) -> None:
        """Add what one more unit of a factor of event k's hazard is worth, given the product of the other factors."""
        for flux in self.events[k].fluxes:
            add_product(other_factors * flux.density(self.state), flux.changes, psi, writes, out)

    def rate_gains(self, psi: Array) -> Iterator[tuple[Event, Array]]:
        """For each event, what a unit more of its rate times its formula adds in unit time, as (node, column)."""
        for k, nodal in enumerate(self.events):
            gain = np.zeros((1, *psi.shape[1:]))
            exposure = np.ones(psi.shape[1]) if self._exposed is None else self._exposed[k]
            self._add_gain(k, exposure, psi, FIRST_ROW, gain)
            yield nodal.event, gain[0]

    def add_noise(self, weights: Array, psi: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ = Σ_events ∫ flux · jump²."""
        for nodal in self.events:
            changes = nodal.fluxes[0].changes
            add_product(weights * self.fluxes[nodal.event], changes, psi, changes, out)
