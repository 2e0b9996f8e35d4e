"""Symbolic derivatives of a syntax tree, by the chain rule. A jump counts as having no slope."""

from collections.abc import Callable

import numpy as np

from femsir.errors import InputError
from femsir.expressions.operations import ROUNDINGS, TESTS
from femsir.expressions.tree import Call, Constant, Expression, Parameter, Variable, product_of, sum_of

_ONE = Constant(1)


def _negated(value: Expression) -> Expression:
    return product_of(Constant(-1), value)


def _reciprocal(value: Expression) -> Expression:
    return Call("divide", _ONE, value)


def _square(value: Expression) -> Expression:
    return Call("multiply", value, value)


def _arcsin_slope(value: Expression) -> Expression:
    return _reciprocal(Call("sqrt", Call("subtract", _ONE, _square(value))))


def _power_slopes(base: Expression, exponent: Expression) -> list[Expression]:
    lowered = Call("power", base, Call("subtract", exponent, _ONE))
    by_exponent = product_of(Call("power", base, exponent), Call("log", base))
    return [product_of(exponent, lowered), Call("where", base, by_exponent, Constant(0))]


def _arctan2_slopes(rise: Expression, run: Expression) -> list[Expression]:
    squared_length = Call("add", _square(rise), _square(run))
    return [Call("divide", run, squared_length), Call("divide", _negated(rise), squared_length)]


# Each operation's partial derivatives, as a function of its arguments.
_SLOPES: dict[str, Callable[..., list[Expression]]] = {
    "add": lambda a, b: [_ONE, _ONE],
    "subtract": lambda a, b: [_ONE, Constant(-1)],
    "multiply": lambda a, b: [b, a],
    "divide": lambda a, b: [_reciprocal(b), _negated(Call("divide", Call("divide", a, b), b))],
    "negative": lambda a: [Constant(-1)],
    "power": _power_slopes,
    "abs": lambda a: [Call("sign", a)],
    "mod": lambda a, b: [_ONE, _negated(Call("floor", Call("divide", a, b)))],
    "minimum": lambda a, b: [Call("less_equal", a, b), Call("greater", a, b)],
    "maximum": lambda a, b: [Call("greater_equal", a, b), Call("less", a, b)],
    "hypot": lambda a, b: [Call("divide", side, Call("hypot", a, b)) for side in (a, b)],
    "arctan2": _arctan2_slopes,
    "sin": lambda a: [Call("cos", a)],
    "cos": lambda a: [_negated(Call("sin", a))],
    "tan": lambda a: [_reciprocal(_square(Call("cos", a)))],
    "arcsin": lambda a: [_arcsin_slope(a)],
    "arccos": lambda a: [_negated(_arcsin_slope(a))],
    "arctan": lambda a: [_reciprocal(Call("add", _ONE, _square(a)))],
    "sinh": lambda a: [Call("cosh", a)],
    "cosh": lambda a: [Call("sinh", a)],
    "tanh": lambda a: [Call("subtract", _ONE, _square(Call("tanh", a)))],
    "exp": lambda a: [Call("exp", a)],
    "expm1": lambda a: [Call("exp", a)],
    "log": lambda a: [_reciprocal(a)],
    "log10": lambda a: [Call("divide", Constant(1 / np.log(10)), a)],
    "log2": lambda a: [Call("divide", Constant(1 / np.log(2)), a)],
    "log1p": lambda a: [_reciprocal(Call("add", _ONE, a))],
    "sqrt": lambda a: [Call("divide", Constant(0.5), Call("sqrt", a))],
    "erf": lambda a: [product_of(Constant(2 / np.sqrt(np.pi)), Call("exp", _negated(_square(a))))],
}


def derivative(expression: Expression, name: str) -> Expression:
    """The derivative by a variable or by a parameter. Parameters that are defined from it follow."""
    if name not in expression.uses and name not in expression.parameters:
        return Constant(0)
    if isinstance(expression, Variable | Parameter):
        return _ONE if expression.name == name else derivative(expression.arguments[0], name)
    if not isinstance(expression, Call):
        raise InputError(f"the derivative by {name} is not known, as it enters through data or a Python function.")
    if expression.operation in TESTS or expression.operation in ROUNDINGS:
        return Constant(0)
    if expression.operation == "where":
        condition, yes, no = expression.arguments
        return Call("where", condition, derivative(yes, name), derivative(no, name))
    slopes = _SLOPES[expression.operation](*expression.arguments)
    inner = [derivative(argument, name) for argument in expression.arguments]
    return sum_of(*map(product_of, slopes, inner))
