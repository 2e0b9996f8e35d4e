"""Covariances of observables, from one backward sweep of the adjoint equation.

For ⟨η(T), φ⟩, let ψ solve −∂ψ/∂t = (motion + Jᵀ) ψ backward from φ. Then

    Var = Var₀(ψ(0)) + ∫₀ᵀ ∫ [ Σ_c 2 D_c u_c |∇ψ_c|² + Σ_transitions flux · (ψ_to − ψ_from)² ] dx dt.

Every observable at every output time has its own ψ. Going backward these soon become nearly dependent, so the
sweep carries a few columns that span them, and its cost grows with the length of the run, not its square.
"""

from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from femsir.arrays import Array
from femsir.compute import check_memory
from femsir.limit.result import Limit
from femsir.limit.stepper import Step
from femsir.limit.system import System
from femsir.limit.transition import Linearised
from femsir.model.switches import inside
from femsir.progress import Advance

# Error bars need fewer digits than the limit: the sweep's tolerance is this many times the limit's.
_LOOSER = 100


def covariances(limit: Limit, start: str, tests: Mapping[int, Array], together: int, advance: Advance) -> Array:
    """N times the covariances of observables.

    Args:
        tests: for some output frames, the weights of observables then, as (compartment, node, observable).
        together: the observables are taken in order of time, in groups of this many.

    Returns:
        The covariance matrix of each group.
    """
    system = limit._system
    tolerance = min(_LOOSER * system.tolerance, 0.01)
    stepper = system.stepper(tolerance)
    due = {int(limit._marks[frame]): weights for frame, weights in tests.items()}
    total = sum(weights.shape[2] for weights in due.values())
    result = np.zeros((total // together, together, together))

    # ψ of observable k is columns @ mixture[k]. Rows of observables that are not yet due are zero.
    columns, mixture, waiting = np.empty((*system.initial.shape, 0)), np.empty((total, 0)), total

    def add(gram: Array) -> None:
        grouped = mixture.reshape(len(result), together, len(gram))
        result[...] += grouped @ gram @ grouped.transpose(0, 2, 1)

    for mark in range(max(due), -1, -1):
        if mark in due:
            count = due[mark].shape[2]
            waiting -= count
            columns = np.concatenate([columns, due[mark]], axis=2)
            mixture = np.hstack([mixture, np.eye(total, count, -waiting)])
            if mark > 0:
                measure = _measure(system, limit._states[mark])
                columns, mixture = _compressed(columns, mixture, measure, tolerance / 10)
            check_memory(24 * columns.nbytes, "Use fewer observables or fewer cells.")
        if mark > 0 and columns.shape[2]:
            early, late = system.marks[mark - 1 : mark + 1]
            equation = _Backward(limit, mark - 1)
            for step in stepper.steps(equation, -late, -early, columns):
                columns = step.after
                add(step.integral)
                advance(step.end - step.start)
    add(_initial_covariance(system, start, columns))
    return result


def _measure(system: System, density: Array) -> Array:
    """Weights for the size of ψ. It matters where people are: ahead of a front it is huge, and harmless."""
    present = np.maximum(density, 0)
    return system.weights * (present + 1e-12 * present.sum(axis=0).max())


def _gram(left: Array, right: Array) -> Array:
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, -1).T @ right.reshape(rows, -1)


def _compressed(columns: Array, mixture: Array, measure: Array, tolerance: float) -> tuple[Array, Array]:
    """Fewer columns that give every ψ to within the relative tolerance, scaled by how much they matter."""
    # A constant observes the whole population, which does not fluctuate.
    columns = columns - np.einsum("cn,cnk->k", measure, columns) / measure.sum()
    weighted = (columns * np.sqrt(measure)[..., None]).reshape(measure.size, -1)
    triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
    sizes = np.linalg.norm(mixture @ triangle.T, axis=1)
    scaled = mixture / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)[:, None]
    directions, strengths, _ = np.linalg.svd(scaled @ triangle.T, full_matrices=False)
    directions = directions[:, strengths > tolerance]
    return np.ascontiguousarray(columns @ (scaled.T @ directions)), sizes[:, None] * directions


def _initial_covariance(system: System, start: str, columns: Array) -> Array:
    """Var₀: individuals are drawn from the whole population, or within each compartment, or not at all."""
    masses = system.weights * system.initial
    groups = {
        "random": [slice(None)],
        "fixed-counts": [slice(c, c + 1) for c in range(len(masses))],
        "fixed": [],
    }
    covariance = np.zeros(2 * columns.shape[2:])
    for group in groups[start]:
        if masses[group].sum() > 0:
            centred = columns[group] - np.einsum("cn,cnk->k", masses[group], columns[group]) / masses[group].sum()
            covariance += _gram(centred, masses[group, :, None] * centred)
    return covariance


class _Backward:
    """The adjoint equation on one interval, in the reversed time −t, with the variance as its integrand."""

    def __init__(self, limit: Limit, interval: int) -> None:
        self._system = system = limit._system
        self.motion = system.motion
        stepper = system.stepper(system.tolerance, limit._sizes[interval])
        self._steps = list(system.advance(stepper, interval, limit._states[interval]))
        self._ends = [step.end for step in self._steps]
        self._terms: list[Linearised] = []
        self._present = system.initial

    def _density(self, time: float) -> Array:
        """The limit between its steps, by cubic Hermite interpolation."""
        step = self._steps[min(bisect_left(self._ends, time), len(self._steps) - 1)]
        size = step.end - step.start
        s = (time - step.start) / size
        state = step.before + s * s * (3 - 2 * s) * (step.after - step.before)
        state += size * s * (1 - s) * ((1 - s) * step.slopes[0] - s * step.slopes[1])
        return np.maximum(state[..., 0], 0)

    def reaction(self, time: float, state: Array, out: Array) -> None:
        self._present = self._density(-time)
        self._terms = self._system.terms_at(inside(-time, self._steps[0].start, self._ends[-1]), self._present)
        out[:] = 0
        for term in self._terms:
            term.add_adjoint(state, out)

    def integrand(self, state: Array) -> Array:
        noise = np.zeros_like(state)
        self.motion.add_noise(self._present, state, noise)
        for term in self._terms:
            term.add_noise(self._system.weights, state, noise)
        return _gram(state, noise)

    def error(self, step: Step, state_error: Array, integral_error: Array) -> float:
        measure = _measure(self._system, self._present)
        size, error = (np.einsum("cn,cnk,cnk->", measure, part, part) for part in (step.after, state_error))
        variance = size + abs(np.trace(step.integral))
        return float(np.max([np.sqrt(error / size), np.abs(integral_error).max() / variance])) if size else 0.0

    def settle(self, state: Array) -> None:
        state[np.abs(state) < 1e-250] = 0
