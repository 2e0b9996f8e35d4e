"""A numpy function of many pairs of points, rewritten as plain arithmetic on one pair.

The function is called once, on arrays that hold symbols in place of numbers, and each operation on a symbol writes a
line of code. This sees through helpers, closures and objects, which numba cannot, and leaves no arrays to allocate.
It fails for a function that needs an actual number, as a mask or an index does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

ARGUMENTS = ("x0", "x1", "x2", "y0", "y1", "y2")


def traced_source(function: Callable[..., Any], dimension: int) -> str:
    """The source of ``kernel(x0, x1, x2, y0, y1, y2)``. Raises whatever the function does if it cannot take symbols."""
    lines: list[str] = []
    symbols = np.empty((len(ARGUMENTS), 1), object)  # (coordinate, pair)
    for k, name in enumerate(ARGUMENTS):
        symbols[k, 0] = _Symbol(name, lines)
    targets, sources = symbols.view(_Symbols).reshape(2, 3, 1)[:, :dimension]
    result = np.asarray(function(targets, sources), object).item()
    body = [*lines, f"return 1.0 * {_text(result)}"]
    return "\n    ".join([f"def kernel({', '.join(ARGUMENTS)}):", *body])


class _Symbol(NDArrayOperatorsMixin):
    """A variable of the code that is being written, in `lines`."""

    def __init__(self, name: str, lines: list[str]) -> None:
        self.name = name
        self.lines = lines

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `+=` makes a new variable, as it does for a number
        return _apply(ufunc, method, inputs, options)

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, ``np.exp`` calls each one's method ``exp``."""
        ufunc = getattr(np, name, None)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(name)
        return partial(ufunc, self)

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no value")


class _Symbols(np.ndarray):
    """An array of symbols and numbers. Indexing, stacking and sums of products are numpy's own."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        result = _apply(ufunc, method, inputs, options)
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _REPLACEMENTS:
            return _REPLACEMENTS[function](*arguments, **options)
        return _wrapped(super().__array_function__(function, types, arguments, options))

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if np.dtype(dtype) != np.float64:
            raise TypeError("a symbol has no value")
        return 1.0 * self


def _wrapped(value: Any) -> Any:
    return value.view(_Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _plain(value: Any) -> Any:
    return np.asarray(value, object)


def _apply(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """What the universal function's `method`, such as a call or `reduce`, makes of symbols."""
    if ufunc is not np.matmul:
        if getattr(np, ufunc.__name__, None) is not ufunc:
            raise TypeError(f"{ufunc.__name__} is not numpy's")
        ufunc = np.frompyfunc(partial(_operation, ufunc), ufunc.nin, 1)
    return _wrapped(getattr(ufunc, method)(*map(_plain, inputs), **options))


def _operation(ufunc: np.ufunc, *operands: Any) -> Any:
    if not any(isinstance(operand, _Symbol) for operand in operands):
        return ufunc(*operands)
    if ufunc is np.power and not isinstance(operands[1], _Symbol) and operands[1] == 2:
        return _written("{0} * {0}", operands[0])
    return _written(f"np.{ufunc.__name__}({', '.join(['{}'] * len(operands))})", *operands)


def _written(template: str, *operands: Any) -> _Symbol:
    """A new variable that holds this expression of the operands, of which at least one is a symbol."""
    lines = next(operand.lines for operand in operands if isinstance(operand, _Symbol))
    result = _Symbol(f"v{len(lines)}", lines)
    lines.append(f"{result.name} = {template.format(*map(_text, operands))}")
    return result


def _text(operand: Any) -> str:
    if isinstance(operand, _Symbol):
        return operand.name
    return repr(bool(operand) if isinstance(operand, bool | np.bool_) else float(operand))


def _choice(condition: Any, yes: Any, no: Any) -> Any:
    if isinstance(condition, _Symbol):
        return _written("{1} if {0} else {2}", condition, yes, no)
    return yes if condition else no


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return _wrapped(np.frompyfunc(_choice, 3, 1)(_plain(condition), _plain(yes), _plain(no)))


def _clip(values: Any, low: Any, high: Any) -> Any:
    values = values if low is None else np.maximum(values, low)
    return values if high is None else np.minimum(values, high)


def _norm(vectors: Any, axis: int) -> Any:
    return np.sqrt((vectors * vectors).sum(axis=axis))


_REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.round: np.rint,
}
