"""Laws once they are checked: their quantiles, tails and draws."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy  # loads its optimize only if that is used
from scipy import special

from femsir.arrays import Array
from femsir.errors import InputError, located, number, positive, shown
from femsir.expressions.scope import Scope
from femsir.model import laws


def stretched(shares: Array) -> tuple[Array, Array]:
    """Evenly spread points of (0, 1) crowded towards its ends, with their weights, to reach far into tails.

    This is Korobov's polynomial substitution, whose derivative vanishes to second order at both ends.
    """
    levels = shares**3 * (10 - 15 * shares + 6 * shares**2)
    return np.clip(levels, 1e-15, 1 - 1e-15), 30 * (shares * (1 - shares)) ** 2


class Distribution:
    """A frozen scipy law, or finitely many equally likely `atoms`."""

    def __init__(self, key: str, law: Any, scope: Scope) -> None:
        self.key = key
        given = _frozen(key, law, scope) if isinstance(law, laws.Law) else law
        self.atoms = np.sort(given) if isinstance(law, laws.Fixed | laws.Empirical) else None
        self.law = given
        with located(key):
            if self.atoms is None and not (hasattr(given, "dist") and hasattr(given, "ppf")):
                raise InputError(
                    f"expected a law such as laws.Gamma(1, sd=0.5), or a frozen scipy law, not {shown(law)}."
                )
            if self.atoms is None and not (np.shape(given.ppf(0.5)) == () and np.isfinite(given.ppf(0.5))):
                raise InputError("the law's parameters are not valid; each must be one number in its allowed range.")
        self.lowest = float(given.support()[0] if self.atoms is None else self.atoms[0])

    def quantile(self, levels: Array) -> Array:
        if self.atoms is None:
            return np.asarray(self.law.ppf(levels), dtype=float)
        return self.atoms[(levels * len(self.atoms)).astype(int)]

    def survival(self, value: float) -> float:
        """The probability of exceeding `value`."""
        return float(self.law.sf(value) if self.atoms is None else np.mean(self.atoms > value))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if self.atoms is None:
            return np.asarray(self.law.rvs(size=count, random_state=rng), dtype=float)
        return rng.choice(self.atoms, count)

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance; for a tail that has none, those of the `rule`."""
        if self.atoms is None and np.isfinite(exact := self.law.stats("mv")).all():
            return float(exact[0]), float(exact[1])
        values, weights = self.rule
        return float(weights @ values), float(weights @ np.square(values - weights @ values))

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Rising values, and weights that add up to 1, for taking expectations."""
        if self.atoms is not None:
            return self.atoms, np.full(len(self.atoms), 1 / len(self.atoms))
        levels, weights = stretched((np.arange(2**15) + 0.5) / 2**15)
        return np.sort(self.quantile(levels)), weights / weights.sum()


def _frozen(key: str, law: laws.Law, scope: Scope) -> Any:
    """The scipy law, or the array of values."""
    from scipy import stats  # slow to import, and Markov models do without it

    def read(name: str) -> float:
        return scope.number(f"{key}.{name}", getattr(law, name), signed=True)

    def size(name: str) -> float:
        return positive(f"{key}.{name}", read(name))

    def variation() -> float:
        return number(f"{key}: sd / mean", size("sd") / size("mean"), least=1e-4, most=1e3)

    match law:
        case laws.Fixed():
            return np.array([read("value")])
        case laws.Empirical(values=values):
            is_list = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim > 0)
            if not is_list or len(values) == 0:
                raise InputError(f"{key}.values must be a list of numbers, not {shown(values)}.")
            return np.array([number(f"{key}.values", value) for value in values])
        case laws.Exponential():
            return stats.expon(scale=size("mean"))
        case laws.Gamma():
            if (law.sd is None) == (law.shape is None):
                raise InputError(f"{key}: give a gamma law either sd or shape, beside its mean.")
            shape = size("shape") if law.sd is None else variation() ** -2
            return stats.gamma(shape, scale=size("mean") / shape)
        case laws.Lognormal():
            log_variance = np.log1p(variation() ** 2)
            return stats.lognorm(np.sqrt(log_variance), scale=size("mean") * np.exp(-log_variance / 2))
        case laws.Weibull():
            shape = _weibull_shape(variation())
            return stats.weibull_min(shape, scale=size("mean") / special.gamma(1 + 1 / shape))
        case laws.Normal():
            return stats.norm(read("mean"), size("sd"))
        case laws.Beta(mean=None, sd=None) if law.a is not None and law.b is not None:
            return stats.beta(size("a"), size("b"))
        case laws.Beta(a=None, b=None) if law.mean is not None and law.sd is not None:
            mean = size("mean")
            concentration = mean * (1 - mean) / size("sd") ** 2 - 1
            if concentration <= 0:
                raise InputError(f"{key}: a beta law needs a mean below 1, and sd² below mean·(1 − mean). Lower sd.")
            return stats.beta(mean * concentration, (1 - mean) * concentration)
        case laws.Beta():
            raise InputError(f"{key}: give a beta law either mean and sd, or a and b.")
        case laws.Uniform():
            if read("low") >= read("high"):
                raise InputError(f"{key}: low must be below high, and they are {read('low'):g} and {read('high'):g}.")
            return stats.uniform(read("low"), read("high") - read("low"))
    raise InputError(f"{key}: expected one of the laws in femsir.laws, not {shown(law)}.")


def _weibull_shape(variation: float) -> float:
    """The shape k with this ratio of sd to mean, from 1 + variation² = Γ(1 + 2/k) / Γ(1 + 1/k)²."""

    def mismatch(inverse: float) -> float:
        return special.gammaln(1 + 2 * inverse) - 2 * special.gammaln(1 + inverse) - np.log1p(variation**2)

    return 1 / scipy.optimize.brentq(mismatch, 0, 20)
