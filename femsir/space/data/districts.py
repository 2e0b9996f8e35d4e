"""A number for each district, from a table or from the map's own properties, as a field."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, collected_warnings, located, unknown, warn
from femsir.space.data.cellwise import CellwiseLinear, LinearFit
from femsir.space.data.names import find_regions, join_names, listed
from femsir.space.data.source import CellFunction, DataSource, FieldNamed
from femsir.space.domains.domain import Domain

# The cell array of an outline that holds the area over which each feature's head count is spread.
FEATURE_AREA = "feature_area"
# Below this share of its mean over the domain, a field is only the far tail of a town elsewhere.
_NEGLIGIBLE = 1e-6


def district_of_cells(domain: Domain) -> Array:
    """For each cell, the position of the smallest region that has it; ``len(domain.regions)`` if none has."""
    regions = list(domain.regions.values())
    district = np.full(len(domain.volumes), len(regions))
    for position in np.argsort([-domain.volumes[cells].sum() for cells in regions], kind="stable"):
        district[regions[position]] = position
    return district


def district_names(domain: Domain, positions: Iterable[int]) -> list[str]:
    """The districts that `district_of_cells` numbers so, as messages mention them."""
    names = [*map(repr, domain.regions), "the cells in no region" if domain.regions else "the domain"]
    return [names[position] for position in positions]


def warn_of_overlaps(domain: Domain, source: str, people: Array) -> None:
    """Name the regions that hold others' people, given as a head count for each cell."""
    district = district_of_cells(domain)
    overlaps = []
    for position, (name, cells) in enumerate(domain.regions.items()):
        shared = cells[district[cells] != position]
        if (count := people[shared].sum()) > 0:
            others = listed(district_names(domain, np.unique(district[shared])))
            overlaps.append(f"{name!r} also holds {count:,.8g} of {others}")
    if overlaps:
        warn(f"{source}: regions overlap, and {listed(overlaps)}. They count once in the total, and in both regions.")


class _Groups(NamedTuple):
    """Sets of cells that share a number."""

    of_cell: Array
    values: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class _DistrictData(DataSource):
    """Numbers by district: head counts, which become densities, or values that hold throughout each.

    Attributes:
        within: what each head count is spread like: a field's name, an expression, other data or a function of
            the coordinates. With None it is spread evenly.
    """

    are_counts: bool
    within: Any = None

    @property
    @abstractmethod
    def source(self) -> str:
        """Where the numbers come from, for messages."""

    @abstractmethod
    def _groups(self, domain: Domain) -> _Groups: ...

    def __repr__(self) -> str:
        return f"<{'head counts' if self.are_counts else 'values'} by district, from {self.source}>"

    def bind(self, domain: Domain, field_named: FieldNamed) -> Array | CellFunction:
        group, values = self._checked_groups(domain)
        if not self.are_counts:
            return values[group]
        density = self._even_density(domain, _Groups(group, values))
        warn_of_overlaps(domain, self.source, density * domain.volumes)
        if self.within is None:
            return density
        with located("within"):
            pattern = _fitted(domain, self._pattern(domain, field_named))
        pattern_mass = pattern.means * domain.volumes
        areas = np.bincount(group, domain.volumes, len(values))
        is_blank = (
            np.bincount(group, pattern_mass, len(values)) <= _NEGLIGIBLE * areas * pattern_mass.sum() / areas.sum()
        )
        if len(stranded := np.flatnonzero(is_blank & (values > 0))):
            names = _names_of(domain, group, stranded)
            described = [f"{name} ({count:,.8g})" for name, count in zip(names, values[stranded], strict=True)]
            warn(f"{self.source}: within has nobody in {listed(described)}. Those head counts are spread evenly.")
        return pattern.scaled_to(values, group, domain.volumes, is_blank)

    def head_counts(self, domain: Domain) -> Array | None:
        if not self.are_counts:
            return None
        with collected_warnings():
            density = self._even_density(domain, self._checked_groups(domain))
        return np.bincount(district_of_cells(domain), density * domain.volumes, len(domain.regions) + 1)

    def _checked_groups(self, domain: Domain) -> _Groups:
        with located(self.source):
            groups = self._groups(domain)
            if len(missing := np.flatnonzero(np.isnan(groups.values))):
                raise InputError(
                    f"there is no number for {listed(_names_of(domain, groups.of_cell, missing))}. Fill it in."
                )
            if self.are_counts and len(negative := np.flatnonzero(groups.values < 0)):
                raise InputError(
                    f"the head count is negative for {listed(_names_of(domain, groups.of_cell, negative))}. "
                    f"If {groups.values.min():g} stands for no data, fill it in; "
                    'if these are no counts, say units = "value".'
                )
        return groups

    def _even_density(self, domain: Domain, groups: _Groups) -> Array:
        areas = np.bincount(groups.of_cell, domain.volumes, len(groups.values))
        return groups.values[groups.of_cell] / areas[groups.of_cell]

    def _pattern(self, domain: Domain, field_named: FieldNamed) -> CellFunction:
        if isinstance(self.within, str):
            return field_named(self.within)
        if isinstance(self.within, DataSource):
            bound = self.within.bind(domain, field_named)
            return bound if callable(bound) else lambda points, cells: bound[cells]
        return lambda points, cells: np.broadcast_to(self.within(*points.T), len(points))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PropertyData(_DistrictData):
    """A numeric property of an outline's features, or a cell array of a mesh."""

    name: str

    @property
    def source(self) -> str:
        return f"the property {self.name!r}"

    def _groups(self, domain: Domain) -> _Groups:
        known = [name for name in domain.cell_data if name != FEATURE_AREA]
        if not known:
            raise InputError("the domain has no numeric properties. Give the numbers as a table, with the key region.")
        (position,) = find_regions([self.name], known)
        if position < 0:
            raise unknown("numeric property", self.name, known)
        by_cell = domain.cell_data[known[position]]
        feature_areas = domain.cell_data.get(FEATURE_AREA)
        marks = [district_of_cells(domain), by_cell] + ([] if feature_areas is None else [feature_areas])
        ranks = np.stack([np.unique(mark, return_inverse=True)[1] for mark in marks], axis=1)
        _, first_cell, group = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
        values = by_cell[first_cell]
        if self.are_counts and feature_areas is not None:  # features that agree in all three marks add up
            values = values * np.bincount(group.ravel(), domain.volumes) / feature_areas[first_cell]
        return _Groups(group.ravel(), values)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TableData(_DistrictData):
    """A column of a table whose rows name regions.

    Attributes:
        rows: the name and the number on each line of the file.
        advice: what to add to a complaint about the names.
    """

    rows: Mapping[int, tuple[str, float]]
    file: str
    advice: str = ""

    @property
    def source(self) -> str:
        return self.file

    def _groups(self, domain: Domain) -> _Groups:
        rows = self._without_total(domain)
        names = [name for name, _ in rows.values()]
        try:
            positions = join_names(names, domain.regions)
        except InputError as error:
            raise InputError(f"{error}{self.advice}") from None
        first_line: dict[int, int] = {}
        for line, position in zip(rows, positions.tolist(), strict=True):
            if first_line.setdefault(position, line) != line:
                raise InputError(
                    f"lines {first_line[position]} and {line} are both about {rows[line][0]!r}. "
                    "Keep one row for each region."
                )
        values = np.zeros(len(domain.regions) + 1)  # the last is for the cells in no region
        values[positions] = [value for _, value in rows.values()]
        district = district_of_cells(domain)
        covered = np.setdiff1d(np.flatnonzero(values), district)
        if self.are_counts and len(covered):
            described = [f"{district_names(domain, [k])[0]} ({values[k]:,.8g})" for k in covered]
            warn(f"{self.file}: other regions cover {listed(described)}. That is taken as their total, and left out.")
        present, group = np.unique(district, return_inverse=True)
        return _Groups(group, values[present])

    def _without_total(self, domain: Domain) -> Mapping[int, tuple[str, float]]:
        """The rows, without one that names no region and is the sum of the others."""
        positions = find_regions([name for name, _ in self.rows.values()], domain.regions)
        half = sum(value for _, value in self.rows.values()) / 2
        for (line, (name, value)), position in zip(self.rows.items(), positions, strict=True):
            if position < 0 and len(self.rows) > 2 and value > 0 and np.isclose(value, half, rtol=1e-4, atol=0):
                warn(
                    f"{self.file}: line {line}, {name!r} with {value:,.10g}, is the total of the others, "
                    "and is left out."
                )
                return {other: row for other, row in self.rows.items() if other != line}
        return self.rows


def _names_of(domain: Domain, group: Array, chosen: Array) -> list[str]:
    """The district that each of the chosen groups of cells lies in."""
    first_cell = np.unique(group, return_index=True)[1]
    return district_names(domain, district_of_cells(domain)[first_cell[chosen]])


def _fitted(domain: Domain, density: CellFunction) -> CellwiseLinear:
    fit = LinearFit(domain)
    for cells in fit.chunks(np.arange(len(domain.volumes))):
        points = domain.place(cells, fit.reference).reshape(-1, domain.dimension)
        values = density(points, np.repeat(cells, len(fit.reference)))
        if not (np.isfinite(values).all() and values.min() >= -1e-12 * values.max()):
            raise InputError(f"the value is {values.min():.4g} in places. It must be finite, and cannot be negative.")
        fit.add(cells, np.maximum(values, 0).reshape(len(cells), -1))
    return fit.result()
