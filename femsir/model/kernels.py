"""Contact kernels: how the chance of a contact falls with the distance r.

The built-in shapes have mass 1 over all of space. Each size may be a number, an expression in the model's
parameters and t, or a function of t.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import special

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.space.kernels.radial import SPHERE_AREA

__all__ = ["Bump", "Disc", "Exponential", "Expression", "Gaussian", "Kernel", "Power"]

_Size: TypeAlias = float | str | Callable[[float], float]


class Kernel:
    """The base class of the kernels in this module.

    Example:
        >>> import femsir as fs
        >>> isinstance(fs.kernels.Disc(1), fs.kernels.Kernel)
        True
    """

    is_smooth: ClassVar[bool] = False


class Shape(Kernel, ABC):
    """A built-in kernel. Its first field is a length."""

    @staticmethod
    @abstractmethod
    def _unit(s: Array, dimension: int, *others: float) -> Array:
        """The kernel of length 1 at distance s, scaled to have the mass of the unit sphere's area."""

    def profile(self, r: Array, dimension: int, length: float, *others: float) -> Array:
        """K at the distances r, given the values of the kernel's fields."""
        return self._unit(r / length, dimension, *others) / (SPHERE_AREA[dimension] * length**dimension)


@dataclass(frozen=True)
class Gaussian(Shape):
    """K ∝ exp(−r² / 2·scale²).

    Args:
        scale: the standard deviation along an axis.

    Example:
        >>> import femsir as fs
        >>> infection = fs.Infection("S", "I", rate=2, kernel=fs.kernels.Gaussian(0.1))
    """

    scale: _Size
    is_smooth = True

    @staticmethod
    def _unit(s: Array, dimension: int, *others: float) -> Array:
        return np.exp(-(s**2) / 2) / (2 ** (dimension / 2 - 1) * special.gamma(dimension / 2))


@dataclass(frozen=True)
class Bump(Shape):
    """K ∝ (1 − r²/radius²)⁴, which falls smoothly to 0.

    Args:
        radius: beyond which there are no contacts.

    Example:
        >>> import femsir as fs
        >>> infection = fs.Infection("S", "I", rate=2, kernel=fs.kernels.Bump(0.2))
    """

    radius: _Size
    is_smooth = True

    @staticmethod
    def _unit(s: Array, dimension: int, *others: float) -> Array:
        return np.square(np.square(np.maximum(1 - s**2, 0))) * 2 / special.beta(dimension / 2, 5)


@dataclass(frozen=True)
class Disc(Shape):
    """K is constant within a radius, and 0 beyond.

    Args:
        radius: beyond which there are no contacts.

    Example:
        >>> import femsir as fs
        >>> infection = fs.Infection("S", "I", rate=2, kernel=fs.kernels.Disc("where(t < 10, 5, 1)"))
    """

    radius: _Size

    @staticmethod
    def _unit(s: Array, dimension: int, *others: float) -> Array:
        return (s < 1) * float(dimension)


@dataclass(frozen=True)
class Exponential(Shape):
    """K ∝ exp(−r / scale).

    Args:
        scale: the distance over which K falls by the factor e.

    Example:
        >>> import femsir as fs
        >>> infection = fs.Infection("S", "I", rate=2, kernel=fs.kernels.Exponential(0.1))
    """

    scale: _Size

    @staticmethod
    def _unit(s: Array, dimension: int, *others: float) -> Array:
        return np.exp(-s) / special.gamma(dimension)


@dataclass(frozen=True)
class Power(Shape):
    """K ∝ (1 + r/scale)^−power, whose heavy tail lets an epidemic jump.

    Args:
        scale: the distance at which the tail begins.
        power: must exceed the dimension, so that the mass is finite.

    Example:
        >>> import femsir as fs
        >>> infection = fs.Infection("S", "I", rate=2, kernel=fs.kernels.Power(10, power=3))
    """

    scale: _Size
    power: _Size

    @staticmethod
    def _unit(s: Array, dimension: int, *others: float) -> Array:
        (power,) = others
        if power <= dimension:
            raise InputError(
                f"power must exceed the dimension, {dimension}, for the kernel to have mass 1, and is {power:g}. "
                f'To use this tail as it is, write {{ expression = "(1 + r/scale)**-{power:g}" }}.'
            )
        return (1 + s) ** -power / special.beta(dimension, power - dimension)


@dataclass(frozen=True)
class Expression(Kernel):
    """A kernel of your own, used as given: it is not scaled to mass 1.

    Args:
        expression: an expression or a function of r and t, which is finite at r = 0.

    Example:
        >>> import femsir as fs
        >>> infection = fs.Infection("S", "I", rate=2, kernel=fs.kernels.Expression("1/(1 + r**4)"))
    """

    expression: float | str | Callable[..., Any]


@dataclass(frozen=True, eq=False, repr=False)
class Flows(Kernel):
    """Travel between regions, as `femsir.flows` reads it: a count for each origin and destination."""

    origins: Sequence[str]
    destinations: Sequence[str]
    counts: Array
    source: str = "flows"

    def __repr__(self) -> str:
        return f"<{len(self.counts):,} flows from {self.source}>"


BY_NAME = {kind.__name__.lower(): kind for kind in (Gaussian, Bump, Disc, Exponential, Power)}
