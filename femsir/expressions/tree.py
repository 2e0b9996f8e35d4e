"""The syntax tree of an expression.

Parameters stay in the tree under their names, so it can be differentiated by them. Any part that uses no variable is
still worked out only once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from femsir.expressions.operations import OPERATIONS

# The value of each variable: a number, or an array with an entry for each point.
Values = Mapping[str, Any]


class Expression(ABC):
    """A node of the tree. Nodes never change, and may be shared between trees.

    Attributes:
        uses: the names of the variables that it depends on.
        parameters: the names of the parameters that it depends on.
        arguments: the nodes directly below it.
    """

    uses: frozenset[str] = frozenset()
    parameters: frozenset[str] = frozenset()
    arguments: tuple["Expression", ...] = ()

    @abstractmethod
    def evaluate(self, values: Values) -> Any:
        """The value, as a number or as an array like those of the variables."""

    def walk(self) -> Iterator["Expression"]:
        """Every node once, each after its arguments."""
        seen: set[Expression] = set()

        def visit(node: Expression) -> Iterator[Expression]:
            if node not in seen:
                seen.add(node)
                for argument in node.arguments:
                    yield from visit(argument)
                yield node

        return visit(self)

    def substitute(self, replacement: Callable[["Expression"], "Expression | None"]) -> "Expression":
        """The tree with each outermost node for which `replacement` gives another replaced by that."""
        return replacement(self) or self

    def is_zero(self) -> bool:
        """Whether it is 0 whatever the variables are, at the parameters' present values."""
        return not self.uses and self.evaluate({}) == 0


class Constant(Expression):
    def __init__(self, value: float) -> None:
        self.value = np.float64(value)

    def evaluate(self, values: Values) -> Any:
        return self.value


class Variable(Expression):
    """A coordinate, the time, an age or a trait."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.uses = frozenset([name])

    def evaluate(self, values: Values) -> Any:
        return values[self.name]


class Parameter(Expression):
    """A named number. Its one argument is its definition, which may name other parameters."""

    def __init__(self, name: str, definition: Expression) -> None:
        self.name = name
        self.arguments = (definition,)
        self.parameters = definition.parameters | {name}
        self.value = np.float64(definition.evaluate({}))

    def evaluate(self, values: Values) -> Any:
        return self.value


class Call(Expression):
    """One of the `OPERATIONS`, by its name."""

    def __init__(self, operation: str, *arguments: Expression) -> None:
        self.operation = operation
        self.arguments = arguments
        self.uses = _union(argument.uses for argument in arguments)
        self.parameters = _union(argument.parameters for argument in arguments)
        self._function = OPERATIONS[operation]
        self._value: Any = None
        if not self.uses:
            with np.errstate(all="ignore"):
                self._value = np.float64(self.evaluate({}))

    def evaluate(self, values: Values) -> Any:
        if self._value is not None:
            return self._value
        return self._function(*[argument.evaluate(values) for argument in self.arguments])

    def substitute(self, replacement: Callable[[Expression], Expression | None]) -> Expression:
        if replaced := replacement(self):
            return replaced
        arguments = tuple(argument.substitute(replacement) for argument in self.arguments)
        return self if arguments == self.arguments else Call(self.operation, *arguments)


class External(Expression):
    """A function that the tree cannot see into: a Python function, a table, or data on the mesh.

    Attributes:
        switches: for a function of time, gives the times up to its argument at which it jumps or bends.
    """

    def __init__(
        self,
        function: Callable[[Values], Any],
        uses: Iterable[str],
        switches: Callable[[float], list[float]] | None = None,
        parameters: Iterable[str] = (),
    ) -> None:
        self._function = function
        self.uses = frozenset(uses)
        self.switches = switches
        self.parameters = frozenset(parameters)

    def evaluate(self, values: Values) -> Any:
        return self._function(values)


class Reading(Variable):
    """Something that a rate reads from the epidemic itself, such as ``density('I')``.

    Attributes:
        kind: "density", "initial", "total" or "random".
        subject: the compartment, observable or random field; None for everyone.
    """

    def __init__(self, kind: str, subject: str | None) -> None:
        super().__init__(subject if subject and kind == "random" else f"{kind}({repr(subject) if subject else ''})")
        self.kind = kind
        self.subject = subject


class ByGroup(Variable):
    """A parameter with a value for each group, before it is known whose value is meant."""

    def __init__(self, name: str, options: Iterable[Expression]) -> None:
        super().__init__(name)
        self.options = tuple(options)


def _union(sets: Iterable[frozenset[str]]) -> frozenset[str]:
    return frozenset[str]().union(*sets)


def _is_literally(expression: Expression, value: float) -> bool:
    return isinstance(expression, Constant) and expression.value == value


def sum_of(*terms: Expression) -> Expression:
    """Their sum, leaving out those that are written as 0."""
    kept = [term for term in terms if not _is_literally(term, 0)]
    if len(kept) < 2:
        return kept[0] if kept else Constant(0)
    half = len(kept) // 2  # halving keeps the tree shallow
    return Call("add", sum_of(*kept[:half]), sum_of(*kept[half:]))


def product_of(*factors: Expression) -> Expression:
    """Their product, leaving out those that are written as 1. It is 0 if any is written as 0."""
    if any(_is_literally(factor, 0) for factor in factors):
        return Constant(0)
    kept = [factor for factor in factors if not _is_literally(factor, 1)]
    if len(kept) < 2:
        return kept[0] if kept else Constant(1)
    return Call("multiply", product_of(*kept[:-1]), kept[-1])


def factors_of(expression: Expression) -> list[Expression]:
    """Expressions whose product is this one, as many as its outermost products and quotients give."""
    if isinstance(expression, Call) and expression.operation in ("multiply", "divide"):
        left, right = expression.arguments
        if expression.operation == "multiply":
            return factors_of(left) + factors_of(right)
        return [*factors_of(left), Call("divide", Constant(1), right)]
    return [expression]


def magnitude(expression: Expression, values: Values) -> Any:
    """The size that the value would have if nothing in it cancelled, which is the scale of its round-off."""
    if isinstance(expression, Parameter):
        return magnitude(expression.arguments[0], values)
    if isinstance(expression, Call):
        sizes = (magnitude(argument, values) for argument in expression.arguments)
        match expression.operation:
            case "add" | "subtract" | "negative":
                return sum(sizes)
            case "multiply":
                return next(sizes) * next(sizes)
            case "divide":
                return next(sizes) / np.abs(expression.arguments[1].evaluate(values))
            case "where":
                return np.where(*[next(sizes) for _ in range(3)])
            case "sin" | "cos":
                return 1.0
    return np.abs(expression.evaluate(values))
