"""What one more case would meet, if the limit's state and every rate stayed as they are at one time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.cases import case_rows, infecting_rows
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.discretisation import Product, transposed
from femsir.compiled.edge_flows import EdgeFlows
from femsir.compiled.events.event import Event, Force
from femsir.compiled.layout import NOBODY
from femsir.space.fem.upwinding import upwinded

# Densities below this share of the largest are round-off, and their ratios mean nothing.
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class Jump:
    """A case leaves its row at this hazard, as (node,). `to` is NOBODY for a death."""

    origin: int
    to: int
    hazard: Array
    keeps_clock: bool


class RunRates:
    """A model's rates and motion on its mesh, over a run with these breakpoints. All its frozen times share them."""

    def __init__(self, model: CompiledModel, breakpoints: Array) -> None:
        nodal = model.discretisation
        self.model = model
        self.run_length = float(breakpoints[-1]) or model.run.until or 1.0
        self.flows = EdgeFlows(model.mobility, nodal, breakpoints)
        self._rate = cache(lambda field: nodal.rate(field, breakpoints))
        self._formula = cache(lambda event: nodal.formula(event, breakpoints))

    def at(self, event: Event, time: float, state: Array) -> Array:
        """An event's rate at the nodes. For an infection, that is before the force multiplies it."""
        rate = self._rate(event.rate)(time)
        if event.formula is None:
            return rate
        formula = self._formula(event)
        return rate * formula.value(formula.inputs(time, state))


class FrozenForce:
    """A force of infection whose normalisation is held fixed, so that it is linear in the cases.

    Args:
        rates: of the events that share the force.
    """

    def __init__(self, force: Force, product: Product, rates: Mapping[Event, Array], densities: Array) -> None:
        self._force = force
        self._product = product
        # For each event, the rate of new cases for a unit of force.
        self._uptakes = {event: rate * densities[event.origin] for event, rate in rates.items()}
        divisors = densities.T @ force.crowd.T  # (node, channel)
        if force.exponent and not force.at_target:
            divisors = transposed(product)(divisors)
        inhabited = divisors > 1e-200
        self._scales = np.where(inhabited, divisors, np.inf) ** -force.exponent

    def channels(self, state: Array) -> Array:
        """As (node, channel)."""
        cases = np.maximum(state.T @ self._force.cases.T, 0)
        return self._scales * self._product(cases) if self._force.at_target else self._product(self._scales * cases)

    def rewards(self, values: Array) -> Array:
        """The adjoint of that: the rate at which a unit in each row infects, weighted by its offspring's values."""
        gains = np.zeros(self._scales.shape)
        for event, uptake in self._uptakes.items():
            assert event.exposure is not None
            for channel in np.flatnonzero(event.exposure):
                gains[:, channel] += event.exposure[channel] * uptake * values[event.to]
        gather = transposed(self._product)
        per_case = gather(self._scales * gains) if self._force.at_target else self._scales * gather(gains)
        return self._force.cases.T @ per_case.T


class FrozenLimit:
    """Args: `state`, the limit's at this time, as (row, node).

    Attributes:
        densities: as (density row, node), with no undershoots.
        case_rows, infecting_rows: all the cases, and those of them that can still infect.
        new_case_rows: where an infection, or a birth to a case, puts a new case.
        parent_rows: the cases that give birth to cases.
        stays: by density row.
        jumps: every way in which a case leaves its row at a rate.
    """

    def __init__(self, rates: RunRates, time: float, state: Array) -> None:
        model = rates.model
        self._flows = rates.flows
        self._time = time
        self.run_length = rates.run_length
        self.weights = model.domain.weights
        self.row_count, self.node_count = state.shape
        densities = state[: model.layout.densities]
        self.densities = np.where(densities > _ROUND_OFF * densities.max(), densities, 0.0)
        self.stays = {stay.compartment: stay for stay in model.stays}
        self.case_rows = case_rows(model)
        self.infecting_rows = infecting_rows(model)

        self._infection_rates = {event: rates.at(event, time, state) for event in model.infections}
        self._forces = {}
        for force in dict.fromkeys(event.force for event in model.infections if event.force):
            product = model.discretisation.convolution(force.kernel, time) if force.kernel else _unchanged
            shared = {event: rate for event, rate in self._infection_rates.items() if event.force is force}
            self._forces[force] = FrozenForce(force, product, shared, self.densities)

        self.jumps: list[Jump] = []
        self._births: dict[Event, Array] = {}
        for event in model.events:
            if event.origin not in self.case_rows:
                continue
            hazard = rates.at(event, time, state)
            if event.force:  # a case that is infected anew joins the line of its infector
                hazard = hazard * (self._forces[event.force].channels(state) @ event.exposure)
                self.jumps.append(Jump(event.origin, NOBODY, hazard, False))
            elif event.leaves:
                self.jumps.append(Jump(event.origin, event.to, hazard, event.keeps_clock))
            elif event.to in self.case_rows:
                self._births[event] = hazard
        self.new_case_rows = {event.to for event in [*model.infections, *self._births]}
        self.parent_rows = {event.origin for event in self._births}

    def rewards(self, values: Array) -> Array:
        """The rate at which a unit in each row of the state has offspring, each weighted by its value.

        It takes (density row, node) to (row, node), and is F* in the usual notation.
        """
        rewards = np.zeros((self.row_count, self.node_count))
        for force in self._forces.values():
            rewards += force.rewards(values)
        for event, rate in self._births.items():
            rewards[event.origin] += rate * values[event.to]
        return rewards

    def motion(self, row: int) -> sparse.csr_array:
        """The generator of a member's motion between the nodes."""
        mobility, flows = self._flows.mobility, self._flows
        if not flows.moves(row) and row not in mobility.drifting:
            return sparse.csr_array((self.node_count, self.node_count))
        along_edges = flows.diffusive(row, self._time)
        if row in mobility.drifting:
            advances = flows.advances(self._time, self.densities)[row]
            along_edges = along_edges + upwinded(flows.edges, advances, flows.room(row, self._time)).flows
        generator = sparse.diags_array(1 / self.weights) @ flows.edges.matrix(along_edges)
        if not flows.conserves(row):  # what a user's form does to a constant is its rate of loss
            losses = np.empty((self.node_count, 1))
            flows.operator(row, 1e-10, self._time, adjoint=True).apply(-1.0, np.ones_like(losses), losses)
            generator = generator - sparse.diags_array(losses[:, 0])
        return sparse.csr_array(generator)

    def new_cases(self) -> Array:
        """The density of those who would be infected by a force that is the same for all, by the row that they enter.

        Infections that compete for the same people share them in proportion to their rates, or equally if those are 0.
        """
        entering = np.zeros(self.densities.shape)
        for origin in {event.origin for event in self._infection_rates}:
            rates = {event: rate for event, rate in self._infection_rates.items() if event.origin == origin}
            total = sum(rates.values())
            for event, rate in rates.items():
                share = np.divide(rate, total, out=np.full(self.node_count, 1 / len(rates)), where=total > 0)
                entering[event.to] += share * self.densities[origin]
        return entering


def _unchanged(values: Array) -> Array:
    return values
