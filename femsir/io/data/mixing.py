"""Reading a matrix of contacts between groups."""

import os

from femsir.errors import InputError, located
from femsir.io.data.sheets import Sheet
from femsir.io.text import as_path


def read_mixing(file: str | os.PathLike[str]) -> dict[str, dict[str, float]]:
    """The contacts that a member of each row's group has with each column's, as ``{row: {column: contacts}}``.

    The header names the groups, and so does the first cell of each row.
    """
    path = as_path(file)
    with located(path):
        sheet = Sheet(path, lambda header: all(header[1:]), "the groups, after a first column that names them too")
        groups = sheet.cells(sheet.header[0])
        if sorted(name.casefold() for name in groups) != sorted(sheet.header[1:]):
            raise InputError("the rows and the columns must name the same groups.")
        columns = dict(zip(groups, sheet.numbers([sheet.find(group) for group in groups]), strict=True))
    return {group: {other: float(columns[other][row]) for other in groups} for row, group in enumerate(groups)}
