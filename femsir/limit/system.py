"""The limit's equations over one run: its terms, and the intervals between outputs and switches."""

from collections.abc import Iterator

import numpy as np

from femsir.arrays import Array
from femsir.limit.infection import InfectionTerm
from femsir.limit.motion import Motion
from femsir.limit.progression import ProgressionTerm
from femsir.limit.stepper import Step, Stepper
from femsir.limit.transition import Linearised, Transition
from femsir.model.bound import Contagion
from femsir.model.model import Model
from femsir.model.switches import inside, merged
from femsir.space.laplacian import restore_mass

# When rates vary in time, no two stages are more than 0.6% of the run apart, so that a short episode is seen
# even if it is smooth or starts at different times in different places.
_LEAST_STEPS = 60


class System:
    """Attributes: `marks`, the times at which steps must end: 0, the outputs, and the switches of rates."""

    def __init__(self, model: Model, times: Array, tolerance: float) -> None:
        nodal, until = model._nodal, float(times[-1])
        switches = model._switches(until)
        self.marks, self.tolerance = merged(times, switches), tolerance
        self.weights, self.initial = model.domain.weights, nodal.initial
        self.motion = Motion(model.domain, model._diffusion, accuracy=max(tolerance / 1000, 1e-14))
        self.rates = {flow: nodal.rate(flow.rate, merged([until], switches)) for flow in model._flows}
        self._terms: list[Transition] = [
            InfectionTerm(flow, rate, nodal) if isinstance(flow, Contagion) else ProgressionTerm(flow, rate)
            for flow, rate in self.rates.items()
        ]
        varies = any(flow.rate.in_time for flow in model._flows)
        varies |= any(c.kernel.in_time for c in model._contagions if c.kernel)
        self._longest = until / _LEAST_STEPS if varies else until

        # These compartments stay non-negative in continuous time, so a negative value is time-stepping error.
        self.positive = np.flatnonzero((model._diffusion == 0) | (model.domain.order == 1))
        sizes = self.norms(self.initial)
        self.negligible = min(1e-12 * sizes.max(), 1e-6 * sizes[sizes > 0].min())

    def norms(self, densities: Array) -> Array:
        flat = densities.reshape(len(densities), -1)
        return np.sqrt(np.einsum("cn,cn,n->c", flat, flat, self.weights))

    def terms_at(self, time: float, density: Array) -> list[Linearised]:
        return [term.at(time, density) for term in self._terms]

    def stepper(self, tolerance: float, size: float | None = None) -> Stepper:
        return Stepper(tolerance, float(self.marks[-1]), self._longest, size)

    def advance(self, stepper: Stepper, interval: int, density: Array) -> Iterator[Step]:
        """The steps from one mark to the next, starting from densities of shape (compartment, node)."""
        start, end = self.marks[interval : interval + 2]
        return stepper.steps(_Forward(self, start, end), start, end, density[..., None])


class _Forward:
    """The limit's equation on one interval."""

    def __init__(self, system: System, start: float, end: float) -> None:
        self.motion, self._system, self._ends = system.motion, system, (start, end)

    def reaction(self, time: float, state: Array, out: Array) -> None:
        out[:] = 0
        for term in self._system.terms_at(inside(time, *self._ends), state.reshape(len(state), -1)):
            term.add_value(out.reshape(len(out), -1))

    def integrand(self, state: Array) -> Array:
        return np.zeros(())

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        # Each compartment against its own size: a handful of first cases decides when the epidemic peaks.
        norms = self._system.norms
        sizes = np.maximum(norms(step.before), norms(step.after)) + self._system.negligible
        return float((norms(state_error) / sizes).max()) if np.isfinite(sizes).all() else np.inf

    def settle(self, state: Array) -> None:
        state[np.abs(state) < 1e-250] = 0  # subnormal numbers are slow
        densities = state[..., 0]
        for c in self._system.positive:
            if densities[c].min() < 0:
                before = densities[c].copy()
                np.maximum(before, 0, out=densities[c])
                if self._system.weights @ before > 0:
                    restore_mass(self._system.weights, before, densities[c])
                else:  # the compartment was emptied to just below zero, and the others pay its debt
                    densities /= (densities @ self._system.weights).sum()
