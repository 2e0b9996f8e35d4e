"""The terms put together as equations that the stepper can integrate."""

from collections.abc import Iterator, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.stepper import Step, Stepper
from femsir.limit.terms.diffusion import Motion
from femsir.limit.terms.term import Linearised, Term
from femsir.space.fem.positivity import restore_mass


class Equations:
    """Diffusion and the other terms, acting on rows of nodal values. The first rows are the compartments' densities.

    Args:
        initial: those densities at time 0.
        positive: the compartments that stay non-negative in continuous time.
    """

    def __init__(self, weights: Array, initial: Array, motion: Motion, terms: Sequence[Term], positive: Array) -> None:
        self.weights, self.initial, self.motion = weights, initial, motion
        self._terms, self.positive = terms, positive
        sizes = self.norms(initial)
        self.negligible = min(1e-12 * sizes.max(), 1e-6 * sizes[sizes > 0].min())

    def norms(self, rows: Array) -> Array:
        flat = rows.reshape(len(rows), -1)
        return np.sqrt(np.einsum("cn,cn,n->c", flat, flat, self.weights))

    def terms_at(self, time: float, rows: Array) -> list[Linearised]:
        return [term.at(time, rows) for term in self._terms]

    def steps(self, stepper: Stepper, start: float, end: float, rows: Array) -> Iterator[Step]:
        """The steps over an interval in which no rate jumps."""
        return stepper.steps(_Forward(self, start, end), start, end, rows[..., None])

    def settle(self, rows: Array) -> None:
        """Remove the negative densities that can only be time-stepping error, keeping the mass."""
        rows[np.abs(rows) < 1e-250] = 0  # subnormal numbers are slow
        densities = rows[: len(self.initial)]
        for c in self.positive:
            if densities[c].min() < 0:
                before = densities[c].copy()
                np.maximum(before, 0, out=densities[c])
                if self.weights @ before > 0:
                    restore_mass(self.weights, before, densities[c])
                else:  # the compartment was emptied to just below zero, and the others pay its debt
                    densities /= (densities @ self.weights).sum()


class _Forward:
    """The equations on one interval, as the stepper wants them."""

    def __init__(self, equations: Equations, start: float, end: float) -> None:
        self.motion, self._equations, self._ends = equations.motion, equations, (start, end)

    def reaction(self, time: float, state: Array, out: Array) -> float:
        out[:] = 0
        terms = self._equations.terms_at(inside(time, *self._ends), state.reshape(len(state), -1))
        for term in terms:
            term.add_value(out.reshape(len(out), -1))
        return max((term.pace for term in terms), default=0.0)

    def integrand(self, state: Array) -> Array:
        return np.zeros(())

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        # Each compartment against its own size: a handful of first cases decides when the epidemic peaks.
        norms = self._equations.norms
        sizes = np.maximum(norms(step.before), norms(step.after)) + self._equations.negligible
        return float((norms(state_error) / sizes).max()) if np.isfinite(sizes).all() else np.inf

    def settle(self, state: Array) -> None:
        self._equations.settle(state[..., 0])
