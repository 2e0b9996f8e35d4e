"""What the terminal and the page both say of a fit and of a forecast. It does not load matplotlib."""

import datetime

import numpy as np

from femsir.inference.results import Fitted, Forecast, Prediction
from femsir.plotting.views import moment


def rows_in_words(name: str, table: Fitted | Prediction, begin: datetime.date | None) -> str:
    """Which rows of a table were read, so that a wrong column or span shows at once."""
    times, counts = (table.times, table.observed) if isinstance(table, Fitted) else (table.past_times, table.past)
    text = f"data.{name}: {_rows(len(times))}"
    if table.column:
        text += f" of the column {table.column!r}"
    if len(times):
        text += f" from {moment(begin, times[0])} to {moment(begin, times[-1])}"
    if len(table.locations) > 1:
        text += f" in {len(table.locations):,} regions"
    text += f", which add up to {np.nansum(counts):,.10g}."
    if isinstance(table, Fitted):
        for count, place in ((table.earlier_rows, "before begin"), (table.later_rows, "after until")):
            if count:
                text += f" Left out: {_rows(count)} {place}."
    return text


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def latest_predictions(forecast: Forecast) -> list[Prediction]:
    """That of each table from the last origin."""
    return [prediction for prediction in forecast.predictions if prediction.origin == forecast.predictions[-1].origin]


def parameters_in_words(forecast: Forecast) -> str:
    """Their values from the rows up to the last origin; empty if none is estimated."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in forecast.predictions[-1].parameters.items())


def scores_in_words(forecast: Forecast) -> str:
    scores = forecast.scores
    wins = sum(score.wis < score.baseline_wis for score in scores)
    if wins == len(scores):
        return "The forecast did better than repeating the last value at every horizon."
    if wins == 0:
        return "The forecast did no better than repeating the last value at any horizon."
    return f"The forecast did better than repeating the last value in {wins} of these {len(scores)} rows."
