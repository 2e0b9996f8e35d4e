"""A result's summary as HTML, for a notebook. It has no script, takes the page's colours, and escapes all text."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.results.table import PEOPLE, Table, iso_dates

_LONGEST_TITLE = 200
_MOST_ROWS = 12
_MOST_COLUMNS = 10
_MOST_LINES = 20  # in a sparkline
_MOST_POINTS = 60  # of a line
_WIDTH = 120  # pixels
_HEIGHT = 24


def summary_html(title: str, words: str, table: Table | None, table_names: Iterable[str]) -> str:
    if len(title) > _LONGEST_TITLE:  # it may list hundreds of observables
        title = f"{title[: _LONGEST_TITLE - 50]} … {title[-40:]}"
    parts = [f"<strong>{escape(title)}</strong>"]
    if words:
        parts.append(f"<p>{escape(words)}</p>")
    notes: list[str] = []
    if table is not None and table.series and all(table.shape):
        is_over_time = table.dimensions[-1:] == ["time"] and table.shape[-1] > 1
        html, notes = _course(table) if is_over_time else _first_rows(table)
        parts.append(html)
    if names := ", ".join(f'"{name}"' for name in table_names):
        notes.append(f"to_pandas and to_xarray give: {names}.")
    parts.append(f"<p><small>{escape(' '.join(notes))}</small></p>")
    return f"<div>{''.join(parts)}</div>"


def _course(table: Table) -> tuple[str, list[str]]:
    """A row for each series, with its sparkline. Over several runs or cases, a number is given by its range."""
    names = list(table.series)[:_MOST_ROWS]
    shown = _as_shown(table, names)
    columns = table.axes[-1]
    times = np.asarray(columns["time"], float)
    stamps = iso_dates(columns["date"]) if "date" in columns else [f"t = {time:g}" for time in times]
    rows = []
    for name in names:
        lines = shown.series[name].reshape(-1, len(times))  # (run or case, time)
        numbers = [lines[:, 0], lines.max(axis=1), lines[:, -1]]
        if shown.units == PEOPLE:  # round-off is nobody
            numbers = [values.round(6) + 0.0 for values in numbers]
        rows.append([escape(name), _sparkline(times, lines[:_MOST_LINES]), *map(_range, numbers)])
    notes = _units_note(shown)
    if math.prod(table.shape[:-1]) > 1:
        notes.append(f"Ranges are over the {' and '.join(f'{name}s' for name in table.dimensions[:-1])}.")
    if len(table.series) > len(names):
        notes.append(f"{len(table.series) - len(names):,} more series are not shown.")
    return _table_html(["", "", stamps[0], "highest", stamps[-1]], rows), notes


def _first_rows(table: Table) -> tuple[str, list[str]]:
    shown = _as_shown(table, list(table.series)[:_MOST_COLUMNS])
    columns = shown.columns()
    cells = [_cells(values.flat[:_MOST_ROWS]) for values in columns.values()]
    notes = _units_note(shown)
    row_count = math.prod(table.shape)
    if row_count > _MOST_ROWS:
        notes.append(f"These are the first {_MOST_ROWS} of {row_count:,} rows.")
    if len(table.series) > len(shown.series):
        notes.append(f"{len(table.series) - len(shown.series):,} more columns are not shown.")
    return _table_html(list(columns), zip(*cells, strict=True)), notes


def _as_shown(table: Table, names: Sequence[str]) -> Table:
    """These series alone, in people if the population is known."""
    some = replace(table, series={name: table.series[name] for name in names})
    return some if table.population is None else some.in_units(PEOPLE)


def _units_note(table: Table) -> list[str]:
    if not table.amounts:
        return []
    return ["In people." if table.units == PEOPLE else "In shares of the initial population."]


def _table_html(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are HTML already, and the headings are text."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _cells(values: Array) -> list[str]:
    if values.dtype.kind == "M":
        return [date.replace("NaT", "") for date in iso_dates(values)]
    return [_number(value) if isinstance(value, float) else escape(str(value)) for value in values.tolist()]


def _number(value: Any) -> str:
    if math.isnan(value):
        return ""
    return (f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}").replace("inf", "∞")


def _range(values: Array) -> str:
    low = _number(values.min())
    high = _number(values.max())
    return low if low == high else f"{low} to {high}"


def _sparkline(times: Array, lines: Array) -> str:
    """Lines as (line, time), on an axis that includes 0. A long one keeps its highest value in each stretch."""
    starts = np.arange(0, len(times), math.ceil(len(times) / _MOST_POINTS))
    values = np.maximum.reduceat(lines.astype(float), starts, axis=1)
    if not np.isfinite(values).all():
        return ""
    lowest = min(values.min(), 0)
    span = max(values.max(), 0) - lowest or 1
    x = _WIDTH * (times[starts] - times[0]) / (times[-1] - times[0])
    heights = _HEIGHT - 1 - (_HEIGHT - 2) * (values - lowest) / span  # (line, point)
    polylines = []
    for y in heights:
        points = " ".join(f"{across:.0f},{down:.1f}" for across, down in zip(x, y, strict=True))
        polylines.append(f'<polyline points="{points}"/>')
    opacity = 1 if len(lines) == 1 else 0.4
    style = f'fill="none" stroke="currentColor" stroke-opacity="{opacity}"'
    return f'<svg width="{_WIDTH}" height="{_HEIGHT}" {style}>{"".join(polylines)}</svg>'
