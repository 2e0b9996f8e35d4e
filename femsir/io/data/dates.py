"""Dates as people write them. The order of day and month is never guessed."""

import datetime
import re
from collections.abc import Sequence

from femsir.errors import InputError, shown

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MIDNIGHT = r"(?:,? (?:0?0:00(?::00)?|12:00(?::00)? am))?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}){_MIDNIGHT}")
_NAMED_MONTH = (
    re.compile(
        rf"(?:[a-z]+,? )?(?P<day>\d\d?)(?:st|nd|rd|th)?[-. ]+(?P<month>[a-z]+)[-., ]+(?P<year>\d{{4}}){_MIDNIGHT}"
    ),
    re.compile(
        rf"(?:[a-z]+,? )?(?P<month>[a-z]+)[-. ]+(?P<day>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<year>\d{{4}}){_MIDNIGHT}"
    ),
)
_LIKE_A_DATE = re.compile(r"\d{4}(-|/|\.\d\d?\.)[\dW]|\d\d?([-/.]) ?\w+\2 ?\d\d|.*[a-z]{3}.*\d{4}", re.IGNORECASE)


def looks_like_date(text: str) -> bool:
    return bool(_LIKE_A_DATE.match(text))


def read_dates(texts: Sequence[str], keys: Sequence[str]) -> list[datetime.datetime]:
    """The texts as times, in UTC unless they say otherwise. `keys` say where each is written, for messages.

    Dates such as 01/02/2020 are read if another one, such as 17/03/2020, shows which number is the day.
    """
    numeric = [match for text in texts if (match := _YEAR_LAST.fullmatch(text.casefold()))]
    day_first = any(int(match[1]) > 12 for match in numeric)
    month_first = any(int(match[2]) > 12 for match in numeric)
    dates = []
    for key, text in zip(keys, texts, strict=True):
        try:
            date = datetime.datetime.fromisoformat(_in_iso_form(text, day_first, month_first))
        except ValueError:
            raise InputError(
                f"{key} is {shown(text)}. Write dates as 2020-03-17, since day and month can otherwise be confused."
            ) from None
        dates.append(date.replace(tzinfo=date.tzinfo or datetime.UTC))
    return dates


def _in_iso_form(text: str, day_first: bool, month_first: bool) -> str:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, time = match.groups()
        return f"{year}-{month:0>2}-{day:0>2}{time}"
    if (match := _YEAR_LAST.fullmatch(text.casefold())) and day_first != month_first:
        first, second, year = match.groups()
        day, month = (first, second) if day_first else (second, first)
        return f"{year}-{month:0>2}-{day:0>2}"
    for pattern in _NAMED_MONTH:
        if match := pattern.fullmatch(text.casefold()):
            return f"{match['year']}-{_MONTHS.index(match['month'][:3]) + 1:02}-{match['day']:0>2}"
    return text
