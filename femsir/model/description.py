"""Everything that the user said about one epidemic, in one record."""

import dataclasses
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from femsir.errors import InputError, choice, shown
from femsir.expressions.fields import FieldLike
from femsir.model.data import Observed, spanning
from femsir.model.parts import Attraction, Compartment, Interaction, Random, Seed, Transition
from femsir.model.run import Run
from femsir.space.domains.domain import Domain

# An observable as it is written: a weight for each compartment, or for each transition under "cumulative".
Weights: TypeAlias = Mapping[str, FieldLike | Sequence[str] | Mapping[str, FieldLike]]

MAX_NAME_LENGTH = 64
_RESERVED = ("time", "run", "infectivity")


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of `Model`, with their types checked, and the scenario that they came from if there was one.

    Attributes:
        file: the scenario's file.
        scenario: its contents, with any values that were overridden or replaced.
        inputs: every file that was read for it.
        reference_population: if given, head counts in seeds and arrivals are shares of this N, whatever a run's is.
        given_domain: the user's own, if `domain` was chosen in its place. Arrays of nodal values are for this one.
    """

    domain: Domain
    compartments: Mapping[str, Compartment]
    transitions: tuple[Transition | Seed, ...]
    interactions: tuple[Attraction | Interaction, ...]
    observe: Mapping[str, Weights]
    parameters: Mapping[str, Any]
    fields: Mapping[str, FieldLike]
    groups: Mapping[str, FieldLike]
    random: Mapping[str, Random]
    run: Run
    data: Mapping[str, Observed] = dataclasses.field(default_factory=dict)
    estimate: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    file: str | None = None
    scenario: dict[str, Any] | None = None
    inputs: tuple[Path, ...] = ()
    reference_population: int | None = None
    given_domain: Domain | None = None

    def __post_init__(self) -> None:
        expect("domain", self.domain, Domain, "a domain, such as torus([(0, 1)], cells=64)")
        expect("run", self.run, Run, "a Run")
        for key in ("compartments", "observe", "parameters", "fields", "groups", "random", "data", "estimate"):
            table = getattr(self, key)
            table = {} if table is None else expect(key, table, Mapping, "a table of names and values")
            object.__setattr__(self, key, dict(table))
        for key in ("transitions", "interactions"):
            object.__setattr__(self, key, tuple(expect(key, getattr(self, key), Sequence, "a list")))

        if not self.compartments:
            raise InputError("compartments: the model needs at least one.")
        for name, compartment in self.compartments.items():
            expect(f"compartments.{checked_name('compartments', name)}", compartment, Compartment, "a Compartment")
        for name, field in self.random.items():
            expect(f"random.{name}", field, Random, "a Random")
        for name, table in self.data.items():
            expect(f"data.{checked_name('data', name)}", table, Observed, "a Data")
        object.__setattr__(self, "run", spanning(self.run, self.data, self.observe))
        for transition in self.transitions:
            if isinstance(transition, Attraction | Interaction):
                raise InputError(f"transitions: give {shown(transition)} under interactions=.")
            wanted = "an Infection, a Progression, a Birth, a Death, an Arrival or a Seed"
            expect("transitions", transition, Transition | Seed, wanted)
        for interaction in self.interactions:
            expect("interactions", interaction, Attraction | Interaction, "an Attraction or an Interaction")

    def with_parameters(self, values: Mapping[str, Any]) -> "Description":
        """With other values for some parameters, or for some of their parts such as ``"recovery.child"``."""
        parameters = dict(self.parameters)
        parts = {f"{name}.{group}": (name, group) for name in parameters for group in self.groups}
        for key, value in expect("parameters", values, Mapping, "a table of names and values").items():
            if key in parts:
                name, group = parts[key]
                old = parameters[name]
                table = old if isinstance(old, Mapping) else dict.fromkeys(self.groups, old)
                parameters[name] = {**table, group: value}
            else:
                parameters[choice("parameter", key, parameters)] = value
        scenario = self.scenario
        if scenario is not None and values:
            scenario = scenario | {"parameters": deepcopy(parameters)}
        return dataclasses.replace(self, parameters=parameters, scenario=scenario)


def keyed(parts: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    """Each part with its key, such as ``infection[0]``. Keys count each kind from 0, as a scenario's tables do."""
    counts: Counter[str] = Counter()
    for part in parts:
        kind = next(base for base in type(part).__mro__ if base.__module__ == Seed.__module__).__name__.lower()
        yield f"{kind}[{counts[kind]}]", part
        counts[kind] += 1


def expect(key: str, value: Any, kind: Any, wanted: str) -> Any:
    """`value`, if it is of that kind."""
    if not isinstance(value, kind):
        raise InputError(f"{key}: expected {wanted}, not {shown(value)}.")
    return value


def is_letter(character: str) -> bool:
    """Whether it can be part of a word in any script. Vowel signs and joiners are, though `str.isalnum` denies it."""
    return character.isalnum() or character in "_\u200c\u200d" or unicodedata.category(character).startswith("M")


def checked_name(key: str, name: Any) -> str:
    """Names become CSV headers and VTK arrays, so they hold nothing that is markup or a formula there."""
    is_valid = (
        isinstance(name, str)
        and 0 < len(name) <= MAX_NAME_LENGTH
        and is_letter(name[0])
        and name[-1] not in " ."
        and all(is_letter(character) or character in " .'+-" for character in name)
    )
    if not is_valid:
        raise InputError(
            f"{key}: {shown(name)} cannot be a name. Start with a letter or a digit, "
            f"and use up to {MAX_NAME_LENGTH} letters, digits, spaces and _ . ' + -."
        )
    if name in _RESERVED or name.startswith("force_of_infection"):
        raise InputError(f"{key}: the name {name!r} is reserved for the output; choose another.")
    return name
