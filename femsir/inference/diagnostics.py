"""What a user should know about a fit before trusting it, in words."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from femsir.inference.posterior import ROUGH, Draws, Mode
from femsir.inference.priors import Priors
from femsir.inference.results import Fitted

# A posterior that is this wide beside its prior has learnt next to nothing.
_UNINFORMED = 0.85
_INSEPARABLE = 0.95
_FEWEST_DRAWS = 50
# The share of counts outside their 95% intervals at which the model is said not to fit.
_MOST_MISSED = 0.25
# Predictions are biased if their total is off by this share, and by this many standard errors.
_MOST_BIAS = 0.1
_MOST_STANDARD_ERRORS = 3


def doubts(priors: Priors, mode: Mode, draws: Draws, fitted: Mapping[str, Fitted]) -> Iterator[str]:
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
        else:
            yield from _biased(name, table)


def _biased(name: str, table: Fitted) -> Iterator[str]:
    """Wide intervals can hold counts that are nearly all on one side of their predictions.

    Under the right model the errors of different rows are uncorrelated, so their squares estimate the variance of their
    sum. Those of one row's locations need not be, and are added first.
    """
    errors = np.nansum(table.predicted - table.observed, axis=1)  # (row,)
    excess = errors.sum()
    observed = np.nansum(np.abs(table.observed))
    if observed > 0 and abs(excess) > max(_MOST_STANDARD_ERRORS * np.linalg.norm(errors), _MOST_BIAS * observed):
        yield (
            f"the model keeps predicting too {'many' if excess > 0 else 'few'} for data.{name}: by "
            f"{abs(excess) / observed:.0%} in all, one row ahead. Its forecasts will lean the same way. Let a rate "
            "change with time, or with the epidemic."
        )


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
