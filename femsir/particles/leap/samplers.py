"""Binomial and Poisson draws for a batch of runs, at a cost that does not grow with their mean.

Each run has its own random stream, and an outcome that is certain takes nothing from it. So a run's draws do not
depend on the other runs, nor on the empty cohorts that it holds for their sake.

A law of small variance is inverted exactly, by adding up its probabilities. Any other is inverted through the
Cornish–Fisher expansion of its quantiles in those of the normal law, as in Giles. Its distribution function is then
right to 5e-4 at the variance where the methods meet, and the error falls like the variance to the power −3/2.
"""

import math

from femsir.arrays import Array
from femsir.runtime.jit import compiled, inlined, integer, subroutine
from femsir.runtime.random_numbers import fill_normal, normal, uniform

_LEAST_EXPANDED_VARIANCE = 10.0
# Inversion stops here, should round-off leave the probabilities short of 1. The laws' mass beyond it is below 1e-40.
_MOST_INVERTED = 120


@compiled
def remove_at_random(members: Array, chances: Array, streams: Array, removed: Array) -> None:
    """Take each of the `members` (cohort, run, node) away with its chance, and add it to `removed`.

    Any axis of `chances`, and the first of `removed`, may have the length 1 to serve for all.
    """
    node_stride = integer(chances.shape[2] > 1)
    for cohort in range(members.shape[0]):
        for run in range(members.shape[1]):
            present = members[cohort, run]
            chance = chances[min(cohort, chances.shape[0] - 1), min(run, chances.shape[1] - 1)]
            gone = removed[min(cohort, removed.shape[0] - 1), run]
            stream = streams[run]
            for node in range(len(present)):
                if present[node] > 0:
                    count = binomial(stream, present[node], chance[node * node_stride])
                    present[node] -= count
                    gone[node] += count


@compiled
def fill_poisson(means: Array, streams: Array, counts: Array) -> None:
    """Draw `counts` with these `means`, both as (run, node)."""
    for run in range(counts.shape[0]):
        for node in range(counts.shape[1]):
            counts[run, node] = poisson(streams[run], means[run, node])


@compiled
def fill_normals(streams: Array, numbers: Array) -> None:
    """Draw standard normal `numbers`, as (run, number)."""
    for run in range(len(numbers)):
        fill_normal(streams[run], numbers[run])


@inlined
def binomial(stream: Array, trials: int, probability: float) -> int:
    """The number of successes."""
    if trials == 0 or probability <= 0:
        return 0
    if probability > 0.5:
        return trials - _likely_failures(stream, trials, 1 - probability)
    return _unlikely_successes(stream, trials, probability)


@subroutine
def _likely_failures(stream: Array, trials: int, probability: float) -> int:
    """The rarer case, kept out of the callers' loops."""
    return _unlikely_successes(stream, trials, probability) if probability > 0 else 0


@inlined
def _unlikely_successes(stream: Array, trials: int, probability: float) -> int:
    """A binomial draw whose probability is at most a half."""
    mean = trials * probability
    if mean * (1 - probability) >= _LEAST_EXPANDED_VARIANCE:
        return min(_expanded_quantile(mean, probability, normal(stream)), trials)
    level = uniform(stream)
    if level < 1 - mean:  # at most the chance of no success, and cheaper
        return 0
    return _binomial_quantile(trials, probability, level)


@subroutine
def _binomial_quantile(trials: int, probability: float, level: float) -> int:
    odds = probability / (1 - probability)
    # This is log1p, which is several times as slow.
    log_failure = math.log(1 - probability) if probability > 1e-6 else -probability * (1 + probability / 2)
    mass = math.exp(trials * log_failure)
    count = 0
    while level >= mass and count < min(trials, _MOST_INVERTED):
        level -= mass
        mass *= odds * (trials - count) / (count + 1)
        count += 1
    return count


@inlined
def exchange(stream: Array, here: int, going: float, there: int, coming: float) -> tuple[int, int]:
    """Of `here` individuals each goes with the chance `going`, and of `there` each comes with the chance `coming`.

    Returns how many more go than come, and how many move in all. If that is many, their difference is one draw with the
    right mean, variance and skewness, and their number is its mean.
    """
    mean_going = here * going
    mean_coming = there * coming
    variance_going = mean_going * (1 - going)
    variance_coming = mean_coming * (1 - coming)
    variance = variance_going + variance_coming
    if variance < _LEAST_EXPANDED_VARIANCE:
        gone = binomial(stream, here, going)
        come = binomial(stream, there, coming)
        return gone - come, gone + come
    third_cumulant = variance_going * (1 - 2 * going) - variance_coming * (1 - 2 * coming)
    skew = third_cumulant / (6 * variance)
    deviation = math.sqrt(variance - 2 * skew * skew - 1 / 12)  # the skew and the rounding supply the rest
    score = normal(stream)
    net = math.floor(mean_going - mean_coming + deviation * score + skew * (score * score - 1) + 0.5)
    return min(max(integer(net), -there), here), integer(mean_going + mean_coming + 0.5)


@subroutine
def poisson(stream: Array, mean: float) -> int:
    if mean <= 0:
        return 0
    if mean >= _LEAST_EXPANDED_VARIANCE:
        return _expanded_quantile(mean, 0.0, normal(stream))
    level = uniform(stream)
    if level < 1 - mean:
        return 0
    mass = math.exp(-mean)
    count = 0
    while level >= mass and count < _MOST_INVERTED:
        level -= mass
        count += 1
        mass *= mean / count
    return count


@inlined
def _expanded_quantile(mean: float, probability: float, score: float) -> int:
    """The binomial quantile that matches a standard normal `score`; with a probability of 0, the Poisson one."""
    product = probability * (1 - probability)
    deviation = math.sqrt(mean * (1 - probability))
    square = score * score
    skewness_term = (2 + 2 * probability + (1 - 2 * probability) * square) * (1 / 6)
    kurtosis_term = score * (14 * product - 2 - (1 + 2 * product) * square) / (72 * deviation)
    return max(integer(mean + deviation * score + skewness_term + kurtosis_term), 0)
