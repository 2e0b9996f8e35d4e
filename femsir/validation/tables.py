"""A validation's comparisons as tables."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from femsir.results.table import Table, time_axis
from femsir.validation.comparison import Comparison
from femsir.validation.summary import overview


def stored_comparisons(records: Iterable[Mapping[str, Any]]) -> list[Comparison]:
    """From their records in ``validation.json``."""
    return [Comparison(**{key: record[key] for key in Comparison._fields}) for record in records]


def comparison_table(comparisons: Sequence[Comparison], begin: datetime.date | None) -> Table:
    def numbers(key: str) -> Any:
        return np.array([getattr(each, key) for each in comparisons], float)

    series = {
        "check": np.array([each.check for each in comparisons], str),
        "observables": np.array([", ".join(each.observables) for each in comparisons], str),
        **time_axis(numbers("time"), begin),
        **{key: numbers(key) for key in ("gap", "gap_at_smaller", "allowed")},
        "verdict": np.array([each.verdict for each in comparisons], str),
    }
    return Table([{"comparison": np.arange(len(comparisons))}], series)


def overview_table(comparisons: Sequence[Comparison]) -> Table:
    """A row for each kind of check."""
    rows = list(overview(comparisons))
    headings = {"made": "made", "failed": "failed", "worst": "worst gap ÷ allowed", "where": "where"}
    series = {heading: np.array([getattr(row, key) for row in rows]) for key, heading in headings.items()}
    return Table([{"check": [row.check for row in rows]}], series)
