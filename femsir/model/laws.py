"""Probability laws, for durations, traits and priors. Any frozen `scipy.stats` law may be used in their place.

Each argument may be a number, or an expression in the model's parameters.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

__all__ = ["Beta", "Empirical", "Exponential", "Fixed", "Gamma", "Law", "Lognormal", "Normal", "Uniform", "Weibull"]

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


@dataclass(frozen=True)
class Normal(Law):
    """The normal law with this mean and standard deviation. It can be negative, so it is no duration."""

    mean: _Number
    sd: _Number


@dataclass(frozen=True)
class Beta(Law):
    """The beta law on (0, 1), with either this mean and standard deviation or the shapes `a` and `b`."""

    mean: _Number | None = None
    sd: _Number | None = None
    _: KW_ONLY
    a: _Number | None = None
    b: _Number | None = None


@dataclass(frozen=True, eq=False)
class Empirical(Law):
    """Each of the `values`, with equal probability."""

    values: Sequence[float]


BY_NAME = {kind.__name__.lower(): kind for kind in Law.__subclasses__()}
