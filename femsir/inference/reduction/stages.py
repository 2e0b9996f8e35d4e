"""A stay of any law as a few Markov stages.

The duration gets the phase-type law with its mean and variance: a mixture of two Erlang laws, or of two exponential
ones if it varies more than that (Tijms, "A First Course in Stochastic Models", 2003, appendix B). Both change
continuously with the moments, so the likelihood does too.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from femsir.arrays import Array
from femsir.compiled.distributions import Distribution
from femsir.compiled.stays import Stay

# A duration that varies less than an Erlang law of this many stages is given that law.
MOST_STAGES = 12
_INDIVIDUALS = 256
_AGES = 96


class Stages(NamedTuple):
    """Each array has an entry for each stage.

    Attributes:
        entry: the chance of starting there.
        rates: of leaving it.
        following: the stage that comes next; −1 where the stay ends.
    """

    entry: Array
    rates: Array
    following: Array
    infectivity: Array


def single_stage(infectivity: float) -> Stages:
    return Stages(np.ones(1), np.zeros(1), np.full(1, -1), np.full(1, infectivity))


def stages_of_law(law: Distribution) -> Stages:
    """With an infectivity of 1."""
    mean, variance = law.moments
    squared_variation = max(variance / mean**2, 1 / MOST_STAGES)
    if squared_variation > 1 + 1e-9:
        first = (1 + np.sqrt((squared_variation - 1) / (squared_variation + 1))) / 2
        entry = np.array([first, 1 - first])
        return Stages(entry, 2 * entry / mean, np.full(2, -1), np.ones(2))
    count = int(np.ceil(1 / squared_variation - 1e-6))
    root = np.sqrt(max(count * (1 + squared_variation) - count**2 * squared_variation, 0))
    skipping = max((count * squared_variation - root) / (1 + squared_variation), 0) if count > 1 else 0.0
    return _chain(count, (count - skipping) / mean, skipping)


def _chain(count: int, rate: float, skipping: float = 0.0) -> Stages:
    """Stages in a row, the first of which is skipped with some chance."""
    entry = np.zeros(count + 1)
    entry[:2] = 1 - skipping, skipping
    following = np.append(np.arange(1, count), -1)
    return Stages(entry[:count], np.full(count, rate), following, np.ones(count))


def stages_of_stay(stay: Stay, constant_infectivity: float, horizon: float) -> Stages:
    """Their infectivities follow the mean profile over age. `horizon` bounds the ages that matter."""
    if stay.duration is None:
        span = _settling_age(stay, horizon)
        stages = _chain(MOST_STAGES, MOST_STAGES / span)
        stages.rates[-1] = 0
    else:
        span = float(stay.duration.quantile(np.array([0.999]))[0])
        stages = stages_of_law(stay.duration)
    if stay.infectivity is None:
        return stages._replace(infectivity=stages.infectivity * constant_infectivity)

    marks, weights, _ = stay.rule(_INDIVIDUALS)
    middles = (np.arange(_AGES) + 0.5) / _AGES
    ages = 2 * span * middles
    profile = weights @ (stay.values(np.tile(ages, (_INDIVIDUALS, 1)), marks) * (ages < marks[0, :, None]))
    lengths = np.minimum(marks[0], 2 * span)
    totals = stay.values(np.outer(lengths, middles), marks).mean(axis=1) * lengths  # each individual's, over its stay

    occupancy = _occupancy(stages, ages)
    if "age" in stay.infectivity.expression.uses:
        infectivity = scipy.optimize.nnls(occupancy, profile)[0]
    else:
        infectivity = np.ones(len(stages.rates))
    stages = stages._replace(infectivity=infectivity)
    mean, square = _total_infectivity(stages) if stay.duration else (2 * span * (occupancy @ infectivity).mean(), 0.0)
    wanted = weights @ totals
    if mean == 0 or wanted == 0:
        return stages._replace(infectivity=0 * infectivity)
    stages = stages._replace(infectivity=infectivity * wanted / mean)
    if not stay.traits:
        return stages
    excess = (weights @ totals**2 / wanted**2) / max(square / mean**2, 1)
    return _with_spreaders(stages, max(excess, 1))


def _settling_age(stay: Stay, horizon: float) -> float:
    """The age by which the mean infectivity has made nearly all its changes."""
    ages, profile = stay.mean_profile(horizon)
    changes = np.cumsum(np.abs(np.diff(profile, prepend=profile[0])))
    return float(np.interp(0.99 * changes[-1], changes, ages)) if changes[-1] > 0 else horizon


def _occupancy(stages: Stages, ages: Array) -> Array:
    """The chance of being in each stage, as (age, stage)."""
    if (stages.following < 0).all():
        return stages.entry * np.exp(-np.outer(ages, stages.rates))
    steps = np.arange(len(stages.rates))
    expected = stages.rates[0] * ages[:, None]
    poisson = np.exp(special.xlogy(steps, expected) - expected - special.gammaln(steps + 1))
    occupancy = stages.entry[0] * poisson
    occupancy[:, 1:] += stages.entry[1] * poisson[:, :-1]
    if stages.rates[-1] == 0:
        occupancy[:, -1] = 1 - occupancy[:, :-1].sum(axis=1)
    return occupancy


def _total_infectivity(stages: Stages) -> tuple[float, float]:
    """The mean and the mean square of an individual's infectivity, summed over its stay."""
    count = len(stages.rates)
    means = np.zeros(count + 1)  # from entering each stage; the last entry is for the end of the stay
    variances = np.zeros(count + 1)
    for stage in reversed(range(count)):
        own = stages.infectivity[stage] / stages.rates[stage]
        means[stage] = own + means[stages.following[stage]]
        variances[stage] = own**2 + variances[stages.following[stage]]
    return float(stages.entry @ means[:count]), float(stages.entry @ (variances + means**2)[:count])


def _with_spreaders(stages: Stages, excess: float) -> Stages:
    """Two copies: one individual in `excess` is that many times as infectious, and the others not at all.

    That keeps the mean of the total infectivity, and multiplies its mean square by `excess`.
    """
    shifted = np.where(stages.following < 0, -1, stages.following + len(stages.rates))
    return Stages(
        np.append(stages.entry / excess, stages.entry * (1 - 1 / excess)),
        np.tile(stages.rates, 2),
        np.append(stages.following, shifted),
        np.append(stages.infectivity * excess, np.zeros(len(stages.rates))),
    )
