"""Reading tables of values over time."""

import datetime
import os
import re
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, shown
from femsir.expressions.switches import MAX_SWITCHES
from femsir.expressions.timeline import Timeline
from femsir.io.data.sheets import Sheet, plain
from femsir.io.text import as_path

_TIME = re.compile(r"(time|t|day|days|date|week|weeks|month|months|year|years)( ?[(\[].*)?")
_DATE = re.compile(r"\d{4}[-/]\d|\d\d?([-/. ])\w+\1\d\d(\d\d)?\b")


def timeline(
    table: str | os.PathLike[str],
    *,
    value: str,
    time: str | None = None,
    between: str = "linear",
    start: str | datetime.date | None = None,
) -> Timeline:
    """A function of time from a CSV table, for use as a rate or as a field that expressions name.

    Before the first row and after the last, their values hold.

    Args:
        table: the file.
        value: the column to follow.
        time: the column of times; by default the one called time, t, day, date or the like.
        between: "linear" joins the rows by straight lines; "steps" holds each value until the next row.
        start: for a column of dates such as 2020-03-17, which count in days, the date of time 0. By default the first.
    """
    path, steps = as_path(table), choice("between", between, ("linear", "steps")) == "steps"
    with located(path):
        named = {plain(name) for name in (value, time) if isinstance(name, str)}
        sheet = Sheet(
            path,
            lambda header: named & set(header) or any(map(_TIME.fullmatch, header)),
            f"a column of times and the column {shown(value)}",
        )
        value = sheet.find(value)
        likely = [name for name in sheet.header if _TIME.fullmatch(name) and name != value]
        if time is None and len(likely) != 1:
            raise InputError(f"say which column holds the times, with the key time: {', '.join(sheet.header)}.")
        time = sheet.find(likely[0] if time is None else time)
        if len(sheet.rows) > MAX_SWITCHES:
            raise InputError(f"the table has {len(sheet.rows):,} rows, and the limit is {MAX_SWITCHES:,}. Thin it out.")
        first_cell = sheet.cells(time)[0]
        # A spreadsheet may save a date as its count of days since 1900, which is no time of the model's.
        if _DATE.match(first_cell) or (time.startswith("date") and first_cell.isdecimal() and len(first_cell) > 4):
            times, (values,) = _days(sheet, time, start), sheet.numbers([value])
        elif start is not None:
            raise InputError(f"start applies to dates, and the column {time} has none; remove it.")
        else:
            times, values = sheet.numbers([time, value])
        order = np.argsort(times, kind="stable")
        if (repeated := np.diff(times[order]) == 0).any():
            first, second = (sheet.lines[k] for k in order[repeated.argmax() :][:2])
            raise InputError(f'lines {first} and {second} have the same {time}. For jumps, use between = "steps".')
    return Timeline(times[order], values[order], steps, str(path))


def _days(sheet: Sheet, column: str, start: Any) -> Array:
    dates = [_date(f"line {line}: {column}", cell) for line, cell in zip(sheet.lines, sheet.cells(column), strict=True)]
    origin = min(dates) if start is None else _date("start", str(start))
    return np.array([(date - origin) / datetime.timedelta(days=1) for date in dates])


def _date(key: str, text: str) -> datetime.datetime:
    try:
        date = datetime.datetime.fromisoformat(text.replace("/", "-"))
    except ValueError:
        raise InputError(
            f"{key} is {shown(text)}. Write dates as 2020-03-17, since day and month can otherwise be confused."
        ) from None
    return date.replace(tzinfo=date.tzinfo or datetime.UTC)
