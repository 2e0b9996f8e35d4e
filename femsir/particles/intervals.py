"""The operations of an expression in compiled code: on numbers, and on intervals (Moore).

Each operation has a code, so that one compiled function serves every formula. On numbers they agree with
`expressions.operations`. On intervals they enclose every value that is defined; an end is infinite if there is no
bound, and NaN if nothing is known.
"""

import math

import numpy as np

from femsir.runtime.jit import inlined, separate, subroutine

Interval = tuple[float, float]

# Non-decreasing functions of one argument come first.
ARCSIN, ARCTAN, SINH, TANH, EXP, EXPM1, LOG, LOG10, LOG2, LOG1P, SQRT, SIGN, FLOOR, CEIL, ERF = range(15)
NEGATIVE, ARCCOS, ABS, COSH, SIN, COS, TAN, LOGICAL_NOT = range(15, 23)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MOD, MINIMUM, MAXIMUM, HYPOT, ARCTAN2 = range(23, 33)
LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, NOT_EQUAL, LOGICAL_AND, LOGICAL_OR, WHERE = range(33, 42)

_ANYTHING = (-np.inf, np.inf)


def code_of(operation: str) -> int:
    """The code of one of `expressions.operations.OPERATIONS`."""
    return globals()[operation.upper()]


@separate
def of_numbers(code: int, x: float, y: float, z: float) -> float:
    """An operation on as many of x, y and z as it takes."""
    if code == ADD:
        return x + y
    if code == SUBTRACT:
        return x - y
    if code == MULTIPLY:
        return x * y
    if code == DIVIDE:
        return x / y
    if code == POWER:
        return x**y
    if code == HYPOT:
        return math.hypot(x, y)
    if math.isnan(x):
        return x
    if code < ADD:
        return _of_one(code, x)
    if code == WHERE:
        return y if x != 0 else z
    return y if math.isnan(y) else _of_two(code, x, y)


@inlined
def _of_one(code: int, x: float) -> float:
    if code == EXP:
        return math.exp(x)
    if code == NEGATIVE:
        return -x
    if code == SQRT:
        return np.sqrt(x)
    if code == LOG:
        return np.log(x)
    if code == TANH:
        return math.tanh(x)
    if code == ABS:
        return abs(x)
    if code == EXPM1:
        return math.expm1(x)
    if code == LOG10:
        return np.log10(x)
    if code == LOG2:
        return np.log2(x)
    if code == LOG1P:
        return np.log1p(x)
    if code == SIN:
        return np.sin(x)
    if code == COS:
        return np.cos(x)
    if code == TAN:
        return np.tan(x)
    if code == ARCSIN:
        return np.arcsin(x)
    if code == ARCCOS:
        return np.arccos(x)
    if code == ARCTAN:
        return math.atan(x)
    if code == SINH:
        return math.sinh(x)
    if code == COSH:
        return math.cosh(x)
    if code == ERF:
        return math.erf(x)
    if code == SIGN:
        return np.sign(x)
    if code == FLOOR:
        return np.floor(x)
    if code == CEIL:
        return np.ceil(x)
    return 1.0 * (x == 0)  # LOGICAL_NOT


@inlined
def _of_two(code: int, x: float, y: float) -> float:
    if code == MINIMUM:
        return min(x, y)
    if code == MAXIMUM:
        return max(x, y)
    if code == MOD:
        return np.mod(x, y)
    if code == ARCTAN2:
        return math.atan2(x, y)
    if code == LESS:
        return 1.0 * (x < y)
    if code == LESS_EQUAL:
        return 1.0 * (x <= y)
    if code == GREATER:
        return 1.0 * (x > y)
    if code == GREATER_EQUAL:
        return 1.0 * (x >= y)
    if code == EQUAL:
        return 1.0 * (x == y)
    if code == NOT_EQUAL:
        return 1.0 * (x != y)
    if code == LOGICAL_AND:
        return 1.0 * (x != 0 and y != 0)
    return 1.0 * (x != 0 or y != 0)  # LOGICAL_OR


@subroutine
def of_intervals(code: int, x: Interval, y: Interval, z: Interval) -> Interval:
    """The range of an operation. An argument that it does not take must be a copy of one that it does."""
    if x[0] == x[1] and y[0] == y[1] and z[0] == z[1]:
        value = of_numbers(code, x[0], y[0], z[0])
        return value, value
    if code == WHERE and not _is_unknown(x):
        surely, possibly = _truth(x)
        if surely == possibly:
            return y if surely else z
    if _is_unknown(x) or _is_unknown(y) or _is_unknown(z):
        return np.nan, np.nan
    if code == WHERE:
        return min(y[0], z[0]), max(y[1], z[1])
    if code < ADD:
        return _range_of_one(code, x)
    if code < LESS:
        return _range_of_two(code, x, y)
    return _range_of_test(code, x, y)


@inlined
def _is_unknown(x: Interval) -> bool:
    return not x[0] <= x[1]


@inlined
def _truth(x: Interval) -> Interval:
    """The range of x ≠ 0."""
    surely = x[0] > 0 or x[1] < 0
    possibly = x[0] != 0 or x[1] != 0
    return 1.0 * surely, 1.0 * possibly


@inlined
def _magnitude(x: Interval) -> Interval:
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])


@inlined
def _meets(x: Interval, first: float, period: float) -> bool:
    """Whether x holds any of the points first + k · period."""
    return np.ceil((x[0] - first) / period) <= np.floor((x[1] - first) / period)


@separate
def _at_corners(code: int, x: Interval, y: Interval) -> Interval:
    """The range of an operation that is monotone in each argument. Corners such as 0 · ∞ are left out."""
    low = np.inf
    high = -np.inf
    for first in x:
        for second in y:
            value = of_numbers(code, first, second, 0.0)
            if not math.isnan(value):
                low = min(low, value)
                high = max(high, value)
    return (low, high) if low <= high else (np.nan, np.nan)


@inlined
def _range_of_one(code: int, x: Interval) -> Interval:
    if code == LOGICAL_NOT:
        surely, possibly = _truth(x)
        return 1 - possibly, 1 - surely
    if code == TAN and _meets(x, np.pi / 2, np.pi):
        return _ANYTHING

    # The rest are monotone once x is cut down to where they are defined, or but for the crests of a wave.
    if code in (ABS, COSH):
        x = _magnitude(x)
    elif code in (ARCSIN, ARCCOS):
        x = (max(x[0], -1.0), min(x[1], 1.0))
    elif LOG <= code <= SQRT:
        x = (max(x[0], -1.0 if code == LOG1P else 0.0), x[1])
    if _is_unknown(x):
        return np.nan, np.nan
    low, high = _at_corners(code, x, (0.0, 0.0))
    if code in (SIN, COS):
        crest = np.pi / 2 if code == SIN else 0.0
        low = -1.0 if _meets(x, crest + np.pi, 2 * np.pi) else low
        high = 1.0 if _meets(x, crest, 2 * np.pi) else high
    return low, high


@inlined
def _range_of_two(code: int, x: Interval, y: Interval) -> Interval:
    if code == POWER:
        return _range_of_power(x, y)
    if code == HYPOT:
        x, y = _magnitude(x), _magnitude(y)
    elif code == DIVIDE:
        if y[0] < 0 <= y[1]:
            return _ANYTHING
        y = (y[0] + 0.0, y[1] + 0.0)  # −0 becomes 0
    elif code == MOD:
        within_one_period = y[0] == y[1] and np.floor_divide(x[0], y[0]) == np.floor_divide(x[1], y[0])
        if not within_one_period:
            return min(y[0], 0.0), max(y[1], 0.0)
    elif code == ARCTAN2 and x[0] <= 0 <= x[1] and y[0] <= 0:  # across the cut
        return -np.pi, np.pi
    return _at_corners(code, x, y)


@inlined
def _range_of_power(x: Interval, y: Interval) -> Interval:
    if x[0] >= 0:
        return _at_corners(POWER, (x[0] + 0.0, x[1] + 0.0), y)
    if y[0] < y[1]:  # a negative base has a value at each whole exponent
        return _ANYTHING
    if y[0] % 2 == 0:
        return _at_corners(POWER, _magnitude(x), y)
    if y[0] % 2 == 1:
        return _ANYTHING if y[0] < 0 <= x[1] else _at_corners(POWER, x, y)
    return _at_corners(POWER, (0.0, x[1]), y) if x[1] >= 0 else (np.nan, np.nan)


@inlined
def _range_of_test(code: int, x: Interval, y: Interval) -> Interval:
    if code in (EQUAL, NOT_EQUAL) and x[0] <= y[1] and y[0] <= x[1]:
        return 0.0, 1.0
    if code in (LOGICAL_AND, LOGICAL_OR):
        x, y = _truth(x), _truth(y)
    return _at_corners(code, x, y)
