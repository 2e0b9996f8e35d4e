"""The backward sweep for a Markov model.

For ⟨η(T), φ⟩, let ψ solve −∂ψ/∂t = (motion + Jᵀ) ψ backward from φ. Then

    Var = Var₀(ψ(0)) + ∫₀ᵀ ∫ [ Σ_c 2 D_c u_c |∇ψ_c|² + Σ_transitions flux · (ψ_to − ψ_from)² ] dx dt.
"""

from collections.abc import Iterator

import numpy as np

from femsir.adjoint.backward import NoisyBackward, measure
from femsir.adjoint.checkpoints import retraced
from femsir.adjoint.covariances import Covariances, Probes, Request, centred
from femsir.arrays import Array
from femsir.limit.result import Limit
from femsir.limit.stepper import Step
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory


def sweep(limit: Limit, start: str, probes: Probes, request: Request, tolerance: float, progress: bool) -> Array:
    """N times the covariance matrix of each group of observables."""
    system = limit._system
    stepper = system.stepper(tolerance)
    due = {int(np.searchsorted(system.marks, limit.times[frame])): weights for frame, weights in probes.items()}
    sums, count = Covariances(request), len(system.initial)
    columns = np.empty((*system.first.shape, 0))
    with progress_bar("fluctuations", system.marks[max(due)], progress) as advance:
        for mark in range(max(due), -1, -1):
            if mark in due:
                sums.begin(due[mark].shape[2])
                columns = np.concatenate([columns, due[mark]], axis=2)
            if mark == 0:
                break
            for part, steps in enumerate(_retraced(limit, mark)):
                if mark in due and part == 0:
                    weights = measure(system.weights, steps[-1].after[..., 0])
                    columns[:count] = centred(columns[:count], weights[:count])
                    if columns.shape[2] > 1:
                        columns = columns @ sums.compress(columns * np.sqrt(weights)[..., None], tolerance / 10)
                    check_memory(24 * columns.nbytes, "Use fewer observables or fewer cells.")
                for step in NoisyBackward(system, steps).steps(stepper, columns):
                    columns = step.after
                    sums.add(step.integral)
                    advance(step.end - step.start)
                steps.clear()
    sums.add_start(start, system.weights * system.initial, columns)
    return sums.results()[0]


def _retraced(limit: Limit, mark: int) -> Iterator[list[Step]]:
    """The limit's steps from the mark before this one, in stretches and the last stretch first."""
    system, (early, late) = limit._system, limit._system.marks[mark - 1 : mark + 1]

    def run(first: Step | None, last: Step | None) -> Iterator[Step]:
        state, size = (first.after[..., 0], first.end - first.start) if first else limit._checkpoints[mark - 1]
        stepper = system.stepper(system.tolerance, size)
        return system.steps(stepper, first.end if first else early, last.end if last else late, state)

    def light(step: Step) -> Step:
        return step._replace(before=step.after, slopes=(step.after, step.after))

    return retraced(run, lambda step: 3 * step.after.nbytes, light)
