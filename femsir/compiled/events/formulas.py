"""Rates that read the state, such as ``"contacts/(1 + caution*total('I'))"``.

The syntax tree is cut where it stops reading the state. What hangs below the cuts are ordinary fields, which are put
on the mesh like any rate. What is left above is a small formula in numbered inputs, which the views evaluate,
differentiate or bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from femsir.arrays import Array
from femsir.expressions.derivatives import derivative
from femsir.expressions.fields import Field
from femsir.expressions.operations import ROUNDINGS, TESTS
from femsir.expressions.tree import Call, Expression, Variable


class ObservedRow(NamedTuple):
    """One term of an observable: factor · ∫ weight · state[row]."""

    row: int
    factor: float
    weight: Field


Observable: TypeAlias = list[ObservedRow]


class Input(Variable):
    """One of a formula's inputs, by its position."""

    def __init__(self, index: int) -> None:
        super().__init__(f"input {index}")
        self.index = index


@dataclass(frozen=True, eq=False)
class RateFormula:
    """A rate as a function of inputs, which are numbered in the order of the attributes below.

    Attributes:
        expression: a tree of `Call` and `Input` nodes. Any part of it that uses no input is a number.
        fields: functions of place and time alone. They may be negative.
        densities: sums of densities at the individual's own place, as weights of (input, density row).
        totals: observables of the whole state.
        random: the numbers of the model's random fields.
    """

    key: str
    expression: Expression
    fields: tuple[Field, ...]
    densities: Array
    totals: tuple[Observable, ...]
    random: tuple[int, ...] = ()

    @property
    def input_count(self) -> int:
        return len(self.fields) + len(self.densities) + len(self.totals) + len(self.random)

    @cached_property
    def jumps(self) -> bool:
        """Whether it tests or rounds the state, so that it jumps as the state changes."""
        steps = (*TESTS, *ROUNDINGS, "mod")
        return any(isinstance(node, Call) and node.uses and node.operation in steps for node in self.expression.walk())

    @cached_property
    def slopes(self) -> tuple[Expression, ...]:
        """Its derivative by each of the densities, and then by each of the totals."""
        first = len(self.fields)
        indices = range(first, first + len(self.densities) + len(self.totals))
        return tuple(derivative(self.expression, Input(index).name) for index in indices)

    def evaluate(self, inputs: Sequence[Any], expression: Expression | None = None) -> Any:
        """Its value, or that of one of its `slopes`, for inputs that are numbers or arrays. It is not checked."""
        values = dict(zip(self._input_names, inputs, strict=True))
        with np.errstate(all="ignore"):
            return (expression or self.expression).evaluate(values)

    @cached_property
    def _input_names(self) -> list[str]:
        return [Input(index).name for index in range(self.input_count)]
