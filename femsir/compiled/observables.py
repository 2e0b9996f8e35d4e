"""Observables: weighted sums of densities, of infectivity and of the events that have happened."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events.formulas import Observable, ObservedRow
from femsir.compiled.events.routes import Route
from femsir.compiled.layout import NOBODY, Layout
from femsir.compiled.stays import Stay
from femsir.errors import InputError, choice, located, shown, unknown
from femsir.expressions.scope import Scope
from femsir.model.description import Weights, checked_name
from femsir.model.observe import COUNTS, KINDS, with_regions, written_out

__all__ = ["Observable", "Observations", "Weights", "by_interval"]


class Observations:
    """A model's observables, as sums over the rows of the state. Counting an event gives the state a row.

    Args:
        layout: without its counters.
        infectivity: each density row's, where it is constant.

    Attributes:
        layout: with the counters.
        named: each observable by its name: the compartments, and then those in `observe`.
        regional: for each observable that a name with {region} stands for, that name and the region.
    """

    def __init__(
        self,
        observe: Mapping[str, Weights],
        layout: Layout,
        routes: Sequence[Route],
        stays: Sequence[Stay],
        infectivity: Array,
        scope: Scope,
    ) -> None:
        self.layout = layout
        self._routes = routes
        self._scope = scope
        self._infectivity = infectivity
        self._infectivity_rows = {stay.compartment: stay.row for stay in stays if stay.infectivity}
        self._counters: dict[frozenset[Route], int] = {}
        self._is_complete = False

        if reserved := set(layout.compartments) & set(KINDS):
            raise InputError(f"compartments: the name {min(reserved)!r} is reserved for observables; choose another.")
        written, self.regional = with_regions(observe, list(scope.domain.regions))
        self.named = {name: self._terms(name, {name: 1.0}) for name in layout.compartments}
        for name, weights in written.items():
            if checked_name("observe", name) in layout.compartments:
                raise InputError(f"observe.{name}: that is a compartment's name; choose another.")
            self.named[name] = self._terms(f"observe.{name}", weights)
        self._incidences = {name for name, weights in written.items() if "incidence" in weights}
        self._is_complete = True

    @property
    def structure(self) -> Hashable:
        """Equal for two values of the parameters if the observables are then made of the same terms."""
        return tuple(term for terms in self.named.values() for term in terms)

    @property
    def infectivity_weights(self) -> Array:
        """The total infectivity of each density row in terms of the state, as (density row, row)."""
        weights = np.zeros((self.layout.densities, self.layout.size))
        np.fill_diagonal(weights, self._infectivity)
        for density_row, row in self._infectivity_rows.items():
            weights[density_row, row] = 1
        return weights

    def counters_of(self, route: Route) -> tuple[int, ...]:
        return tuple(row for routes, row in self._counters.items() if route in routes)

    def terms(self, what: str | Weights) -> Observable:
        """An observable given by its name, by a group's such as "I.child", or written out.

        For an incidence they are those of the cumulative count, which `by_interval` turns into one.
        """
        if not isinstance(what, str):
            return self._terms("observable", written_out(what))
        if what not in self.named and self.layout.groups and "." in what:
            return self._terms("observable", {what: 1.0})
        return self.named[choice("observable", what, self.named)]

    def total(self, name: str | None) -> Observable:
        """What ``total(name)`` reads in a rate; None stands for everyone."""
        if name is None:
            return [term for compartment in self.layout.compartments for term in self.named[compartment]]
        if name in self._incidences:
            raise InputError(
                f"total('{name}') is an incidence, which depends on the output times. "
                "Read a cumulative count, or a compartment."
            )
        return self.terms(name)

    def is_count(self, name: str) -> bool:
        """Whether an observable cannot be negative, as none of its weights is."""
        points = self._scope.domain.sample_points
        cells = self._scope.domain.node_cells
        weights = {term.weight for term in self.terms(name)}
        return all(weight(points, cells=cells).min() >= 0 for weight in weights)

    def are_incidences(self, *observables: str | Weights) -> Array:
        return np.array([w in self._incidences if isinstance(w, str) else "incidence" in w for w in observables], bool)

    def _terms(self, key: str, weights: Any, kind: str | None = None) -> Observable:
        if not isinstance(weights, Mapping) or not weights:
            if kind in COUNTS:
                raise InputError(f'{key}: expected a transition, "S -> I", or weights, {{ "S -> I" = "x < 0.5" }}.')
            raise InputError(f'{key}: expected a weight for each compartment, as in {{ I = "x < 0.5" }}.')
        if kind is None and "incidence" in weights and len(weights) > 1:
            raise InputError(f"{key}: an incidence cannot be added to anything else. Give it an observable of its own.")
        terms = []
        for name, weight in weights.items():
            if kind is None and name in KINDS:
                terms += self._terms(f"{key}.{name}", weight, name)
            elif kind in COUNTS:
                terms += self._counted(key, name, weight)
            else:
                terms += self._members(key, name, weight, of_infectivity=kind is not None)
        return terms

    def _weights(self, key: str, weight: Any) -> list[Any]:
        """The weight as a field, for each group."""

        def build(scope: Scope) -> Any:
            return scope.field(key, weight, signed=True, in_time=False)

        return self._scope.for_each_group(build) if self._is_complete else self._scope.by_group(("weight", key), build)

    def _members(self, key: str, name: Any, weight: Any, of_infectivity: bool) -> Observable:
        with located(key):
            if name not in self.layout.compartments and not of_infectivity:
                self._check_is_no_transition(name)
            self.layout.selection(name)
        fields = self._weights(f"{key}.{name}", weight)
        terms = []
        for row in self.layout.rows_of(name):
            field = fields[self.layout.group_of(row)]
            if of_infectivity and row in self._infectivity_rows:
                terms.append(ObservedRow(self._infectivity_rows[row], 1.0, field))
            else:
                terms.append(ObservedRow(row, self._infectivity[row] if of_infectivity else 1.0, field))
        return terms

    def _check_is_no_transition(self, name: Any) -> None:
        if isinstance(name, str) and _spelled(name) in self._transition_names():
            raise InputError(f'to count a transition, write {{ cumulative = "{name}" }} or {{ incidence = "{name}" }}.')
        if not (isinstance(name, str) and "." in name):
            raise unknown("compartment", name, [*self.layout.compartments, *KINDS])

    def _counted(self, key: str, name: Any, weight: Any) -> Observable:
        with located(key):
            routes = self._routes_named(name)
        fields = self._weights(f"{key}.{name}", weight)
        terms = []
        for field in dict.fromkeys(fields[route.group] for route in routes):
            counted = frozenset(route for route in routes if fields[route.group] is field)
            if counted not in self._counters:
                if self._is_complete:
                    raise InputError(
                        f"{key}: {_spelled(name)} was not counted. Name it in the model's observe, as in "
                        f'cases = {{ cumulative = "{_spelled(name)}" }}, and solve again.'
                    )
                self._counters[counted] = self.layout.size
                self.layout = replace(self.layout, counters=self.layout.counters + 1)
            terms.append(ObservedRow(self._counters[counted], 1.0, field))
        return terms

    def _routes_named(self, name: Any) -> list[Route]:
        """By an arrow, "S -> I" or "S.old -> I.old", or by a transition's name, "cases" or "cases.old"."""
        if not self._routes:
            raise InputError(f"{shown(name)} cannot be counted, as the model has no transitions.")
        text = _spelled(name) if isinstance(name, str) else ""
        origin, arrow, to = text.partition(" -> ")
        if arrow:
            try:
                origins = self.layout.rows_of(origin)
                destinations = self.layout.rows_of(to)
            except InputError:
                origins = destinations = []
            found = [r for r in self._routes if r.leaves and r.origin in origins and r.to in destinations]
        else:
            found = [route for route in self._routes if text in self._names_of(route)]
        if not found:
            raise unknown("transition", text or name, self._transition_names())
        return found

    def _names_of(self, route: Route) -> list[str]:
        name = route.transition.name
        if name is None:
            return []
        return [name, f"{name}.{self.layout.groups[route.group]}"] if self.layout.groups else [name]

    def _transition_names(self) -> list[str]:
        compartment_names = [
            self.layout.compartments[self.layout.compartment_of(row)] for row in self.layout.rows_of(None)
        ]
        names = [route.transition.name for route in self._routes if route.transition.name]
        for route in self._routes:
            if route.leaves and route.to != NOBODY:
                row_names = self.layout.names if route.keeps_clock else compartment_names
                names.append(f"{row_names[route.origin]} -> {row_names[route.to]}")
        return list(dict.fromkeys(names))


def by_interval(values: Array, which: Array) -> Array:
    """Values as (..., time, observable), with each of `which` observables less its value at the output before."""
    return np.where(which, np.diff(values, axis=-2, prepend=0), values)


def _spelled(arrow: str) -> str:
    return " -> ".join(part.strip() for part in arrow.replace("→", "->").split("->"))
