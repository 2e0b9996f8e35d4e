"""The adjoint equation −∂ψ/∂t = (diffusion* + Jᵀ) ψ, over some of the limit's steps and in the reversed time −t."""

from collections.abc import Callable, Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple, Protocol

import numpy as np

from femsir.adjoint.norm import AdjointNorm
from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.equations import SUBNORMAL, Equations
from femsir.limit.stepper import Step, Stepper
from femsir.limit.terms.diffusion import DiffusionOperator
from femsir.limit.terms.term import Linearised

# The embedded estimate all but misses the error of exponential growth, which adds up over the whole rise of an epidemic
# from a few cases. So a step in which ψ grows by the factor exp(z) is given an error of at least this, times z⁴.
_GROWTH_ERROR = 2e-3


class Stage(NamedTuple):
    """All that is known at one Runge–Kutta stage of the adjoint equation.

    Attributes:
        state, terms: the limit, as (row, node), and its terms there.
        diffusion: the operator that acts on ψ.
        psi: as (row, node, column).
        feedback: the part of Jᵀψ that comes from acting on other individuals.
    """

    time: float
    state: Array
    terms: list[Linearised]
    diffusion: DiffusionOperator
    psi: Array
    feedback: Array


class Quadrature(Protocol):
    """What is integrated over time along with ψ."""

    def integrands(self, stage: Stage) -> tuple[Array, ...]: ...

    def relative_error(self, integrals: tuple[Array, ...], errors: tuple[Array, ...], psi_square: float) -> float:
        """Of one step's integrals, as far as it should shorten the steps. `psi_square` is the squared norm of ψ."""


class AdjointEquation:
    """The stepper's `Problem`, over consecutive steps of the limit between which nothing jumps."""

    def __init__(self, equations: Equations, steps: list[Step], norm: AdjointNorm, quadrature: Quadrature) -> None:
        self._equations = equations
        self._limit = equations.dense_output(steps)
        self._norm = norm
        self._quadrature = quadrature
        # A long step that ended inside the limit's initial layer would take that state for a lasting one.
        in_layer = _ends_in_layer(steps) if equations.linear_fluxes else []
        self._stops = in_layer[2::3] if equations.resolves_layers else in_layer[-1:]

    def steps(self, stepper: Stepper, psi: Array) -> Iterator[Step]:
        """From ψ at the end of the limit's steps back to their start."""
        fluxes = self._equations.fluxes_by(self._forward_time, transposed=True)
        for late, early in pairwise([self._limit.end, *self._stops[::-1], self._limit.start]):
            for step in stepper.steps(self, -late, -early, psi, fluxes):
                yield step
            psi = step.after

    def _forward_time(self, time: float) -> float:
        return inside(-time, self._limit.start, self._limit.end)

    def diffusion(self, time: float) -> DiffusionOperator:
        return self._equations.motion_at(self._forward_time(time)).adjoint

    def reaction(self, time: float, state: Array, out: Array) -> float:
        psi = state
        limit = self._limit(-time)
        terms = self._equations.terms_at(self._forward_time(time), limit)
        feedback = np.zeros(psi.shape)
        for term in terms:
            term.add_feedback(psi, feedback)
        out[:] = feedback
        for term in terms:
            term.add_jumps(psi, out)
        self._stage = Stage(self._forward_time(time), limit, terms, self.diffusion(time), psi, feedback)
        return max((term.fastest_rate for term in terms), default=0.0)

    def integrands(self, state: Array) -> tuple[Array, ...]:
        return self._quadrature.integrands(self._stage)

    def error(self, step: Step, state_error: Array, integral_errors: tuple[Array, ...]) -> float:
        inner = self._norm.inner_product(self._stage.state)
        square = inner(step.after, step.after)
        if square == 0:
            return 0.0
        in_psi = np.sqrt(inner(state_error, state_error) / square)
        in_integrals = self._quadrature.relative_error(step.integrals, integral_errors, square)
        in_growth = _GROWTH_ERROR * _exponential_growth(step, inner, square) ** 4
        return float(np.max([in_psi, in_integrals, in_growth]))  # unlike max, this keeps a NaN

    def accept(self, step: Step) -> None:
        step.after[np.abs(step.after) < SUBNORMAL] = 0


def _ends_in_layer(steps: list[Step]) -> list[float]:
    """The first steps' ends, for as long as those are far shorter than the longest."""
    short = max(step.end - step.start for step in steps) / 10
    return [step.end for step in takewhile(lambda step: step.end - step.start < short, steps)]


def _exponential_growth(step: Step, inner: Callable[[Array, Array], float], square: float) -> float:
    """The logarithm of the factor by which ψ grows in a step, as far as it does so at a steady rate."""
    size = step.end - step.start
    late = size * inner(step.after, step.slopes[1]) / square
    if not late > 0.1:
        return 0.0
    early = size * inner(step.before, step.slopes[0]) / (inner(step.before, step.before) + 1e-300)
    return min(early, late) ** 2 / max(early, late) if early > 0 else 0.0
