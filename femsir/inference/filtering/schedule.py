"""A model's tables on the model's time scale, and their rows in the order in which the filter meets them."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located, warn
from femsir.model.data import Observed, is_incidence
from femsir.model.description import Description
from femsir.model.run import Run


@dataclass(frozen=True, eq=False)
class Table:
    """One table of counts, with its times since time 0.

    Attributes:
        regions: that of each series; empty if there is one series, for the whole domain.
        values: as (row, series), with NaN where one is missing.
        stamps: the time by which the table calls each row.
        starts, ends: of each row's period. For a state at one moment both are its stamp.
        column: the title of the column that was read; None if there is one for each region or date.
        earlier_rows, later_rows: how many rows of the user's table lie before these, and after them.
    """

    name: str
    data: Observed
    is_incidence: bool
    regions: tuple[str, ...]
    values: Array
    stamps: Array
    starts: Array
    ends: Array
    column: str | None
    earlier_rows: int
    later_rows: int = 0

    @property
    def period(self) -> float:
        return self.data.usual_period

    def rows_until(self, origin: float) -> int:
        """How many rows are stamped up to a time."""
        return int(np.searchsorted(self.stamps, origin + 1e-9 * self.period))

    def up_to(self, time: float) -> "Table":
        """Without the rows that are stamped after a time."""
        count = self.rows_until(time)
        kept = {name: getattr(self, name)[:count] for name in ("values", "stamps", "starts", "ends")}
        return replace(self, later_rows=self.later_rows + len(self.stamps) - count, **kept)

    def summed(self) -> "Table":
        """The total over its regions, which is missing wherever one of theirs is."""
        return replace(self, regions=(), values=self.values.sum(axis=1, keepdims=True))

    def rows_after(self, origin: float, count: int) -> tuple[Array, Array, Array]:
        """The stamps, starts and ends of the next rows after a time, if they keep to the usual period."""
        last = max(self.rows_until(origin) - 1, 0)
        passed = np.floor((origin - self.stamps[last]) / self.period + 1e-9)
        shifts = (passed + 1 + np.arange(count)) * self.period
        ends = self.stamps[last] + shifts
        if self.is_incidence and self.data.stamp == "start":
            ends += self.period
        return self.stamps[last] + shifts, ends - self.period * self.is_incidence, ends


def tables_of(description: Description) -> list[Table]:
    if not description.data:
        raise InputError("the model has no data. Add a table such as [data.cases], or pass data= to Model.")
    tables = []
    for name, data in description.data.items():
        with located(f"data.{name}"):
            tables.append(_table(name, data, description))
    return tables


def within_run(tables: Sequence[Table], run: Run) -> list[Table]:
    """The rows that a fit sees, which are those stamped up to the run's `until`."""
    assert run.until is not None  # a run with data has their span by default
    seen = [table.up_to(run.until) for table in tables]
    for table in seen:
        if np.isnan(table.values).all():
            raise InputError(
                f"data.{table.name}: it has no value up to until. Set a later until under [run], or leave that out."
            )
    return seen


def _table(name: str, data: Observed, description: Description) -> Table:
    counts = data.counts(list(description.domain.regions))
    incidence = is_incidence(data, description.observe)
    begin = description.run.begin
    zero = begin.toordinal() if begin and data.stamps.dated else 0
    stamps = data.stamps.values - zero
    starts, ends = (times - zero for times in data.periods()) if incidence else (stamps, stamps)
    kept = starts > -1e-9 * np.abs(ends).max()
    if np.isnan(counts.values[kept]).all():
        raise InputError("it has no value from time 0 on. Set an earlier begin under [run], or leave that out.")
    if not kept.all() and not data.stamps.dated:  # with dates, begin is how one chooses where to start
        warn(f"data.{name}: {np.count_nonzero(~kept)} row(s) start before time 0, and are left out.")
    return Table(
        name,
        data,
        incidence,
        counts.regions,
        counts.values[kept],
        stamps=stamps[kept].astype(float),
        starts=np.maximum(starts[kept], 0.0),
        ends=ends[kept].astype(float),
        column=counts.column,
        earlier_rows=int(np.count_nonzero(~kept)),
    )


class Leg(NamedTuple):
    """An interval of time, at whose end there may be rows.

    Attributes:
        emptied: the tables whose counters start again at its start.
        rows: the (table, row) pairs at its end.
        digest: of this leg and all before it, with their counts.
    """

    start: float
    end: float
    emptied: tuple[int, ...]
    rows: tuple[tuple[int, int], ...]
    digest: bytes


def schedule(tables: Sequence[Table], origin: float = np.inf) -> list[Leg]:
    """The legs up to the last row that is stamped by the origin. No later row has any part in them."""
    rows = defaultdict(list)
    emptied = defaultdict(set)
    for index, table in enumerate(tables):
        for row in range(table.rows_until(origin)):
            rows[_rounded(table.ends[row])].append((index, row))
            if table.is_incidence:
                emptied[_rounded(table.starts[row])].add(index)
    if not rows:
        return []
    last = max(rows)
    for index, table in enumerate(tables):  # a period that is under way at the end, beside a table with shorter ones
        next_start = table.rows_after(min(origin, last), 1)[1][0]
        if table.is_incidence and 0 < next_start < last:
            emptied[_rounded(next_start)].add(index)
    return _legs(tables, rows, emptied)


def _rounded(time: float) -> float:
    return float(f"{time:.10g}")


def _legs(
    tables: Sequence[Table], rows: Mapping[float, list[tuple[int, int]]], emptied: Mapping[float, set[int]]
) -> list[Leg]:
    legs = []
    start = 0.0
    history = hashlib.sha256()
    for end in sorted({*rows, *emptied} - ({0.0} - rows.keys())):
        leg = Leg(start, end, tuple(sorted(emptied.get(start, ()))), tuple(rows.get(end, ())), b"")
        history.update(repr(leg).encode() + b"".join(tables[table].values[row].tobytes() for table, row in leg.rows))
        legs.append(leg._replace(digest=history.digest()))
        start = end
    return legs
