"""A table is some series over some labelled axes. It knows which series count people, and which belong to a region."""

import datetime
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, choice

SHARES = "shares"
PEOPLE = "people"
PER_100_000 = "per 100,000"
UNITS = (SHARES, PEOPLE, PER_100_000)

# The region of a series that is for the whole domain.
EVERYWHERE = "all"

_SECONDS_IN_A_DAY = 86_400

# The columns that label the points of an axis, such as {"time": [0, 7], "date": [...]}. The first names the axis.
Axis = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Table:
    """An array with fewer dimensions than there are axes lies along the first axes, and is the same along the rest.

    Attributes:
        axes, series: the labels, and the arrays by name.
        labels: further labels that vary along several axes, such as the date of each origin and horizon.
        amounts: the series that count people, in these `units`.
        population: N, if it is known. In a sweep it is an array, with one for each case.
        regional: for each series that a name with {region} stands for, that name and the region.
        regions: the share of the population that each region has at time 0, if that is known.
        region_totals: gives a table of further amounts by region, which take some work.
        is_ragged: whether some combinations of labels do not exist, and are filled with NaN.
    """

    axes: Sequence[Axis]
    series: Mapping[str, Array]
    labels: Mapping[str, Array] = field(default_factory=dict)
    amounts: Collection[str] = ()
    units: str = SHARES
    population: Any = None
    regional: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    regions: Mapping[str, float] = field(default_factory=dict)
    region_totals: Callable[[], "Table"] | None = None
    is_ragged: bool = False

    @property
    def dimensions(self) -> list[str]:
        return [next(iter(axis)) for axis in self.axes]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(next(iter(axis.values()))) for axis in self.axes)

    def columns(self) -> dict[str, Array]:
        """Every label and series, each as a view of the table's whole `shape`."""
        columns = {}
        for position, axis in enumerate(self.axes):
            for name, labels in axis.items():
                columns[self.label_name(name)] = np.reshape(labels, (1,) * position + (-1,))
        columns |= {self.label_name(name): labels for name, labels in self.labels.items()}
        columns |= self.series
        return {name: np.broadcast_to(_padded(values, len(self.axes)), self.shape) for name, values in columns.items()}

    def label_name(self, name: str) -> str:
        """A label gives way to a series of the same name: beside an observable called "date", it is "date_"."""
        while name in self.series:
            name += "_"
        return name

    def with_region_axis(self) -> "Table":
        """The series that were made from one name with {region} become a single one, under that name."""
        stacked = {name: self.regional[name] for name in self.series if name in self.regional}
        if not stacked:
            return self
        regions = list(dict.fromkeys(region for _, region in self.regional.values()))
        position = {region: number for number, region in enumerate(regions)}
        series = {name: values for name, values in self.series.items() if name not in stacked}
        amounts = [name for name in series if name in self.amounts]
        for template in dict.fromkeys(template for template, _ in stacked.values()):
            own = {region: name for name, (each, region) in stacked.items() if each == template}
            blocks = np.stack([self.series[name] for name in own.values()], axis=-1)
            if len(own) < len(regions):  # only some observables were asked for
                series[template] = np.full((*self.shape, len(regions)), np.nan)
            else:
                series[template] = np.empty_like(blocks)
            series[template][..., [position[region] for region in own]] = blocks
            if next(iter(own.values())) in self.amounts:
                amounts.append(template)
        return replace(self, axes=[*self.axes, {"region": regions}], series=series, amounts=amounts, regional={})

    def by_region(self) -> "Table | None":
        """Only what is known for each region, along an axis of regions. None if nothing is."""
        if "region" in self.dimensions:
            return self
        table = self.with_region_axis()
        series = {name: values for name, values in table.series.items() if np.ndim(values) > len(self.axes)}
        if self.region_totals is None:
            return replace(table, series=series) if series else None
        totals = self.region_totals()
        return replace(totals, series={**totals.series, **series}, amounts=[*totals.series, *series])

    def in_units(self, units: str | None) -> "Table":
        """With the amounts in other units. A region's are per 100,000 of its own people, and NaN if it has none."""
        if units is None or choice("units", units, UNITS) == self.units or not self.amounts:
            return self
        if PEOPLE in (units, self.units) and self.population is None:
            raise InputError(
                "the population is not known, so shares cannot be turned into people. "
                "Set population under [run], or multiply the shares by it."
            )
        series = dict(self.series)
        for name in series.keys() & set(self.amounts):
            series[name] = series[name] * self._one_share(units, name) / self._one_share(self.units, name)
        return replace(self, series=series, units=units)

    def _one_share(self, units: str, name: str) -> Any:
        """What a share of 1 is in these units, for one series."""
        rank = np.ndim(self.series[name])
        if units == SHARES:
            return 1
        if units == PEOPLE:
            return _padded(self.population, rank)
        if name in self.regional:
            return self._per_100_000(self.regional[name][1])
        if "region" in self.dimensions[:rank]:
            position = self.dimensions.index("region")
            factors = [self._per_100_000(region) for region in self.axes[position]["region"]]
            return _padded(np.reshape(factors, (1,) * position + (-1,)), rank)
        return 1e5

    def _per_100_000(self, region: str) -> float:
        share = self.regions.get(region, 1.0 if region == EVERYWHERE else None)
        if share is None:
            raise InputError('these results do not say how many people each region has. Use units="people".')
        return 1e5 / share if share > 0 else np.nan


def _padded(values: Any, rank: int) -> Array:
    """With axes of length 1 after its own, so that it broadcasts along those."""
    return np.reshape(values, np.shape(values) + (1,) * (rank - np.ndim(values)))


def run_axis(count: int) -> Axis:
    return {"run": np.arange(count)}


def time_axis(times: Array, begin: datetime.date | None, name: str = "time") -> Axis:
    """Times, and their dates if there is a `begin`. Those of an axis "origin" are called "origin_date"."""
    if begin is None:
        return {name: times}
    return {name: times, "date" if name == "time" else f"{name}_date": moments(times, begin)}


def moments(times: Array, begin: datetime.date) -> Array:
    """Times in days as dates, to the second. NaN becomes NaT."""
    seconds = np.rint(np.asarray(times, float) * _SECONDS_IN_A_DAY)
    is_known = np.isfinite(seconds)
    offsets = np.where(is_known, seconds, 0).astype(np.int64).astype("timedelta64[s]")
    return np.where(is_known, np.datetime64(begin, "s") + offsets, np.datetime64("NaT", "s"))


def iso_dates(dates: Array) -> list[str]:
    """Dates as text, with the time of day as well if any of them is not at midnight."""
    known = dates[~np.isnat(dates)]
    at_midnight = (known == known.astype("datetime64[D]")).all()
    return np.datetime_as_string(dates, "D" if at_midnight else "s").tolist()
