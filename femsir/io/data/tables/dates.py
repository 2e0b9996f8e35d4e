"""Dates as people write them. The order of day and month is never guessed."""

import datetime
import re
from collections.abc import Sequence

from femsir.errors import InputError, shown
from femsir.space.data.names import folded_name

# How each month's name starts in English, French, German, Spanish and Portuguese, without accents.
_MONTHS = (
    "jan|ene",
    "feb|fev",
    "mar|mrz",
    "apr|avr|abr",
    "may|mai",
    "jun|juin",
    "jul|juil",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|out",
    "nov",
    "dec|dez|dic",
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_MONTH = r"(?P<month>[a-z]{3,})"
_WEEKDAY = r"(?:[a-z]+\.?,? )?"
_MIDNIGHT = r"(?:,? (?:0?0:00(?::00)?|12:00(?::00)? am))?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}{_MIDNIGHT}")
_NAMED_MONTH = (
    re.compile(rf"{_WEEKDAY}{_DAY}[-./ ]*(?:de )?{_MONTH}[-.,/ ]*(?:de )?{_YEAR}{_MIDNIGHT}"),
    re.compile(rf"{_WEEKDAY}{_MONTH}[-./ ]+{_DAY}[-,/ ]+{_YEAR}{_MIDNIGHT}"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-./ ]+{_DAY}"),
)
_WHOLE_WEEK = re.compile(r"(?P<year>\d{4})[-_ ]?k?w(?P<week>\d\d?)")
_WHOLE_MONTH = (re.compile(r"(?P<year>\d{4})[-/](?P<month>\d\d)"), re.compile(rf"{_MONTH}[-. ]+(?P<year>\d{{4}})"))
_LIKE_A_DATE = re.compile(
    r"\d{4}([-/]\w|[_ ]?k?w|\.\d\d?\.)|\d\d?([-/.]) ?\w+\2 ?\d\d|(19|20)\d\d[01]\d[0-3]\d$|\d*\D*[a-z]{3}.*\d\d"
)


def looks_like_date(text: str) -> bool:
    return bool(_LIKE_A_DATE.match(folded_name(text)))


def holds_dates(title: str, first_cell: str) -> bool:
    """Whether a column of times is meant as dates, by its plain name and its first cell."""
    # A spreadsheet may save a date as its count of days since 1900, which is no time of the model's.
    is_serial_number = title.startswith("date") and bool(re.fullmatch(r"\d{5,}([.,]\d*)?", first_cell))
    return looks_like_date(first_cell) or is_serial_number


def read_dates(texts: Sequence[str], keys: Sequence[str], *, at_end: bool = False) -> list[datetime.datetime]:
    """The texts as times, in UTC unless they say otherwise. `keys` say where each is written, for messages.

    Dates such as 01/02/2020 are read if another one, such as 17/03/2020, shows which number is the day. An ISO week
    (2020-W12) or a month (2020-03) gives the time at which it starts, or with `at_end` that at which it ends.
    """
    first_keys = dict(zip(reversed(texts), reversed(keys), strict=True))
    distinct = list(dict.fromkeys(texts))
    day_first = _is_day_first(distinct)
    if day_first is None and not all(map(_WHOLE_WEEK.fullmatch, map(folded_name, distinct))):
        remedy = "Write dates as 2020-03-17, since day and month can otherwise be confused."
    else:
        remedy = "Write dates as 2020-03-17, or weeks as 2020-W12, and check that this one exists."
    dates = {}
    for text in distinct:
        try:
            date = _period(text, at_end) or datetime.datetime.fromisoformat(_in_iso_form(text, day_first))
        except (ValueError, OverflowError):
            raise InputError(f"{first_keys[text]} is {shown(text)}. {remedy}") from None
        dates[text] = date.replace(tzinfo=date.tzinfo or datetime.UTC)
    return [dates[text] for text in texts]


def _is_day_first(texts: Sequence[str]) -> bool | None:
    """Whether the day comes before the month in the dates that end in a year; None if they do not show it."""
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text.casefold()))]
    firsts, seconds, years = ({int(match[part]) for match in matches} for part in ("first", "second", "year"))
    day_first = max(firsts, default=0) > 12
    month_first = max(seconds, default=0) > 12
    # In 14/05/12 the year may come first. It is the number that changes least.
    may_be_year_first = day_first and min(years) < 100 and len(years) >= len(firsts)
    return None if day_first == month_first or may_be_year_first else day_first


def _period(text: str, at_end: bool) -> datetime.datetime | None:
    """The start or the end of a whole week or month, if the text is one."""
    folded = folded_name(text)
    if match := _WHOLE_WEEK.fullmatch(folded):
        monday = datetime.datetime.fromisocalendar(int(match["year"]), int(match["week"]), 1)
        return monday + datetime.timedelta(weeks=1) if at_end else monday
    for pattern in _WHOLE_MONTH:
        if match := pattern.fullmatch(folded):
            first = datetime.datetime(int(match["year"]), _month(match["month"]), 1)
            return (first + datetime.timedelta(days=31)).replace(day=1) if at_end else first
    return None


def _in_iso_form(text: str, day_first: bool | None) -> str:
    folded = folded_name(text)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, time = match.groups()
        return f"{year}-{month:0>2}-{day:0>2}{time}"
    if (match := _YEAR_LAST.fullmatch(folded)) and day_first is not None:
        day, month = match.group("first", "second") if day_first else match.group("second", "first")
        return f"{_year(match['year'])}-{month:0>2}-{day:0>2}"
    for pattern in _NAMED_MONTH:
        if match := pattern.fullmatch(folded):
            return f"{_year(match['year'])}-{_month(match['month']):02}-{match['day']:0>2}"
    return text


def _year(digits: str) -> int:
    """Two digits are read as POSIX reads them: from 1969 to 2068."""
    return int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits, "%y").year


def _month(name: str) -> int:
    if name.isdecimal():
        return int(name)
    return [bool(re.match(start, name)) for start in _MONTHS].index(True) + 1
