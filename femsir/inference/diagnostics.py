"""What a user should know about a fit before trusting it, in words."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from femsir.arrays import Array
from femsir.inference.posterior import ROUGH, Draws, Mode
from femsir.inference.priors import Priors
from femsir.inference.results import Fitted

# A posterior that is this wide beside its prior has learnt next to nothing.
_UNINFORMED = 0.85
_INSEPARABLE = 0.95
_FEWEST_DRAWS = 50
# The share of counts outside their 95% intervals at which the model is said not to fit.
_MOST_MISSED = 0.25
# Predictions are called biased if their summed error is this many standard errors, and this share of the counts.
_CLEAR_BIAS = 3.0
_LARGE_BIAS = 0.1


def doubts(
    priors: Priors, mode: Mode, draws: Draws, fitted: Mapping[str, Fitted], error_variances: Mapping[str, Array]
) -> Iterator[str]:
    if mode.distance > ROUGH:
        yield (
            "the fit did not converge: the search stopped short of the posterior's mode, or against values that the "
            "model cannot take. Start from other values in [parameters], or narrow the priors."
        )
    elif priors.names and draws.effective_count < _FEWEST_DRAWS:
        yield (
            f"the fit did not converge: its draws are worth only {draws.effective_count:.0f} independent ones, so its "
            "intervals are rough. The posterior is far from normal; narrow the priors, or estimate fewer parameters."
        )
    if len(draws.points) > 1:
        yield from _unidentified(priors, draws)
    for name, table in fitted.items():
        missed = (table.observed < table.lower - 0.5) | (table.observed > table.upper + 0.5)
        count = np.count_nonzero(~np.isnan(table.observed))
        if missed.sum() > max(_MOST_MISSED * count, 3):
            yield (
                f"the model does not fit data.{name}: {missed.sum():,} of its {count:,} counts lie outside their 95% "
                "intervals, so the estimates' intervals are too narrow. Allow more noise, or a random rate."
            )
        yield from bias(name, table, error_variances[name])


def bias(name: str, table: Fitted, variances: Array) -> Iterator[str]:
    """A note if the predictions of each row, from those before it, are too high or too low on the whole.

    Under the model, the errors of the rows' sums have mean 0 and these variances, and are uncorrelated.
    """
    is_known = ~np.isnan(table.observed)
    observed = table.observed.sum(axis=1, where=is_known)
    predicted = table.predicted.sum(axis=1, where=is_known)
    errors = predicted - observed
    # The errors' own squares keep one surprising row from passing for a bias. The model's variances do the same for
    # very skewed counts, most of which rightly lie below their means.
    standard_error = np.sqrt(max(variances.sum(), np.square(errors).sum()))
    excess = abs(errors.sum())
    if excess > _CLEAR_BIAS * standard_error and excess > _LARGE_BIAS * np.abs(observed).sum():
        direction = "high" if errors.sum() > 0 else "low"
        yield (
            f"the model's predictions of data.{name} are too {direction}: made one row ahead, they add up to "
            f"{_amount(predicted.sum())}, and the counts to {_amount(observed.sum())}. Its forecasts may err the same "
            "way. Let a rate change with time, or with the cases so far."
        )


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _unidentified(priors: Priors, draws: Draws) -> Iterator[str]:
    covariance = draws.covariance
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    medians = np.array([prior.coordinate(prior.law.median()) for prior in priors.by_name.values()])
    unmoved = np.abs(draws.mean - medians) < priors.spreads
    for index in np.flatnonzero((spreads > _UNINFORMED * priors.spreads) & unmoved):
        yield f"the data do not inform {priors.names[index]}: its posterior is hardly narrower than its prior."
    correlation = covariance / np.outer(spreads, spreads)
    for first, second in combinations(range(len(spreads)), 2):
        if abs(correlation[first, second]) > _INSEPARABLE:
            yield (
                f"the data cannot tell {priors.names[first]} and {priors.names[second]} apart: their correlation is "
                f"{correlation[first, second]:.2f}, so only a combination is known well. Fix one, or narrow its prior."
            )
