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
from femsir.limit.age.exponential_sums import table_ages
from femsir.limit.age.phase_laws import Phases, phases_of
from femsir.limit.age.strata import have_same_profiles, transfers_of
from femsir.limit.equations import Equations
from femsir.limit.system import System
from femsir.limit.terms.diffusion import DiffusionTerm
from femsir.limit.terms.events import Flux, NodalEvent
from femsir.limit.terms.rows import RowWeights
from femsir.limit.terms.term import Linearised

_MOST_TIMES = 1000  # at which a run is searched for troughs


def phase_system(system: System, times: Array, goal: float) -> "PhaseSystem | None":
    """For the system of a model with memory, with its laws fitted to within the goal. None if only cohorts will do."""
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
    return PhaseSystem(system, laws)


def _may_have_phases(compiled: CompiledModel) -> bool:
    """The limiter of a drift needs true densities, and those who change group must not bring another law along."""
    stays = {stay.compartment: stay for stay in compiled.stays}
    if stays.keys() & set(compiled.mobility.drifting):
        return False
    return all(have_same_profiles(stays[event.origin], stays[event.to]) for event in transfers_of(compiled))


class PhaseSystem(System):
    """The equations of a system with memory, given the phases of each of its stays.

    Attributes:
        stays: each by its density row.
    """

    def __init__(self, system: System, laws: Sequence[Phases]) -> None:
        vars(self).update(vars(system))  # what is on the mesh is shared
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
        terms = self.event_terms(list(self.events.values()), size, reuses_crowd=False)
        if self.drift:
            terms.append(self.drift)
        Equations.__init__(self, system.weights, system.initial, size, terms, self.diffusion, self.positivity)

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

    def terms_at(self, time: float, state: Array) -> list[Linearised]:
        others = super().terms_at(time, state)
        return [*others, LinearisedAgeing(self._ageing, state, self.motion_at(time), others)]

    def norms(self, state: Array) -> Array:
        """A phase row starts at 0 and changes sign, so it is measured with its whole stay.

        So are the rows that a stay leads to. At first they hold little but the error of the fit.
        """
        norms = super().norms(state)
        if len(state) == len(self.initial_state):
            for row, phased in self.stays.items():
                whole = np.linalg.norm(norms[[row, *phased.phase_rows]])
                norms[phased.phase_rows] = whole
                gaining = [change.row for change in phased.stay.changes if change.row != row]
                norms[gaining] = np.hypot(norms[gaining], phased.law.leaving * whole / 10)
        return norms

    def watched_totals(self, state: Array) -> Array:
        """For each stay, the total of the row that the `errors` of its phases are those of."""
        rows = [phased.stay.row if phased.stay.infectivity else row for row, phased in self.stays.items()]
        return state[rows] @ self.weights

    def error_after_troughs(self, times: Array, totals: Array) -> float:
        """About how far off a stay's total may be, relative to its peak, by growing back from the tail of its fit.

        When infection stops for long, all that is left of the last wave is that tail, and it seeds the next.

        Args:
            times: from 0 to the end.
            totals: the `watched_totals`, as (time, stay).
        """
        stride = len(times) // _MOST_TIMES + 1
        ages = table_ages(times[-1])
        gaps = times[::stride, None] - times[::stride]  # (time, earlier time)
        worst = 0.0
        for phased, total in zip(self.stays.values(), np.abs(totals[::stride].T), strict=True):
            errors = np.abs(phased.law.errors)
            envelope = np.maximum.accumulate(errors[::-1])[::-1]
            inherited = np.where(gaps > 0, np.interp(gaps, ages[: len(errors)], envelope) * total, 0)
            from_far_above = np.where(total > 100 * total[:, None], inherited, 0).max(axis=1)
            to_come = np.maximum.accumulate(total[::-1])[::-1]
            grown = from_far_above * to_come / (total + 1e-300)
            worst = max(worst, grown.max() / (total.max() + 1e-300))
        return worst
