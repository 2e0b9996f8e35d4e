"""Fields: numbers, expressions, callables and nodal values, all as checked functions of place and time."""

import inspect
import keyword
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, number, shown
from femsir.model.expressions import FUNCTIONS, Parser, Term, Values, constant, variable
from femsir.model.switches import switches_of_conditions, switches_of_function
from femsir.space.domain import Domain
from femsir.space.places import Places

FieldLike: TypeAlias = float | str | Callable[..., Any] | Array | Sequence[float] | Places

_RESERVED = {"x", "y", "z", "t", "r", "pi", "distance", "age", "duration"}


@dataclass(frozen=True, eq=False)
class Field:
    """A function of place and time that refuses to give a value that the model cannot use.

    Attributes:
        key: where the user wrote it.
        axes: the names of the coordinates.
        conditions: for an expression, its piecewise constant parts; None for a callable.
        nodal: the values at the model's nodes, if that is how it was given.
    """

    key: str
    term: Term
    axes: tuple[str, ...]
    signed: bool = False
    conditions: tuple[Term, ...] | None = ()
    nodal: Array | None = None

    @property
    def in_time(self) -> bool:
        return "t" in self.term.uses

    @property
    def in_space(self) -> bool:
        return bool(self.term.uses - {"t"})

    def at(self, time: float = 0.0) -> float:
        """The value of a field that does not vary in space."""
        return float(self(np.zeros((1, len(self.axes))), time)[0])

    def __call__(self, points: Array, time: float = 0.0) -> Array:
        with np.errstate(all="ignore"), located(self.key):
            result = self.term.evaluate({**dict(zip(self.axes, points.T, strict=True)), "t": np.float64(time)})
            values = np.full(len(points), result, dtype=float)
            if len(values) and not (values.min() >= (-1e300 if self.signed else 0) and values.max() < 1e300):
                self._mend_or_refuse(values, points, time)
        return values

    def _mend_or_refuse(self, values: Array, points: Array, time: float) -> None:
        if not (np.abs(values) < 1e300).all():
            worst, remedy = np.argmin(np.abs(values) < 1e300), "It must be a finite number everywhere."
        elif values.min() < -1e-13 * values.max():
            worst, remedy = values.argmin(), "It cannot be negative; max(0, ...) cuts it off at zero."
        else:  # round-off, as in 1 - sin(x)**2 - cos(x)**2
            np.maximum(values, 0, out=values)
            return
        place = dict(zip(self.axes, points[worst], strict=True)) if self.in_space else {}
        place = {name: value for name, value in place.items() if np.isfinite(value)}
        if self.in_time:
            place["t"] = time
        where = " at " + ", ".join(f"{name} = {value:.4g}" for name, value in place.items()) if place else ""
        raise InputError(f"the value is {values[worst]:.4g}{where}. {remedy}")

    def switches(self, until: float, probes: Array) -> list[float]:
        """The times at which the field jumps or bends. A callable is watched at the `probes`."""
        if not self.in_time:
            return []
        if self.conditions is None:
            return switches_of_function(lambda t: self(probes if self.in_space else probes[:1], t), until)
        return switches_of_conditions([c for c in self.conditions if c.uses == {"t"}], until)


class Scope:
    """The names that a model's expressions may use."""

    def __init__(self, domain: Domain, parameters: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
        self.domain, self.axes = domain, tuple("xyz"[: domain.dimension])
        self._constants = {"pi": constant(np.pi)}
        self._fields: dict[str, Term] = {}
        for name, value in parameters.items():
            with located(f"parameters.{name}"):
                self.check_new(name)
                term = Parser(self._constants).parse(value) if isinstance(value, str) else None
                self._constants[name] = constant(number("the value", term.evaluate({}) if term else value))
        named = {name: self.field(f"fields.{name}", v, signed=True, in_time=False) for name, v in fields.items()}
        for name, field in named.items():
            with located(field.key):
                self.check_new(name)
            self._fields[name] = field.term

    def check_new(self, name: Any) -> None:
        """Refuse a name that an expression could not use, or that means something else there."""
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError("expressions cannot use this name; choose another, of letters, digits and _.")
        if name in _RESERVED or name in FUNCTIONS or name in self._constants or name in self._fields:
            raise InputError(f"{name!r} already has a meaning in expressions; choose another name.")

    def field(
        self,
        key: str,
        value: Any,
        *,
        signed: bool = False,
        in_time: bool = True,
        axes: Sequence[str] | None = None,
    ) -> Field:
        """`value` as a field on the domain or, given `axes`, as a function of those variables instead."""
        spatial, axes = axes is None, self.axes if axes is None else tuple(axes)
        variables = [*axes, "t"] if in_time else [*axes]
        conditions: tuple[Term, ...] | None = ()
        nodal = None
        with located(key):
            if isinstance(value, str):
                names = {**{name: variable(name) for name in variables}, **self._constants}
                parser = Parser(names | self._fields, self._distance) if spatial else Parser(names)
                term = parser.parse(value)
                conditions = tuple(parser.conditions)
            elif isinstance(value, numbers.Real):
                term = constant(number("the value", value))
            elif callable(value):
                term, conditions = _from_callable(value, axes, variables), None
            elif spatial and isinstance(value, Places):
                term = self._of_points(value.density(self.domain))
            elif spatial and isinstance(value, np.ndarray | list | tuple):
                term, nodal = self._from_nodal(value, signed)
            else:
                raise InputError(f"expected a number or an expression, not {shown(value)}.")
        field = Field(key, term, axes, signed, conditions, nodal)
        if not term.uses:
            field.at()
        return field

    def number(self, key: str, value: Any) -> float:
        """A number that is not negative, or an expression in the parameters that gives one."""
        return self.field(key, value, in_time=False, axes=()).at()

    def _of_points(self, function: Callable[[Array], Array]) -> Term:
        def evaluate(values: Values) -> Array:
            return function(np.stack([values[axis] for axis in self.axes]).T)

        return Term(evaluate, frozenset(self.axes))

    def _distance(self, point: list[float]) -> Term:
        if len(point) != len(self.axes):
            wanted = "longitude, latitude" if self.domain.map_projection else ", ".join(self.axes)
            raise InputError(f"distance needs the coordinates of a point: distance({wanted}).")
        centre = (self.domain.from_lonlat if self.domain.map_projection else self.domain.as_points)([point])[0]
        return self._of_points(lambda points: self.domain.distance(points, centre))

    def _from_nodal(self, given: Any, signed: bool) -> tuple[Term, Array]:
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"expected a number or an expression, not {shown(given)}.") from None
        domain = self.domain if values.shape == (len(self.domain.nodes),) else self.domain.linear
        if values.shape != (len(domain.nodes),):
            raise InputError(
                f"expected a number, an expression or a value for each of the {len(self.domain.nodes)} nodes, "
                f"not an array of shape {values.shape}."
            )
        values = Field("", Term(lambda _: values, frozenset(self.axes)), self.axes, signed)(domain.nodes)
        floor = -np.inf if signed else 0.0
        term = self._of_points(lambda points: np.maximum(domain.interpolate(values, points), floor))
        return term, values if domain is self.domain else domain.interpolate(values, self.domain.nodes)


def _from_callable(function: Callable[..., Any], axes: tuple[str, ...], variables: list[str]) -> Term:
    """Parameters named like variables get those variables. Other names take the coordinates in order."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = [inspect.Parameter("coordinates", inspect.Parameter.VAR_POSITIONAL)]
    names = [
        p.name
        for p in parameters
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and (p.default is p.empty or p.name in variables)
    ]
    others = [name for name in names if name != "t"]
    if not others and any(p.kind is p.VAR_POSITIONAL for p in parameters):
        names += axes
    elif len(others) == len(axes) and not set(others) & set(axes):
        names = [name if name == "t" else axes[others.index(name)] for name in names]
    if not set(names) <= set(variables):
        raise InputError(f"the function takes ({', '.join(names)}); it may take any of ({', '.join(variables)}).")

    def evaluate(values: Values) -> Array:
        arguments = [values[name] for name in names]
        try:
            result = function(*arguments)
        except (TypeError, ValueError):  # written for one point at a time, with `if` or the math module
            result = np.vectorize(function, otypes=[object])(*arguments)
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        try:
            if result is not None and not np.iscomplexobj(result):
                return np.broadcast_to(np.asarray(result, dtype=float), shape)
        except (TypeError, ValueError):
            pass
        raise InputError(f"the function must return one real number for each point, not {shown(result)}.")

    return Term(evaluate, frozenset(names))
