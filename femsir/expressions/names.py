"""What the bare names in a model's expressions stand for: parameters, named fields and random fields."""

import keyword
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from femsir.errors import InputError, unknown
from femsir.expressions.parser import FUNCTIONS
from femsir.expressions.tree import Constant, Expression, Parameter

# The functions pow and power are left out: scenarios may use those names for their own parameters.
_RESERVED = {"x", "y", "z", "t", "r", "pi", "distance", "age", "duration", *FUNCTIONS} - {"pow", "power"}


class Names:
    """The names that have been defined so far.

    Args:
        compartments: their names, which mean nothing in an expression but are often tried.
    """

    def __init__(self, compartments: Collection[str]) -> None:
        self._compartments = compartments
        self.defined: dict[str, Expression] = {"pi": Constant(np.pi)}

    @property
    def parameters(self) -> dict[str, float]:
        """Each parameter's value. One that differs between groups appears as its parts."""
        return {name: float(node.value) for name, node in self.defined.items() if isinstance(node, Parameter)}

    def check_new(self, name: Any) -> None:
        """Refuse a name that an expression could not use, or that means something else there."""
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError("expressions cannot use this name; choose another, of letters, digits and _.")
        if name in _RESERVED or name in self.defined:
            raise InputError(f"{name!r} already has a meaning in expressions; choose another name.")

    def error_for(self, name: str, others: Sequence[str]) -> InputError:
        """The error for an unknown name. A textbook's β·S·I/N is explained, since no near name would mend it."""
        if name in self._compartments:
            return InputError(
                f"{name} is a compartment, which an expression cannot name. An infection's rate is already multiplied "
                f"by the cases, and every rate by those whom it befalls, so leave {name} out. If the rate for one "
                f"person really changes with {name}, write density('{name}') or total('{name}')."
            )
        if name == "N":
            return InputError(
                "unknown name 'N'. Densities are already shares of the population, so a textbook's division by N "
                "is not needed. Where the head count itself is meant, write population()."
            )
        return unknown("name", name, [*others, *self.defined], similarity=0.75)


def value_for_each_group(table: Mapping[str, Any], groups: Sequence[str]) -> list[Any]:
    """The values of a table such as ``{child = 1.3, adult = 1.0}``, in the order of the groups."""
    if not groups:
        raise InputError("expected a number or an expression. A table gives a value for each of the model's [groups].")
    for name in table:
        if name not in groups:
            raise unknown("group", name, groups)
    if missing := [group for group in groups if group not in table]:
        raise InputError(f"there is no value for {', '.join(missing)}. Give one for every group.")
    return [table[group] for group in groups]
