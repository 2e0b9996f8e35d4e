"""Python functions as nodes of a syntax tree."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown
from femsir.expressions.tree import External, Values


class PythonFunction(External):
    """A user's function, which is given the variables that its parameters name."""

    def __init__(self, function: Callable[..., Any], axes: Sequence[str], variables: Sequence[str]) -> None:
        self._user_function = function
        self._names = _variables_taken(function, axes, variables)
        super().__init__(self._call, self._names)

    def _call(self, values: Values) -> Array:
        arguments = [values[name] for name in self._names]
        try:
            result = self._user_function(*arguments)
        except (TypeError, ValueError):  # written for one point at a time, with `if` or the math module
            result = np.vectorize(self._user_function, otypes=[object])(*arguments)
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        try:
            if result is not None and not np.iscomplexobj(result):
                return np.broadcast_to(np.asarray(result, dtype=float), shape)
        except (TypeError, ValueError):
            pass
        raise InputError(f"the function must return one real number for each point, not {shown(result)}.")


def _variables_taken(function: Callable[..., Any], axes: Sequence[str], variables: Sequence[str]) -> list[str]:
    """Parameters named like variables get those variables. Other names take the coordinates in order."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = [inspect.Parameter("coordinates", inspect.Parameter.VAR_POSITIONAL)]
    positional = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    names = [each.name for each in positional if each.default is each.empty or each.name in variables]
    spatial = [name for name in names if name != "t"]
    if not spatial and any(each.kind is each.VAR_POSITIONAL for each in parameters):
        names += axes
    elif len(spatial) == len(axes) and not set(spatial) & set(axes):
        names = [name if name == "t" else axes[spatial.index(name)] for name in names]
    if not set(names) <= set(variables):
        raise InputError(f"the function takes ({', '.join(names)}); it may take any of ({', '.join(variables)}).")
    return names


def required_arguments(function: Any) -> list[str]:
    """The names of the arguments that must be given; none if it is not a function."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return []
    return [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
