"""Finding a tolerance and a mesh that reach an accuracy.

Two meshes are always compared at one tolerance, so their difference shows the error in space alone. The error in time
is measured by `stepping`. The estimate is the sum of the two.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, warn
from femsir.limit.accuracy.differences import Trial, out_of_reach
from femsir.limit.accuracy.meshes import Ladder, Rung, ladder_for
from femsir.limit.accuracy.richardson import LEAST_RATE, MOST_GAIN, Estimate, estimate, trend
from femsir.limit.accuracy.stepping import UNRESOLVED, SteppingError, first_tolerance
from femsir.limit.trajectory import Trajectory

MOST_NODES = 2_000_000

_FIRST_GROWTH, _MOST_GROWTH = 1.5, 2.2  # of the fineness, between two solves
_ENOUGH_TO_JUDGE = 40_000  # nodes; on fewer, slow convergence may only mean that nothing is resolved yet
_MOST_FAILURES = 3
_ACCURACY_OF_KERNELS = 5e-3  # for which their usual grid is ample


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

    rung, trial = _first_solve(ladder, solve_on, first_tolerance(accuracy))
    best_rate, detail_rate, least_growth, margin = ladder.convergence
    least_rates = np.where(trial.is_detail, detail_rate, LEAST_RATE)
    best_rates = np.where(trial.is_detail, detail_rate, best_rate)
    stepping = SteppingError(accuracy)
    finenesses = [rung.fineness]
    differences = []
    growth = max(_FIRST_GROWTH, least_growth)
    while True:
        rung = ladder.finer(rung, growth)
        coarser = trial
        trial = solve_on(rung, rung.fineness / finenesses[0], coarser.tolerance)
        finenesses.append(rung.fineness)
        latest = trial.differences(coarser, accuracy)
        differences.append(margin * latest)
        trial = stepping.settled(coarser, trial, latest.max())

        found = estimate(finenesses, differences, least_rates, best_rates)
        allowed = accuracy - stepping.errors
        if stepping.is_measured and (found.errors <= allowed).all():
            break

        outlook = trend(finenesses, differences) if len(differences) >= 3 else found
        can_judge = len(differences) >= 3 and len(rung.domain.nodes) >= _ENOUGH_TO_JUDGE
        is_hopeless = can_judge and latest.max() < UNRESOLVED and (_at_best(rung, outlook) > allowed).any()
        if is_hopeless or _room(rung) < least_growth:
            raise _refusal(trial, rung, outlook, stepping.errors, accuracy)
        wanted = _next_growth(found, allowed, finenesses, differences)
        growth = float(np.clip(wanted, least_growth, min(_MOST_GROWTH, _room(rung))))

    for message in trial.warnings:
        warn(message)
    return Choice(trial.trajectory, float((found.errors + stepping.errors).max()))


def _first_solve(
    ladder: Ladder, solve_on: Callable[[Rung, float, float], Trial], tolerance: float
) -> tuple[Rung, Trial]:
    """On a mesh that resolves nothing the solution may blow up, which says nothing against the model."""
    rung = ladder.first()
    for _ in range(_MOST_FAILURES - 1):
        try:
            return rung, solve_on(rung, 1.0, tolerance)
        except InputError:
            rung = ladder.finer(rung, _FIRST_GROWTH)
    return rung, solve_on(rung, 1.0, tolerance)


def _next_growth(found: Estimate, allowed: Array, finenesses: list[float], differences: list[Array]) -> float:
    """How much finer the next mesh should be: enough to end the search, or else to come within one step of that."""
    rates = np.maximum(found.rates, 2.0)  # slower ones are more often chance than true
    errors = found.errors
    if len(differences) == 1:  # no rate has been seen, and the cautious estimate would overshoot
        errors = differences[0] / (finenesses[1] / finenesses[0]) ** rates
        rates = 0.85 * rates
    excess = errors / allowed
    to_finish = (1.2 * excess + 1) ** (1 / rates)
    to_approach = (excess / 2.5) ** (1 / rates)
    return float(np.where(excess < 0.9 * MOST_GAIN, to_finish, to_approach).max())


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
    reason = f"{trial.worst(errors)} would need more than {MOST_NODES:,} nodes"
    hint = f" On {len(rung.domain.nodes):,} nodes the observables were within {reached:.1g}."
    if found.rates[errors.argmax()] < 1.5:
        hint += " It converges slowly, as happens where initial data or a rate jump and nobody moves: smooth the jump."
    return out_of_reach(accuracy, errors.max(), reason, hint)
