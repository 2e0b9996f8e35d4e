"""Binding a transition's rate: to a plain field where it can be one, and otherwise to a formula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.compiled.events.formulas import Input, RateFormula
from femsir.compiled.layout import Layout
from femsir.compiled.observables import Observations
from femsir.compiled.start import Start
from femsir.errors import located
from femsir.expressions.fields import Field
from femsir.expressions.memo import note_read
from femsir.expressions.scope import Scope
from femsir.expressions.tree import Constant, Expression, Reading


class BoundRate(NamedTuple):
    """The attributes of `Event` that have these names."""

    rate: Field
    formula: RateFormula | None
    random_formula: RateFormula | None


class RateBinder:
    """Gives a meaning to the `Reading`s in rates.

    Args:
        random_names: the model's random fields, in order.
    """

    def __init__(
        self, scope: Scope, layout: Layout, start: Start, observations: Observations, random_names: Sequence[str]
    ) -> None:
        self._scope = scope
        self._layout = layout
        self._start = start
        self._observations = observations
        self._random_names = list(random_names)

    def bind(self, key: str, expression: Expression) -> BoundRate:
        steady = expression.substitute(_zero_if_random)
        random_formula = None if steady is expression else self._formula(key, expression)
        if _reads_state(steady):
            return BoundRate(self._scope.field_of(key, Constant(1)), self._formula(key, steady), random_formula)
        return BoundRate(self._field(key, steady, signed=False), None, random_formula)

    def _field(self, key: str, expression: Expression, signed: bool) -> Field:
        """A part that reads at most the initial densities."""

        def initial_density(reading: Reading) -> Field:
            with located(key):
                return self._start.density_of(self._layout.rows_of(reading.subject))

        if isinstance(expression, Reading):
            return initial_density(expression)
        known = expression.substitute(
            lambda node: initial_density(node).expression if isinstance(node, Reading) else None
        )
        return self._scope.field_of(key, known, signed)

    def _formula(self, key: str, expression: Expression) -> RateFormula:
        note_read(expression.parameters)
        parts = _state_free_parts(expression)
        readings = {node.name: node for node in expression.walk() if isinstance(node, Reading)}
        local = [reading for reading in readings.values() if reading.kind == "density"]
        totals = [reading for reading in readings.values() if reading.kind == "total"]
        random = [reading for reading in readings.values() if reading.kind == "random"]
        inputs = [_identity(node) for node in (*parts, *local, *totals, *random)]

        def as_input(node: Expression) -> Expression | None:
            return Input(inputs.index(_identity(node))) if _identity(node) in inputs else None

        with located(key):
            masks = [self._layout.mask(self._layout.rows_of(reading.subject)) for reading in local]
            observables = tuple(self._observations.total(reading.subject) for reading in totals)
        return RateFormula(
            key,
            expression.substitute(as_input),
            fields=tuple(self._field(key, part, signed=True) for part in parts),
            densities=np.array(masks, dtype=float).reshape(len(local), self._layout.densities),
            totals=observables,
            random=tuple(self._random_names.index(reading.name) for reading in random),
        )


def _identity(node: Expression) -> str | int:
    """Equal for nodes that are the same input."""
    return node.name if isinstance(node, Reading) else id(node)


def _zero_if_random(node: Expression) -> Expression | None:
    return Constant(0) if isinstance(node, Reading) and node.kind == "random" else None


def _reads_state(expression: Expression) -> bool:
    """Whether it reads anything that differs between runs."""
    return any(isinstance(node, Reading) and node.kind != "initial" for node in expression.walk())


def _state_free_parts(expression: Expression) -> list[Expression]:
    """The largest subtrees that vary, but do not read the state; each once."""
    if not _reads_state(expression):
        return [expression] if expression.uses else []
    parts = [part for argument in expression.arguments for part in _state_free_parts(argument)]
    return list({_identity(part): part for part in parts}.values())
