"""The operations that an expression is made of, each as a numpy function.

Tests give 0 or 1, so that they can be added and multiplied. An undefined operand leaves any result undefined.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    def evaluate(*operands: Any) -> Any:
        result = test(*operands) * 1.0
        for operand in operands:
            undefined = np.isnan(operand)
            if undefined.any():
                result = np.where(undefined, np.nan, result)
        return result

    return evaluate


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, yes, no))


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent  # unlike np.power, this has fast paths for squares and roots


_TRIGONOMETRIC = ("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh")
SMOOTH = (*_TRIGONOMETRIC, "exp", "expm1", "log", "log10", "log2", "log1p", "sqrt")
ROUNDINGS = ("sign", "floor", "ceil")
TESTS = (
    "less",
    "less_equal",
    "greater",
    "greater_equal",
    "equal",
    "not_equal",
    "logical_and",
    "logical_or",
    "logical_not",
)
_ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative", "abs", "mod", "minimum", "maximum")

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_ARITHMETIC, *SMOOTH, *ROUNDINGS, "arctan2", "hypot")},
    **{name: _as_number(getattr(np, name)) for name in TESTS},
    "power": _power,
    "erf": special.erf,
    "where": _where,
}
