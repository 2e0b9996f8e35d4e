"""The sets of individuals for which cohorts are kept.

A *stratum* is the members of one density row who drew their marks from one law. Usually a row with memory is one
stratum. But a *transfer*, a change of group alone, keeps an individual's age and marks. If the groups' laws differ, the
new row then has a further stratum for those who bring another law with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events import Event
from femsir.compiled.stays import Stay
from femsir.limit.age.profiles import Profiles


@dataclass(frozen=True, eq=False)
class Stratum:
    """The members of one density row who drew their marks from one law.

    Attributes:
        stay: that of the row. It says where the members go when their durations end, and how infectious they are.
        profiles: of the members' law. Strata between which there are transfers share them, and so have the same bins.
        loadings: the members' infectivity, as a sum of the profiles' curves.
        is_entry: whether newcomers to the row, and its initial members, are in this stratum.
    """

    stay: Stay
    profiles: Profiles
    loadings: Array
    is_entry: bool

    @property
    def row(self) -> int:
        return self.stay.compartment

    @property
    def infectivity_row(self) -> int | None:
        """Where the state keeps the row's total infectivity, if that is no multiple of its density."""
        return self.stay.row if self.stay.infectivity else None

    @cached_property
    def infectivity(self) -> Array:
        """E[λ], by age."""
        return self.loadings @ self.profiles.infectivity

    @cached_property
    def square(self) -> Array:
        """E[λ²], by age."""
        return np.einsum("c,d,cda->a", self.loadings, self.loadings, self.profiles.squares)

    @cached_property
    def products(self) -> Array:
        """The profiles' `products` for this infectivity, as (1 + curve, age, later age)."""
        if np.array_equal(self.loadings, [1]):
            return self.profiles.products[0]
        return np.tensordot(self.loadings, self.profiles.products, 1)

    def exactly(self, age: float) -> Array:
        """The survival, `infectivity` and `square` at one age."""
        survival, infectivity, squares = self.profiles.exactly(age)
        return np.array([survival, self.loadings @ infectivity, self.loadings @ squares @ self.loadings])


def transfers_of(compiled: CompiledModel) -> list[Event]:
    """The events that take individuals from one row with memory to another, with their ages and marks."""
    rows = {stay.compartment for stay in compiled.stays}
    return [event for event in compiled.events if event.keeps_clock and {event.origin, event.to} <= rows]


def stratify(compiled: CompiledModel, step: float, ticks: int) -> list[Stratum]:
    """The strata for a run of `ticks` steps of age. Those of one row are consecutive."""
    stays = compiled.stays
    reaches = _reachability(compiled)
    _, families = csgraph.connected_components(reaches, directed=False)
    signatures = [_signature(stay) for stay in stays]
    profiles: dict[Any, Profiles] = {}
    strata = []
    for k, stay in enumerate(stays):
        family = np.flatnonzero(families == families[k]).tolist()
        for signature in dict.fromkeys(signatures[entry] for entry in np.flatnonzero(reaches[:, k])):
            law = next(stays[member] for member in family if signatures[member] == signature)
            samples = {stays[m]: _sampled(stays[m], law, step * ticks) for m in family if stays[m].infectivity}
            curves = _spanning(samples)
            basis = np.array([samples[curve] for curve in curves])
            key = (signature, basis.tobytes())  # groups that are alike share the work
            if key not in profiles:
                profiles[key] = Profiles(law, curves, step, ticks)
            loadings = _loadings(basis, samples[stay]) if stay.infectivity else np.zeros(len(curves))
            strata.append(Stratum(stay, profiles[key], loadings, signature == signatures[k]))
    return strata


def _reachability(compiled: CompiledModel) -> Array:
    """Whether transfers lead from each stay to each, as (stay, stay)."""
    stays = compiled.stays
    index = {stay.compartment: k for k, stay in enumerate(stays)}
    links = np.eye(len(stays))
    for event in transfers_of(compiled):
        links[index[event.origin], index[event.to]] = 1
    return np.isfinite(csgraph.shortest_path(links))


def have_same_profiles(first: Stay, second: Stay) -> bool:
    """For the same stay in two models that differ in a parameter. What that leaves alone, they share."""
    return (first.duration, first.traits, first.infectivity) == (second.duration, second.traits, second.infectivity)


def _signature(stay: Stay) -> tuple[bytes, ...]:
    """Equal for two stays if their marks have the same law."""
    levels = (np.arange(64) + 0.5) / 64
    parts = []
    for law in (stay.duration, *stay.traits):
        if law is None:
            parts.append(b"")
        else:
            parts.append((law.quantile(levels) if law.atoms is None else law.atoms).tobytes())
    return tuple(parts)


def _sampled(stay: Stay, law: Stay, until: float) -> Array:
    """A stay's infectivity at many ages, for typical marks from a law."""
    marks, _, offsets = law.rule(256)
    longest = np.minimum(marks[0], until)[:, None]
    shares = ((np.arange(32) + offsets[:, None]) / 32) ** 2
    return stay.values(longest * shares, marks).ravel()


def _spanning(samples: dict[Stay, Array]) -> list[Stay]:
    """A few of the stays, of whose infectivities all the others are linear combinations."""
    curves: list[Stay] = []
    for stay, values in sorted(samples.items(), key=lambda item: not item[1].any()):
        basis = np.array([samples[curve] for curve in curves])
        if not curves or np.abs(values - _loadings(basis, values) @ basis).max() > 1e-9 * values.max():
            curves.append(stay)
    return curves


def _loadings(basis: Array, values: Array) -> Array:
    """The combination of the rows of `basis` that is nearest to the values."""
    for unit, row in zip(np.eye(len(basis)), basis, strict=True):
        if np.array_equal(row, values):
            return unit
    return np.linalg.lstsq(basis.T, values)[0]


def transfer_pairs(event: Event, strata: Sequence[Stratum]) -> list[tuple[int, int]]:
    """Each stratum that a transfer takes individuals from, with the one that it takes them to."""
    destinations = {stratum.profiles: k for k, stratum in enumerate(strata) if stratum.row == event.to}
    return [(k, destinations[stratum.profiles]) for k, stratum in enumerate(strata) if stratum.row == event.origin]
