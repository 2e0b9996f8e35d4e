"""A smooth stay as a small linear system, which is called its *phases*.

The survival S(a) and the mean infectivity are fitted by one sum of exponentials. That makes the stay a
matrix-exponential law. Unlike those of a phase-type law, its phases need not be head counts, and so a few of them do.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import linalg

from femsir.arrays import Array
from femsir.compiled.stays import Stay
from femsir.limit.age.exponential_sums import ExponentialSum, exponential_sum, table_ages

# With an exponent beyond this many times the inverse of the typical age, cohorts take fewer steps.
_FASTEST = 250


class Phases(NamedTuple):
    """What becomes of those who enter a stay, as ``expm(generator * age) @ entry``.

    The first value is the share who are still there. The second is their infectivity, if that varies. The others
    have either sign, and only serve to predict those two.

    Attributes:
        generator: as (value, value).
        entry: as (value,).
        errors: of the fit at the `table_ages`, relative to its peak: in the infectivity, or else in the survival.
        leaving: the chance that the duration is shorter than the run.
    """

    generator: Array
    entry: Array
    errors: Array
    leaving: float


def phases_of(stay: Stay, until: float, youngest: float, goal: float) -> Phases | None:
    """None if only cohorts can follow the stay. The other arguments are those of `exponential_sum`."""
    if not _is_smooth(stay):
        return None
    ages = table_ages(until)
    with np.errstate(all="ignore"):
        survival = stay.duration.law.sf(ages) if stay.duration else np.ones(len(ages))
    functions = [survival] if stay.duration else []
    if stay.infectivity:
        functions.append(survival * _mean_infectivity(stay, ages))
    table = np.array(functions)
    if not (np.isfinite(table).all() and table[:, ages <= until].any(axis=1).all()):
        return None
    fitted = exponential_sum(table, until, youngest, goal, _FASTEST)
    if fitted is None:
        return None

    fitted = _with_survival_first(fitted) if stay.duration else _with_everyone_staying(fitted)
    if stay.infectivity:
        fitted = _with_infectivity_second(fitted, table[-1, 0])
    leaving = 1 - survival[ages <= until][-1]
    return Phases(fitted.generator, fitted.entry, fitted.errors[-1], leaving)


def _is_smooth(stay: Stay) -> bool:
    if stay.duration and stay.duration.atoms is not None:
        return False
    return not (stay.infectivity and (stay.infectivity.may_jump or "duration" in stay.infectivity.expression.uses))


def _mean_infectivity(stay: Stay, ages: Array) -> Array:
    """Of those who are still there, by a quasi-random sum over their traits."""
    endless = dataclasses.replace(stay, duration=None, _rules={})
    if not stay.traits:
        return endless.values(ages[None], np.full((1, 1), np.inf))[0]
    marks, weights, _ = endless.rule(2 ** min(7 + 3 * len(stay.traits), 15))
    pieces = np.array_split(ages, len(ages) * len(weights) // 2**17 + 1)
    return np.concatenate([weights @ endless.values(np.tile(some, (len(weights), 1)), marks) for some in pieces])


def _with_survival_first(fitted: ExponentialSum) -> ExponentialSum:
    """In coordinates of which the first is the survival, and the others are 0 at age 0."""
    survival = fitted.outputs[0] / (fitted.outputs[0] @ fitted.entry)
    others = linalg.null_space(fitted.entry[None]).T
    coordinates = np.vstack([survival, others])
    inverse = np.linalg.inv(coordinates)
    entry = np.eye(len(inverse))[0]
    return ExponentialSum(coordinates @ fitted.generator @ inverse, entry, fitted.outputs @ inverse, fitted.errors)


def _with_everyone_staying(fitted: ExponentialSum) -> ExponentialSum:
    """With a first term that is always 1."""
    generator = linalg.block_diag(0, fitted.generator)
    return ExponentialSum(
        generator, np.append(1, fitted.entry), np.pad(fitted.outputs, ((0, 0), (1, 0))), fitted.errors
    )


def _with_infectivity_second(fitted: ExponentialSum, at_entry: float) -> ExponentialSum:
    """With the last output as the second value. The terms already give it, so it is drawn back to that if it strays."""
    output = fitted.outputs[-1]
    pull = np.abs(np.linalg.eigvals(fitted.generator)).max()
    generator = np.insert(fitted.generator, 1, output @ fitted.generator + pull * output, axis=0)
    generator = np.insert(generator, 1, 0, axis=1)
    generator[1, 1] = -pull
    return ExponentialSum(generator, np.insert(fitted.entry, 1, at_entry), np.eye(2, len(generator)), fitted.errors)
