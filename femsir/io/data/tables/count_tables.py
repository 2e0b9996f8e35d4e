"""Tables of counts over time, in any of their usual layouts."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, warn
from femsir.io.data.tables.dates import holds_dates, looks_like_date, read_dates
from femsir.io.data.tables.numerals import as_numbers, is_missing
from femsir.io.data.tables.sheets import Sheet, plain
from femsir.io.text import as_path
from femsir.model.data import Counts, Stamps
from femsir.space.data.names import find_regions, is_called_total, join_names, listed

_TIME = re.compile(
    r"(time|t|(epi|iso)?[ _]?(day|date|week|month|year)s?|datum|fecha|semaine|jour)([ _.(\[-].*)?|.*[ _.](date|week)"
)
_VALUE = re.compile(r"values?|(new[ _])?cases|counts?|n")


class _Entries(NamedTuple):
    """The table's numbers one by one, whatever its layout. `names` is None if they are not by region."""

    stamp: Array  # the position of each among the stamps
    names: list[str] | None
    values: Array
    lines: Array
    column: str | None  # the title of the one that holds them all, if one does


class CountTable:
    """A table with a row for each time and region, or a column for each region, or a column for each date.

    Callers name the file, with `located`.
    """

    def __init__(self, table: Any, time: str | None, region: str | None, value: str | None, at_end: bool) -> None:
        if hasattr(table, "items"):
            self.source = "the table"
            sheet = Sheet.of_columns(table)
        else:
            self.source = str(as_path(table))
            sheet = _read(table, {plain(str(name)) for name in (time, region, value) if name is not None})
        self._sheet = sheet
        self._region = None if region is None else sheet.find(region)
        self._value = None if value is None else sheet.find(value)
        dated_titles = [name for name in sheet.header if looks_like_date(name) and not _TIME.fullmatch(name)]
        self._date_columns = dated_titles if time is None and value is None and len(dated_titles) > 1 else []
        self._time_columns = self._date_columns or ([sheet.find(time)] if time else self._likely_time_columns())
        times, dated = self._times(at_end)
        stamps, self._stamp_of = np.unique(times, return_inverse=True)
        self.stamps = Stamps(stamps, dated)

    def counts(self, regions: Sequence[str], may_be_negative: bool) -> Counts:
        entries = self._entries(regions)
        series = np.zeros(len(entries.values), int)
        found: tuple[str, ...] = ()
        if entries.names is not None:
            entries = self._without_totals(entries, regions)
            positions, series = np.unique(self._joined(entries.names or [], regions), return_inverse=True)
            found = tuple(regions[position] for position in positions)
        _refuse_repeats(entries, series)
        values = np.full((len(self.stamps.values), max(len(found), 1)), np.nan)
        values[entries.stamp, series] = entries.values
        if not may_be_negative and len(negative := np.flatnonzero(entries.values < 0)):
            described = [
                f"{entries.values[k]:g} on line {entries.lines[k]}" + (f" ({found[series[k]]})" if found else "")
                for k in negative
            ]
            warn(f"{self.source} has negative counts, which are taken as missing: {listed(described)}.")
            values[values < 0] = np.nan
        if np.isnan(values).all():
            raise InputError("the table has no counts: every cell is empty.")
        return Counts(values, found, entries.column)

    def _likely_time_columns(self) -> list[str]:
        """The column of times, or those of years and of weeks."""
        sheet = self._sheet
        others = [name for name in sheet.header if name not in (self._region, self._value)]
        likely = [name for name in others if _TIME.fullmatch(name)]
        dated = [name for name in likely or others if name and holds_dates(name, sheet.cells(name)[0])]
        years = [name for name in likely if "year" in name]
        weeks = [name for name in likely if "week" in name]
        if len(dated) == 1 or len(likely) == 1:
            return dated or likely
        if not dated and len(likely) == 2 and len(years) == len(weeks) == 1 and years != weeks:
            return years + weeks
        if likely or dated or not others:
            raise InputError(f"say which column holds the times, with the key time: {', '.join(sheet.header)}.")
        return others[:1]

    def _times(self, at_end: bool) -> tuple[Array, bool]:
        """The time of each row, or of each column of dates; and whether they are dates."""
        sheet = self._sheet
        if self._date_columns:
            texts = [sheet.titles[sheet.header.index(name)] for name in self._date_columns]
            return _ordinals(texts, ["a column's name"] * len(texts), at_end), True
        column = self._time_columns[0]
        totals = [row for row, cell in enumerate(sheet.cells(column)) if cell[:1].isalpha() and is_called_total(cell)]
        if totals:
            described = [f"line {sheet.lines[row]} ({sheet.cells(column)[row]!r})" for row in totals]
            warn(f"{self.source} has totals, which are left out: {listed(described)}.")
            sheet.drop(totals)
        texts = sheet.cells(column)
        if len(self._time_columns) == 2:
            texts = [f"{year}-W{week}" for year, week in zip(texts, sheet.cells(self._time_columns[1]), strict=True)]
        if holds_dates(column, texts[0]):
            return _ordinals(texts, [f"line {line}: {column}" for line in sheet.lines], at_end), True
        return sheet.numbers([column], small=[column])[0], False

    def _entries(self, regions: Sequence[str]) -> _Entries:
        sheet = self._sheet
        titles = dict(zip(sheet.header, sheet.titles, strict=True))
        is_region = dict(zip(titles, find_regions(list(titles.values()), regions) >= 0, strict=True))
        others = [name for name in sheet.header if name and name not in (*self._time_columns, self._region)]
        others = [name for name in others if name == self._value or is_region[name] or not _TIME.fullmatch(name)]
        naming = self._region or self._likely_region_column([name for name in others if name != self._value], regions)
        names = sheet.cells(naming) if naming else None
        others = [name for name in others if name != naming]
        title = None
        if self._date_columns:
            columns = self._date_columns
            stamp = np.repeat(self._stamp_of, len(sheet.rows))
            names = names and names * len(columns)
        else:
            numeric = [name for name in others if is_region[name] or re.search(r"\d", "".join(sheet.cells(name)))]
            columns = [self._value] if self._value else numeric or others
            if naming is None and any(is_region[name] for name in columns):
                names = [titles[name] for name in columns for _ in sheet.rows]
            else:
                columns = [self._only_value_column(columns)]
                title = titles[columns[0]]
            stamp = np.tile(self._stamp_of, len(columns))
        values = np.concatenate(sheet.numbers(columns, counts=columns, gaps=True))
        return _Entries(stamp, names, values, np.tile(sheet.lines, len(columns)), title)

    def _likely_region_column(self, candidates: list[str], regions: Sequence[str]) -> str | None:
        """The column that names most regions, or else one that tells apart the rows of one time."""
        sheet = self._sheet
        row_stamps = np.zeros(len(sheet.rows), int) if self._date_columns else self._stamp_of
        times_repeat = len(np.unique(row_stamps)) < len(row_stamps)
        merits = {}
        for name in candidates:
            cells = sheet.cells(name)
            distinct = list(set(cells))
            is_text = not all(map(is_missing, np.array(distinct)[np.isnan(as_numbers(distinct, "."))]))
            matches = int((find_regions(distinct, regions) >= 0).sum())
            tells_apart = times_repeat and len(set(zip(cells, row_stamps.tolist(), strict=True))) == len(cells)
            # Codes are numbers, and so are counts, which may match a few of them by chance.
            if (is_text and (matches or tells_apart)) or (times_repeat and matches > len(distinct) / 2):
                merits[name] = (matches, is_text)
            elif tells_apart and len(distinct) <= len(cells) / 2:
                merits[name] = (0, False)
        return max(merits, key=lambda name: merits[name], default=None)

    def _only_value_column(self, candidates: list[str]) -> str:
        likely = candidates if len(candidates) == 1 else list(filter(_VALUE.fullmatch, candidates))
        if len(likely) != 1:
            raise InputError(
                f"say which column holds the counts, with the key value: {listed(candidates) or 'there is none'}. "
                "If each is a region's, call them as the domain does."
            )
        return likely[0]

    def _without_totals(self, entries: _Entries, regions: Sequence[str]) -> _Entries:
        """Without the series that are no region's, and are called a total or are the sum of the regions'."""
        names = np.array(entries.names)
        is_stranger = find_regions(entries.names or [], regions) < 0
        values = np.nan_to_num(entries.values)
        sums = np.bincount(entries.stamp, values * ~is_stranger, len(self.stamps.values))[entries.stamp]
        totals = {}
        for name in dict.fromkeys(names[is_stranger].tolist()):
            own = names == name
            is_sum = len(set(names[~is_stranger])) > 1 and sums[own].any() and np.allclose(values[own], sums[own])
            if is_sum or (is_called_total(name) and not is_stranger.all()):
                totals[name] = values[own].sum()
        if not totals:
            return entries
        described = [f"{name!r} ({total:,.10g} in all)" for name, total in totals.items()]
        warn(f"{self.source} has totals, which are left out: {listed(described)}.")
        kept = ~np.isin(names, list(totals))
        return entries._replace(
            stamp=entries.stamp[kept],
            names=names[kept].tolist(),
            values=entries.values[kept],
            lines=entries.lines[kept],
        )

    def _joined(self, names: list[str], regions: Sequence[str]) -> Array:
        try:
            return join_names(names, regions, every_region=False)
        except InputError as error:
            raise InputError(f"{error}{self._sheet.encoding_advice}") from None


def _read(file: Any, named: set[str]) -> Sheet:
    def could_be_header(cells: list[str]) -> bool:
        filled = list(filter(None, cells))
        return len(filled) > 1 and not any(re.search(r"[;\t|]", cell) for cell in filled)

    def names_a_column(cells: list[str]) -> bool:
        is_known = named & set(cells) or any(map(_TIME.fullmatch, cells)) or sum(map(looks_like_date, cells)) > 1
        return could_be_header(cells) and bool(is_known)

    def has_words_only(cells: list[str]) -> bool:
        return could_be_header(cells) and not cells[0][:1].isdigit()

    return Sheet.read(as_path(file), (names_a_column, has_words_only), "a column of times and one of counts")


def _ordinals(texts: list[str], keys: list[str], at_end: bool) -> Array:
    """Days since the year 1, by the clock on the wall."""
    dates = read_dates(texts, keys, at_end=at_end)
    return np.array([date.toordinal() + (date.hour + date.minute / 60 + date.second / 3600) / 24 for date in dates])


def _refuse_repeats(entries: _Entries, series: Array) -> None:
    keys = entries.stamp * (series.max() + 1) + series
    order = np.argsort(keys, kind="stable")
    if (repeated := np.diff(keys[order]) == 0).any():
        first, second = order[repeated.argmax() :][:2]
        about = f", for {entries.names[first]!r}" if entries.names else ""
        if entries.lines[first] == entries.lines[second]:
            raise InputError(f"two columns hold the same counts{about}. Keep one, or add them up.")
        raise InputError(
            f"lines {entries.lines[first]} and {entries.lines[second]} have the same time{about}. "
            "Keep one row, or add them up."
        )
