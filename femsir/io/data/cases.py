"""The counts that a model is fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from femsir.errors import located
from femsir.io.data.tables.count_tables import CountTable
from femsir.model.data import Counts, Observed, Stamps


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Data(Observed):
    """A table of counts, and how they were observed. It is read at once.

    The table is long (a time, a region and a value in each row), wide (a column for each region, or for each date),
    or one series. An empty cell or an absent row is missing, and not zero. So is a negative count, with a warning,
    unless the noise is normal.

    Args:
        table: a CSV file or a workbook; or a dict of columns, or a data frame.
        observable: what is counted: an observable's name, or its definition, such as ``{"incidence": "E -> I"}``.
            It is counted in people, and by region if the table has regions.
        value: the column of counts. Other columns of numbers are then ignored.
        region: the column of regions. By default, the one that holds the regions' names, if there is one.
        time: the column of times or dates. By default the one called time, date, week or the like, or the first.
        stamp: "end" if a row's time closes its period, and "start" if it opens it.
        period: how long a row counts for; by default the usual gap between rows.
        reporting: the share that is seen, as an expression.
        delay: the law of the time from an event to its report.
        noise: "negative-binomial", "poisson", "normal", or "none" for exact counts. By default it follows from
            `dispersion` or `sd`, and is "poisson" with neither.
        dispersion: k in the negative binomial's variance, mean + mean²/k.
        sd: the standard deviation of normal noise.

    Example:
        >>> import femsir as fs
        >>> weekly = {"time": [7, 14, 21], "cases": [3, 8, 21]}
        >>> fs.Data(table=weekly, observable={"incidence": "S -> I"}, reporting=0.5, dispersion=10).noise
        'negative-binomial'
    """

    _table: CountTable = field(init=False)
    # The counts for each set of regions, so that a model with new parameters neither joins nor warns again.
    _joined: dict[tuple[str, ...], Counts] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        with located(self._file):
            table = CountTable(self.table, self.time, self.region, self.value, at_end=self.stamp == "end")
        object.__setattr__(self, "_table", table)

    def __repr__(self) -> str:
        return f"<counts of {self.observable!r} at {len(self.stamps.values):,} times, from {self._table.source}>"

    @property
    def _file(self) -> object:
        return None if hasattr(self.table, "items") else self.table

    @property
    def stamps(self) -> Stamps:
        return self._table.stamps

    def counts(self, regions: Sequence[str]) -> Counts:
        key = tuple(regions)
        if key not in self._joined:
            with located(self._file):
                self._joined[key] = self._table.counts(key, may_be_negative=self.noise == "normal")
        counts = self._joined[key]
        return counts._replace(values=counts.values.copy())
