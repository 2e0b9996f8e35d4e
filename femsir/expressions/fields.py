"""Fields: numbers, expressions, callables and nodal values, all as checked functions of place and time."""

import keyword
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, number, shown, warn
from femsir.expressions.callables import from_callable
from femsir.expressions.parser import FUNCTIONS, Parser, Term, Values, chosen, constant, variable
from femsir.expressions.regions import CELL, CellFinder, Within, named, of_cells, region_term
from femsir.expressions.switches import switches_of_conditions, switches_of_function
from femsir.expressions.timeline import Timeline
from femsir.space.data.places import Density, far_as_degrees
from femsir.space.domains.domain import Domain

FieldLike: TypeAlias = float | str | Callable[..., Any] | Array | Sequence[float] | Density

_RESERVED = {"x", "y", "z", "t", "r", "pi", "distance", "age", "duration"}


@dataclass(frozen=True, eq=False)
class Field:
    """A function of place and time that refuses to give a value that the model cannot use.

    Attributes:
        key: where the user wrote it.
        axes: the names of the coordinates.
        conditions: for an expression, its piecewise constant parts; None for a callable.
        nodal: the values at the model's nodes, if that is how it was given.
        finder: of the points' cells, if the field names a region or cell data.
    """

    key: str
    term: Term
    axes: tuple[str, ...]
    signed: bool = False
    conditions: tuple[Term, ...] | None = ()
    nodal: Array | None = None
    finder: CellFinder | None = None

    @property
    def in_time(self) -> bool:
        return "t" in self.term.uses

    @property
    def in_space(self) -> bool:
        return bool(self.term.uses - {"t"})

    @property
    def by_cell(self) -> bool:
        """Whether it is constant in each cell, and in time."""
        return self.term.uses == {CELL}

    def at(self, time: float = 0.0) -> float:
        """The value of a field that does not vary in space."""
        return float(self(np.zeros((1, len(self.axes))), time)[0])

    def __call__(self, points: Array, time: float = 0.0, cells: Array | None = None) -> Array:
        """The values at points. Their `cells`, where the caller knows them, need not be looked for."""
        variables = {**dict(zip(self.axes, points.T, strict=True)), "t": np.float64(time)}
        if self.finder:
            variables[CELL] = self.finder(points) if cells is None else cells
        with np.errstate(all="ignore"), located(self.key):
            result = self.term.evaluate(variables)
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
        return switches_of_conditions([c for c in self.conditions if c.uses == {"t"} or c.switches], until)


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
        self._finder = CellFinder(domain)
        self._mesh_names = dict.fromkeys([*domain.point_data, *domain.cell_data], "data")
        self._mesh_names |= dict.fromkeys(domain.regions, "region")
        for name, value in fields.items():
            with located(f"fields.{name}"):
                self.check_new(name)
            field = self.field(f"fields.{name}", value, signed=True)
            self._fields[name] = self._named(field) if field.in_time else field.term

    def _named(self, field: Field) -> Term:
        probes = self.domain.nodes[:: len(self.domain.nodes) // 1024 + 1]
        return field.term._replace(switches=lambda until: field.switches(until, probes))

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
                on_domain = (self._distance, self._of_mesh, self._mesh_names) if spatial else ()
                parser = Parser(self._fields | names, *on_domain)
                term = parser.parse(value)
                conditions = tuple(parser.conditions)
            elif isinstance(value, Timeline):
                term = Term(lambda values: value(values["t"]), frozenset("t"), value.switches)
                conditions = (term,)
            elif spatial and isinstance(value, Within):
                inner = self.field("", value.field, signed=signed, in_time=in_time)
                term = chosen(region_term(self.domain, value.region), inner.term, constant(0))
                conditions = inner.conditions
            elif isinstance(value, numbers.Real):
                term = constant(number("the value", value))
            elif callable(value):
                term, conditions = from_callable(value, axes, variables), None
            elif spatial and isinstance(value, Density):
                term = self._of_points(value.density(self.domain))
            elif spatial and isinstance(value, np.ndarray | list | tuple):
                term, nodal = self._from_nodal(value, signed)
            else:
                raise InputError(f"expected a number or an expression, not {shown(value)}.")
            if extra := term.uses - {*variables, *[CELL] * spatial}:
                how = "time" if "t" in extra else "space"
                raise InputError(f"this cannot vary in {how}, but it is given a field that does.")
        field = Field(key, term, axes, signed, conditions, nodal, self._finder if CELL in term.uses else None)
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
        if self.domain.map_projection and self._is_far(point) and not self._is_far(point[::-1]):
            warn(f"distance{tuple(point)} is far outside the domain. It seems swapped: the longitude comes first.")
        return self._of_points(lambda points: self.domain.distance(points, centre))

    def _is_far(self, lonlat: list[float]) -> bool:
        return bool(far_as_degrees(self.domain, np.array([lonlat])))

    def _of_mesh(self, kind: str, name: str) -> Term:
        if kind == "region":
            return region_term(self.domain, name)
        values = named("array", name, {**self.domain.point_data, **self.domain.cell_data})
        if any(values is other for other in self.domain.cell_data.values()):
            return of_cells(values)
        return self._interpolating(self.domain.linear, values, -np.inf)

    def _interpolating(self, domain: Domain, values: Array, floor: float) -> Term:
        def function(points: Array) -> Array:
            cells, reference = domain.locate_near(points)
            shares = domain.element.shapes(reference)
            if domain.order == 1:  # round-off must not take it beyond the nodes' values
                shares = np.maximum(shares, 0)
            return np.maximum((values[domain.cell_nodes[cells]] * shares).sum(axis=1), floor)

        return self._of_points(function)

    def _from_nodal(self, given: Any, signed: bool) -> tuple[Term, Array]:
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"expected a number or an expression, not {shown(given)}.") from None
        domain = self.domain if values.shape == (len(self.domain.nodes),) else self.domain.linear
        source = self.domain._from_source
        if source is not None and values.shape == source.shape[1:]:
            given, values = values, source @ values
            if len(given) == len(domain.nodes) and not np.array_equal(given, values, equal_nan=True):
                raise InputError(
                    "these values may be for the domain's nodes or for the points of the mesh that it was made from, "
                    "which are as many and differ. Give a function, or put the array in the mesh's point data."
                )
        if values.shape != (len(domain.nodes),):
            raise InputError(
                f"expected a number, an expression or a value for each of the {len(self.domain.nodes)} nodes, "
                f"not an array of shape {values.shape}."
            )
        values = Field("", Term(lambda _: values, frozenset(self.axes)), self.axes, signed)(domain.nodes)
        term = self._interpolating(domain, values, -np.inf if signed else 0.0)
        return term, values if domain is self.domain else domain.interpolate(values, self.domain.nodes)
