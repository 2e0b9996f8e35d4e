"""CSV tables as spreadsheets save them: any delimiter, any decimal mark, and perhaps a title above the header."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown, unknown
from femsir.io.text import read_text

# A number by its decimal mark. The other mark may separate thousands, or lakhs; so may spaces and apostrophes.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def plain(name: str) -> str:
    """A column's name without what differs from one saving to another."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Sheet:
    """The rows below the first one that `is_header` accepts. Callers name the file, with `located`.

    Attributes:
        header: the columns' `plain` names.
        lines: each row's line in the file.
    """

    def __init__(self, path: Path, is_header: Callable[[list[str]], Any], wanted: str) -> None:
        # Numbers are the same in every 8-bit code page.
        text, trouble = read_text(path, fallback="cp1252"), ""
        for delimiter in ",;\t| ":
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
            rows, header = [], None
            try:
                for row in reader:
                    if header is not None:
                        rows += [(reader.line_num, row)] * any(cell.strip() for cell in row)
                    elif len(row) > 1 and is_header(names := [plain(name).lstrip("# ") for name in row]):
                        header = names
                    elif reader.line_num > 100:
                        break
            except csv.Error as error:
                trouble = f"line {reader.line_num} has a stray or unclosed quote ({error})." if header else trouble
                continue
            if header is not None:
                break
        else:
            raise InputError(trouble or f"expected a CSV table whose header names {wanted}.")
        if not rows:
            raise InputError("the table has no rows below its header.")
        self.header, self._delimiter = header, delimiter
        self.lines, self.rows = [line for line, _ in rows], [row for _, row in rows]

    def find(self, name: Any) -> str:
        """The plain name of a column that the user asks for."""
        if not isinstance(name, str) or plain(name) not in self.header:
            raise unknown("column", name, filter(None, self.header))
        return plain(name)

    def cells(self, name: str) -> list[str]:
        if self.header.count(name) > 1:
            raise InputError(f"two columns are called {name}; rename one.")
        index, width = self.header.index(name), len(self.header)
        for line, row in zip(self.lines, self.rows, strict=True):
            if len(row) <= index or any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"line {line} has {len(row)} cells, and the header has {width}. "
                    f"Put quotes around cells that contain {self._delimiter!r}, and delete notes and broken rows."
                )
        marks = str.maketrans("−’", "-'")
        return [unicodedata.normalize("NFKC", row[index]).translate(marks).strip() for row in self.rows]

    def numbers(self, names: list[str], small: Collection[str] = ()) -> list[Array]:
        """Columns of numbers. Those that are `small` cannot reach a thousand.

        Where a column can be read with either decimal mark, the mark that the others show decides.
        """
        columns = {name: self.cells(name) for name in names}
        readings = {name: self._readings(name, cells, name in small) for name, cells in columns.items()}
        shown_marks = {next(iter(found)) for found in readings.values() if len(found) == 1}
        if self._delimiter == "," and not shown_marks and not any("," in "".join(cells) for cells in columns.values()):
            shown_marks = {"."}
        result = []
        for name in names:
            values = readings[name]
            mark = next(iter(values))
            if len(values) == 2 and (differ := values["."] != values[","]).any():
                k = int(differ.argmax())
                # Semicolons go with decimal commas, even where coordinates were pasted in with points.
                if len(shown_marks) != 1 or (
                    self._delimiter == ";" and shown_marks == {"."} and "." in columns[name][k]
                ):
                    raise InputError(
                        f"line {self.lines[k]}: {name} is {columns[name][k]!r}, which may be thousands or a fraction. "
                        "Save the table with commas between columns, decimal points and no thousands separators."
                    )
                (mark,) = shown_marks
            result.append(values[mark])
        return result

    def _readings(self, name: str, cells: list[str], small: bool) -> dict[str, Array]:
        """The column's values under each decimal mark that all its cells allow."""
        readings, stops = {}, []
        for mark, other in (".,", ",."):
            stop = next((k for k, cell in enumerate(cells) if not _NUMBERS[mark].fullmatch(cell)), None)
            if stop is None and small:
                stop = next((k for k, cell in enumerate(cells) if other in cell), None)
            if stop is None:
                table = str.maketrans(mark, ".", other + " '")
                readings[mark] = values = np.array([float(cell.translate(table)) for cell in cells])
                if not np.isfinite(values).all():
                    stop = int(np.isfinite(readings.pop(mark)).argmin())
            stops.append(stop or 0)
        if not readings:
            k = max(stops)
            raise InputError(
                f"line {self.lines[k]}: {name} is {shown(cells[k])}. Write a plain number, without units, "
                "and with the same decimal mark as in the other rows; or delete the row."
            )
        return readings
