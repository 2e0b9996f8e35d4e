"""The events alone, over a part of a step of age in which nobody moves or ages.

Hazards do not depend on age, so all the cohorts of a row are thinned alike. It is enough to integrate the totals, with
one more row for each row with memory that is left at a rate: the share of its members that is *spared*.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import Event
from femsir.expressions.switches import inside
from femsir.limit.age.strata import Stratum, transfer_pairs, transfers_of
from femsir.limit.equations import Equations
from femsir.limit.stepper import Step, Stepper
from femsir.limit.system import System
from femsir.limit.terms.events import Flux, NodalEvent
from femsir.limit.terms.rows import RowWeights

_CLASSICAL_NODES = (0, 0.5, 0.5, 1)
_CLASSICAL_WEIGHTS = np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])


class Reactions(Equations):
    """Some of a model's events: either transfers, or all the others.

    Attributes:
        size: the number of rows: the model's, and then the `spared_rows`.
        spared_rows: for each density row that has one.
        transfers: for each transfer among the events, the pairs of strata that it goes between.
    """

    def __init__(self, system: System, strata: Sequence[Stratum], events: Sequence[Event], are_transfers: bool) -> None:
        self._system = system
        self._entries = {stratum.row: stratum for stratum in strata if stratum.is_entry}
        self.transfers = {event: transfer_pairs(event, strata) for event in events if are_transfers}
        thinned = sorted({event.origin for event in events if event.leaves} & self._entries.keys())
        model_rows = system.compiled.layout.size
        self.spared_rows = {row: model_rows + k for k, row in enumerate(thinned)}
        self.size = model_rows + len(thinned)
        nodal_events = [self._with_memory(system.events[event]) for event in events]
        terms = system.event_terms(nodal_events, self.size, reuses_crowd=True)
        super().__init__(system.weights, system.initial, self.size, terms)

    def _with_memory(self, nodal: NodalEvent) -> NodalEvent:
        """The event, with what it does to the rows of infectivity and to the spared share."""
        event = nodal.event
        (flux,) = nodal.fluxes
        destination = self._entries.get(event.to)
        gained_row = destination.infectivity_row if destination else None
        if destination and gained_row is not None and event not in self.transfers:
            newcomer = (gained_row, destination.infectivity[0])
            flux = replace(flux, changes=RowWeights.of([*event.changes, newcomer]))
        fluxes = [flux]
        if event.leaves and event.origin in self._entries:
            spared_row = self.spared_rows[event.origin]
            fluxes.append(Flux.out_of(spared_row, [(spared_row, -1.0)]))
            lost_row = self._entries[event.origin].infectivity_row
            if lost_row is not None:
                kept = [(gained_row, 1.0)] if event in self.transfers and gained_row is not None else []
                fluxes.append(Flux.out_of(lost_row, [(lost_row, -1.0), *kept]))
        return replace(nodal, fluxes=tuple(fluxes))

    def starting(self, totals: Array) -> Array:
        """The rows at the start, from those of the model's state."""
        return np.vstack([totals, np.ones((len(self.spared_rows), totals.shape[1]))])

    def spared(self, state: Array, row: int) -> Array:
        """The share of a density row's first members who are still in it, at each node."""
        return np.maximum(state[self.spared_rows[row]], 0) if row in self.spared_rows else np.ones(state.shape[1])

    def steps(self, stepper: Stepper, start: float, end: float, state: Array) -> Iterator[Step]:
        """A short span is one classical Runge–Kutta step, which takes half the work of an adaptive one."""
        if end - start <= min(stepper.size, 0.7 * self._system.longest_step):
            with np.errstate(all="ignore"):
                step, midpoint_error = self._classical_step(start, end, state)
            # This step's error is about that of the midpoint rule, to the power 5/3.
            if midpoint_error <= 0.7 * self._system.tolerance**0.6:
                self.accept(inside(end, start, end), step.after[..., 0])
                return iter([step])
        return super().steps(stepper, start, end, state)

    def _classical_step(self, start: float, end: float, state: Array) -> tuple[Step, float]:
        span = end - start
        slopes = np.zeros((4, *state.shape))
        for k, share in enumerate(_CLASSICAL_NODES):
            stage = state + span * share * slopes[k - 1] if k else state
            for term in self.terms_at(inside(start + share * span, start, end), stage):
                term.add_value(slopes[k])
        mean_slope = np.tensordot(_CLASSICAL_WEIGHTS, slopes, 1)
        after = state + span * mean_slope
        midpoint_errors = span * self.norms(mean_slope - slopes[1]) / (self.norms(after) + self.negligible)
        end_slopes = slopes[0, ..., None].copy(), slopes[3, ..., None].copy()
        return Step(start, end, state[..., None], after[..., None], end_slopes), midpoint_errors.max()


def split_events(system: System, strata: Sequence[Stratum]) -> list[Reactions]:
    """All the events but the transfers; and then the transfers, in as few rounds as will do.

    In one round a row is left by one transfer at most, and then is entered by none. Whoever is not spared is thus known
    to be in that transfer's destination. Ageing through a chain of groups takes two rounds, however long the chain.
    """
    transfers = transfers_of(system.compiled)
    rounds: list[list[Event]] = []
    for event in transfers:
        for taken in rounds:
            if all(event.origin not in (other.origin, other.to) and event.to != other.origin for other in taken):
                taken.append(event)
                break
        else:
            rounds.append([event])
    others = [event for event in system.compiled.events if event not in transfers]
    return [Reactions(system, strata, others, False), *(Reactions(system, strata, taken, True) for taken in rounds)]
