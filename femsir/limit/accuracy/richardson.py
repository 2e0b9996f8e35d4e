"""Richardson's estimate of the error on the finest of several meshes.

If the error is C·s⁻ʳ at the fineness s, then a mesh g times as fine as the last has the error d / (gʳ − 1), where d is
the difference between the two. Three meshes show the rate r.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array

LEAST_RATE = 1.0  # assumed until a better one is seen
_TRUST = 0.85  # the share of an observed rate that is counted on
MOST_GAIN = 14.0  # over the last difference, which may hide a part that converges slowly


class Estimate(NamedTuple):
    """For each quantity: the error on the finest mesh, and the rate at which it is trusted to fall."""

    errors: Array
    rates: Array


def estimate(
    finenesses: Sequence[float], differences: Sequence[Array], least_rates: Array, best_rates: Array
) -> Estimate:
    """From two or more meshes, coarsest first, and the `differences` between each and the one before.

    Each quantity's rate is believed only between its least and its best.
    """
    growth = finenesses[-1] / finenesses[-2]
    latest = differences[-1]
    if len(differences) == 1:
        return Estimate(latest / min(growth**LEAST_RATE - 1, 1), best_rates)

    candidates = np.linspace(0.1, best_rates.max() / _TRUST, 200)
    coarse, middle, fine = np.power.outer(np.array(finenesses[-3:]) / finenesses[-2], -candidates)
    ratios = (coarse - middle) / (middle - fine)  # of the two differences, at each rate; it rises with the rate
    seen = np.interp(differences[-2] / (latest + 1e-300), ratios, candidates)
    rates = np.clip(_TRUST * seen, least_rates, best_rates)

    # A difference that fell faster than any rate explains may be small by chance.
    expected = differences[-2] / np.interp(best_rates / _TRUST, candidates, ratios)
    credible = np.maximum(latest, np.sqrt(latest * expected))
    gains = np.minimum(growth**rates - 1, MOST_GAIN)
    return Estimate(credible / gains, rates)


def trend(finenesses: Sequence[float], differences: Sequence[Array]) -> Estimate:
    """As `estimate`, from a straight line through the last few differences. It is slower to change its mind.

    It needs three differences or more, and is meant for errors that fall slowly and unevenly, as they do at a jump.
    """
    count = min(len(differences), 4)
    logarithms = np.log(np.array(differences[-count:]) + 1e-300)  # (mesh, quantity)
    slopes, intercepts = np.polyfit(np.log(np.array(finenesses[-count - 1 : -1]) / finenesses[-1]), logarithms, 1)
    return Estimate(np.exp(intercepts), -slopes)
