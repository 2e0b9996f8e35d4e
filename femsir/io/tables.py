"""Reading tables of places."""

import csv
import io
import os
import re

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, positive, shown, unknown
from femsir.io.text import as_path, read_text
from femsir.space.places import Places

_ALIASES = {"longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

Row = tuple[int, list[str]]


def places(table: str | os.PathLike[str], *, value: str, spread: float) -> Places:
    """A density made from a CSV table of places, for use as a field.

    Each place is spread as a Gaussian and keeps its whole value inside the domain. Places just outside the
    domain are moved in; those far outside are left out, with a warning.

    Args:
        table: a file with columns ``lon, lat``, or ``x`` (and ``y``, ``z``) in the domain's coordinates.
        value: the column to spread. The density is in its units per unit area.
        spread: the Gaussian's standard deviation; in kilometres on a geographic outline.
    """
    path, spread = as_path(table), positive("spread", spread)
    with located(path):
        # Only the numbers matter, and those are the same in every 8-bit code page.
        header, rows, delimiter = _split(read_text(path, fallback="cp1252"))
        axes = _coordinates(header)
        if not isinstance(value, str) or _plain(value) not in header:
            raise unknown("column", value, filter(None, header))
        *coordinates, values = (_column(name, header, rows, delimiter) for name in [*axes, _plain(value)])
        if values.min() < 0:
            raise InputError(f"line {rows[values.argmin()][0]}: {value} is {values.min():g}; it cannot be negative.")
        if len(rows) > 2 and _is_total(rows[-1][1], values):
            raise InputError(f"line {rows[-1][0]} is the total of the others, and no place. Delete it.")
    return Places(np.stack(coordinates, axis=1), values, spread, axes[0] == "lon", str(path))


def _is_total(last: list[str], values: Array) -> bool:
    named = any(re.match(r"(grand )?(total|sum)\b", _plain(cell)) for cell in last)
    return named and bool(np.isclose(values[-1], values[:-1].sum()))


def _plain(name: str) -> str:
    name = name.strip().casefold()
    return _ALIASES.get(name, name)


def _coordinates(header: list[str]) -> list[str]:
    if "lon" in header and "lat" in header:
        return ["lon", "lat"]
    return [axis for k, axis in enumerate("xyz") if set("xyz"[: k + 1]) <= set(header)]


def _split(text: str) -> tuple[list[str], list[Row], str]:
    """The header, the numbered rows below it and the delimiter. The header is the row that names coordinates."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
        except csv.Error:
            continue
        for k, (_, row) in enumerate(rows[:20]):
            header = [_plain(name) for name in row]
            if len(header) > 1 and _coordinates(header):
                if k + 1 == len(rows):
                    raise InputError("the table has no rows below its header.")
                return header, rows[k + 1 :], delimiter
    raise InputError("expected a CSV table whose header names the columns lon and lat, or x and y.")


def _column(name: str, header: list[str], rows: list[Row], delimiter: str) -> Array:
    if header.count(name) > 1:
        raise InputError(f"two columns are called {name}; rename one.")
    index = header.index(name)
    for line, row in rows:
        if len(row) <= index or any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"line {line} has {len(row)} cells, and the header has {len(header)}.")
    cells = [row[index].strip().replace("−", "-") for _, row in rows]

    # 12,345 and, where commas can be decimal marks, 12.345 may be thousands or may be fractions.
    marked = [(line, cell) for (line, _), cell in zip(rows, cells, strict=True) if re.search("[.,]", cell)]
    doubtful = r"-?[1-9]\d{0,2}" + ("," if delimiter == "," else "[.,]") + r"\d{3}"
    if name not in ("lon", "lat") and marked and all(re.fullmatch(doubtful, cell) for _, cell in marked):
        raise InputError(
            f"line {marked[0][0]}: {name} is {marked[0][1]!r}, which may be thousands or a fraction. "
            "Save the table with commas between columns, decimal points and no thousands separators."
        )
    commas = not any("." in cell for _, cell in marked)
    numbers = []
    for (line, _), cell in zip(rows, cells, strict=True):
        written = cell.replace(",", ".") if commas else cell
        if not _NUMBER.fullmatch(written) or not np.isfinite(float(written)):
            raise InputError(
                f"line {line}: {name} is {shown(cell)}. Write a plain number, without units or thousands separators."
            )
        numbers.append(float(written))
    return np.array(numbers)
