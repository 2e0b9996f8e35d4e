"""Tables as spreadsheets save them: workbooks, or text with any delimiter and decimal mark, perhaps under a title."""

import csv
import datetime
import io
import numbers
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown, unknown, warn
from femsir.io.data.containers import unpacked
from femsir.io.data.tables.numerals import OTHER_MARK, as_numbers, is_missing
from femsir.io.text import extra, is_unicode, read_text
from femsir.space.data.names import find_regions, tidy_name

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_DELIMITERS = ",;\t| "
_MOST_TITLE_LINES = 100
_ENCODING_ADVICE = " The table is not UTF-8, so its accents may be misread: save it as UTF-8."

# Says whether a row, given by its cells' `plain` texts, is the header.
IsHeader = Callable[[list[str]], Any]


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Typed(str):
    """The text of a number that a workbook holds as a number, so that its point is a decimal point."""


def plain(name: str) -> str:
    """A column's name without what differs from one saving to another."""
    return unicodedata.normalize("NFKC", tidy_name(name)).casefold()


class Sheet:
    """A header, and the rows below it. Callers name the file, with `located`.

    Attributes:
        header: the columns' `plain` names.
        titles: their names as they are written.
        rows: the cells of each row that is not empty.
        lines: each row's line in the file.
        encoding_advice: what to add to a complaint about a name, if the text's code page had to be guessed.
    """

    def __init__(self, table: list[_Row], delimiter: str = "", encoding_advice: str = "") -> None:
        self._delimiter = delimiter
        self.encoding_advice = encoding_advice
        self.header = _names(table[0].cells)
        self.titles = [tidy_name(cell) for cell in table[0].cells]
        # Tables that were pasted together repeat their header.
        body = [row for row in table[1:] if any(map(str.strip, row.cells)) and row.cells != table[0].cells]
        self.lines = [row.line for row in body]
        self.rows = [row.cells for row in body]
        self.drop([])

    @classmethod
    def read(cls, path: Path, header_tests: Sequence[IsHeader], wanted: str) -> "Sheet":
        """The table under the first row that passes the first test, or failing that the second, and so on."""
        with unpacked(path, (".csv", ".tsv", *_WORKBOOKS, ".txt")) as file:
            for is_header in header_tests:
                if file.suffix.lower() in _WORKBOOKS:
                    if table := _from_workbook(file, is_header, path):
                        return cls(table)
                    continue
                # Numbers are the same in every 8-bit code page.
                table, delimiter = _from_text(read_text(file, fallback="cp1252"), is_header)
                if table:
                    return cls(table, delimiter, "" if is_unicode(file) else _ENCODING_ADVICE)
        raise InputError(f"expected a table whose header names {wanted}.")

    @classmethod
    def of_columns(cls, columns: Any) -> "Sheet":
        """From a dict of columns, or a data frame. Lines count as in a file, with the header first."""
        if hasattr(columns, "reset_index") and (any(columns.index.names) or columns.index.dtype.kind == "M"):
            columns = columns.reset_index()
        titles = [_as_text(title) for title, _ in columns.items()]
        try:
            rows = list(zip(*(column for _, column in columns.items()), strict=True))
        except (TypeError, ValueError):
            raise InputError("the table's columns must be lists of one length.") from None
        body = [_Row(line, [_as_text(value) for value in row]) for line, row in enumerate(rows, 2)]
        return cls([_Row(1, titles), *body])

    def drop(self, rows: Collection[int]) -> None:
        """Leave out the rows at these positions. Some must remain."""
        kept = sorted(set(range(len(self.rows))) - set(rows))
        if not kept:
            raise InputError("the table has no rows below its header.")
        self.lines = [self.lines[row] for row in kept]
        self.rows = [self.rows[row] for row in kept]

    def add_first_title(self) -> None:
        """Take the header to start above the second column."""
        self.header.insert(0, "")
        self.titles.insert(0, "")

    def find(self, name: Any) -> str:
        """The plain name of a column that the user asks for."""
        known = list(dict.fromkeys(filter(None, self.header)))
        (position,) = find_regions([plain(str(name))], known)
        if not isinstance(name, str | int) or position < 0:
            raise unknown("column", name, known)
        return known[position]

    def cells(self, name: str) -> list[str]:
        """A column of text."""
        return [tidy_name(cell) for cell in self._column(name)]

    def numbers(
        self, names: list[str], small: Collection[str] = (), counts: Collection[str] = (), gaps: bool = False
    ) -> list[Array]:
        """Columns of numbers. Those that are `small` cannot reach a thousand, and `counts` are seldom fractions.

        Where a column can be read with either decimal mark, the mark that the others show decides. With `gaps`,
        a cell that is empty or says "NA" or the like gives NaN.
        """
        readings = {name: self._readings(name, name in small, gaps) for name in names}
        shown_marks = {next(iter(found)) for found in readings.values() if len(found) == 1}
        has_commas = any("," in "".join(self._column(name)) for name in names if name not in counts)
        if self._delimiter == "," and not shown_marks and not has_commas:
            shown_marks = {"."}
        return [self._decided(name, readings[name], shown_marks) for name in names]

    def _column(self, name: str) -> list[str]:
        if self.header.count(name) > 1:
            raise InputError(f"two columns are called {name}; rename one.")
        index = self.header.index(name)
        width = len(self.header)
        for line, row in zip(self.lines, self.rows, strict=True):
            if len(row) <= index or any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"line {line} has {len(row)} cells, and the header has {width}. "
                    f"Put quotes around cells that contain {self._delimiter!r}, and delete notes and broken rows."
                )
        return [row[index] for row in self.rows]

    def _readings(self, name: str, small: bool, gaps: bool) -> dict[str, Array]:
        """The column's values under each decimal mark that all its cells allow."""
        cells = self._column(name)
        is_typed = np.array([isinstance(cell, _Typed) for cell in cells])
        is_gap = np.array([gaps and is_missing(cell) for cell in cells])
        readings = {}
        first_misfits = []
        for mark, other in OTHER_MARK.items():
            values = as_numbers(cells, mark)
            if small:
                values[[other in cell for cell in cells]] = np.nan
            values[is_typed] = [float(cell) for cell in cells if isinstance(cell, _Typed)]
            fits = np.isfinite(values) | is_gap
            if fits.all():
                readings[mark] = values
            first_misfits.append(int(fits.argmin()))
        if not readings:
            row = max(first_misfits)
            raise InputError(
                f"line {self.lines[row]}: {name} is {shown(cells[row].strip())}. Write a plain number, without units, "
                "and with the same decimal mark as in the other rows; or delete the row."
            )
        return readings

    def _decided(self, name: str, readings: dict[str, Array], shown_marks: set[str]) -> Array:
        if len(readings) == 1 or np.array_equal(readings["."], readings[","], equal_nan=True):
            return next(iter(readings.values()))
        row = int((np.abs(readings["."] - readings[","]) > 0).argmax())
        cell = self.cells(name)[row]
        # Semicolons go with decimal commas, even where coordinates were pasted in with points.
        contradicts_delimiter = self._delimiter == ";" and shown_marks == {"."} and "." in cell
        if len(shown_marks) != 1 or contradicts_delimiter:
            raise InputError(
                f"line {self.lines[row]}: {name} is {cell!r}, which may be thousands or a fraction. "
                "Save the table with commas between columns, decimal points and no thousands separators."
            )
        return readings[next(iter(shown_marks))]


def _names(cells: list[str]) -> list[str]:
    return [plain(cell).lstrip("# ") for cell in cells]


def _from_header(rows: Iterator[_Row], is_header: IsHeader) -> list[_Row]:
    """The header alone, leaving the rows below it in the iterator; nothing if there is none."""
    for row in rows:
        if len(row.cells) > 1 and is_header(_names(row.cells)):
            return [row]
        if row.line > _MOST_TITLE_LINES:
            break
    return []


def _from_text(text: str, is_header: IsHeader) -> tuple[list[_Row], str]:
    """The header and the rows below it, by the first delimiter that shows a header; and that delimiter."""
    for delimiter in _DELIMITERS:
        rows = _split(text, delimiter, csv.QUOTE_MINIMAL)
        try:
            header = _from_header(rows, is_header)
        except InputError:
            continue
        if not header:
            continue
        width = len(header[0].cells)
        try:
            table = header + list(rows)
            _refuse_swallowed_rows(table, delimiter, width)
        except InputError:
            # Files with tabs, such as GeoNames', quote nothing: a quote there is part of a name.
            table = [row for row in _split(text, delimiter, csv.QUOTE_NONE) if row.line >= header[0].line]
            if delimiter != "\t" or any(len(row.cells) not in (0, width) for row in table):
                raise
        return table, delimiter
    return [], ""


def _split(text: str, delimiter: str, quoting: Any) -> Iterator[_Row]:
    # Spaces after a closing quote are harmless, but a strict reader refuses them.
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield _Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} has a stray or unclosed quote ({error}).") from None


def _refuse_swallowed_rows(table: list[_Row], delimiter: str, width: int) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    for row in table:
        for cell in row.cells:
            if "\n" in cell and delimiter != " " and cell.count(delimiter) >= (width - 1) * cell.count("\n"):
                first = row.line - "".join(row.cells).count("\n")
                raise InputError(f"lines {first} to {row.line} are one cell, between two stray quotes. Remove those.")


def _from_workbook(file: Path, is_header: IsHeader, source: Path) -> list[_Row]:
    """The header and the rows below it, in the first sheet that has such a header."""
    calamine = extra("python_calamine", "workbooks")
    try:
        with file.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
            sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (calamine.CalamineError, OSError) as error:
        raise InputError(f"this cannot be read as a workbook ({error}). Save the sheet as CSV.") from None
    tables = {}
    for name, values in sheets.items():
        rows = (_Row(line, [_as_text(value) for value in row]) for line, row in enumerate(values, 1))
        if header := _from_header(rows, is_header):
            tables[name] = header + list(rows)
    if len(tables) > 1:
        first, second, *_ = tables
        warn(f"{source} has such a table in the sheet {first!r}, which is read, and also in {second!r}, which is not.")
    return next(iter(tables.values()), [])


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value:
        return _Typed(repr(float(value)).removesuffix(".0"))
    return "" if value is None else str(value)
