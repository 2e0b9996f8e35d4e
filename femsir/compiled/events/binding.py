"""Turning routes into events, by giving each its rate and its changes to the state."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from femsir.compiled.events.event import Change, Event
from femsir.compiled.events.forces import bind_forces
from femsir.compiled.events.rates import BoundRate, RateBinder
from femsir.compiled.events.routes import Route
from femsir.compiled.layout import NOBODY, Layout
from femsir.compiled.observables import Observations
from femsir.compiled.start import Start
from femsir.errors import InputError, located
from femsir.expressions.fields import Field
from femsir.expressions.scope import Scope
from femsir.expressions.tree import Call, Constant, Reading, product_of
from femsir.model.parts import Arrival, Infection


def changes_of(route: Route, counters: Sequence[int]) -> tuple[Change, ...]:
    """What one individual who takes the route does to the state."""
    losses = [route.origin] if route.leaves else []
    gains = [] if route.to == NOBODY else [route.to]
    return (*(Change(row, -1) for row in losses), *(Change(row, +1) for row in (*gains, *counters)))


class EventBinder:
    """Binds the routes of one model."""

    def __init__(
        self, scope: Scope, layout: Layout, start: Start, observations: Observations, random_names: Sequence[str]
    ) -> None:
        self._scope = scope
        self._layout = layout
        self._start = start
        self._observations = observations
        self._rates = RateBinder(scope, layout, start, observations, random_names)

    def events(self, routes: Sequence[Route], exponential_rates: Mapping[Route, float]) -> list[Event]:
        """An event for each route that has a rate, and then for each whose duration is exponential."""
        events: list[Event] = []
        with_rates = [route for route in routes if route.law is None]
        for _, group in groupby(with_rates, key=lambda route: route.key):
            members = list(group)
            transition = members[0].transition
            if isinstance(transition, Infection):
                events += self._infections(members, transition)
            elif isinstance(transition, Arrival):
                events += self._arrivals(members, transition)
            else:
                rates = self._rate_by_group(members[0].key, transition.rate)
                events += [self._event(route, rates[route.group]) for route in members]
        for route, rate in exponential_rates.items():
            events.append(self._event(route, self._rates.bind(f"{route.key}.duration", Constant(rate))))
        return events

    def _event(self, route: Route, rate: BoundRate, **others: Any) -> Event:
        counters = self._observations.counters_of(route)
        return Event(
            key=route.key,
            name=route.transition.name,
            origin=route.origin,
            to=route.to,
            leaves=route.leaves,
            counters=counters,
            changes=changes_of(route, counters),
            keeps_clock=route.keeps_clock,
            rate=rate.rate,
            formula=rate.formula,
            random_formula=rate.random_formula,
            **others,
        )

    def _rate_by_group(self, transition_key: str, given: Any) -> list[BoundRate]:
        key = f"{transition_key}.rate"

        def bind(scope: Scope) -> BoundRate:
            if isinstance(given, str | Mapping):
                return self._rates.bind(key, scope.rate_expression(key, given))
            return BoundRate(scope.field(key, given), None, None)

        return self._scope.by_group((key, self._observations.structure), bind)

    def _infections(self, routes: Sequence[Route], infection: Infection) -> list[Event]:
        rates = self._rate_by_group(routes[0].key, infection.rate)
        infectivity = self._observations.infectivity_weights
        forces = bind_forces(routes, infection, infectivity, self._layout, self._start, self._scope)
        return [
            self._event(route, rates[route.group], force=force, exposure=exposure)
            for route, (force, exposure) in forces.items()
        ]

    def _arrivals(self, routes: Sequence[Route], arrival: Arrival) -> list[Event]:
        """Newcomers are shared among the groups as they are among places: by `where` times the initial population."""
        key = routes[0].key
        sources = self._scope.memo.remembered(f"{key}.where", partial(self._sources, routes, arrival))
        masses = [self._start.mass_of(source) for source in sources]
        if sum(masses) == 0:
            raise InputError(f"{key}.where: it is zero wherever anybody lives at time 0, so nobody could be placed.")
        events = []
        for route, source, mass in zip(routes, sources, masses, strict=True):
            if mass > 0:
                rate = self._arrival_rate(f"{key}.people", arrival.people, route.group, mass / sum(masses))
                events.append(self._event(route, rate, source=source))
        return events

    def _sources(self, routes: Sequence[Route], arrival: Arrival) -> list[Field]:
        key = f"{routes[0].key}.where"
        weights = self._scope.for_each_group(lambda scope: scope.field(key, arrival.where, in_time=False))
        sources = []
        for route in routes:
            people = self._start.density_of(self._layout.rows_in_group(route.group))
            sources.append(self._scope.field_of(key, product_of(weights[route.group].expression, people.expression)))
        return sources

    def _arrival_rate(self, key: str, people: Any, group: int, share: float) -> BoundRate:
        """The group's `share` of the head count, as a share of N."""
        with located(key):
            head_count = self._scope.in_group(group).expression(people, variables=["t"], spatial=False)
            if any(isinstance(node, Reading) and node.kind in ("density", "initial") for node in head_count.walk()):
                raise InputError("this is a head count for the whole domain, so it cannot read a density at one place.")
            per_person = Call("divide", Constant(share), self._scope.population())
        if not head_count.uses:
            self._scope.field_of(key, head_count)  # refuses a negative one, in the user's own units
        return self._rates.bind(key, product_of(head_count, per_person))
