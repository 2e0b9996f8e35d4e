"""Reading tables of places."""

from __future__ import annotations

import os
import re

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, positive, warn
from femsir.io.data.tables.sheets import Sheet
from femsir.io.text import as_path
from femsir.space.data.names import is_called_total, listed
from femsir.space.data.places import Places

# The usual names of each coordinate, once units in brackets and punctuation are taken off.
_NAMES = {
    "lon": r"(decimal|gps)?(lon|long|lng|longitude|longitud|längengrad)(dd|deg|degrees|wgs84)?",
    "lat": r"(decimal|gps)?(lat|latitude|latitud|breitengrad)(dd|deg|degrees|wgs84)?",
    "x": r"(point|coord)?x(coord|coordinate|km|m)?|easting",
    "y": r"(point|coord)?y(coord|coordinate|km|m)?|northing",
    "z": r"(point|coord)?z(coord|coordinate|km|m)?",
}
# Among fewer rows, one may well be the sum of the others by chance.
_FEWEST_FOR_A_TOTAL = 6


def places(table: str | os.PathLike[str], *, value: str, spread: float) -> Places:
    """A density made from a table of places, for use as a field.

    Each place is spread as a Gaussian and keeps its whole value inside the domain. Places just outside the
    domain are moved in; those far outside are left out, with a warning.

    Args:
        table: a CSV file or a workbook with columns ``lon, lat``, or ``x`` (and ``y``, ``z``) in the domain's
            coordinates.
        value: the column to spread. The density is in its units per unit area.
        spread: the Gaussian's standard deviation; in kilometres on a geographic outline.

    Example:
        >>> import femsir as fs
        >>> from pathlib import Path
        >>> _ = Path("towns.csv").write_text("x,people\\n15,3000\\n45,2000\\n")
        >>> model = fs.Model(
        ...     fs.box([(0, 60)], cells=20),
        ...     {"S": fs.Compartment(initial="towns")},
        ...     fields={"towns": fs.places("towns.csv", value="people", spread=4)},
        ...     run=fs.Run(population="towns"),
        ... )
        >>> model.run.population
        5000
    """
    path = as_path(table)
    spread = positive("spread", spread)
    with located(path):
        sheet = Sheet.read(path, [_coordinate_columns], "the columns lon and lat, or x and y")
        candidates = _coordinate_columns(sheet.header)
        for rivals in candidates.values():
            if len(set(rivals)) > 1:
                raise InputError(f"the columns {rivals[0]!r} and {rivals[1]!r} give the same coordinate; rename one.")
        axes = [rivals[0] for rivals in candidates.values()]
        geographic = "lon" in candidates
        column = sheet.find(value)
        names = [_name_in(row) for row in sheet.rows]
        _refuse_placeless_total(sheet, axes[0], names)
        *coordinates, values = sheet.numbers([*axes, column], small=axes if geographic else [])
        if values.min() < 0:
            line = sheet.lines[values.argmin()]
            raise InputError(f"line {line}: {value} is {values.min():g}; it cannot be negative.")
        _check_for_totals(sheet, values, names, str(path))
    return Places(np.stack(coordinates, axis=1), values, spread, geographic, str(path), tuple(names))


def _coordinate_columns(header: list[str]) -> dict[str, list[str]]:
    """The columns that could give each coordinate."""
    bare = [re.sub(r"[(\[].*|[\W_]", "", name) for name in header]
    found = {
        axis: [name for name, word in zip(header, bare, strict=True) if re.fullmatch(pattern, word)]
        for axis, pattern in _NAMES.items()
    }
    if found["lon"] and found["lat"]:
        return {axis: found[axis] for axis in ("lon", "lat")}
    return {axis: found[axis] for k, axis in enumerate("xyz") if all(found[other] for other in "xyz"[: k + 1])}


def _name_in(row: list[str]) -> str:
    """A row's first cell that has a word in it."""
    return next((cell.strip() for cell in row if re.search(r"[^\W\d]{2}", cell)), "one")


def _refuse_placeless_total(sheet: Sheet, axis: str, names: list[str]) -> None:
    for line, name, cell in zip(sheet.lines, names, sheet.cells(axis), strict=True):
        if not any(map(str.isdigit, cell)) and is_called_total(name):
            raise InputError(f"line {line} is the total of the others ({name!r}), and no place. Delete it.")


def _check_for_totals(sheet: Sheet, values: Array, names: list[str], source: str) -> None:
    """Refuse a row that is called a total and is one, and warn of one that has only the name or only the sum."""
    is_sum = np.isclose(values, values.sum() / 2, rtol=1e-4, atol=0) & (np.count_nonzero(values) > 2)
    suspects = []
    for row, (line, name) in enumerate(zip(sheet.lines, names, strict=True)):
        is_named = is_called_total(name)
        if is_named and is_sum[row]:
            raise InputError(f"line {line} is the total of the others ({values[row]:,.10g}), and no place. Delete it.")
        if (is_named and "tota" in name.casefold()) or (is_sum[row] and len(values) >= _FEWEST_FOR_A_TOTAL):
            suspects.append(f"line {line} ({name!r}, with {values[row]:,.10g})")
    if suspects:
        warn(f"{source}: {listed(suspects)} may be a total of other rows, and is counted as a place. If so, delete it.")
