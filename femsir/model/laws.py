"""Probability laws, for durations and traits. Any frozen `scipy.stats` law may be used in their place.

Each argument may be a number, or an expression in the model's parameters.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

__all__ = ["Empirical", "Exponential", "Fixed", "Gamma", "Law", "Lognormal", "Uniform", "Weibull"]

_Number: TypeAlias = float | str


class Law:
    """The base class of the laws in this module."""


@dataclass(frozen=True)
class Fixed(Law):
    """Always `value`."""

    value: _Number


@dataclass(frozen=True)
class Exponential(Law):
    """The law of a stay that ends at the rate 1 / `mean`."""

    mean: _Number


@dataclass(frozen=True)
class Gamma(Law):
    """The gamma law with this mean, and either this standard deviation or this shape."""

    mean: _Number
    _: KW_ONLY
    sd: _Number | None = None
    shape: _Number | None = None


@dataclass(frozen=True)
class Lognormal(Law):
    """The lognormal law with this mean and standard deviation (its own, not its logarithm's)."""

    mean: _Number
    sd: _Number


@dataclass(frozen=True)
class Weibull(Law):
    """The Weibull law with this mean and standard deviation."""

    mean: _Number
    sd: _Number


@dataclass(frozen=True)
class Uniform(Law):
    """Uniform between `low` and `high`."""

    low: _Number
    high: _Number


@dataclass(frozen=True, eq=False)
class Empirical(Law):
    """Each of the `values`, with equal probability."""

    values: Sequence[float]


BY_NAME = {kind.__name__.lower(): kind for kind in (Fixed, Exponential, Gamma, Lognormal, Weibull, Uniform, Empirical)}
