"""Probability laws, for durations, traits and priors. Any frozen `scipy.stats` law may be used in their place.

Each argument may be a number, or an expression in the model's parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

__all__ = ["Beta", "Empirical", "Exponential", "Fixed", "Gamma", "Law", "Lognormal", "Normal", "Uniform", "Weibull"]

_Number: TypeAlias = float | str


class Law:
    """The base class of the laws in this module.

    Example:
        >>> import femsir as fs
        >>> isinstance(fs.laws.Fixed(5), fs.laws.Law)
        True
    """


@dataclass(frozen=True)
class Fixed(Law):
    """Always the same number.

    Args:
        value: that number.

    Example:
        >>> import femsir as fs
        >>> recovery = fs.Progression("I", "R", duration=fs.laws.Fixed(5))
    """

    value: _Number


@dataclass(frozen=True)
class Exponential(Law):
    """The law of a stay that ends at a constant rate.

    Args:
        mean: the inverse of that rate.

    Example:
        >>> import femsir as fs
        >>> recovery = fs.Progression("I", "R", duration=fs.laws.Exponential(5))
    """

    mean: _Number


@dataclass(frozen=True)
class Gamma(Law):
    """The gamma law, given by its mean and either its standard deviation or its shape.

    Args:
        mean: its mean.
        sd: its standard deviation.
        shape: (mean / sd)². A whole number is that many exponential stages in a row.

    Example:
        >>> import femsir as fs
        >>> recovery = fs.Progression("I", "R", duration=fs.laws.Gamma(5, sd=2))
    """

    mean: _Number
    _: KW_ONLY
    sd: _Number | None = None
    shape: _Number | None = None


@dataclass(frozen=True)
class Lognormal(Law):
    """The lognormal law, given by its own moments and not by those of its logarithm.

    Args:
        mean: its mean.
        sd: its standard deviation.

    Example:
        >>> import femsir as fs
        >>> estimate = {"contacts": fs.laws.Lognormal(0.3, sd=0.2)}
    """

    mean: _Number
    sd: _Number


@dataclass(frozen=True)
class Weibull(Law):
    """The Weibull law, given by its moments.

    Args:
        mean: its mean.
        sd: its standard deviation.

    Example:
        >>> import femsir as fs
        >>> recovery = fs.Progression("I", "R", duration=fs.laws.Weibull(5, sd=2))
    """

    mean: _Number
    sd: _Number


@dataclass(frozen=True)
class Uniform(Law):
    """The uniform law on an interval.

    Args:
        low: its lower end.
        high: its upper end.

    Example:
        >>> import femsir as fs
        >>> recovery = fs.Progression("I", "R", duration=fs.laws.Uniform(3, 7))
    """

    low: _Number
    high: _Number


@dataclass(frozen=True)
class Normal(Law):
    """The normal law, for traits and priors. It can be negative, so it is no duration.

    Args:
        mean: its mean.
        sd: its standard deviation.

    Example:
        >>> import femsir as fs
        >>> cases = fs.Compartment(infectivity="exp(load)", traits={"load": fs.laws.Normal(0, sd=0.5)})
    """

    mean: _Number
    sd: _Number


@dataclass(frozen=True)
class Beta(Law):
    """The beta law on (0, 1), given either by its moments or by its two shapes.

    Args:
        mean: its mean.
        sd: its standard deviation.
        a: the shape at 0. The density is proportional to x^(a − 1) (1 − x)^(b − 1).
        b: the shape at 1.

    Example:
        >>> import femsir as fs
        >>> estimate = {"reported": fs.laws.Beta(0.5, sd=0.2)}
    """

    mean: _Number | None = None
    sd: _Number | None = None
    _: KW_ONLY
    a: _Number | None = None
    b: _Number | None = None


@dataclass(frozen=True, eq=False)
class Empirical(Law):
    """The law of a sample.

    Args:
        values: each is taken with the same probability.

    Example:
        >>> import femsir as fs
        >>> recovery = fs.Progression("I", "R", duration=fs.laws.Empirical([3, 4, 4, 6, 9]))
    """

    values: Sequence[float]


BY_NAME = {kind.__name__.lower(): kind for kind in Law.__subclasses__()}
