"""The compiled model: what all the views read."""

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.discretisation import Discretisation, MeshCache
from femsir.compiled.events.binding import EventBinder, changes_of
from femsir.compiled.events.random_fields import bind_random_field
from femsir.compiled.events.routes import routes_of
from femsir.compiled.layout import Layout
from femsir.compiled.memory import bind_memory
from femsir.compiled.motion import Mobility
from femsir.compiled.observables import Observations
from femsir.compiled.plausibility import check_first_cases
from femsir.compiled.start import Start
from femsir.errors import InputError, choice, collected_warnings, located
from femsir.expressions.memo import Memo, watching_reads
from femsir.expressions.scope import POPULATION, Scope
from femsir.model.description import Description, Weights
from femsir.model.run import DefaultStart, overridden, population_of
from femsir.runtime.resources import check_memory
from femsir.space.data.source import DataSource
from femsir.space.domains.domain import Domain
from femsir.space.fem.quadrature import partition

# About how many copies of the state a solve holds at once.
_STATES_IN_A_SOLVE = 30


class CompiledModel:
    """A description, checked and bound to its mesh.

    Args:
        memo: what was built for the same description with other parameters, and does not depend on those.

    Attributes:
        run: the description's, with its population as a number and its start settled.
        layout: what each row of the state holds.
        start: the population at time 0.
        events: everything that happens at a rate.
        infections: those events that have a force.
        stays: the density rows with a memory of age. What happens when a duration ends is theirs to say.
        infectivity: each density row's, where that is a constant; 0 where its stay has one that varies.
        mobility: how each density row moves.
        observations: the observables.
        random_fields: those that rates may name.
        discretisation: the data at the nodes of the domain.
        depends_on_population: whether N enters the limit, through seeds, arrivals or ``population()``.
        scope: the meaning of the names in its expressions.
    """

    def __init__(self, description: Description, memo: Memo | None = None) -> None:
        self.description = description
        self.domain = description.domain
        self.file = description.file
        self.scenario = description.scenario
        self.inputs = description.inputs
        self._as_given: CompiledModel | None = None
        population, memo = _population(description, memo or Memo())
        with watching_reads() as read:
            self.scope = _scope(description, description.reference_population or population, memo)
            self._bind(description, self.scope)
        self.depends_on_population = POPULATION in read and description.reference_population is None

        start = description.run.start
        if isinstance(start, DefaultStart):
            start = "fixed-counts" if self.start.seeds else "random"
        self.run = replace(description.run, population=population, start=start)
        check_memory(8 * _STATES_IN_A_SOLVE * self.layout.size * len(self.domain.nodes), "Use fewer cells.")
        self.discretisation = self._discretised(self.domain.order)

    def _bind(self, description: Description, scope: Scope) -> None:
        layout = Layout(tuple(description.compartments), tuple(description.groups))
        routes = routes_of(description.transitions, layout)
        self.mobility = Mobility(description, layout, scope)
        self.random_fields = [bind_random_field(name, given, scope) for name, given in description.random.items()]
        memory = bind_memory(description.compartments, routes, layout, scope)
        self.infectivity = memory.infectivity

        # The layout grows: first by the infectivities that vary, and then by the counters that observables ask for.
        layout = replace(layout, infectivities=sum(stay.infectivity is not None for stay in memory.stays))
        self.observations = Observations(description.observe, layout, routes, memory.stays, self.infectivity, scope)
        self.layout = self.observations.layout
        self.stays = memory.stays
        for index, stay in enumerate(self.stays):
            if route := memory.exits.get(stay.compartment):
                self.stays[index] = replace(stay, changes=changes_of(route, self.observations.counters_of(route)))

        self.start = scope.memo.remembered("start", partial(Start, description, layout, scope))
        binder = EventBinder(scope, self.layout, self.start, self.observations, list(description.random))
        self.events = binder.events(routes, memory.rates)
        self.infections = [event for event in self.events if event.force]

        def warn_of_slips() -> None:
            can_infect = np.any(self.observations.infectivity_weights, axis=1)
            check_first_cases(routes, layout, self.start.shares, can_infect)
            self.mobility.check_settled(description, layout)

        scope.memo.remembered("warnings", warn_of_slips)  # once, and not again for each other value of a parameter

    def recompiled(self, description: Description, changed: Collection[str]) -> "CompiledModel":
        """For a description that differs only in these parameters. It shares all that they leave alone."""
        with located(self.file):
            return CompiledModel(description, self.scope.memo.without(changed)).at_order(self.domain.order)

    def _discretised(self, order: int) -> Discretisation:
        def empty_cache() -> MeshCache:
            own = self.description.domain
            return MeshCache(own if order == own.order else own.linear if order == 1 else own.with_order(order))

        cache = self.scope.memo.remembered(("mesh cache", order), empty_cache)
        return Discretisation(cache.domain, self.start, self.layout, cache)

    @cached_property
    def lattice(self) -> Discretisation:
        """The data at order 1, where the lattice engines and the fixed start live."""
        return self.discretisation if self.domain.order == 1 else self._discretised(1)

    def with_parameters(self, values: Mapping[str, Any]) -> "CompiledModel":
        with located(self.file):
            description = self.description.with_parameters(values)
        names = {key.partition(".")[0] for key in values}
        parts = {f"{name}.{group}" for name in names for group in description.groups}
        return self.recompiled(description, changed=names | parts)

    def with_population(self, population: int | None) -> "CompiledModel":
        """The model for another N, where that makes it another epidemic; otherwise itself.

        Seeds and arrivals are head counts, so their share of the population depends on N.
        """
        if not self.depends_on_population or population is None or population == self.run.population:
            return self
        run = overridden(self.description.run, population=population)
        return self.recompiled(replace(self.description, run=run), [POPULATION])

    def in_shares(self) -> "CompiledModel":
        """The same limit at every N: seeds and arrivals keep the shares that they have now, and so grow with N."""
        if not self.depends_on_population:
            return self
        return self.recompiled(replace(self.description, reference_population=population_of(self.run)), [])

    def without_random(self) -> "CompiledModel":
        """With every random field at 0."""
        names = list(self.description.random)
        if not names:
            return self
        parameters = {**self.description.parameters, **dict.fromkeys(names, 0.0)}
        return self.recompiled(replace(self.description, parameters=parameters, random={}), names)

    def at_order(self, order: int) -> "CompiledModel":
        """The same data on the same cells. At order 1 that is the very system that the lattice engines run."""
        if order == self.domain.order:
            return self
        return self._on(self.lattice if order == 1 else self._discretised(order))

    def on_mesh(self, domain: Domain) -> "CompiledModel":
        """The same epidemic on another mesh of the same place."""
        given_domain = self.description.given_domain or self.description.domain
        with collected_warnings():  # they were given when it was first made
            twin = CompiledModel(replace(self.description, domain=domain, given_domain=given_domain))
        twin._as_given = self.as_given
        return twin

    @property
    def as_given(self) -> "CompiledModel":
        """The model on the user's own mesh: itself, unless it was made by `on_mesh`."""
        given_domain = self.description.given_domain
        if given_domain is None:
            return self
        if self._as_given is None:
            self._as_given = _compiled_again(replace(self.description, domain=given_domain, given_domain=None))
        return self._as_given

    def started_from(self, densities: Array) -> "CompiledModel":
        """With another start, as (density row, node), for the limit only: runs are still drawn from the given one."""
        return self._on(self.discretisation.started_from(densities))

    def _on(self, discretisation: Discretisation) -> "CompiledModel":
        twin = copy(self)
        twin.discretisation = discretisation
        twin.domain = discretisation.domain
        return twin

    @property
    def is_closed(self) -> bool:
        """Whether nobody is born, arrives or dies."""
        all_changes = [event.changes for event in self.events] + [stay.changes for stay in self.stays]
        densities = self.layout.densities
        return not any(sum(amount for row, amount in changes if row < densities) for changes in all_changes)

    @property
    def in_time(self) -> bool:
        """Whether any rate, kernel or motion varies in time."""
        return self.mobility.in_time or any(event.in_time for event in self.events)

    def switches(self, until: float) -> list[float]:
        """The times at which a rate, a motion or a kernel jumps or bends."""
        parts: list[Any] = [field for event in self.events for field in event.fields]
        parts += [event.force.kernel for event in self.events if event.force and event.force.kernel]
        parts += [*self.mobility.fields, *self.mobility.diffusion_fields, *self.mobility.kernels]
        return [time for part in dict.fromkeys(parts) for time in part.switches(until)]

    def typical_infectivity(self, until: float) -> Array:
        """Each density row's constant infectivity, or else about the most that its mean reaches."""
        typical = self.infectivity.copy()
        for stay in self.stays:
            if stay.infectivity:
                typical[stay.compartment] = stay.mean_profile(until or 1.0)[1].max()
        return typical

    def __copy__(self) -> "CompiledModel":
        """Without this, `copy` would go through `__reduce__` and compile again."""
        twin = object.__new__(CompiledModel)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels to another process as its description, and so without what `started_from` gave it."""
        return _compiled_again, (self.description, self.domain.order)

    def observation_operator(self, observables: Iterable[str | Weights]) -> sparse.csr_array:
        """The matrix that takes the flattened state to observables, given by their names or written out."""
        return self.discretisation.observation_operator([self.observations.terms(what) for what in observables])


def _compiled_again(description: Description, order: int | None = None) -> CompiledModel:
    with collected_warnings():  # they were given when it was first made
        return CompiledModel(description).at_order(order or description.domain.order)


def _scope(description: Description, population: int | None, memo: Memo) -> Scope:
    groups = list(description.groups)
    begin = description.run.begin
    scope = Scope(
        description.domain, groups, description.compartments, population, begin, memo, description.given_domain
    )
    for name, value in description.parameters.items():
        scope.define_parameter(name, value)
    for name in description.random:
        scope.define_random(name)
    for name, value in description.fields.items():
        scope.define_field(name, value)
    return scope


def _population(description: Description, memo: Memo) -> tuple[int | None, Memo]:
    """N, and the memo with what finding it has built. It may be given as the name of a field."""
    name = description.run.population
    if not isinstance(name, str):
        return name, memo
    is_known = "population" in memo
    if not is_known:
        memo = memo.without([POPULATION])

    def total() -> int:
        provisional = _scope(description, 1, memo)  # parameters may name population() before it is known
        with located("run.population"):
            return people_in(provisional)

    def people_in(provisional: Scope) -> int:
        source = description.fields[choice("field", name, description.fields)]
        with watching_reads() as read:
            field = provisional.field("", name, in_time=False)
        if POPULATION in read:
            raise InputError(f"the field {name} depends on population(), so it cannot define it.")
        if isinstance(source, DataSource):
            people = source.total(description.domain)
        else:
            people = float(partition(description.domain, field)[0].mass.sum())
        if people is None:
            raise InputError(f"the field {name} holds values, and not head counts. Name a field of head counts.")
        if not 0.5 < people <= 1e18:
            raise InputError(f"the field {name} adds up to {people:.3g} people. Name a field of head counts.")
        return round(people)

    population = memo.remembered("population", total)
    return population, memo if is_known else memo.without([POPULATION])
