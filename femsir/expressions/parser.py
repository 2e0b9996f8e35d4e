"""Arithmetic written as text. It is parsed against a list of what is allowed, and never run as code."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from femsir.errors import InputError, shown, unknown
from femsir.expressions.operations import ROUNDINGS, SMOOTH
from femsir.expressions.tree import Call, Constant, Expression

MAX_LENGTH = 10_000
MAX_DEPTH = 150

_ARITHMETIC: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "power",
}
_TESTS: dict[type, str] = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.And: "logical_and",
    ast.BitAnd: "logical_and",
    ast.Or: "logical_or",
    ast.BitOr: "logical_or",
    ast.Not: "logical_not",
    ast.Invert: "logical_not",
}


def _chained(operation: str, *operands: Expression) -> Expression:
    """An operation of two operands, applied across any number. Halving keeps the tree shallow."""
    if len(operands) < 4:
        return reduce(partial(Call, operation), operands)
    half = len(operands) // 2
    return Call(operation, _chained(operation, *operands[:half]), _chained(operation, *operands[half:]))


def _clipped(value: Expression, low: Expression, high: Expression) -> Expression:
    return Call("minimum", Call("maximum", value, low), high)


# What builds each function's node, and its number of arguments; None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Expression], int | None]] = {
    **{name: (partial(Call, name), 1) for name in (*SMOOTH, *ROUNDINGS, "abs", "erf")},
    **{f"a{name}": (partial(Call, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(("atan2", "arctan2"), (partial(Call, "arctan2"), 2)),
    **dict.fromkeys(("min", "minimum"), (partial(_chained, "minimum"), None)),
    **dict.fromkeys(("max", "maximum"), (partial(_chained, "maximum"), None)),
    **dict.fromkeys(("pow", "power"), (partial(Call, "power"), 2)),
    "hypot": (partial(Call, "hypot"), 2),
    "mod": (partial(Call, "mod"), 2),
    "clip": (_clipped, 3),
    "where": (partial(Call, "where"), 3),
}


@dataclass
class Parser:
    """Parses expressions into syntax trees.

    Attributes:
        resolve: gives what a name stands for, or raises an InputError. A name may have one dot in it.
        is_name: whether a name stands for anything.
        of_titles: the functions that take one name in quotes, or none, such as ``region('North')``.
        of_numbers: further functions that take expressions, such as ``distance(0, 1)``.
    """

    resolve: Callable[[str], Expression]
    is_name: Callable[[str], bool]
    of_titles: Mapping[str, Callable[[str | None], Expression]] = field(default_factory=dict)
    of_numbers: Mapping[str, Callable[..., Expression]] = field(default_factory=dict)

    def parse(self, text: str) -> Expression:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
        unquoted = re.sub(r""""[^"]*"|'[^']*'""", "", text)
        try:
            if "#" in unquoted:
                raise SyntaxError("# has no meaning here")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                python_tree = ast.parse(" ".join(text.split()), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", "it is nested too deeply")
            raise InputError(
                f"cannot read {shown(text)} as an expression ({reason}). Write arithmetic such as 2*exp(-x**2)."
            ) from None
        return self._convert(python_tree.body, depth=0)

    def _convert(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested more than {MAX_DEPTH} deep; simplify it.")
        convert = partial(self._convert, depth=depth + 1)

        match node:
            case ast.Constant(value=int() | float() as value):
                return Constant(value if abs(value) < 1e308 else np.inf)
            case ast.Name(id=name):
                return self.resolve(name)
            case ast.Attribute(value=ast.Name(id=name), attr=part) if self.is_name(f"{name}.{part}"):
                return self.resolve(f"{name}.{part}")
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in self.of_titles:
                return self.of_titles[name](_title(name, arguments))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._function(name, len(arguments))(*map(convert, arguments))
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("write powers with **, as in x**2, not with ^.")
            case ast.BinOp(op=ast.FloorDiv(), left=left, right=right):
                return Call("floor", Call("divide", convert(left), convert(right)))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as operator, left=left, right=right):
                if not (_is_test(left) and _is_test(right)):
                    raise InputError("put brackets around both sides of & and |, as in (t > 1) & (t < 2).")
                return Call(_TESTS[type(operator)], convert(left), convert(right))
            case ast.BinOp(op=operator, left=left, right=right) if type(operator) in _ARITHMETIC:
                return Call(_ARITHMETIC[type(operator)], convert(left), convert(right))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return convert(operand)
            case ast.UnaryOp(op=sign, operand=operand):
                return Call(_TESTS.get(type(sign), "negative"), convert(operand))
            case ast.BoolOp(op=joint, values=operands):
                return _chained(_TESTS[type(joint)], *map(convert, operands))
            case ast.Compare(left=left, ops=tests, comparators=rest) if all(type(test) in _TESTS for test in tests):
                pairs = pairwise(map(convert, [left, *rest]))
                links = [Call(_TESTS[type(test)], *pair) for test, pair in zip(tests, pairs, strict=True)]
                return _chained("logical_and", *links)
            case ast.IfExp(test=test, body=yes, orelse=no):
                return Call("where", convert(test), convert(yes), convert(no))
        raise InputError(
            f"{shown(ast.unparse(node))} is not allowed in an expression. Use numbers, names, arithmetic, "
            "comparisons and functions such as exp(x)."
        )

    def _function(self, name: str, given: int) -> Callable[..., Expression]:
        """What builds the node for a call with this many arguments."""
        if name in self.of_numbers:
            return self.of_numbers[name]
        if name not in FUNCTIONS:
            if self.is_name(name):
                raise InputError(f"{name} is not a function; to multiply, write {name}*(...).")
            if name == "ln":
                raise InputError("the natural logarithm is written log.")
            raise unknown("function", name, [*FUNCTIONS, *self.of_numbers, *self.of_titles], similarity=0.75)
        build, wanted = FUNCTIONS[name]
        if given != wanted and (wanted is not None or given < 2):
            raise InputError(f"{name} takes {wanted or 'two or more'} argument(s), not {given}.")
        return build


def _title(function: str, arguments: list[ast.expr]) -> str | None:
    match arguments:
        case []:
            return None
        case [ast.Constant(value=str() | int() as title)]:
            return str(title)
    example = {"region": "North", "data": "area", "date": "2014-09-01"}.get(function, "I")
    raise InputError(f"{function} takes one name in quotes, as in {function}('{example}').")


def _is_test(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or type(getattr(node, "op", None)) in _TESTS
