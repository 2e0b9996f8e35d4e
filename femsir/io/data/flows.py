"""Reading tables of travel between regions."""

from __future__ import annotations

import os
import re

from femsir.errors import InputError, located
from femsir.io.data.tables.sheets import Sheet
from femsir.io.text import as_path
from femsir.model.kernels import Flows

_ORIGIN = re.compile(r"(origin|orig|from|source|home|residence)([ _.-]?(id|code|name|region|district|county))?")
_DESTINATION = re.compile(r"(destination|dest|to|target|work|workplace)([ _.-]?(id|code|name|region|district|county))?")
_COUNT = re.compile(r"counts?|flows?|commuters|trips|travell?ers|people|workers|value|n")


def flows(file: str | os.PathLike[str]) -> Flows:
    """A kernel of travel between the domain's regions, for an infection.

    A case spreads its contacts over the regions as the rows of its home do, and evenly over their people.

    Args:
        file: a table with the columns ``origin`` and ``destination``, which name regions, and a column of counts.

    Example:
        >>> import femsir as fs
        >>> travel = fs.Infection("S", "I", rate=0.3, kernel=fs.flows("examples/trips.csv"))
        >>> travel.kernel
        <73 flows from ...trips.csv>
    """
    path = as_path(file)
    with located(path):
        sheet = Sheet.read(path, [_has_both_ends], "the columns origin and destination, and a count")
        origin = _only(sheet.header, _ORIGIN)
        destination = _only(sheet.header, _DESTINATION)
        count = _count_column([name for name in sheet.header if name and name not in (origin, destination)])
        (counts,) = sheet.numbers([count], counts=[count])
        if counts.min() < 0:
            raise InputError(
                f"line {sheet.lines[counts.argmin()]}: {count} is {counts.min():g}; it cannot be negative."
            )
        origins = sheet.cells(origin)
        destinations = sheet.cells(destination)
        first_line: dict[tuple[str, str], int] = {}
        for line, trip in zip(sheet.lines, zip(origins, destinations, strict=True), strict=True):
            if first_line.setdefault(trip, line) != line:
                raise InputError(
                    f"lines {first_line[trip]} and {line} both go from {trip[0]!r} to {trip[1]!r}. "
                    "Keep one row for each pair, with their sum if both count."
                )
    return Flows(tuple(origins), tuple(destinations), counts, str(path))


def _has_both_ends(header: list[str]) -> bool:
    return any(map(_ORIGIN.fullmatch, header)) and any(map(_DESTINATION.fullmatch, header))


def _only(header: list[str], pattern: re.Pattern[str]) -> str:
    first, *others = filter(pattern.fullmatch, header)
    if others:
        raise InputError(f"the columns {first!r} and {others[0]!r} name the same end of a trip; keep one.")
    return first


def _count_column(candidates: list[str]) -> str:
    likely = candidates if len(candidates) == 1 else list(filter(_COUNT.fullmatch, candidates))
    if len(likely) != 1:
        raise InputError("expected one column of counts beside origin and destination. Call it count.")
    return likely[0]
