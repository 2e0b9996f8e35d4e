"""Python functions as terms."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown
from femsir.expressions.parser import Term, Values


def from_callable(function: Callable[..., Any], axes: tuple[str, ...], variables: list[str]) -> Term:
    """Parameters named like variables get those variables. Other names take the coordinates in order."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = [inspect.Parameter("coordinates", inspect.Parameter.VAR_POSITIONAL)]
    names = [
        p.name
        for p in parameters
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and (p.default is p.empty or p.name in variables)
    ]
    others = [name for name in names if name != "t"]
    if not others and any(p.kind is p.VAR_POSITIONAL for p in parameters):
        names += axes
    elif len(others) == len(axes) and not set(others) & set(axes):
        names = [name if name == "t" else axes[others.index(name)] for name in names]
    if not set(names) <= set(variables):
        raise InputError(f"the function takes ({', '.join(names)}); it may take any of ({', '.join(variables)}).")

    def evaluate(values: Values) -> Array:
        arguments = [values[name] for name in names]
        try:
            result = function(*arguments)
        except (TypeError, ValueError):  # written for one point at a time, with `if` or the math module
            result = np.vectorize(function, otypes=[object])(*arguments)
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        try:
            if result is not None and not np.iscomplexobj(result):
                return np.broadcast_to(np.asarray(result, dtype=float), shape)
        except (TypeError, ValueError):
            pass
        raise InputError(f"the function must return one real number for each point, not {shown(result)}.")

    return Term(evaluate, frozenset(names))
