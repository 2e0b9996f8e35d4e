"""Finding a tolerance and a mesh that reach an accuracy.

The tolerance is settled first, on the coarsest mesh, where solving is cheap. Finer meshes are then solved with that one
tolerance, so that their differences show the error in space alone. The estimate is the sum of the two errors.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, warn
from femsir.limit.accuracy.differences import Trial
from femsir.limit.accuracy.meshes import Ladder, Rung, ladder_for
from femsir.limit.accuracy.richardson import Estimate, estimate, trend
from femsir.limit.trajectory import Trajectory
from femsir.model.run import LEAST_TOLERANCE

MOST_NODES = 2_000_000

_SHARE_OF_TIME = 0.35  # of the accuracy, that the time steps may take
_TIGHTENING = 8.0  # of the tolerance, between two solves
_LEAST_GROWTH, _FIRST_GROWTH, _MOST_GROWTH = 1.25, 1.5, 2.2  # of the fineness, between two solves
# On fewer nodes, or with larger differences, slow convergence may only mean that nothing is resolved yet.
_ENOUGH_TO_JUDGE = 40_000
_UNRESOLVED = 0.3
_MOST_FAILURES = 3
_ACCURACY_OF_KERNELS = 1e-3  # about what their usual grid reaches


class Choice(NamedTuple):
    """The chosen solve, and the estimate of its largest error."""

    trajectory: Trajectory
    error: float


def search(model: CompiledModel, times: Array, accuracy: float, progress: bool) -> Choice:
    """A solve of the model whose estimated error is within the accuracy."""
    ladder = ladder_for(model, float(times[-1]), accuracy)

    def solve_on(rung: Rung, refinement: float, tolerance: float) -> Trial:
        # Kernels have a grid of their own. Its error would go unseen if it were the same on every rung.
        domain = copy(rung.domain)
        domain.kernel_detail = refinement**0.75 * max(_ACCURACY_OF_KERNELS / accuracy, 1) ** 0.25
        return Trial(model.on_mesh(domain), times, tolerance, progress)

    rung, trial = _first_solve(ladder, solve_on, accuracy)
    trial, tolerance, time_errors = _settle_tolerance(trial, accuracy, progress)
    allowed = accuracy - time_errors

    finenesses = [rung.fineness]
    differences = []
    growth = _FIRST_GROWTH
    while True:
        rung = ladder.finer(rung, growth)
        coarser = trial
        trial = solve_on(rung, rung.fineness / finenesses[0], tolerance)
        finenesses.append(rung.fineness)
        differences.append(trial.differences(coarser, accuracy))
        found = estimate(finenesses, differences, ladder.best_rate)
        if (found.errors <= allowed).all():
            break

        outlook = trend(finenesses, differences) if len(differences) >= 3 else found
        can_judge = len(differences) >= 3 and len(rung.domain.nodes) >= _ENOUGH_TO_JUDGE
        is_hopeless = can_judge and differences[-1].max() < _UNRESOLVED and (_at_best(rung, outlook) > allowed).any()
        if is_hopeless or _room(rung) < _LEAST_GROWTH:
            raise _refusal(trial, rung, outlook, time_errors, accuracy)
        growth = min(_next_growth(found, allowed, finenesses, differences), _room(rung))

    for message in trial.warnings:
        warn(message)
    return Choice(trial.trajectory, float((found.errors + time_errors).max()))


def _first_solve(
    ladder: Ladder, solve_on: Callable[[Rung, float, float], Trial], accuracy: float
) -> tuple[Rung, Trial]:
    """On a mesh that resolves nothing the solution may blow up, which says nothing against the model."""
    rung = ladder.first()
    tolerance = max(accuracy / _TIGHTENING**2 * 2, LEAST_TOLERANCE * _TIGHTENING)
    for _ in range(_MOST_FAILURES - 1):
        try:
            return rung, solve_on(rung, 1.0, tolerance)
        except InputError:
            rung = ladder.finer(rung, _FIRST_GROWTH)
    return rung, solve_on(rung, 1.0, tolerance)


def _settle_tolerance(loose: Trial, accuracy: float, progress: bool) -> tuple[Trial, float, Array]:
    """The best solve made on this mesh, the tolerance to go on with, and each quantity's error at that tolerance."""
    allowed = _SHARE_OF_TIME * accuracy
    while True:
        tolerance = max(loose.tolerance / _TIGHTENING, LEAST_TOLERANCE)
        tight = Trial(loose.model, loose.trajectory.times, tolerance, progress)
        differences = tight.differences(loose, accuracy)
        # Where something else limits the steps, such as the outputs, a tighter tolerance changes little.
        gain = min((max(tight.trajectory.steps, 1) / max(loose.trajectory.steps, 1)) ** 4, _TIGHTENING)
        if gain >= 2:
            loose_errors = differences / (1 - 1 / gain)
            if loose_errors.max() <= allowed:
                return loose, loose.tolerance, loose_errors
            if loose_errors.max() / gain <= allowed:
                return tight, tolerance, loose_errors / gain
        elif tolerance <= max(accuracy / 1000, LEAST_TOLERANCE) and differences.max() <= allowed / 2:
            return tight, tolerance, differences + min(100 * tolerance, allowed / 2)
        if tolerance == LEAST_TOLERANCE:
            best = differences.max() / _SHARE_OF_TIME
            raise _out_of_reach(accuracy, best, f"the time steps cannot bring {_worst(tight, differences)} closer", "")
        loose = tight


def _next_growth(found: Estimate, allowed: Array, finenesses: list[float], differences: list[Array]) -> float:
    """How much finer the next mesh should be: enough to end the search, or else to come within one step of that."""
    rates = np.maximum(found.rates, 1.0)
    errors = found.errors
    if len(differences) == 1:  # no rate has been seen, and the cautious estimate would overshoot
        errors = differences[0] / (finenesses[1] / finenesses[0]) ** rates
    excess = errors / allowed
    to_finish = (1.2 * excess + 1) ** (1 / rates)
    to_approach = (excess / 2.5) ** (1 / rates)
    return float(np.clip(np.where(excess < 5, to_finish, to_approach).max(), _LEAST_GROWTH, _MOST_GROWTH))


def _room(rung: Rung) -> float:
    """How many times as fine a mesh may be."""
    return (MOST_NODES / len(rung.domain.nodes)) ** (1 / rung.domain.dimension)


def _at_best(rung: Rung, found: Estimate) -> Array:
    """The errors to be expected on the largest mesh."""
    return found.errors / max(_room(rung), 1) ** np.maximum(found.rates, 0.5)


def _refusal(trial: Trial, rung: Rung, found: Estimate, time_errors: Array, accuracy: float) -> InputError:
    errors = _at_best(rung, found) + time_errors
    observables = trial.series.shape[1]
    reached = (found.errors + time_errors)[:observables].max()
    reason = f"{_worst(trial, errors)} would need more than {MOST_NODES:,} nodes"
    hint = f" On {len(rung.domain.nodes):,} nodes the observables were within {reached:.1g}."
    if found.rates[errors.argmax()] < 1.5:
        hint += " It converges slowly, as happens where initial data or a rate jump and nobody moves: smooth the jump."
    return _out_of_reach(accuracy, errors.max(), reason, hint)


def _worst(trial: Trial, errors: Array) -> str:
    return trial.quantities()[errors.argmax()]


def _out_of_reach(accuracy: float, best: float, reason: str, hint: str) -> InputError:
    return InputError(
        f"accuracy: {accuracy:g} is out of reach, since {reason}. The best that can be had is about "
        f"{2 * max(best, accuracy):.1g}.{hint} Ask for less, or leave accuracy out and set the mesh yourself."
    )
