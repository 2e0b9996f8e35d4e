"""The backward sweep for a Markov model.

For an observable ⟨u(T), φ⟩, the adjoint ψ starts from φ at the time T and solves the adjoint equation backward.
One sweep carries the ψ of many observables as columns. What it integrates on the way is up to an `Accumulator`.
"""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from femsir.adjoint.checkpoints import recomputed_backward
from femsir.adjoint.equation import AdjointEquation, Quadrature
from femsir.adjoint.norm import AdjointNorm, mean_weight_for, population_mean, population_weights
from femsir.arrays import Array
from femsir.limit.stepper import Step
from femsir.limit.trajectory import Trajectory
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory

# For some output frames, the weights φ that are applied then, as (row, node, probe).
Probes = Mapping[int, Array]


class Accumulator(Quadrature, Protocol):
    """Gathers integrals of the columns of ψ, such as variances, and keeps track of what the columns stand for."""

    def begin(self, count: int) -> None:
        """The sweep has appended the columns of the latest `count` probes that were still waiting."""

    def compress(self, weighted: Array, tolerance: float) -> Array:
        """The matrix that turns the columns into fewer. They are `weighted` so that the plain norm is what matters."""

    def add(self, *integrals: Array) -> None:
        """Add those of one step."""


def sweep(
    trajectory: Trajectory, probes: Probes, accumulator: Accumulator, tolerance: float, label: str, progress: bool
) -> Array:
    """Go back from the last probe to time 0. Returns the columns of ψ there, as (row, node, column)."""
    system = trajectory.system
    stepper = system.stepper(tolerance)
    densities = len(system.initial)
    norm = AdjointNorm(system.weights, densities, mean_weight_for(trajectory.turnover))
    due = {int(np.searchsorted(system.breakpoints, trajectory.times[frame])): phi for frame, phi in probes.items()}

    def compressed(psi: Array, state: Array) -> Array:
        if system.is_closed:  # then a constant adds nothing to any variance or derivative, and only costs digits
            masses = population_weights(system.weights, state)
            psi[:densities] -= population_mean(masses[:densities], psi[:densities])
        if psi.shape[2] > 1:
            psi = psi @ accumulator.compress(norm.weighted(state, psi), tolerance / 10)
        check_memory(24 * psi.nbytes, "Use fewer observables or fewer cells.")
        return psi

    psi = np.empty((*system.initial_state.shape, 0))
    with progress_bar(label, system.breakpoints[max(due)], progress) as advance:
        for index in range(max(due), -1, -1):
            if index in due:
                accumulator.begin(due[index].shape[2])
                psi = np.concatenate([psi, due[index]], axis=2)
            if index == 0:
                break
            if index in due:
                psi = compressed(psi, trajectory.restart(index))
            for steps in _steps_backward(trajectory, index - 1):
                for step in AdjointEquation(system, steps, norm, accumulator).steps(stepper, psi):
                    psi = step.after
                    accumulator.add(*step.integrals)
                    advance(step.end - step.start)
                steps.clear()
    return psi


def _steps_backward(trajectory: Trajectory, index: int) -> Iterator[list[Step]]:
    """The limit's steps from one breakpoint to the next, in stretches and the last stretch first."""
    system = trajectory.system

    def run(first: Step | None, last: Step | None) -> Iterator[Step]:
        end = last.end if last else system.breakpoints[index + 1]
        if first:
            stepper = system.stepper(system.tolerance, first.end - first.start)
            return system.steps(stepper, first.end, end, first.after[..., 0])
        stepper = system.stepper(system.tolerance, trajectory.step_sizes[index])
        return system.steps(stepper, system.breakpoints[index], end, trajectory.restart(index))

    def as_checkpoint(step: Step) -> Step:
        return step._replace(before=step.after, slopes=(step.after, step.after))

    return recomputed_backward(run, lambda step: 3 * step.after.nbytes, as_checkpoint)
