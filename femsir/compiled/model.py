"""`Model`: one description of an epidemic, from which every view is computed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

from femsir.compiled.compiled_model import CompiledModel
from femsir.expressions.fields import FieldLike
from femsir.model.data import Observed
from femsir.model.description import Description, Weights, expect, keyed
from femsir.model.kernels import Kernel
from femsir.model.parts import Attraction, Compartment, Infection, Interaction, Progression, Random, Seed, Transition
from femsir.model.run import Run
from femsir.space.domains.domain import Domain


class Model:
    """An epidemic on a domain.

    Wherever a field is wanted, give a number, an expression such as ``"1 + 0.5*sin(t)"``, a function of any of
    ``x, y, z, t`` by those names, or a value for each of the domain's nodes.

    Args:
        domain: where the individuals live.
        compartments: each `Compartment` by its name.
        transitions: any number of `Infection`, `Progression`, `Birth`, `Death`, `Arrival` and `Seed`.
        interactions: any number of `Attraction` and `Interaction`: drifts that depend on where the others are.
        observe: ``{name: {compartment: weight, ...}}`` observes Σ ∫ weight · u. Every compartment's total is
            observed under its own name. ``{"infectivity": {compartment: weight}}`` observes F in place of u.
            ``{"cumulative": "S -> I"}`` counts a transition since time 0, and ``{"incidence": "S -> I"}`` since the
            output before; ``{"S -> I": weight}`` in their place weighs it by where it happens. A transition's
            `name` serves as its arrow does.
        parameters: numbers that expressions can name. ``{"child": 1.3, "adult": 1.0}`` gives one for each group.
        fields: functions of place that expressions can name.
        groups: a weight for each group. At each place, every compartment's people are shared out in proportion.
        random: a `Random` field for each name that rates may use.
        run: defaults for the arguments of `solve`, `fluctuate` and `simulate`.
        data: the tables that `fit` and `forecast` use, each a `Data` by its name.
        estimate: a prior law for each parameter that `fit` is to estimate.

    Example:
        >>> import femsir as fs
        >>> model = fs.Model(
        ...     fs.torus([(0, 1)], cells=8),
        ...     {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial="0.1*x"), "R": fs.Compartment()},
        ...     [fs.Infection("S", "I", rate="contacts"), fs.Progression("I", "R", rate=1)],
        ...     parameters={"contacts": 2},
        ...     observe={"cases": {"cumulative": "S -> I"}},
        ... )
        >>> model.observables
        ('S', 'I', 'R', 'cases')
    """

    def __init__(
        self,
        domain: Domain,
        compartments: Mapping[str, Compartment],
        transitions: Sequence[Transition | Seed] = (),
        *,
        interactions: Sequence[Attraction | Interaction] = (),
        observe: Mapping[str, Weights] | None = None,
        parameters: Mapping[str, Any] | None = None,
        fields: Mapping[str, FieldLike] | None = None,
        groups: Mapping[str, FieldLike] | None = None,
        random: Mapping[str, Random] | None = None,
        run: Run | None = None,
        data: Mapping[str, Observed] | None = None,
        estimate: Mapping[str, Any] | None = None,
    ) -> None:
        tables: dict[str, Any] = {"observe": observe, "parameters": parameters, "fields": fields}
        tables |= {"groups": groups, "random": random, "data": data, "estimate": estimate}
        lists: dict[str, Any] = {"transitions": transitions, "interactions": interactions}
        description = Description(domain, compartments, run=run or Run(), **lists, **tables)
        self.compiled = CompiledModel(description)

    @classmethod
    def of(cls, source: Description | CompiledModel) -> Self:
        """The model of a description, or the one around a compiled model. This is for femsir's own use."""
        model = cls.__new__(cls)
        model.compiled = source if isinstance(source, CompiledModel) else CompiledModel(source)
        return model

    @property
    def description(self) -> Description:
        return self.compiled.description

    @property
    def domain(self) -> Domain:
        """Where the individuals live."""
        return self.compiled.domain

    @property
    def compartments(self) -> Mapping[str, Compartment]:
        """Each `Compartment` by its name, read-only."""
        return MappingProxyType(self.description.compartments)

    @property
    def transitions(self) -> tuple[Transition | Seed, ...]:
        """The infections, progressions, births, deaths, arrivals and seeds."""
        return self.description.transitions

    @property
    def interactions(self) -> tuple[Attraction | Interaction, ...]:
        """The attractions and interactions."""
        return self.description.interactions

    @property
    def run(self) -> Run:
        """The defaults, with the population as a number and the start settled."""
        return self.compiled.run

    @run.setter
    def run(self, run: Run) -> None:
        self.compiled = CompiledModel(dataclasses.replace(self.description, run=run))

    @property
    def observables(self) -> tuple[str, ...]:
        """The names of the series in every result: the compartments, then those in `observe`."""
        return tuple(self.compiled.observations.named)

    @property
    def parameters(self) -> Mapping[str, float]:
        """Each parameter's value, read-only. One that differs between groups appears as ``"recovery.child"``."""
        return MappingProxyType(self.compiled.scope.names.parameters)

    def replace(self, *, parameters: Mapping[str, Any]) -> Self:
        """A model with other values for some parameters. Parameters that are defined from those follow them.

        It shares the mesh, and everything else that the change leaves alone, so it costs far less than loading again.

        Args:
            parameters: the new values, by name. One group's part of a parameter is named as in ``"recovery.child"``.

        Example:
            >>> import femsir as fs
            >>> model = fs.Model(
            ...     fs.torus([(0, 1)], cells=8),
            ...     {"I": fs.Compartment(initial=1), "R": fs.Compartment()},
            ...     [fs.Progression("I", "R", rate="recovery")],
            ...     parameters={"days": 5, "recovery": "1/days"},
            ... )
            >>> model.replace(parameters={"days": 4}).parameters["recovery"]
            0.25
        """
        return self.of(self.compiled.with_parameters(parameters))

    def with_population(self, population: int | None) -> Self:
        """The model for another N, where that makes it another epidemic; otherwise itself. For femsir's own use."""
        compiled = self.compiled.with_population(population)
        return self if compiled is self.compiled else self.of(compiled)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.compiled,)

    def __repr__(self) -> str:
        arrows = [
            f"{part.from_}→{part.to}" if isinstance(part, Infection | Progression) else key.partition("[")[0]
            for key, part in keyed(self.transitions)
        ]
        groups = f" in {len(self.description.groups)} groups" if self.description.groups else ""
        transitions = ", ".join(arrows) or "no transitions"
        return f"<Model of {', '.join(self.compartments)}{groups} with {transitions} on {self.domain!r}>"


def sir(
    domain: Domain,
    *,
    infection_rate: FieldLike,
    recovery_rate: FieldLike,
    infected: FieldLike,
    susceptible: FieldLike = 1.0,
    diffusion: FieldLike = 0.0,
    kernel: Kernel | None = None,
    normalise: str = "source",
    observe: Mapping[str, Weights] | None = None,
) -> Model:
    """The plain S → I → R model, in which everyone diffuses alike.

    Args:
        domain: where the individuals live.
        infection_rate: a case's contacts in a unit of time.
        recovery_rate: the inverse of the mean length of an illness.
        infected: the initial density of I. It is scaled together with that of S, to a total of 1.
        susceptible: the initial density of S.
        diffusion: D, as in `Compartment`.
        kernel: as in `Infection`. Without one, infection is local.
        normalise: "source", "target" or "none", as in `Infection`.
        observe: further series, as in `Model`.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected=1, susceptible=99)
        >>> fs.solve(model, [0, 60]).series["S"].round(2)
        array([0.99, 0.2 ])
    """
    initial: dict[str, FieldLike] = {"S": susceptible, "I": infected, "R": 0.0}
    return Model(
        domain,
        {name: Compartment(initial=density, diffusion=diffusion) for name, density in initial.items()},
        [
            Infection("S", "I", rate=infection_rate, kernel=kernel, normalise=normalise),
            Progression("I", "R", rate=recovery_rate),
        ],
        observe=observe,
    )


def checked_model(model: Any) -> Model:
    return expect("model", model, Model, "a Model, such as load() returns")
