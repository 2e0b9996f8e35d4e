"""Terms put together as equations that the stepper can integrate."""

from collections.abc import Iterator, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.expressions.switches import inside
from femsir.limit.positivity import Positivity
from femsir.limit.stepper import DenseOutput, Step, Stepper
from femsir.limit.terms.diffusion import DiffusionOperator, DiffusionTerm
from femsir.limit.terms.term import Linearised, Term

SUBNORMAL = 1e-250  # smaller numbers are set to zero, since arithmetic on subnormal ones is slow
_LARGEST = 1e100  # of a row's norm; squares of larger ones would soon overflow


class Equations:
    """Diffusion and other terms, acting on a state of (row, node) whose first rows are densities.

    Args:
        weights: the nodes', which are the lumped mass matrix.
        initial: the densities at time 0.
        size: how many rows the state has.
        positivity: removes the negative densities that can only be time-stepping error.

    Attributes:
        negligible: a norm below which a row's error is no longer measured against its own size.
    """

    def __init__(
        self,
        weights: Array,
        initial: Array,
        size: int,
        terms: Sequence[Term],
        diffusion: DiffusionTerm | None = None,
        positivity: Positivity | None = None,
    ) -> None:
        self.weights = weights
        self.initial = initial
        self._terms = terms
        self._diffusion = diffusion
        self._no_diffusion = DiffusionOperator.none(size)
        self._positivity = positivity
        sizes = self.norms(initial)
        self.negligible = min(1e-12 * sizes.max(), 1e-6 * sizes[sizes > 0].min())

    def norms(self, state: Array) -> Array:
        """The L² norm of each row."""
        flat = state.reshape(len(state), -1)
        return np.sqrt(np.einsum("rn,rn,n->r", flat, flat, self.weights))

    def motion_at(self, time: float) -> DiffusionOperator:
        return self._diffusion.at(time) if self._diffusion else self._no_diffusion

    def terms_at(self, time: float, state: Array) -> list[Linearised]:
        return [term.at(time, state) for term in self._terms]

    def steps(self, stepper: Stepper, start: float, end: float, state: Array) -> Iterator[Step]:
        """The steps over an interval in which no rate jumps."""
        return stepper.steps(_Forward(self, start, end), start, end, state[..., None])

    def dense_output(self, steps: list[Step]) -> DenseOutput:
        return DenseOutput(steps, len(self.initial))

    def accept(self, time: float, state: Array) -> None:
        """Tidy a state that is part of the solution, in place, and check that the model makes sense there."""
        magnitudes = np.abs(state)
        state[magnitudes < SUBNORMAL] = 0
        if magnitudes.max() > _LARGEST:
            raise InputError(
                f"by t = {time:.4g} the population has grown more than 1e100-fold. "
                "Lower the birth rates, let them fall as the density rises, or shorten the run."
            )
        if self._positivity:
            self._positivity.restore(state[: len(self.initial)])
        for term in self._terms:
            term.check(time, state)


class _Forward:
    """The equations on one interval, as the stepper's `Problem`."""

    def __init__(self, equations: Equations, start: float, end: float) -> None:
        self._equations = equations
        self._interval = (start, end)

    def diffusion(self, time: float) -> DiffusionOperator:
        return self._equations.motion_at(inside(time, *self._interval))

    def reaction(self, time: float, state: Array, out: Array) -> float:
        out[:] = 0
        terms = self._equations.terms_at(inside(time, *self._interval), state[..., 0])
        for term in terms:
            term.add_value(out[..., 0])
        return max((term.fastest_rate for term in terms), default=0.0)

    def integrands(self, state: Array) -> tuple[Array, ...]:
        return ()

    def error(self, step: Step, state_error: Array, integral_errors: tuple[Array, ...]) -> float:
        # Each row against its own size: a handful of first cases decides when the epidemic peaks.
        norms = self._equations.norms
        sizes = np.maximum(norms(step.before), norms(step.after)) + self._equations.negligible
        return float((norms(state_error) / sizes).max()) if np.isfinite(sizes).all() else np.inf

    def accept(self, step: Step) -> None:
        self._equations.accept(inside(step.end, *self._interval), step.after[..., 0])
