"""The derivatives of a rate by all its parameters at once, by reverse-mode differentiation of its syntax tree.

One pass down the tree costs a few evaluations, however many parameters there are (Griewank and Walther).
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.expressions.derivatives import derivative
from femsir.expressions.fields import Field
from femsir.expressions.mesh_data import CELL
from femsir.expressions.operations import OPERATIONS, ROUNDINGS, TESTS
from femsir.expressions.tree import Call, Expression, External, Parameter, Values, Variable
from femsir.space.domains.domain import Domain
from femsir.space.fem.projection import sampling

_POINTS_AT_ONCE = 2**14  # every node of the tree keeps a value for each


@cache
def _partial_derivative(operation: str, arguments: int, by: int) -> Expression:
    """In variables that are named "0", "1" and so on."""
    return derivative(Call(operation, *(Variable(str(k)) for k in range(arguments))), str(by))


class ReverseMode:
    """Differentiates one tree by each `Parameter` in it, and by some of its variables. A jump has no slope."""

    def __init__(self, expression: Expression, variables: frozenset[str] = frozenset()) -> None:
        self._nodes = list(expression.walk())
        self._matters = {node for node in self._nodes if node.parameters or node.uses & variables}

    def slopes(self, variables: Values) -> Iterator[tuple[str, Any]]:
        """Names, each with a part of the derivative by it. A name may come several times, and the parts add up."""
        values: dict[Expression, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if isinstance(node, Call) and node.uses:
                    values[node] = OPERATIONS[node.operation](*(values[argument] for argument in node.arguments))
                else:
                    values[node] = node.evaluate(variables)

        adjoints: dict[Expression, Any] = {self._nodes[-1]: 1.0}
        for node in reversed(self._nodes):
            if node not in adjoints:
                continue
            adjoint = adjoints.pop(node)
            if isinstance(node, Parameter | Variable):
                yield node.name, adjoint
            for k, argument in enumerate(node.arguments):
                if argument in self._matters:
                    adjoints[argument] = adjoints.get(argument, 0.0) + self._passed_down(node, k, adjoint, values)

    @staticmethod
    def _passed_down(node: Expression, k: int, adjoint: Any, values: dict[Expression, Any]) -> Any:
        """The chain rule, from a node to its argument k."""
        if not isinstance(node, Call) or node.operation == "add":  # a parameter's one argument is its definition
            return adjoint
        arguments = {str(index): values[argument] for index, argument in enumerate(node.arguments)}
        with np.errstate(all="ignore"):
            product = adjoint * _partial_derivative(node.operation, len(arguments), k).evaluate(arguments)
        return np.where(np.isfinite(product), product, 0.0)  # as in the branch of a `where` that is not taken


def hidden_parameters(expression: Expression) -> set[str]:
    """Those whose effect the slopes miss, as they move a jump or shape data."""
    hidden: set[str] = set()
    for node in expression.walk():
        is_step = isinstance(node, Call) and node.operation in (*TESTS, *ROUNDINGS, "mod")
        if is_step or isinstance(node, External):
            hidden |= node.parameters
    return hidden


def _nodes_resolve(function: Callable[[Array], Array], domain: Domain) -> bool:
    """Whether interpolating a smooth function is roughly right, at a point of each cell that is no node."""
    cells = np.arange(len(domain.volumes))
    probes = domain.place(cells, np.full((1, domain.dimension), 0.2113)).reshape(-1, domain.dimension)
    values = function(probes)
    interpolated = domain.interpolate(function(domain.sample_points), probes)
    return bool(np.abs(interpolated - values).max() <= 0.05 * np.abs(values).max())


class FieldGradient:
    """Takes what a field's nodal values are worth to what its parameters are worth.

    Args:
        index: the row of the gradient for each parameter that is wanted.
        switches: the run's start, its end and the jumps between.
    """

    def __init__(self, field: Field, domain: Domain, index: dict[str, int], switches: Array) -> None:
        self._field = field
        self._index = index
        self._tree = ReverseMode(field.expression)
        self._sampling = None
        points = np.zeros((1, len(field.axes)))
        if field.in_space:
            middles = (switches[1:] + switches[:-1]) / 2
            times = middles[:: len(middles) // 4 + 1] if field.in_time else [0.0]
            examples = [partial(self._mixture_of_slopes, time=time) for time in times]
            if field.may_jump or not all(_nodes_resolve(example, domain) for example in examples):
                points, matrix = sampling(domain, examples)
            else:
                points = domain.sample_points
                matrix = sparse.eye_array(len(points))
            self._sampling = matrix.T.tocsr()
        chunks = range(0, len(points), _POINTS_AT_ONCE)
        self._chunks = [(first, self._variables(points[first : first + _POINTS_AT_ONCE])) for first in chunks]

    def _variables(self, points: Array) -> dict[str, Array]:
        variables = dict(zip(self._field.axes, points.T, strict=True))
        if self._field.finder:
            variables[CELL] = self._field.finder(points)
        return variables

    def _mixture_of_slopes(self, points: Array, time: float) -> Array:
        """It is rough wherever any slope is, though the field itself may be smooth there."""
        total = np.zeros(len(points))
        for first in range(0, len(points), _POINTS_AT_ONCE):
            chunk = slice(first, first + _POINTS_AT_ONCE)
            for name, slope in self._tree.slopes(self._variables(points[chunk]) | {"t": np.float64(time)}):
                if name in self._index:
                    total[chunk] += np.sqrt(2 + self._index[name]) * slope
        return total

    def add(self, time: float, worth: Array, gradient: Array) -> None:
        """Add to a gradient of (parameter, column), given what each nodal value is worth, as (node, column)."""
        at_points = worth.sum(axis=0, keepdims=True) if self._sampling is None else self._sampling @ worth
        for first, variables in self._chunks:
            some = at_points[first : first + _POINTS_AT_ONCE]
            for name, slope in self._tree.slopes(variables | {"t": np.float64(time)}):
                if name in self._index:
                    gradient[self._index[name]] += np.broadcast_to(slope, len(some)) @ some
