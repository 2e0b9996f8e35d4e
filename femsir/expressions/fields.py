"""Fields: checked functions of place and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located
from femsir.expressions.callables import PythonFunction
from femsir.expressions.mesh_data import CELL, CellFinder
from femsir.expressions.switches import conditions_in, switches_of_expression
from femsir.expressions.tree import Expression, Values, magnitude
from femsir.space.data.source import DataSource

# What a user may give for a field: a number, an expression, a function, nodal values, or data from a file.
FieldLike: TypeAlias = float | str | Callable[..., Any] | Array | Sequence[float] | DataSource

_HUGE = 1e300


@dataclass(frozen=True, eq=False)
class Field:
    """A function of place and time that refuses to give a value that the model cannot use.

    Attributes:
        key: where the user wrote it.
        axes: the names of the coordinates.
        signed: whether it may be negative.
        nodal: the values at the model's nodes, if that is how it was given.
        finder: finds the points' cells, if the field depends on them.
    """

    key: str
    expression: Expression
    axes: tuple[str, ...]
    signed: bool = False
    nodal: Array | None = None
    finder: CellFinder | None = None

    @property
    def in_time(self) -> bool:
        return "t" in self.expression.uses

    @property
    def in_space(self) -> bool:
        return bool(self.expression.uses - {"t"})

    @property
    def by_cell(self) -> bool:
        """Whether it is constant in each cell, and in time."""
        return self.expression.uses == {CELL}

    @cached_property
    def may_jump(self) -> bool:
        """Whether it has a condition or a Python function in it, and so may jump or bend."""
        has_function = any(isinstance(node, PythonFunction) for node in self.expression.walk())
        return has_function or bool(conditions_in(self.expression))

    def at(self, time: float = 0.0) -> float:
        """The value of a field that does not vary in space."""
        return float(self(np.zeros((1, len(self.axes))), time)[0])

    def __call__(self, points: Array, time: float | Array = 0.0, cells: Array | None = None) -> Array:
        """The values at points, given as (point, axis), at one time or at a time for each.

        Their `cells`, if known, need not be looked for.
        """
        variables = dict(zip(self.axes, points.T, strict=True))
        variables["t"] = np.asarray(time, dtype=float)[()]
        if self.finder:
            variables[CELL] = self.finder(points) if cells is None else cells
        least = -_HUGE if self.signed else 0
        with np.errstate(all="ignore"), located(self.key):
            values = np.full(len(points), self.expression.evaluate(variables), dtype=float)
            if len(values) and not (values.min() >= least and values.max() < _HUGE):
                self._refuse_unless_round_off(values, variables)
                np.maximum(values, 0, out=values)
        return values

    def _refuse_unless_round_off(self, values: Array, variables: Values) -> None:
        """Round-off is what leaves 0.3 - 0.1*3 below zero."""
        finite = np.abs(values) < _HUGE
        if finite.all():
            allowed = 1e-13 * np.fmax(magnitude(self.expression, variables), max(values.max(), 0))
            if (values >= -allowed).all():
                return
            worst = int(np.argmin(values + allowed))
            remedy = "It cannot be negative; max(0, ...) cuts it off at zero."
        else:
            worst = int(np.argmin(finite))
            remedy = "It must be a finite number everywhere."

        place = {axis: variables[axis][worst] for axis in self.axes if self.in_space}
        if self.in_time:
            place["t"] = np.broadcast_to(variables["t"], values.shape)[worst]
        coordinates = ", ".join(f"{name} = {value:.4g}" for name, value in place.items() if np.isfinite(value))
        where = f" at {coordinates}" if coordinates else ""
        if self.finder and (region := self.finder.region_of(variables[CELL][worst])):
            where += f", in the region {region!r}"
        raise InputError(f"the value is {values[worst]:.4g}{where}. {remedy}")

    def switches(self, until: float) -> list[float]:
        """The times at which the field jumps or bends."""
        return switches_of_expression(self.expression, until) if self.in_time else []
