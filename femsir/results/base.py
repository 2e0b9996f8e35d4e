"""The base of every result: `to_pandas`, `to_xarray` and the summary in a notebook."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from femsir.errors import InputError, choice
from femsir.results.notebook import summary_html
from femsir.results.table import Table
from femsir.runtime.resources import check_memory

if TYPE_CHECKING:  # slow to load
    import pandas
    import xarray

# What makes each of a result's tables, by name. The first is the main one.
Tables = Mapping[str, Callable[[], Table]]


class Result:
    """A kind of result lists its tables in `_tables`, and gets the rest from here."""

    def _tables(self) -> Tables:
        raise NotImplementedError(f"{type(self).__name__} does not list its tables.")

    def _summary(self) -> Table | None:
        """The table that a notebook shows. It must cost next to nothing."""
        return table_of(self)

    def _remarks(self) -> str:
        """What a notebook says above that table: by default, what printing the result says, if that is more."""
        return "" if str(self) == repr(self) else str(self)

    def to_pandas(
        self, table: str | None = None, *, units: str | None = None, by_region: bool = False
    ) -> pandas.DataFrame:
        """One of the result's tables as a DataFrame, with its axes as the index and a column for each series.

        If the model has a `begin`, there is a column "date". The numbers are a copy.

        Args:
            table: its name, such as "quantiles" or "fields"; by default the main one.
            units: "shares" of the initial population, "people", or "per 100,000" of each region's own people. By
                default shares, except for the reported counts of a fit or a forecast. Other numbers are left alone.
            by_region: whether to give only what is known for each region, with "region" in the index.

        Example:
            >>> import femsir as fs
            >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.01)
            >>> model.run = fs.Run(population=1010)
            >>> fs.solve(model, [0, 20]).to_pandas(units="people").round()
                       S     I      R
            time
            0.0   1000.0  10.0    0.0
            20.0   202.0   0.0  808.0
        """
        import pandas

        found = _selected(self, table, by_region).in_units(units)
        columns = found.columns()
        check_memory(24 * len(columns) * np.prod(found.shape, dtype=float), "Use to_xarray, or fewer runs or times.")
        frame = pandas.DataFrame({name: values.ravel() for name, values in columns.items()}, copy=True)
        if found.is_ragged:
            frame = frame.dropna(how="all", subset=list(found.series))
        if found.axes:
            frame = frame.set_index([found.label_name(name) for name in found.dimensions])
        frame.attrs = {"units": found.units} if found.amounts else {}
        return frame

    def to_xarray(
        self, table: str | None = None, *, units: str | None = None, by_region: bool = False
    ) -> xarray.Dataset:
        """One of the result's tables as a Dataset, with a variable for each series.

        The observables that were made from a name such as "I in {region}" are one variable of that name, along the
        dimension "region". If the model has a `begin`, "date" is a coordinate along "time". The numbers are a copy.

        Args:
            table: its name; by default the main one.
            units: as in `to_pandas`.
            by_region: whether to give only what is known for each region. A limit then has its compartments so too.

        Example:
            >>> import femsir as fs
            >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.01)
            >>> dataset = fs.solve(model, range(9)).to_xarray()
            >>> float(dataset["I"].idxmax("time"))
            4.0
        """
        import xarray

        found = _selected(self, table, by_region).with_region_axis().in_units(units)
        dimensions = [found.label_name(name) for name in found.dimensions]
        coordinates: dict[str, Any] = {}
        for dimension, axis in zip(dimensions, found.axes, strict=True):
            coordinates |= {found.label_name(name): ([dimension], np.array(labels)) for name, labels in axis.items()}
        for name, labels in found.labels.items():
            coordinates[found.label_name(name)] = (dimensions[: labels.ndim], labels.copy())
        variables = {}
        for name, values in found.series.items():
            attributes = {"units": found.units} if name in found.amounts else {}
            variables[name] = (dimensions[: np.ndim(values)], np.array(values), attributes)
        return xarray.Dataset(variables, coordinates)

    def _repr_html_(self) -> str:
        return summary_html(
            repr(self).removeprefix("<").removesuffix(">"), self._remarks(), self._summary(), self._tables()
        )


def tables_of(result: Result) -> Tables:
    return result._tables()  # noqa: SLF001  # the underscore keeps it from users, not from femsir


def table_of(result: Result, name: str | None = None) -> Table:
    """One of a result's tables; by default the main one."""
    tables = tables_of(result)
    if not tables:
        raise InputError("these results have no table yet.")
    return tables[next(iter(tables)) if name is None else choice("table", name, tables)]()


def _selected(result: Result, name: str | None, by_region: bool) -> Table:
    if name in ("shares", "people", "per 100,000"):
        raise InputError(f'the first argument names a table. Write units="{name}".')
    table = table_of(result, name)
    if not by_region:
        return table
    if regional := table.by_region():
        return regional
    remedy = 'On a domain with regions, observe a name with {region} in it, as in "I in {region}" = { I = 1 }.'
    raise InputError(f"this table has nothing by region. {remedy if table.amounts else 'Leave out by_region.'}")
