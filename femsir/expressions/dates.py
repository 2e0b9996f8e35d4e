"""Dates as times: days since the date of time 0."""

import datetime
from typing import Any

from femsir.errors import InputError, shown


def as_date(value: Any) -> datetime.date:
    """A date, from itself or from text such as "2014-05-12"."""
    try:
        parsed = datetime.datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    except ValueError:
        parsed = None
    if isinstance(parsed, datetime.datetime):
        if parsed.time() == datetime.time():
            return parsed.date()
    elif isinstance(parsed, datetime.date):
        return parsed
    raise InputError(f"expected a date as year-month-day, such as 2014-05-12, not {shown(value)}.")


def days_since(begin: datetime.date | None, value: Any) -> int:
    day = as_date(value)
    if begin is None:
        raise InputError(f"{day} is no time until time 0 has a date. Set begin under [run] to the first day.")
    return (day - begin).days
