"""What tables, figures and reports need to know of a model. A folder keeps this much of it, and no more."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NoReturn

import numpy as np

from femsir.compiled.model import Model
from femsir.errors import InputError
from femsir.model.run import Run
from femsir.space.data.places import Places
from femsir.space.domains.domain import Domain

_MOST_TOWNS = 40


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
        incidences: those that count since the output before.
        regional: for each observable that was made from a name with {region} in it, that name and the region.
        regions: the share of the population in each region at time 0.
        towns: on a map without regions, where the largest named places of its fields are, the largest first.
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
    incidences: tuple[str, ...]
    regional: Mapping[str, tuple[str, str]]
    regions: Mapping[str, float]
    towns: Mapping[str, tuple[float, float]]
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
        incidences=tuple(compress(model.observables, compiled.observations.are_incidences(*model.observables))),
        regional=dict(compiled.observations.regional),
        regions=_region_shares(model),
        towns=_largest_towns(model),
        run=model.run,
        file=compiled.file,
        scenario=compiled.scenario,
        get_domain=lambda: model.domain,
    )


def _region_shares(model: Model) -> dict[str, float]:
    if not model.domain.regions:
        return {}
    people = model.compiled.start.cell_people()
    return {name: float(people[cells].sum()) for name, cells in model.domain.regions.items()}


def _largest_towns(model: Model) -> dict[str, tuple[float, float]]:
    domain = model.domain
    tables = [field for field in model.description.fields.values() if isinstance(field, Places) and field.names]
    if domain.dimension != 2 or len(domain.regions) > 1 or not tables:
        return {}
    places = tables[0]
    if len(set(places.names)) <= len(places.names) / 2:  # those are no names, but the like of a country's code
        return {}
    points = domain.from_lonlat(places.points) if places.geographic else places.points[:, :2]
    is_in_view = np.asarray(((domain.bounds[:, 0] <= points) & (points <= domain.bounds[:, 1])).all(axis=1))
    by_size = np.argsort(-places.values, kind="stable")
    towns: dict[str, tuple[float, float]] = {}
    for row in by_size[is_in_view[by_size]][:_MOST_TOWNS]:
        towns.setdefault(places.names[row], (float(points[row, 0]), float(points[row, 1])))
    return towns
