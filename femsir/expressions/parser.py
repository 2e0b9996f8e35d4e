"""Arithmetic written as text. It is parsed against a list of what is allowed, and never run as code."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from femsir.errors import InputError, shown, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 150

Values = Mapping[str, Any]


class Term(NamedTuple):
    """A parsed expression: a function of the variables' values, and the variables that it uses.

    A named function of time also knows its `switches` up to a given time.
    """

    evaluate: Callable[[Values], Any]
    uses: frozenset[str] = frozenset()
    switches: Callable[[float], list[float]] | None = None


def constant(value: float) -> Term:
    number = np.float64(value)
    return Term(lambda values: number)


def variable(name: str) -> Term:
    return Term(lambda values: values[name], frozenset([name]))


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test as 0 or 1, which can be added and negated. An undefined operand stays undefined."""

    def evaluate(*operands: Any) -> Any:
        result = test(*operands) * 1.0
        for operand in operands:
            if np.isnan(operand).any():
                result = np.where(np.isnan(operand), np.nan, result)
        return result

    return evaluate


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, yes, no))


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: lambda base, exponent: base**exponent,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TESTS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
_UNARY = "sin cos tan arcsin arccos arctan sinh cosh tanh exp expm1 log log10 log2 log1p sqrt abs sign floor ceil"
# Each function with its number of arguments; None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{"a" + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    **dict.fromkeys(("min", "minimum"), (lambda *terms: reduce(np.minimum, terms), None)),
    **dict.fromkeys(("max", "maximum"), (lambda *terms: reduce(np.maximum, terms), None)),
    "erf": (special.erf, 1),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}


@dataclass
class Parser:
    """Parses one expression.

    Attributes:
        names: what each name stands for.
        distance: makes the term for ``distance(...)`` from the point's coordinates, where that is allowed.
        mesh: gives the domain's "region" or "data" of a name, where that is allowed.
        mesh_names: which of those two each name is, for the ones written without quotes.
        conditions: the parts found so far that are piecewise constant, inner ones first. The expression
            can jump or bend only where one of them changes.
    """

    names: Mapping[str, Term]
    distance: Callable[[list[float]], Term] | None = None
    mesh: Callable[[str, str], Term] | None = None
    mesh_names: Mapping[str, str] = field(default_factory=dict)
    conditions: list[Term] = field(default_factory=list)

    def parse(self, text: str) -> Term:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if "#" in re.sub(r""""[^"]*"|'[^']*'""", "", text):
                    raise SyntaxError("# has no meaning here")
                tree = ast.parse(" ".join(text.split()), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", "it is nested too deeply")
            raise InputError(
                f"cannot read {shown(text)} as an expression ({reason}). Write arithmetic such as 2*exp(-x**2)."
            ) from None
        return self._term(tree.body, 0)

    def _term(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested more than {MAX_DEPTH} deep; simplify it.")

        def terms(*nodes: ast.expr) -> list[Term]:
            return [self._term(child, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() as value):
                return constant(value if abs(value) < 1e308 else np.inf)
            case ast.Name(id=name):
                return self._named(name)
            case ast.Call(func=ast.Name(id="region" | "data" as kind), args=arguments, keywords=[]) if self.mesh:
                match arguments:
                    case [ast.Constant(value=str() | int() as title)]:
                        return self.mesh(kind, str(title))
                raise InputError(f"{kind} takes one name in quotes, as in {kind}('North').")
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("write powers with **, as in x**2, not with ^.")
            case ast.BinOp(op=ast.Mod(), left=left, right=right):
                return self._call("mod", terms(left, right))
            case ast.BinOp(op=ast.FloorDiv(), left=left, right=right):
                return self._call("floor", [_applied(np.divide, terms(left, right))])
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                if not (_is_test(left) and _is_test(right)):
                    raise InputError("put brackets around both sides of & and |, as in (t > 1) & (t < 2).")
                return self._test(op, terms(left, right))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _ARITHMETIC:
                return _applied(_ARITHMETIC[type(op)], terms(left, right))
            case ast.UnaryOp(op=sign, operand=operand):
                if type(sign) in _TESTS:
                    return self._test(sign, terms(operand))
                return _applied(_ARITHMETIC[type(sign)], terms(operand))
            case ast.BoolOp(op=joint, values=operands):
                return self._joined(joint, terms(*operands))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _TESTS for op in ops):
                sides = terms(left, *rest)
                return self._joined(ast.And(), [self._test(op, sides[k : k + 2]) for k, op in enumerate(ops)])
            case ast.IfExp(test=test, body=yes, orelse=no):
                return self._call("where", terms(test, yes, no))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                self._check_function(name)
                return self._call(name, terms(*arguments))
        raise InputError(
            f"{shown(ast.unparse(node))} is not allowed in an expression. Use numbers, names, arithmetic, "
            "comparisons and functions such as exp(x)."
        )

    def _named(self, name: str) -> Term:
        if name not in self.names:
            if self.mesh and name in self.mesh_names:
                return self.mesh(self.mesh_names[name], name)
            raise unknown("name", name, [*self.names, *filter(str.isidentifier, self.mesh_names)])
        if self.names[name].switches:
            self.conditions.append(self.names[name])
        return self.names[name]

    def _check_function(self, name: str) -> None:
        known = [*FUNCTIONS, *(["distance", "region", "data"] if self.distance else [])]
        if name in self.names:
            raise InputError(f"{name} is not a function; to multiply, write {name}*(...).")
        if name not in known:
            raise unknown("function", name, known)

    def _test(self, operator: ast.AST, operands: list[Term]) -> Term:
        self.conditions.append(_applied(_truth(_TESTS[type(operator)]), operands))
        return self.conditions[-1]

    def _joined(self, operator: ast.AST, operands: list[Term]) -> Term:
        join = _truth(_TESTS[type(operator)])
        return _applied(lambda *values: reduce(join, values), operands)

    def _call(self, name: str, arguments: list[Term]) -> Term:
        if name == "distance" and self.distance:
            if any(argument.uses for argument in arguments):
                raise InputError("distance(...) takes the coordinates of a fixed point: numbers or parameters.")
            return self.distance([float(argument.evaluate({})) for argument in arguments])
        function, count = FUNCTIONS[name]
        if len(arguments) != count and (count is not None or len(arguments) < 2):
            raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}.")
        result = _applied(function, arguments)
        if name in ("floor", "ceil", "sign"):
            self.conditions.append(result)
        elif name == "abs":
            self.conditions.append(_applied(np.sign, arguments))
        elif name == "mod":
            self.conditions.append(_applied(np.floor_divide, arguments))
        elif name in ("min", "max", "minimum", "maximum", "clip"):
            self.conditions += [_applied(np.equal, [result, argument]) for argument in arguments]
        return result


def chosen(condition: Term, yes: Term, no: Term) -> Term:
    return _applied(_where, [condition, yes, no])


def _is_test(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or type(getattr(node, "op", None)) in _TESTS


def _applied(function: Callable[..., Any], arguments: list[Term]) -> Term:
    """A function of terms, worked out now if they are all constant."""
    parts = [argument.evaluate for argument in arguments]
    uses = frozenset[str]().union(*(argument.uses for argument in arguments))
    term = Term(lambda values: function(*[part(values) for part in parts]), uses)
    if uses:
        return term
    with np.errstate(all="ignore"):
        return constant(term.evaluate({}))
