"""Kernels once they are checked and bound to a domain.

`radial` has functions of the distance, `pairs` any function of two points, and `travel` flows between regions.
"""

from typing import Any, TypeAlias

from femsir.compiled.kernels.pairs import PairKernel
from femsir.compiled.kernels.radial import RadialKernel
from femsir.compiled.kernels.travel import TravelKernel
from femsir.errors import InputError, shown
from femsir.expressions.callables import required_arguments
from femsir.expressions.scope import Scope
from femsir.model import kernels

__all__ = ["AnyKernel", "PairKernel", "RadialKernel", "TravelKernel", "bind_kernel"]

AnyKernel: TypeAlias = RadialKernel | PairKernel


def bind_kernel(key: str, kernel: Any, scope: Scope) -> AnyKernel:
    """A kernel of the distance or of two points. Travel needs the population too, and is bound by `TravelKernel`."""
    if isinstance(kernel, kernels.Shape | kernels.Expression):
        return RadialKernel(key, kernel, scope)
    arguments = required_arguments(kernel)
    if len(arguments) == 2 and "r" not in arguments and not isinstance(kernel, type):
        return PairKernel(key, kernel, scope.domain)
    raise InputError(
        f"{key}: expected a kernel such as kernels.Gaussian(0.1), kernels.Expression(...) around a function of r, "
        f"or a function of two points (x, y); not {shown(kernel)}."
    )
