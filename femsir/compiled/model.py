"""The model: one description of an epidemic, from which all three views are computed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal, Observable, Start
from femsir.compiled.events import Contagion, Flow, bind
from femsir.compiled.motion import Mobility
from femsir.compiled.observables import KINDS, Observer, Weights, written_out
from femsir.compiled.stays import bind_stays
from femsir.errors import InputError, choice, shown
from femsir.expressions.fields import FieldLike, Scope
from femsir.expressions.regions import with_regions
from femsir.model.kernels import Kernel
from femsir.model.parts import Attraction, Compartment, Infection, Interaction, Progression
from femsir.model.run import Run
from femsir.runtime.resources import check_memory
from femsir.space.domains.domain import Domain

_RESERVED = ("time", "run", "infectivity")


class Model:
    """An epidemic on a domain.

    Wherever a field is wanted, give a number, an expression such as ``"1 + 0.5*sin(t)"``, a function of any of
    ``x, y, z, t`` by those names, or a value for each of the domain's nodes.

    Args:
        domain: where the individuals live.
        compartments: each `Compartment` by its name.
        transitions: any number of `Infection` and `Progression`.
        interactions: any number of `Attraction` and `Interaction`: drifts that depend on where the others are.
        observe: ``{name: {compartment: weight, ...}}`` observes Σ ∫ weight · u. Every compartment's total is
            observed under its own name. ``{"infectivity": {compartment: weight}}`` observes F in place of u.
            ``{"cumulative": "S -> I"}`` counts a transition since time 0, and ``{"incidence": "S -> I"}`` since the
            output before; ``{"S -> I": weight}`` in their place weighs it by where it happens.
        parameters: numbers that expressions can name.
        fields: functions of place that expressions can name.
        run: defaults for the arguments of `solve`, `fluctuate` and `simulate`.
    """

    def __init__(
        self,
        domain: Domain,
        compartments: Mapping[str, Compartment],
        transitions: Sequence[Infection | Progression] = (),
        *,
        interactions: Sequence[Attraction | Interaction] = (),
        observe: Mapping[str, Weights] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        fields: Mapping[str, FieldLike] | None = None,
        run: Run | None = None,
    ) -> None:
        self.domain = _expect("domain", domain, Domain, "a domain, such as torus([(0, 1)], cells=64)")
        self.compartments = MappingProxyType(dict(_mapping("compartments", compartments)))
        self.transitions = tuple(_expect("transitions", transitions, Sequence, "a list"))
        self.interactions = tuple(_expect("interactions", interactions, Sequence, "a list"))
        self.run = _expect("run", run or Run(), Run, "a Run")
        # Set by `load`: the scenario's file, for messages, and its contents, for the record of a run.
        self._file: str | None = None
        self._scenario: dict[str, Any] | None = None
        self._given: dict[str, Any] = {"observe": observe, "parameters": parameters, "fields": fields, "run": run}

        self._scope = scope = Scope(domain, _mapping("parameters", parameters), _mapping("fields", fields))
        self._names = list(self.compartments)
        if not self._names:
            raise InputError("compartments: the model needs at least one.")
        initial = []
        for name, compartment in self.compartments.items():
            key = f"compartments.{_checked_name('compartments', name)}"
            if name in KINDS:
                raise InputError(f"compartments: the name {name!r} is reserved for observables; choose another.")
            _expect(key, compartment, Compartment, "a Compartment")
            initial.append(scope.field(f"{key}.initial", compartment.initial, in_time=False))
        self._mobility = Mobility(self.compartments, self.interactions, scope)
        self._diffusion = self._mobility.constants
        flows, passages = bind(self.transitions, self._names, scope)
        self._stays, memoryless, self._infectivity = bind_stays(self.compartments, passages, scope)
        self._varying = {stay.compartment: stay for stay in self._stays if stay.infectivity}

        pairs = [(f.origin, f.to) for f in flows] + [(p.origin, p.to) for p in passages]
        self._observer = Observer(self._names, scope, self._infectivity, self._varying, pairs)
        self._observables = {name: self._observer.terms(name, {name: 1.0}) for name in self._names}
        observed = with_regions({name: written_out(w) for name, w in _mapping("observe", observe).items()}, domain)
        for name, weights in observed.items():
            if _checked_name("observe", name) in self._names:
                raise InputError(f"observe.{name}: that is a compartment's name; choose another.")
            self._observables[name] = self._observer.terms(f"observe.{name}", weights)
        self._incidences = {name for name, weights in observed.items() if "incidence" in weights}
        # The state has a row for each density, then one for each total infectivity that is not a multiple of one,
        # and then the tallies.
        self._rows, self._tallies, self._observer.closed = self._observer.rows, self._observer.tallies, True

        self._flows = [self._placed(flow) for flow in [*flows, *memoryless]]
        self._contagions = [flow for flow in self._flows if isinstance(flow, Contagion)]
        check_memory(8 * 30 * self._rows * len(domain.nodes), "Use fewer cells.")
        self._start = Start(domain, initial)
        self._nodal = Nodal(domain, self._start, self._rows)

    @property
    def observables(self) -> tuple[str, ...]:
        """The names of the series in every result: the compartments, then those in `observe`."""
        return tuple(self._observables)

    @cached_property
    def _lattice(self) -> Nodal:
        """The model at order 1, where the mesh engine and the fixed start live."""
        return self._nodal if self.domain.order == 1 else Nodal(self.domain.linear, self._start, self._rows)

    def _placed(self, flow: Flow) -> Flow:
        """The flow, knowing which rows of the state it reads and adds to."""
        flow = replace(flow, tally=self._tallies.get((flow.origin, flow.to), -1))
        if not isinstance(flow, Contagion):
            return flow
        parts = [self._infectivity * flow.by, flow.by[list(self._varying)], np.zeros(len(self._tallies))]
        return replace(flow, infectivity=np.concatenate(parts))

    def _observable(self, what: str | Weights) -> Observable:
        """The weights of an observable, given by its name or written out."""
        if isinstance(what, str):
            return self._observables[choice("observable", what, self._observables)]
        return self._observer.terms("observable", written_out(what))

    def _per_interval(self, *observables: str | Weights) -> Array:
        """Whether each is an incidence: its weights give a cumulative count, which `by_interval` turns into one."""
        return np.array([w in self._incidences if isinstance(w, str) else "incidence" in w for w in observables])

    def _typical_infectivity(self, until: float) -> Array:
        """Each compartment's constant infectivity, or else about the most that its mean reaches."""
        typical = self._infectivity.copy()
        for c, stay in self._varying.items():
            typical[c] = stay.mean_profile(until or 1.0)[1].max()
        return typical

    def _switches(self, until: float) -> list[float]:
        """The times at which a rate, a drift or a kernel jumps."""
        probes = self.domain.nodes[np.random.default_rng(0).permutation(len(self.domain.nodes))[:1024]]
        fields = [*(flow.rate for flow in self._flows), *self._mobility.fields]
        kernels = [*(c.kernel for c in self._contagions if c.kernel), *self._mobility.kernels]
        return [t for f in fields for t in f.switches(until, probes)] + [t for k in kernels for t in k.switches(until)]

    def __reduce__(self) -> tuple[Any, ...]:
        """A model travels to another process as the parts that it was made from."""
        parts = (self.domain, dict(self.compartments), self.transitions)
        return (
            partial(Model, interactions=self.interactions, **self._given),
            parts,
            {"_file": self._file, "_scenario": self._scenario},
        )

    def __repr__(self) -> str:
        arrows = ", ".join(f"{transition.from_}→{transition.to}" for transition in self.transitions)
        return f"<Model of {', '.join(self._names)} with {arrows or 'no transitions'} on {self.domain!r}>"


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

    `susceptible` and `infected` are the initial densities. The rest is as in `Infection` and `Model`.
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
    return _expect("model", model, Model, "a Model, such as load() returns")


def _expect(key: str, value: Any, kind: type, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{key}: expected {wanted}, not {shown(value)}.")
    return value


def _mapping(key: str, value: Any) -> Mapping[str, Any]:
    return {} if value is None else _expect(key, value, Mapping, "a table of names and values")


def _checked_name(key: str, name: Any) -> str:
    """Names become CSV headers and VTK arrays, so they hold nothing that is markup or a formula there."""
    if not isinstance(name, str) or not re.fullmatch(r"\w([\w .'+-]{0,62}[\w'+-])?", name):
        raise InputError(
            f"{key}: {shown(name)} cannot be a name. Start with a letter or a digit, "
            "and use up to 64 letters, digits, spaces and _ . ' + -."
        )
    if name in _RESERVED or name.startswith("force_of_infection"):
        raise InputError(f"{key}: the name {name!r} is reserved for the output; choose another.")
    return name
