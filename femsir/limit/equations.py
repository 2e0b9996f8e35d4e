"""Terms put together as equations that the stepper can integrate."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.expressions.switches import inside
from femsir.limit.positivity import Positivity
from femsir.limit.stepper import DenseOutput, Step, Stepper
from femsir.limit.stiff import LinearFlux, LinearFluxes
from femsir.limit.terms.diffusion import DiffusionOperator, DiffusionTerm
from femsir.limit.terms.events import EventTerm
from femsir.limit.terms.mass_action import MassAction, is_mass_action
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
        fuses: whether `reaction` may take the events in one pass, by mass action, without calling `terms_at`.

    Attributes:
        negligible: a norm below which a row's error is no longer measured against its own size.
        linear_fluxes: parts of the terms that steps may take implicitly, if they are fast.
        resolves_layers: whether steps follow even those transients of the fast fluxes that leave no trace.
    """

    def __init__(
        self,
        weights: Array,
        initial: Array,
        size: int,
        terms: Sequence[Term],
        diffusion: DiffusionTerm | None = None,
        positivity: Positivity | None = None,
        fuses: bool = False,
    ) -> None:
        self.weights = weights
        self.initial = initial
        self._terms = terms
        local_terms = [term for term in terms if isinstance(term, EventTerm)]
        if not (fuses and all(map(is_mass_action, local_terms))):  # it would gain little beside a kernel or a formula
            local_terms = []
        self._mass_action = MassAction(local_terms, (size, len(weights))) if local_terms else None
        self._other_terms = [term for term in terms if term not in local_terms]
        self._diffusion = diffusion
        self._no_diffusion = DiffusionOperator.none(size)
        self._positivity = positivity
        self.linear_fluxes: list[LinearFlux] = []
        self.resolves_layers = False
        sizes = self.norms(initial)
        self.negligible = min(1e-12 * sizes.max(), 1e-6 * sizes[sizes > 0].min())

    def norms(self, state: Array) -> Array:
        """The L² norm of each row."""
        flat = state.reshape(len(state), -1)
        return np.sqrt(np.square(flat) @ self.weights)

    def motion_at(self, time: float) -> DiffusionOperator:
        return self._diffusion.at(time) if self._diffusion else self._no_diffusion

    def terms_at(self, time: float, state: Array) -> list[Linearised]:
        return [term.at(time, state) for term in self._terms]

    def steps(self, stepper: Stepper, start: float, end: float, state: Array) -> Iterator[Step]:
        """The steps over an interval in which no rate jumps."""
        fluxes = self.fluxes_by(lambda time: inside(time, start, end), transposed=False)
        return stepper.steps(_Forward(self, start, end), start, end, state[..., None], fluxes)

    def fluxes_by(self, clock: Callable[[float], float], transposed: bool) -> LinearFluxes | None:
        """The `linear_fluxes` for the stepper, whose time the `clock` takes to that of the rates."""
        forgives = not (transposed or self.resolves_layers)  # the transients of ψ add to a variance while they last
        return LinearFluxes(self.linear_fluxes, clock, transposed, forgives) if self.linear_fluxes else None

    def reaction(self, time: float, state: Array, out: Array) -> float:
        """Write the sum of the terms into `out`, as (row, node). Returns the fastest rate that steps must resolve."""
        if self._mass_action:
            self._mass_action.write_value(time, state, out)
            terms = [term.at(time, state) for term in self._other_terms]
        else:
            out[:] = 0
            terms = self.terms_at(time, state)
        fastest_rate = 0.0
        for term in terms:
            term.add_value(out)
            fastest_rate = max(fastest_rate, term.fastest_rate)
        return fastest_rate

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
        return self._equations.reaction(inside(time, *self._interval), state[..., 0], out[..., 0])

    def integrands(self, state: Array) -> tuple[Array, ...]:
        return ()

    def error(self, step: Step, state_error: Array, integral_errors: tuple[Array, ...]) -> float:
        # Each row against its own size: a handful of first cases decides when the epidemic peaks.
        norms = self._equations.norms
        sizes = np.maximum(norms(step.before), norms(step.after)) + self._equations.negligible
        return float((norms(state_error) / sizes).max()) if np.isfinite(sizes).all() else np.inf

    def accept(self, step: Step) -> None:
        self._equations.accept(inside(step.end, *self._interval), step.after[..., 0])
