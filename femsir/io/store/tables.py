"""Writing and reading CSV tables, which have a row for each point of their axes."""

import csv
import datetime
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located
from femsir.io.files import utf8
from femsir.io.store.record import as_json
from femsir.io.text import check_file, read_text
from femsir.results.table import Table, iso_dates, moments

_DAMAGED = "the file is damaged, or was changed after femsir wrote it. Compute it again."


def encoded(table: Table) -> Iterator[bytes]:
    """The parts of a table's CSV file. The last axis changes fastest down the rows, and numbers are written in full."""
    yield csv_rows([[*(column for axis in table.axes for column in axis), *table.series]])
    *outer_labels, last_labels = [list(zip(*map(label_cells, axis.values()), strict=True)) for axis in table.axes]
    for index in np.ndindex(*map(len, outer_labels)):
        leading = [cell for labels, k in zip(outer_labels, index, strict=True) for cell in labels[k]]
        block = np.stack([values[index] for values in table.series.values()], axis=1)  # (last axis, series)
        yield csv_rows([*leading, *labels, *row] for labels, row in zip(last_labels, block.tolist(), strict=True))


def label_cells(labels: Any) -> list[Any]:
    """One column of an axis."""
    if not isinstance(labels, np.ndarray):
        return list(labels)
    return iso_dates(labels) if labels.dtype.kind == "M" else labels.tolist()


def csv_rows(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return utf8(text.getvalue())


def dates(times: Array, begin: datetime.date) -> list[str]:
    """Times in days as ISO dates, with the time of day as well if any of them is not at midnight."""
    return iso_dates(moments(times, begin))


def as_cell(value: Any) -> Any:
    """A user's value as a table shows it. Text that a spreadsheet would take for a formula gets an apostrophe."""
    if isinstance(value, int | float):
        return value
    if isinstance(value, datetime.date):
        return str(value)
    if not isinstance(value, str):
        return json.dumps(json.loads(as_json(value)), ensure_ascii=False)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value


def or_empty(values: Array) -> list[Any]:
    """Numbers as cells, with an empty one for each NaN."""
    return ["" if math.isnan(value) else value for value in values.tolist()]


def arrivals_table(regions: Sequence[str], arrival_times: Array, begin: datetime.date | None) -> Iterator[bytes]:
    """A row for each run and region, from times as (run, region). Where the infection never came, cells are empty."""
    header = ["run", "region", "time", "date"] if begin else ["run", "region", "time"]
    yield csv_rows([header])
    names = [as_cell(region) for region in regions]
    for run, times in enumerate(arrival_times):
        columns = [times.tolist()]
        if begin:
            columns.append(dates(np.floor(np.nan_to_num(times)), begin))
        rows = zip(names, np.isnan(times), *columns, strict=True)
        yield csv_rows([run, name, *("" if never else cell for cell in cells)] for name, never, *cells in rows)


@contextmanager
def reading(path: Path, *failures: type[Exception]) -> Iterator[None]:
    """Turn whatever a damaged file makes a library raise into one clear error."""
    failures += (ValueError, LookupError, EOFError, SyntaxError, csv.Error, zlib.error, zipfile.BadZipFile)
    with located(path):
        check_file(path)
        try:
            yield
        except InputError:
            raise
        except failures:
            raise InputError(_DAMAGED) from None


def expect(path: Path, is_sound: Any) -> None:
    if not is_sound:
        raise InputError(f"{path}: {_DAMAGED}")


def read_rows(path: Path) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table, as text."""
    with reading(path):
        text = read_text(path)
        header, *rows = csv.reader(io.StringIO(text))
    expect(path, text.endswith("\n") and all(len(row) == len(header) for row in rows))
    return header, rows


def read_numbers(path: Path, labels: Sequence[str], names: Sequence[str], finite: bool = True) -> Array:
    """A table of numbers as (row, column): first the columns of `labels`, then those of `names`. Dates are skipped."""
    with reading(path):
        text = read_text(path)
        first_line, *lines = text.splitlines()
        header = next(csv.reader([first_line]))
        is_dated = header == [*labels, "date", *names]
        if not (is_dated or header == [*labels, *names]) or not lines or not text.endswith("\n"):
            raise ValueError
        skipped: Any = {len(labels): lambda date: 0.0} if is_dated else None
        numbers = np.loadtxt(lines, delimiter=",", ndmin=2, converters=skipped).reshape(len(lines), len(header))
        if np.isnan(numbers).any() or (finite and np.isinf(numbers).any()):
            raise ValueError
    return np.delete(numbers, len(labels), axis=1) if is_dated else numbers


def read_series(path: Path, names: Sequence[str], finite: bool = True) -> tuple[Array, dict[str, Array]]:
    """The times, and each series over them."""
    times, *columns = read_numbers(path, ["time"], names, finite).T
    return times, dict(zip(names, columns, strict=True))


def read_runs(path: Path, names: Sequence[str]) -> tuple[Array, Array]:
    """The times, and the values as (run, time, name)."""
    rows = read_numbers(path, ["run", "time"], names)
    with reading(path):
        time_count = np.count_nonzero(rows[:, 0] == 0)
        blocks = rows.reshape(-1, time_count, rows.shape[1])  # (run, time, column)
    numbers = blocks[:, :, 0]
    times = blocks[:, :, 1]
    expect(path, (np.arange(len(blocks)) == numbers.T).all() and (times == times[0]).all())
    return times[0].copy(), blocks[:, :, 2:]


def read_arrivals(path: Path, region_count: int) -> Array:
    """The times as (run, region), with NaN where the infection never came."""
    header, rows = read_rows(path)
    expect(path, header[:3] == ["run", "region", "time"])
    with reading(path):
        numbers = np.array([row[0] for row in rows], int).reshape(-1, region_count)
        times = np.array([row[2] or "nan" for row in rows], float).reshape(-1, region_count)
    expect(path, (np.arange(len(numbers)) == numbers.T).all())
    return times
