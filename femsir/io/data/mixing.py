"""Reading a matrix of contacts between groups."""

import os
import re

import numpy as np

from femsir.errors import InputError, located
from femsir.io.data.tables.numerals import as_numbers
from femsir.io.data.tables.sheets import Sheet
from femsir.io.text import as_path
from femsir.space.data.names import find_regions, listed, tidy_name


def read_mixing(file: str | os.PathLike[str]) -> dict[str, dict[str, float]]:
    """The contacts that a member of each row's group has with each column's, as ``{row: {column: contacts}}``.

    The header names the groups. So does the first cell of each row, unless the rows are in the header's order.
    """
    path = as_path(file)
    with located(path):
        sheet = Sheet.read(path, [_is_header], "the groups")
        titles = list(filter(None, sheet.titles))
        if np.isfinite(as_numbers(titles, ".")).all() and not all(map(str.isdecimal, titles)):
            raise InputError("the first row holds numbers. Put a header above it that names the groups.")
        first_cells = [row[0] for row in sheet.rows]
        if all(len(row) == len(sheet.header) + 1 and row[-1].strip() for row in sheet.rows):
            sheet.add_first_title()  # R writes no cell above the rows' names
        if len(titles) == len(sheet.rows) and sheet.header[0]:
            groups = titles
            columns = [name for name in sheet.header if name]
        else:
            groups = [tidy_name(cell) for cell in first_cells]
            columns = _columns_of(groups, [name for name in sheet.header[1:] if name])
        matrix = np.stack(sheet.numbers(columns, small=columns), axis=1)
        if matrix.min() < 0:
            line = sheet.lines[matrix.min(axis=1).argmin()]
            raise InputError(f"line {line} holds {matrix.min():g}; contacts cannot be negative.")
    return {group: dict(zip(groups, row, strict=True)) for group, row in zip(groups, matrix.tolist(), strict=True)}


def _is_header(cells: list[str]) -> bool:
    """A title has fewer cells, or a comma in a sentence; a header that was split rightly has no delimiter left."""
    names = list(filter(None, cells))
    return len(names) > 1 and not any(re.search(r"[;\t|]", name) for name in names)


def _columns_of(groups: list[str], columns: list[str]) -> list[str]:
    """The column of each row's group."""
    positions = find_regions(groups, columns)
    if sorted(positions) != list(range(len(columns))):
        raise InputError(
            f"the rows are {listed(groups)}, and the columns are {listed(columns)}. "
            "Both must name the same groups, once each."
        )
    return [columns[position] for position in positions]
