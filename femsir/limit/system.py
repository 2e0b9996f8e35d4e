"""A compiled model's equations over one run."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.edge_flows import EdgeFlows
from femsir.compiled.events import Event, Force, RateFormula
from femsir.compiled.layout import NOBODY
from femsir.compiled.resolution import Escape
from femsir.expressions.switches import RESOLUTION, inside, merged
from femsir.limit.equations import Equations
from femsir.limit.fast_events import fast_fluxes
from femsir.limit.positivity import Positivity
from femsir.limit.stepper import Step, Stepper
from femsir.limit.terms.diffusion import DiffusionTerm
from femsir.limit.terms.drift import DriftTerm
from femsir.limit.terms.events import EventTerm, Flux, NodalEvent
from femsir.limit.terms.force import ForceOfInfection
from femsir.limit.terms.formula import StateFormula
from femsir.limit.terms.rows import FIRST_ROW, RowWeights
from femsir.limit.terms.term import Term

# When rates vary in time, no two stages are more than 0.6% of the run apart, so that a short episode is seen
# even if it is smooth or starts at different times in different places.
_LEAST_STEPS = 60
_BEST_ACCURACY = 1e-14  # of an implicit step's linear solves


class System(Equations):
    """The whole of a Markov model. For a model with memory, what the cohort scheme builds on.

    Args:
        times: the output times.
        tolerance: the relative error allowed in each row in one time step.

    Attributes:
        initial_state: every row at time 0, with no infectivity and nothing counted.
        switches: the times at which a rate, a motion or a kernel jumps, with 0 and the end.
        breakpoints: those and the output times. A step ends at each.
        longest_step: no step is longer.
        is_closed: whether nobody is born, arrives or dies.
        events: each of the model's, on the mesh.
        flows: the motion along the mesh's edges.
        drift: the term for the drifts, if there are any.
        settled_rows: the density rows whose members go home.
        escape: watches the bounds of an open domain.
    """

    def __init__(self, compiled: CompiledModel, times: Array, tolerance: float) -> None:
        layout = compiled.layout
        mobility = compiled.mobility
        initial = compiled.discretisation.initial
        until = float(times[-1])
        self.compiled = compiled
        self.tolerance = tolerance
        self.initial_state = np.pad(initial, ((0, layout.size - layout.densities), (0, 0)))
        self.switches = merged([until], compiled.switches(until))
        self.breakpoints = merged(times, self.switches)
        self.longest_step = until / _LEAST_STEPS if compiled.in_time else np.inf
        self.events = _nodal_events(compiled, self.switches)
        self._typical_infectivity = _typical_infectivity(compiled, until)

        self.flows = EdgeFlows(mobility, compiled.discretisation, self.switches)
        self.is_closed = compiled.is_closed and all(self.flows.conserves(row) for row in range(layout.densities))
        self.drift = DriftTerm(self.flows) if mobility.drifting else None
        self.escape = Escape(compiled.domain)
        self.settled_rows = [row for row, diffusion in enumerate(mobility.diffusions) if diffusion.settled]
        accuracy = max(tolerance / 1000, _BEST_ACCURACY)
        moved_rows = layout.densities if compiled.stays else layout.size  # cohorts are moved apart from the events
        self.diffusion = DiffusionTerm(self.flows, moved_rows, accuracy, self.switches)
        self.positivity = self._positivity_of_motion()

        terms = self.event_terms(list(self.events.values()), layout.size, reuses_crowd=False)
        if self.drift:
            terms.append(self.drift)
        weights = compiled.domain.weights
        super().__init__(weights, initial, layout.size, terms, self.diffusion, self.positivity, fuses=True)
        self.linear_fluxes = fast_fluxes(
            self.events.values(), initial, self.switches, compiled.domain, self.diffusion.rows
        )
        self.positivity.drained = sorted({flux.origin for flux in self.linear_fluxes})

    def _positivity_of_motion(self) -> Positivity:
        """Above order 1 diffusion itself undershoots, and clipping that would spoil the order."""
        compiled = self.compiled
        layout = compiled.layout
        rows = []
        for row, diffusion in enumerate(compiled.mobility.diffusions):
            is_monotone = row not in self.diffusion.rows or compiled.domain.order == 1
            if diffusion.form is None and (is_monotone or row in compiled.mobility.drifting):
                rows.append(row)
        groups = sorted({layout.group_of(row) for row in self.settled_rows})
        settled = [[row for row in self.settled_rows if layout.group_of(row) == group] for group in groups]
        return Positivity(compiled.domain.weights, rows, settled)

    def event_terms(self, events: Sequence[NodalEvent], rows: int, reuses_crowd: bool) -> list[Term]:
        """The terms of some events, for a state of so many rows. See `ForceOfInfection` for `reuses_crowd`."""
        by_force: dict[Force | None, list[NodalEvent]] = defaultdict(list)
        for nodal in events:
            by_force[nodal.event.force].append(nodal)
        discretisation = self.compiled.discretisation
        terms: list[Term] = []
        for force, sharing in by_force.items():
            nodal_force = None
            if force:
                nodal_force = ForceOfInfection(force, discretisation, rows, self._typical_infectivity, reuses_crowd)
            terms.append(EventTerm(sharing, nodal_force))
        return terms

    def accept(self, time: float, state: Array) -> None:
        super().accept(time, state)
        self.escape.watch(state[: len(self.initial)])

    def stepper(self, tolerance: float, size: float | None = None) -> Stepper:
        return Stepper(tolerance, float(self.breakpoints[-1]), self.longest_step, size)

    def time_at(self, time: float) -> float:
        """A time at which rates have the value that they have just after this one; at the end of the run, before."""
        last = len(self.breakpoints) - 1
        index = int(np.clip(np.searchsorted(self.breakpoints, time, side="right") - 1, 0, max(last - 1, 0)))
        return inside(float(time), self.breakpoints[index], self.breakpoints[min(index + 1, last)])

    def advance(self, part: Equations, stepper: Stepper, start: float, end: float, state: Array) -> list[list[Step]]:
        """The steps of a part of the equations, in a list between each two switches."""
        margin = RESOLUTION * self.switches[-1]
        switches = self.switches[(start + margin < self.switches) & (self.switches < end - margin)]
        pieces = []
        for early, late in pairwise([start, *switches.tolist(), end]):
            pieces.append(list(part.steps(stepper, early, late, state)))
            state = pieces[-1][-1].after[..., 0]
        return pieces


def _nodal_events(compiled: CompiledModel, switches: Array) -> dict[Event, NodalEvent]:
    """Events that have a rate or a formula in common have it in common on the mesh too."""
    discretisation = compiled.discretisation
    rates = {field: discretisation.rate(field, switches) for field in {event.rate for event in compiled.events}}
    with_formula: dict[RateFormula, list[Event]] = defaultdict(list)
    for event in compiled.events:
        if event.formula:
            with_formula[event.formula].append(event)
    formulas = {
        formula: StateFormula([discretisation.formula(event, switches) for event in events], compiled.domain.weights)
        for formula, events in with_formula.items()
    }

    nodal_events = {}
    for event in compiled.events:
        if event.origin == NOBODY:
            flux = Flux(FIRST_ROW, RowWeights.of(event.changes), discretisation.source(event)[None])
        else:
            flux = Flux.out_of(event.origin, event.changes)
        formula = formulas[event.formula] if event.formula else None
        nodal_events[event] = NodalEvent(event, rates[event.rate], formula, (flux,))
    return nodal_events


def _typical_infectivity(compiled: CompiledModel, until: float) -> Array:
    """What a typical individual adds to each row of the state that a force may read."""
    by_density_row = compiled.typical_infectivity(until)
    typical = np.ones(compiled.layout.size)
    for stay in compiled.stays:
        if stay.infectivity:
            typical[stay.row] = by_density_row[stay.compartment]
    return typical
