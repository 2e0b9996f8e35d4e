"""What tables, figures and reports need to know of a model. A folder keeps this much of it, and no more."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from femsir.compiled.model import Model
from femsir.errors import InputError
from femsir.model.run import Run
from femsir.space.domains.domain import Domain


class NotStored(InputError, AttributeError):
    """Something that needs the model itself was asked of stored results."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message or "a folder holds results and not their model, so nothing new can be computed. Solve again."
        )


@dataclass(frozen=True, eq=False, repr=False)
class ModelInfo:
    """The names in a model, its mesh and its settings. It is the `model` of stored results.

    Attributes:
        rows: each compartment in each group, as "I" or "I.child". Individuals are labelled by their place in this list.
        groups: their names; none if the model has no groups.
        infectious: the compartments whose members infect.
        infected: those, and the compartments that an infection leads to.
        observables: the names of the series.
        counts: the observables that can never be negative.
        regional: for each observable that was made from a name with {region} in it, that name and the region.
        run: the defaults of the computations.
        file, scenario: the scenario's path and its contents after overrides, or None for a model made in Python.
        get_domain: gives `domain`, which a folder reads only when it is first used.
    """

    rows: tuple[str, ...]
    groups: tuple[str, ...]
    infectious: tuple[str, ...]
    infected: tuple[str, ...]
    observables: tuple[str, ...]
    counts: tuple[str, ...]
    regional: Mapping[str, tuple[str, str]]
    run: Run
    file: str | None
    scenario: dict[str, Any] | None
    get_domain: Callable[[], Domain]

    @cached_property
    def domain(self) -> Domain:
        return self.get_domain()

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(self.compartment_of, self.rows)))

    @property
    def densities(self) -> tuple[str, ...]:
        """The names that have a map: each compartment as a whole, and its part in each group."""
        return tuple(dict.fromkeys([*self.compartments, *self.rows]))

    def rows_of(self, density: str) -> list[int]:
        """The labels of the individuals who belong to "I" or to "I.child"."""
        return [number for number, row in enumerate(self.rows) if density in (row, self.compartment_of(row))]

    def compartment_of(self, density: str) -> str:
        """The "I" of "I.child", and of "I" itself."""
        return density.rpartition(".")[0] if self.groups and density in self.rows else density

    def __getattr__(self, name: str) -> NoReturn:
        """Whatever else a computation asks of a model is refused in words."""
        raise NotStored

    def __repr__(self) -> str:
        return f"<Names and mesh of a stored model of {', '.join(self.compartments)}>"


def info_of(model: Model | ModelInfo) -> ModelInfo:
    """What is known of any result's `model`."""
    if isinstance(model, ModelInfo):
        return model
    compiled = model.compiled
    layout = compiled.layout
    infections = compiled.infections
    infectious_rows = {int(row) for event in infections if event.force for row in np.nonzero(event.force.by)[1]}
    infected_rows = infectious_rows | {event.to for event in infections}

    def compartments_with(rows: set[int]) -> tuple[str, ...]:
        return tuple(name for name in layout.compartments if rows.intersection(layout.rows_of(name)))

    return ModelInfo(
        rows=tuple(layout.names),
        groups=tuple(layout.groups),
        infectious=compartments_with(infectious_rows),
        infected=compartments_with(infected_rows),
        observables=model.observables,
        counts=tuple(name for name in model.observables if compiled.observations.is_count(name)),
        regional=dict(compiled.observations.regional),
        run=model.run,
        file=compiled.file,
        scenario=compiled.scenario,
        get_domain=lambda: model.domain,
    )


def as_record(info: ModelInfo) -> dict[str, Any]:
    """Its part of ``run.json``."""
    return {
        "scenario": info.scenario,
        "scenario_file": info.file,
        "run": {key.name: getattr(info.run, key.name) for key in fields(Run)},
        "compartments": info.rows,
        "groups": info.groups,
        "infectious": info.infectious,
        "infected": info.infected,
        "observables": info.observables,
        "counts": info.counts,
        "regional": info.regional,
    }


def from_record(record: Mapping[str, Any], get_domain: Callable[[], Domain]) -> ModelInfo:
    """The reverse of `as_record`. The keys that have a default here are missing from the first release's folders."""
    run = {key.name: record["run"][key.name] for key in fields(Run) if key.name in record["run"]}
    if run.get("begin"):
        run["begin"] = datetime.date.fromisoformat(run["begin"])
    return ModelInfo(
        rows=tuple(record["compartments"]),
        groups=tuple(record.get("groups", ())),
        infectious=tuple(record["infectious"]),
        infected=tuple(record.get("infected", record["infectious"])),
        observables=tuple(record["observables"]),
        counts=tuple(record.get("counts", record["compartments"])),
        regional={name: (template, region) for name, (template, region) in dict(record.get("regional", {})).items()},
        run=Run(**run),
        file=record["scenario_file"],
        scenario=record["scenario"],
        get_domain=get_domain,
    )
