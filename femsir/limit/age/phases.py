"""A model whose stays are all smooth, as a Markov system with a few more rows for each of them.

The model's own rows keep their meaning. A stay's *phase rows* come after those. They move as its members do, and
competing events thin them alike. The `Ageing` term does the rest.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.limit.age.ageing import Ageing, LinearisedAgeing, PhasedStay
from femsir.limit.age.exponential_steps import ExponentialStepper
from femsir.limit.age.phase_laws import Phases, phases_of
from femsir.limit.age.strata import have_same_profiles, transfers_of
from femsir.limit.equations import Equations
from femsir.limit.fast_events import fast_fluxes
from femsir.limit.stepper import Stepper
from femsir.limit.system import System
from femsir.limit.tableau import DIAGONAL, EXPLICIT, IMPLICIT, WEIGHTS
from femsir.limit.terms.diffusion import DiffusionOperator, DiffusionTerm
from femsir.limit.terms.events import Flux, NodalEvent
from femsir.limit.terms.rows import RowWeights
from femsir.limit.terms.term import Linearised, Term

_STABILITY_MARGIN = 0.92
_PHASE_WEIGHT = 0.1  # most of an error in the phase rows dies out before the density feels it


def phase_system(
    system: System, times: Array, goal: float, tolerance: float, is_retraced: bool = False
) -> "PhaseSystem | None":
    """For the system of a model with memory; None if only cohorts will do.

    Args:
        times: the output times.
        goal: of the laws' fits.
        tolerance: of the time steps.
        is_retraced: whether its states are needed between the ends of its steps too, as by an adjoint.
    """
    compiled = system.compiled
    if times[-1] == 0 or not _may_have_phases(compiled):
        return None
    # Many may enter at once at time 0 or at a switch, and the next output then shows them at this age.
    outputs = times[times > 0]
    youngest = (outputs - system.switches[np.searchsorted(system.switches, outputs) - 1]).min()

    fitted: dict[Any, Phases | None] = {}
    laws = []
    for stay in compiled.stays:
        key = (stay.duration, stay.traits, stay.infectivity)  # groups that are alike share the work
        if key not in fitted:
            fitted[key] = phases_of(stay, float(times[-1]), youngest, goal)
        if (law := fitted[key]) is None:
            return None
        laws.append(law)
    phased = PhaseSystem(system, laws, tolerance)
    return phased if is_retraced or phased.has_other_stiffness else _ExactlyAged(system, laws, tolerance)


def _may_have_phases(compiled: CompiledModel) -> bool:
    """The limiter of a drift needs true densities, and those who change group must not bring another law along."""
    stays = {stay.compartment: stay for stay in compiled.stays}
    if stays.keys() & set(compiled.mobility.drifting):
        return False
    return all(have_same_profiles(stays[event.origin], stays[event.to]) for event in transfers_of(compiled))


def _longest_stable_step(exponents: Array, diffuses: bool) -> float:
    """For ageing at these rates, which is explicit, beside any implicit diffusion. It leaves room for other events."""
    radius = np.abs(exponents).max() + 1e-100
    steps = np.linspace(1, 5, 81) / radius
    explicit = steps[:, None, None] * exponents[np.abs(exponents) > radius / 4, None]  # (step, exponent, 1)
    implicit = -np.append(0, np.geomspace(0.1, 1e4, 11) if diffuses else [])
    stages: list[Array] = []
    for k, (to_explicit, to_implicit) in enumerate(zip(EXPLICIT, IMPLICIT, strict=True)):
        gains = sum((explicit * to_explicit[j] + implicit * to_implicit[j]) * stages[j] for j in range(k))
        stages.append((1 + gains) / (1 - implicit * DIAGONAL * (k > 0)))
    growth = 1 + (explicit + implicit) * sum(weight * stage for weight, stage in zip(WEIGHTS, stages, strict=True))
    is_unstable = (np.abs(growth) > 1).any(axis=(1, 2))
    return _STABILITY_MARGIN * float(steps[np.append(is_unstable[:-1], True).argmax()])


class PhaseSystem(System):
    """The equations of a system with memory, given the phases of each of its stays.

    Attributes:
        stays: each by its density row.
    """

    def __init__(self, system: System, laws: Sequence[Phases], tolerance: float) -> None:
        vars(self).update(vars(system))  # what is on the mesh is shared
        self.tolerance = tolerance
        compiled = system.compiled
        size = compiled.layout.size
        self.stays: dict[int, PhasedStay] = {}
        for stay, law in zip(compiled.stays, laws, strict=True):
            model_rows = [stay.compartment, stay.row] if stay.infectivity else [stay.compartment]
            phase_rows = range(size, size + len(law.entry) - len(model_rows))
            self.stays[stay.compartment] = PhasedStay(stay, law, [*model_rows, *phase_rows], phase_rows)
            size = phase_rows.stop

        self.initial_state = np.pad(system.initial_state, ((0, size - compiled.layout.size), (0, 0)))
        for row, phased in self.stays.items():
            self.initial_state[phased.rows] = np.outer(phased.law.entry, system.initial[row])
        self.events = {event: self._with_phases(nodal) for event, nodal in system.events.items()}
        carriers = {passenger: row for row, phased in self.stays.items() for passenger in phased.rows[1:]}
        accuracy = max(system.tolerance / 1000, 1e-14)
        self.diffusion = DiffusionTerm(system.flows, size, accuracy, system.switches, carriers)
        self._ageing = Ageing(self.stays, size)
        terms = self._terms_on(size)
        Equations.__init__(self, system.weights, system.initial, size, terms, self.diffusion, self.positivity)
        self._without_ageing = Equations(system.weights, system.initial, size, terms, fuses=True)
        events = self.events.values()
        self.linear_fluxes = fast_fluxes(events, system.initial, system.switches, compiled.domain, self.diffusion.rows)

        self._stiffened: DiffusionOperator | None = None
        self._exponents = {row: np.linalg.eigvals(phased.law.generator) for row, phased in self.stays.items()}
        for row, exponents in self._exponents.items():
            self.longest_step = min(self.longest_step, _longest_stable_step(exponents, row in self.diffusion.rows))

    def _terms_on(self, rows: int) -> list[Term]:
        """All but ageing, for a state of so many rows."""
        terms = self.event_terms(list(self.events.values()), rows, reuses_crowd=False)
        return [*terms, self.drift] if self.drift else terms

    @property
    def has_other_stiffness(self) -> bool:
        """Whether anything but ageing needs implicit steps: a fast event, or a diffusion that is as fast as ageing."""
        if self.linear_fluxes or self.diffusion.in_time:
            return True
        fastest = max(np.abs(exponents).max() for exponents in self._exponents.values())
        return bool(self.diffusion.rows) and bool(self.diffusion.at(0.0).stiffness.max() > fastest)

    def _with_phases(self, nodal: NodalEvent) -> NodalEvent:
        """The event, with what newcomers to a stay bring, and with what those who leave one take along."""
        event = nodal.event
        (flux,) = nodal.fluxes
        origin = self.stays.get(event.origin) if event.leaves else None
        destination = self.stays.get(event.to)
        if origin and destination and event.keeps_clock:
            pairs = zip(origin.rows[1:], destination.rows[1:], strict=True)
            return replace(nodal, fluxes=(flux, *(Flux.out_of(old, [(old, -1.0), (new, 1.0)]) for old, new in pairs)))
        if destination:
            flux = replace(flux, changes=RowWeights.of([*event.changes, *destination.brought]))
        taken = origin.rows[1:] if origin else []
        return replace(nodal, fluxes=(flux, *(Flux.out_of(row, [(row, -1.0)]) for row in taken)))

    def motion_at(self, time: float) -> DiffusionOperator:
        """Ageing uses up the explicit method's stability, so a stay's diffusion turns implicit that much sooner."""
        operator = super().motion_at(time)
        if operator is not self._stiffened:
            for row, exponents in self._exponents.items():
                for stiffness in (operator.stiffness, operator.adjoint.stiffness):
                    stiffness[self.stays[row].rows] += np.abs(exponents).max() * (stiffness[row] > 0)
            self._stiffened = operator
        return operator

    def reaction(self, time: float, state: Array, out: Array) -> float:
        fastest_rate = self._without_ageing.reaction(time, state, out)
        self._ageing.add_value(state, out)
        return fastest_rate

    def terms_at(self, time: float, state: Array) -> list[Linearised]:
        others = self._without_ageing.terms_at(time, state)
        return [*others, LinearisedAgeing(self._ageing, state, self.motion_at(time), others)]

    def norms(self, state: Array) -> Array:
        """A phase row starts at 0 and changes sign, so it is measured with its whole stay.

        So are the rows that a stay leads to. At first they hold little but the error of the fit.
        """
        norms = super().norms(state)
        if len(state) == len(self.initial_state):
            for row, phased in self.stays.items():
                whole = np.hypot(norms[row], _PHASE_WEIGHT * np.linalg.norm(norms[phased.phase_rows]))
                norms[phased.phase_rows] = whole
                gaining = [change.row for change in phased.stay.changes if change.row != row]
                norms[gaining] = np.hypot(norms[gaining], phased.law.leaving * whole / 10)
        return norms


class _ExactlyAged(PhaseSystem):
    """The same, for steps that take ageing exactly.

    Their stages have phase rows only if events or motion need them.
    """

    def __init__(self, system: System, laws: Sequence[Phases], tolerance: float) -> None:
        super().__init__(system, laws, tolerance)
        self.longest_step = system.longest_step
        changed = [flux.changes.rows.max() for nodal in self.events.values() for flux in nodal.fluxes]
        diffusing = np.flatnonzero(self.diffusion.at(0.0).stiffness)
        self._active = int(max([system.compiled.layout.size - 1, *changed, *diffusing])) + 1
        terms = self._terms_on(self._active)
        self._without_ageing = Equations(self.weights, self.initial, self._active, terms, fuses=True)

    def stepper(self, tolerance: float, size: float | None = None) -> Stepper:
        duration = float(self.breakpoints[-1])
        stepper = ExponentialStepper(self._ageing.matrix, self._active, tolerance, duration, self.longest_step)
        stepper.size = size or stepper.size
        return stepper

    def motion_at(self, time: float) -> DiffusionOperator:
        return self.diffusion.at(time)

    def reaction(self, time: float, state: Array, out: Array) -> float:
        return self._without_ageing.reaction(time, state, out)
