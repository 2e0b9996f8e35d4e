"""Reading tables of places."""

import os
import re

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, positive
from femsir.io.data.sheets import Sheet, plain
from femsir.io.text import as_path
from femsir.space.data.places import Places

# The usual names of each coordinate, once units in brackets and punctuation are taken off.
_NAMES = {
    "lon": r"(decimal|gps)?(lon|long|lng|longitude|longitud|längengrad)(dd|deg|degrees|wgs84)?",
    "lat": r"(decimal|gps)?(lat|latitude|latitud|breitengrad)(dd|deg|degrees|wgs84)?",
    "x": r"(point|coord)?x(coord|coordinate|km|m)?|easting",
    "y": r"(point|coord)?y(coord|coordinate|km|m)?|northing",
    "z": r"(point|coord)?z(coord|coordinate|km|m)?",
}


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
        sheet = Sheet(path, _coordinates, "the columns lon and lat, or x and y")
        axes = _coordinates(sheet.header)
        for names in axes.values():
            if len(set(names)) > 1:
                raise InputError(f"the columns {names[0]!r} and {names[1]!r} give the same coordinate; rename one.")
        names, geographic = [names[0] for names in axes.values()], "lon" in axes
        *coordinates, values = sheet.numbers([*names, sheet.find(value)], small=names * geographic)
        if values.min() < 0:
            line = sheet.lines[values.argmin()]
            raise InputError(f"line {line}: {value} is {values.min():g}; it cannot be negative.")
        if len(values) > 2 and _is_total(sheet.rows[-1], values):
            raise InputError(f"line {sheet.lines[-1]} is the total of the others, and no place. Delete it.")
    return Places(np.stack(coordinates, axis=1), values, spread, geographic, str(path))


def _is_total(last: list[str], values: Array) -> bool:
    named = any(re.match(r"(grand )?(total|sum)\b", plain(cell)) for cell in last)
    return named and bool(np.isclose(values[-1], values[:-1].sum()))


def _coordinates(header: list[str]) -> dict[str, list[str]]:
    """The columns that could give each coordinate."""
    bare = [re.sub(r"[(\[].*|[\W_]", "", name) for name in header]
    found = {
        axis: [name for name, word in zip(header, bare, strict=True) if re.fullmatch(pattern, word)]
        for axis, pattern in _NAMES.items()
    }
    if found["lon"] and found["lat"]:
        return {axis: found[axis] for axis in ("lon", "lat")}
    return {axis: found[axis] for k, axis in enumerate("xyz") if all(found[other] for other in "xyz"[: k + 1])}
