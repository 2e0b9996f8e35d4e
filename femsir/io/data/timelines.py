"""Reading tables of values over time."""

from __future__ import annotations

import datetime
import os
import re

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, shown
from femsir.expressions.switches import MAX_SWITCHES
from femsir.expressions.timeline import Timeline
from femsir.io.data.tables.dates import holds_dates, read_dates
from femsir.io.data.tables.sheets import Sheet, plain
from femsir.io.text import as_path
from femsir.space.data.names import listed

_TIME = re.compile(r"(time|t|day|days|date|week|weeks|month|months|year|years)( ?[(\[].*)?")


def timeline(
    table: str | os.PathLike[str],
    *,
    value: str,
    time: str | None = None,
    between: str = "linear",
    start: str | datetime.date | None = None,
) -> Timeline:
    """A function of time from a table, for use as a rate or as a field that expressions name.

    Before the first row and after the last, their values hold.

    Args:
        table: a CSV file or a workbook.
        value: the column to follow.
        time: the column of times; by default the one called time, t, day, date or the like.
        between: "linear" joins the rows by straight lines; "steps" holds each value until the next row.
        start: for a column of dates such as 2020-03-17, which count in days, the date of time 0. By default the first.

    Example:
        >>> import femsir as fs
        >>> from pathlib import Path
        >>> _ = Path("contacts.csv").write_text("day,level\\n0,3\\n2,0.8\\n")
        >>> contacts = fs.timeline("contacts.csv", value="level", between="steps")
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=contacts, recovery_rate=1, infected=0.01)
    """
    return read_timeline(table, value=value, time=time, between=between, start=start)


def read_timeline(
    table: str | os.PathLike[str],
    *,
    value: str,
    time: str | None = None,
    between: str = "linear",
    start: str | datetime.date | None = None,
    begin: datetime.date | None = None,
) -> Timeline:
    """As `timeline`. The run's `begin` is the default of `start`, for a table that has dates."""
    path = as_path(table)
    steps = choice("between", between, ("linear", "steps")) == "steps"
    with located(path):
        named = {plain(name) for name in (value, time) if isinstance(name, str)}

        def is_header(cells: list[str]) -> bool:
            return sum(map(bool, cells)) > 1 and any(cell in named or _TIME.fullmatch(cell) for cell in cells)

        sheet = Sheet.read(path, [is_header], f"a column of times and the column {shown(value)}")
        value = sheet.find(value)
        time = _time_column(sheet, value) if time is None else sheet.find(time)
        if holds_dates(time, sheet.cells(time)[0]):
            times = _days(sheet, time, begin if start is None else start)
            (values,) = sheet.numbers([value])
        elif start is not None:
            raise InputError(f"start applies to dates, and the column {time} has none; remove it.")
        else:
            times, values = sheet.numbers([time, value])
        order = np.argsort(times, kind="stable")
        if (repeated := np.diff(times[order]) == 0).any():
            first, second = order[repeated.argmax() :][:2]
            remedy = _remedy_for_repeats(sheet, times, (time, value), steps)
            raise InputError(f"lines {sheet.lines[first]} and {sheet.lines[second]} have the same {time}. {remedy}")
        if len(times) > MAX_SWITCHES:
            raise InputError(f"the table has {len(times):,} rows, and the limit is {MAX_SWITCHES:,}. Thin it out.")
    return Timeline(times[order], values[order], steps, str(path))


def _time_column(sheet: Sheet, value: str) -> str:
    likely = [name for name in sheet.header if _TIME.fullmatch(name) and name != value]
    if len(likely) != 1:
        raise InputError(f"say which column holds the times, with the key time: {', '.join(sheet.header)}.")
    return likely[0]


def _days(sheet: Sheet, column: str, start: str | datetime.date | None) -> Array:
    dates = read_dates(sheet.cells(column), [f"line {line}: {column}" for line in sheet.lines])
    origin = min(dates) if start is None else read_dates([str(start)], ["start"])[0]
    return np.array([(date - origin) / datetime.timedelta(days=1) for date in dates])


def _remedy_for_repeats(sheet: Sheet, times: Array, used: tuple[str, str], steps: bool) -> str:
    for column in sheet.header:
        if column and column not in used and sheet.header.count(column) == 1:
            labels = sheet.cells(column)
            kinds = list(dict.fromkeys(labels))
            if len(kinds) <= len(labels) / 2 and len(set(zip(labels, times, strict=True))) == len(labels):
                return (
                    f"There is a row for each {column} ({listed(kinds)}), and a timeline follows one series. "
                    f"Keep the rows of one {column}, or give each a column of its own."
                )
    return "Keep one of them." if steps else 'For a jump, keep the later one and use between = "steps".'
