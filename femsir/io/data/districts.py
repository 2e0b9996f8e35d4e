"""Reading a number for each district."""

from __future__ import annotations

import os
from typing import Any

from femsir.errors import InputError, choice, located, shown
from femsir.io.data.tables.sheets import Sheet, plain
from femsir.io.text import as_path
from femsir.space.data.districts import PropertyData, TableData
from femsir.space.data.source import DataSource


def districts(
    table: str | os.PathLike[str] | None = None,
    *,
    region: str | None = None,
    value: str | None = None,
    property: str | None = None,
    units: str = "count",
    within: Any = None,
) -> DataSource:
    """A field made of a number for each district: from a property of the outline, or from a table.

    Head counts become a density that gives each district exactly its own.

    Args:
        table: a CSV file or a workbook, with a row for each of the domain's regions.
        region: the table's column of names. They are joined without regard to case, accents or outer spaces.
        value: the table's column of numbers.
        property: in place of a table, the property of the outline's features that holds the numbers.
        units: "count" for head counts, or "value" for a number that holds throughout a district, such as a share.
        within: a field like which each head count is spread over its district, in place of evenly: an earlier
            field's name, an expression, or what `raster` or `places` gives.

    Example:
        >>> import femsir as fs
        >>> country = fs.outline("meshes/cote_divoire_districts.geojson", spacing=100, simplify=30, order=1)
        >>> model = fs.Model(
        ...     country,
        ...     {"S": fs.Compartment(initial="people")},
        ...     fields={"people": fs.districts(property="population")},
        ...     run=fs.Run(population="people"),
        ... )
        >>> model.run.population
        29237888
    """
    are_counts = choice("units", units, ("count", "value")) == "count"
    if within is not None and not are_counts:
        raise InputError('within spreads head counts, and does not go with units = "value"; remove one of them.')
    if not (within is None or isinstance(within, str | DataSource) or callable(within)):
        raise InputError(f"within must be the name of a field, or an expression, not {shown(within)}.")
    if property is not None:
        if not isinstance(property, str) or (table, region, value) != (None, None, None):
            raise InputError('give either the name of a property, such as property = "population", or a table.')
        return PropertyData(name=property, are_counts=are_counts, within=within)
    if table is None or region is None or value is None:
        raise InputError("give a property, or else a table with its columns region and value.")

    path = as_path(table)
    with located(path):
        wanted = {plain(str(region)), plain(str(value))}
        sheet = Sheet.read(
            path, [lambda header: _is_header(header, wanted)], f"the columns {shown(region)} and {shown(value)}"
        )
        names = sheet.cells(sheet.find(region))
        column = sheet.find(value)
        for line, name, cell in zip(sheet.lines, names, sheet.cells(column), strict=True):
            if not any(map(str.isdigit, cell)):
                raise InputError(f"line {line}: {column} is {shown(cell)} for {name!r}. Fill in a number.")
        (values,) = sheet.numbers([column], counts=[column] if are_counts else [])
    rows = dict(zip(sheet.lines, zip(names, values.tolist(), strict=True), strict=True))
    return TableData(rows=rows, file=str(path), advice=sheet.encoding_advice, are_counts=are_counts, within=within)


def _is_header(header: list[str], wanted: set[str]) -> bool:
    """One of the wanted names is enough, so that a slip in the other is pointed out. A title fills one cell."""
    return bool(wanted & set(header)) and sum(map(bool, header)) > 1
