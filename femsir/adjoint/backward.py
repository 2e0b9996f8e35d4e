"""The adjoint equation over a stretch of the limit's steps, in the reversed time −t."""

from collections.abc import Iterator

import numpy as np

from femsir.adjoint.covariances import gram
from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.equations import Equations
from femsir.limit.stepper import Course, Step, Stepper
from femsir.limit.terms.term import Linearised


def measure(weights: Array, density: Array) -> Array:
    """Weights for the size of ψ. It matters where people are: ahead of a front it is huge, and harmless."""
    present = np.abs(density)
    return weights * (present + 1e-12 * present.max())


class Backward:
    """Integrates the feedback: the part of Jᵀψ that comes from acting on other individuals."""

    def __init__(self, equations: Equations, steps: list[Step]) -> None:
        self.motion, self._equations, self._course = equations.motion.adjoint, equations, Course(steps)
        self._terms: list[Linearised] = []
        self._present = self._feedback = np.empty(0)

    def steps(self, stepper: Stepper, tests: Array) -> Iterator[Step]:
        return stepper.steps(self, -self._course.end, -self._course.start, tests)

    def reaction(self, time: float, state: Array, out: Array) -> float:
        self._present = self._course.rows(-time, len(self._equations.initial))
        self._terms = self._equations.terms_at(inside(-time, self._course.start, self._course.end), self._present)
        self._feedback = np.zeros_like(state)
        for term in self._terms:
            term.add_feedback(state, self._feedback)
        out[:] = self._feedback
        for term in self._terms:
            term.add_jumps(state, out)
        return max((term.pace for term in self._terms), default=0.0)

    def integrand(self, state: Array) -> Array:
        return self._feedback

    def _square(self, tests: Array) -> float:
        weights = measure(self._equations.weights, self._present)
        return float(np.einsum("cn,cn->", weights, np.einsum("cnk,cnk->cn", tests, tests)))

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        size = self._square(step.after)
        return float(np.sqrt(self._square(state_error) / size)) if size else 0.0

    def settle(self, state: Array) -> None:
        state[np.abs(state) < 1e-250] = 0


class NoisyBackward(Backward):
    """Integrates the covariance that the noises of motion and of the transitions add."""

    def integrand(self, state: Array) -> Array:
        noise = np.zeros_like(state)
        self.motion.add_noise(self._present, state, noise)
        for term in self._terms:
            term.add_noise(self._equations.weights, state, noise)
        return gram(state, noise)

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        variance = self._square(step.after) + abs(np.trace(step.integral))
        in_integral = np.abs(integral_error).max() / variance if variance else 0.0
        return float(np.max([super().error(step, state_error, integral_error), in_integral]))
