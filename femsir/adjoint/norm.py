"""The size of ψ, against which its errors are measured."""

from collections.abc import Callable

import numpy as np

from femsir.arrays import Array


def population_weights(weights: Array, state: Array) -> Array:
    """ψ matters where people are: ahead of a front it is huge, and harmless. The result is (row, node)."""
    present = np.abs(state)
    return weights * (present + 1e-12 * present.max())


def population_mean(masses: Array, psi: Array) -> Array:
    """The mean of each column of ψ, given the masses as (row, node); 0 if nobody is left."""
    total = masses.sum()
    return np.einsum("rn,rnk->k", masses, psi) / total if total > 0 else np.zeros(psi.shape[2])


class AdjointNorm:
    """The root of the population's sum of ψ², in which the part that is the same for everyone may count for less.

    That part varies only as far as the total population does. If few are born or die, it would otherwise hide the
    errors of the rest: ψ of the susceptible share is nearly 1 for everyone, however small that share's variance.

    Args:
        weights: the nodes'.
        densities: how many of the first rows are densities.
        mean_weight: what the population's mean of ψ is multiplied by.
    """

    def __init__(self, weights: Array, densities: int, mean_weight: float = 1.0) -> None:
        self._weights = weights
        self._densities = slice(densities)
        self._mean_weight = mean_weight

    def weighted(self, state: Array, psi: Array) -> Array:
        """ψ, changed so that the plain norm of each column is this one."""
        masses = population_weights(self._weights, state)
        return np.sqrt(masses)[..., None] * self._with_less_mean(masses, psi)

    def inner_product(self, state: Array) -> Callable[[Array, Array], float]:
        """That of this norm at a state of the limit, summed over the columns."""
        masses = population_weights(self._weights, state)

        def inner(left: Array, right: Array) -> float:
            lessened = self._with_less_mean(masses, left)
            other = lessened if right is left else self._with_less_mean(masses, right)
            return float(np.einsum("rn,rn->", masses, np.einsum("rnk,rnk->rn", lessened, other)))

        return inner

    def _with_less_mean(self, masses: Array, psi: Array) -> Array:
        if self._mean_weight == 1:
            return psi
        lessened = psi.copy()
        lessened[self._densities] -= (1 - self._mean_weight) * population_mean(
            masses[self._densities], psi[self._densities]
        )
        return lessened


def mean_weight_for(turnover: float) -> float:
    """That of an `AdjointNorm`. In a closed population the sweeps centre ψ, and there is no mean to discount."""
    return float(np.sqrt(np.clip(turnover, 1e-8, 1))) if turnover else 1.0
