"""A model's equations over one run."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.edge_flows import Flows
from femsir.compiled.events import Contagion
from femsir.compiled.model import Model
from femsir.compiled.resolution import Escape
from femsir.compiled.stays import Stay
from femsir.expressions.switches import RESOLUTION, inside, merged
from femsir.limit.equations import Equations
from femsir.limit.stepper import Step, Stepper
from femsir.limit.terms.diffusion import Motion, diffusion_of
from femsir.limit.terms.drift import DriftTerm
from femsir.limit.terms.infection import InfectionTerm
from femsir.limit.terms.progression import ProgressionTerm
from femsir.limit.terms.term import Term

# When rates vary in time, no two stages are more than 0.6% of the run apart, so that a short episode is seen
# even if it is smooth or starts at different times in different places.
_LEAST_STEPS = 60


class System(Equations):
    """The whole of a Markov model. For a model with memory, what `Ageing` builds on.

    Attributes:
        first: every row of the state at time 0, with no infectivity and nothing counted.
        switches: the times at which a rate or a kernel jumps, with 0 and the end.
        marks: those and the output times.
        flows: the motion along the mesh's edges.
        drift: the term for the drifts, if there are any.
        escape: watches the bounds of an open domain.
    """

    def __init__(self, model: Model, times: Array, tolerance: float) -> None:
        self.model, self.tolerance, until = model, tolerance, float(times[-1])
        self.switches = merged([until], model._switches(until))
        self.marks = merged(times, self.switches)
        self.breakpoints = self.marks
        self.rates = {flow: model._nodal.rate(flow.rate, self.switches) for flow in model._flows}
        self._typical = model._typical_infectivity(until)
        varies = any(flow.rate.in_time for flow in model._flows) or model._mobility.in_time
        varies |= any(c.kernel.in_time for c in model._contagions if c.kernel)
        self._longest = until / _LEAST_STEPS if varies else np.inf

        self.flows, mobility = Flows(model._mobility, model._nodal, self.switches), model._mobility
        self.drift, self.escape = DriftTerm(self.flows) if mobility.drifting else None, Escape(model.domain)
        self.first = np.pad(model._nodal.initial, ((0, model._rows - len(model._names)), (0, 0)))
        # With memory, only the densities are moved.
        motion = diffusion_of(
            self.flows, len(model._names) if model._stays else model._rows, accuracy=max(tolerance / 1000, 1e-14)
        )
        terms = self.terms({c: c.infectivity for c in model._contagions}, {})
        positive = (motion.stiffness[: len(model._names)] == 0) | (model.domain.order == 1)
        positive[mobility.drifting] = True
        terms += [self.drift] if self.drift else []
        super().__init__(model.domain.weights, model._nodal.initial, motion, terms, np.flatnonzero(positive))

    def settle(self, rows: Array) -> None:
        super().settle(rows)
        self.escape.watch(rows[: len(self.initial)])

    def terms(self, infectivity: Mapping[Contagion, Array], carried: Mapping[int, list[int]]) -> list[Term]:
        """The transitions, given each row's weight in each F and the rows that each compartment carries."""
        terms: list[Term] = []
        for flow, rate in self.rates.items():
            rows = carried.get(flow.origin, [])
            if isinstance(flow, Contagion):
                typical = self._typical[flow.by].max()
                terms.append(InfectionTerm(flow, rate, rows, self.model._nodal, infectivity[flow], typical))
            else:
                terms.append(ProgressionTerm(flow, rate, rows))
        return terms

    def stepper(self, tolerance: float, size: float | None = None) -> Stepper:
        return Stepper(tolerance, float(self.marks[-1]), self._longest, size)

    def advance(self, part: Equations, stepper: Stepper, start: float, end: float, rows: Array) -> list[list[Step]]:
        """The steps of a part of the equations, between each two switches."""
        gap, pieces = RESOLUTION * self.switches[-1], []
        for early, late in pairwise([start, *(t for t in self.switches if start + gap < t < end - gap), end]):
            pieces.append(list(part.steps(stepper, early, late, rows)))
            rows = pieces[-1][-1].after[..., 0]
        return pieces


class Transitions(Equations):
    """The transitions alone, for a part of a step of age, in which nobody moves or ages.

    A compartment with memory carries up to two more rows, which fall at its members' hazards and get no inflow:
    its total infectivity less what as many newcomers would have, and the share of its members that is spared.

    Args:
        fresh: the infectivity of a newcomer, for each stay in which that varies.
    """

    def __init__(self, system: System, fresh: Mapping[Stay, float]) -> None:
        model, self.fresh, self._tolerance, self._longest = system.model, fresh, system.tolerance, system._longest
        left = [stay for stay in model._stays if any(flow.origin == stay.compartment for flow in model._flows)]
        self.spared_rows = {stay: model._rows + k for k, stay in enumerate(left)}
        carried = {s.compartment: [row for row in (s.row, self.spared_rows[s]) if row >= 0] for s in left}
        infectivity = {c: np.pad(c.infectivity, (0, len(left))) for c in model._contagions}
        for weights in infectivity.values():
            for stay, value in fresh.items():
                weights[stay.compartment] = value * weights[stay.row]
        still = Motion(model._rows + len(left), {})
        terms = system.terms(infectivity, carried)
        for term in terms:
            if isinstance(term, InfectionTerm):
                term.remembers = True
        super().__init__(system.weights, system.initial, still, terms, np.empty(0, int))

    def steps(self, stepper: Stepper, start: float, end: float, rows: Array) -> Iterator[Step]:
        """A short step of age is one classical Runge–Kutta step, which takes half the work of an adaptive one."""
        span = end - start
        if span <= min(stepper.size, 0.7 * self._longest):
            slopes = np.zeros((4, *rows.shape))
            with np.errstate(all="ignore"):
                for k, share in enumerate((0, 0.5, 0.5, 1)):
                    stage = rows + span * share * slopes[k - 1] if k else rows
                    for term in self.terms_at(inside(start + share * span, start, end), stage):
                        term.add_value(slopes[k])
                mean = np.tensordot([1 / 6, 1 / 3, 1 / 3, 1 / 6], slopes, 1)
                after = rows + span * mean
                errors = span * self.norms(mean - slopes[1]) / (self.norms(after) + self.negligible)
            # That is the error of the midpoint rule. This step's is about its power 5/3.
            if errors.max() <= 0.7 * self._tolerance**0.6:
                self.settle(after)
                ends = slopes[0, ..., None].copy(), slopes[3, ..., None].copy()
                return iter([Step(start, end, rows[..., None], after[..., None], ends, np.zeros(()))])
        return super().steps(stepper, start, end, rows)

    def starting(self, totals: Array) -> Array:
        """The rows, from those of the model's state."""
        rows = np.vstack([totals, np.ones((len(self.spared_rows), totals.shape[1]))])
        for stay, value in self.fresh.items():
            rows[stay.row] -= value * rows[stay.compartment]
        return rows

    def spared(self, rows: Array, stay: Stay) -> Array:
        return np.maximum(rows[self.spared_rows[stay]], 0) if stay in self.spared_rows else np.ones(rows.shape[1])
