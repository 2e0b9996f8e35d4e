"""Turning what the user wrote into fields: numbers, expressions, functions, arrays and data from files."""

import datetime
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, number, shown
from femsir.expressions.callables import PythonFunction
from femsir.expressions.dates import days_since
from femsir.expressions.fields import Field
from femsir.expressions.memo import Built, Memo, note_read, watching_reads
from femsir.expressions.mesh_data import CELL, MeshData
from femsir.expressions.names import Names, value_for_each_group
from femsir.expressions.parser import Parser
from femsir.expressions.switches import switches_of_function
from femsir.expressions.timeline import Timeline
from femsir.expressions.tree import ByGroup, Call, Constant, Expression, External, Parameter, Reading, Variable
from femsir.space.data.source import DataSource
from femsir.space.domains.domain import Domain

# N counts as a parameter of this name, and so does the choice of a group.
POPULATION = "population()"
_GROUP = "#group"


@dataclass(frozen=True, eq=False)
class Within:
    """A field inside a region, and 0 outside it."""

    region: str
    field: Any


class Scope:
    """The meaning of everything that a model's expressions may name.

    Args:
        groups, compartments: their names.
        population: N, if it is known.
        begin: the date of time 0, if there is one.
        memo: what an earlier scope built and this one may use again.
        given_domain: the one that arrays of nodal values are for, if it is another.

    Attributes:
        group: the number of the group whose values of the parameters are meant; None where that is no one group.
    """

    def __init__(
        self,
        domain: Domain,
        groups: Sequence[str] = (),
        compartments: Collection[str] = (),
        population: int | None = None,
        begin: datetime.date | None = None,
        memo: Memo | None = None,
        given_domain: Domain | None = None,
    ) -> None:
        self.domain = domain
        self.groups = tuple(groups)
        self.group: int | None = None
        self.names = Names(compartments)
        self.memo = memo or Memo()
        self._mesh = self.memo.remembered("mesh data", partial(MeshData, domain, given_domain))
        self._population = population
        self._begin = begin

    @property
    def has_arrays(self) -> bool:
        """Whether any field was given by its values at the nodes."""
        return self._mesh.has_arrays

    def define_parameter(self, name: str, value: Any) -> None:
        """A number, an expression in earlier parameters, or a table of those with an entry for each group."""
        with located(f"parameters.{name}"):
            self.names.check_new(name)
            written = value_for_each_group(value, self.groups) if isinstance(value, Mapping) else None
            parts = self.for_each_group(lambda scope: scope.expression(value, variables=(), spatial=False))
            if written is None and all(part is parts[0] for part in parts):
                self.names.defined[name] = _parameter(name, parts[0])
                return
            options = [_parameter(f"{name}.{group}", part) for group, part in zip(self.groups, parts, strict=True)]
            self.names.defined |= {option.name: option for option in options}
            self.names.defined[name] = ByGroup(name, options)

    def define_random(self, name: str) -> None:
        with located(f"random.{name}"):
            self.names.check_new(name)
        self.names.defined[name] = Reading("random", name)

    def define_field(self, name: str, value: Any) -> None:
        key = f"fields.{name}"
        with located(key):
            self.names.check_new(name)
        parts = self.by_group(key, lambda scope: scope.rate_expression(key, value, signed=True))
        self.names.defined[name] = parts[0] if all(part is parts[0] for part in parts) else ByGroup(name, parts)

    def for_each_group(self, build: Callable[["Scope"], Built]) -> list[Built]:
        """`build` with each group's values of the parameters. If it reads none that differ, it is built only once."""
        with watching_reads() as read:
            first = build(self.in_group(0))
        others = range(1, len(self.groups))
        return [first, *(build(self.in_group(group)) if _GROUP in read else first for group in others)]

    def by_group(self, key: Hashable, build: Callable[["Scope"], Built]) -> list[Built]:
        """As `for_each_group`, and remembered under a key."""
        return self.memo.remembered(key, lambda: self.for_each_group(build))

    def in_group(self, group: int) -> "Scope":
        scope = copy(self)
        scope.group = group
        return scope

    def field(
        self,
        key: str,
        value: Any,
        *,
        signed: bool = False,
        in_time: bool = True,
        axes: Sequence[str] | None = None,
        probes: Array | None = None,
    ) -> Field:
        """`value` as a field on the domain or, given `axes`, as a function of those variables instead.

        A Python function of time is watched for jumps at the `probes`, by default some of the nodes.
        """
        spatial = axes is None
        axes = self._mesh.axes if axes is None else tuple(axes)
        variables = [*axes, "t"] if in_time else [*axes]
        with located(key):
            value = self._own_part(value)
            if spatial and isinstance(value, np.ndarray | list | tuple):
                return self._nodal_field(key, value, signed)
            expression = self.expression(value, variables, spatial, signed, probes)
            if readings := [node for node in expression.walk() if isinstance(node, Reading)]:
                raise InputError(f"{readings[0].name} can be used only in the rate of a transition.")
        return self.field_of(key, expression, signed, axes)

    def field_of(
        self, key: str, expression: Expression, signed: bool = False, axes: tuple[str, ...] | None = None
    ) -> Field:
        """A syntax tree as a field. A constant is checked at once."""
        note_read(expression.parameters)
        finder = self._mesh.finder if CELL in expression.uses else None
        field = Field(key, expression, self._mesh.axes if axes is None else axes, signed, finder=finder)
        if not expression.uses:
            field.at()
        return field

    def number(self, key: str, value: Any, *, signed: bool = False) -> float:
        """A number, or an expression in the parameters that gives one."""
        return self.field(key, value, signed=signed, in_time=False, axes=()).at()

    def rate_expression(self, key: str, value: Any, signed: bool = False) -> Expression:
        """A function of place and time that may also have `Reading`s in it."""
        with located(key):
            return self.expression(value, [*self._mesh.axes, "t"], spatial=True, signed=signed)

    def expression(
        self, value: Any, variables: Sequence[str], spatial: bool, signed: bool = True, probes: Array | None = None
    ) -> Expression:
        """`value` as a syntax tree in these variables. Only a `spatial` one may refer to the domain."""
        value = self._own_part(value)
        if isinstance(value, str):
            expression = self._parser(variables, spatial).parse(value)
        elif isinstance(value, numbers.Real):
            expression = Constant(number("the value", value))
        elif isinstance(value, Timeline):
            expression = External(lambda values: value(values["t"]), ["t"], value.switches)
        elif callable(value):
            expression = self._python_function(value, variables, probes)
        elif spatial and isinstance(value, Within):
            inner = self.expression(value.field, variables, spatial, signed)
            expression = Call("where", self._mesh.region(value.region), inner, Constant(0))
        elif spatial and isinstance(value, DataSource):
            expression = self._data(value)
        elif spatial and isinstance(value, np.ndarray | list | tuple):
            expression = self._nodal_field("", value, signed).expression
        else:
            raise InputError(f"expected a number or an expression, not {shown(value)}.")

        readings = {node.name for node in expression.walk() if isinstance(node, Reading)}
        if extra := expression.uses - readings - {*variables, *([CELL] if spatial else [])}:
            how = "time" if "t" in extra else "space"
            raise InputError(f"this cannot vary in {how}, but it is given a field that does.")
        note_read(expression.parameters | readings)
        return expression

    def population(self, title: str | None = None) -> Expression:
        if title is not None:
            raise InputError(f"population() takes no argument. For the share in {title}, write total('{title}').")
        if self._population is None:
            raise InputError("this needs the size of the population. Set population under [run], or in Run.")
        note_read([POPULATION])
        return Parameter(POPULATION, Constant(self._population))

    def _parser(self, variables: Sequence[str], spatial: bool) -> Parser:
        on_mesh = self._mesh.names if spatial else []

        def resolve(name: str) -> Expression:
            if name in variables:
                return Variable(name)
            if name in self.names.defined:
                return self._defined(name)
            if name in on_mesh:
                return self._mesh.named(name)
            raise self.names.error_for(name, [*variables, *filter(str.isidentifier, on_mesh)])

        of_titles: dict[str, Callable[[str | None], Expression]] = {
            "date": lambda title: Constant(days_since(self._begin, title)),
            "population": self.population,
            **{kind: partial(Reading, kind) for kind in ("density", "initial", "total")},
        }
        if spatial:
            of_titles |= {"region": self._mesh.region, "data": self._mesh.array}
        of_numbers = {"distance": self._mesh.distance} if spatial else {}
        return Parser(resolve, lambda name: name in variables or name in self.names.defined, of_titles, of_numbers)

    def _defined(self, name: str) -> Expression:
        expression = self.names.defined[name]
        if not isinstance(expression, ByGroup):
            return expression
        if self.group is None:
            raise InputError(
                f"{name} differs between groups, and this belongs to no one group. "
                f"For a parameter, name one of its parts, such as {name}.{self.groups[0]}."
            )
        note_read([_GROUP])
        return expression.options[self.group]

    def _own_part(self, value: Any) -> Any:
        """This group's entry, if the value is a table of groups."""
        if not isinstance(value, Mapping):
            return value
        parts = value_for_each_group(value, self.groups)
        if self.group is None:
            raise InputError("this belongs to no one group, so it cannot have a value for each.")
        note_read([_GROUP])
        return parts[self.group]

    def _python_function(self, given: Any, variables: Sequence[str], probes: Array | None) -> Expression:
        axes = tuple(name for name in variables if name != "t")
        function = PythonFunction(given, axes, variables)
        if "t" in function.uses:
            field = Field("", function, axes, signed=True)
            if not field.in_space:
                probes = np.zeros((1, len(axes)))
            elif probes is None:
                probes = self.domain.sample_points[np.random.default_rng(0).permutation(len(self.domain.nodes))[:1024]]
            function.switches = partial(switches_of_function, partial(field, probes))
        return function

    def _data(self, source: DataSource) -> Expression:
        def field_named(name: str) -> Callable[[Array, Array], Array]:
            field = self.field("", name, in_time=False)
            return lambda points, cells: field(points, cells=cells)

        with watching_reads() as read:
            bound = source.bind(self.domain, field_named)
        if callable(bound):
            expression = self._mesh.of_points(bound, source.needs_cells(self.domain))
        else:
            expression = self._mesh.of_cells(bound)
        expression.parameters = frozenset(read)
        return expression

    def _nodal_field(self, key: str, given: Any, signed: bool) -> Field:
        axes = self._mesh.axes
        domain, unchecked = self._mesh.as_nodal(given)
        values = Field("", External(lambda _: unchecked, axes), axes, signed)(domain.nodes)
        expression = self._mesh.interpolant(domain, values, floor=-np.inf if signed else 0.0)
        nodal = None
        if self._mesh.given_domain is self.domain:
            nodal = values if domain is self.domain else self.domain.from_linear(values)
        finder = self._mesh.finder if CELL in expression.uses else None
        return Field(key, expression, axes, signed, nodal, finder)


def _parameter(name: str, definition: Expression) -> Parameter:
    if definition.uses:
        raise InputError(f"a parameter is a number, so it cannot use {min(definition.uses)}. Put it under [fields].")
    number("the value", definition.evaluate({}))
    return Parameter(name, definition)
