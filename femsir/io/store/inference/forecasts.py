"""A forecast's files. ``forecast.csv`` has the layout of the forecast hubs (the hubverse)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from femsir.inference.results import Forecast, Prediction, Score
from femsir.io.store.folder import VIEWS, Folder
from femsir.io.store.inference.archive import archived, read_archive
from femsir.io.store.record import Contents, Entry
from femsir.io.store.tables import as_cell, csv_rows, dates, reading
from femsir.results.model_info import ModelInfo
from femsir.runtime.autosave import Autosaving

_COLUMNS = ("origin_date", "target", "horizon", "location", "output_type", "output_type_id", "value")


class ForecastWriter(Autosaving):
    """Call it with the forecast so far, after each origin.

    Args:
        earlier: a forecast that the folder has, whose origins are kept.

    Attributes:
        forecast: of all the origins so far.
    """

    def __init__(self, folder: Folder, earlier: Forecast | None = None) -> None:
        super().__init__()
        self._folder = folder
        self._earlier = earlier.predictions if earlier else []
        self._is_begun = earlier is not None
        self.forecast = earlier

    def __call__(self, forecast: Forecast) -> None:
        predictions = sorted([*self._earlier, *forecast.predictions], key=lambda prediction: prediction.origin)
        self.forecast = replace(forecast, predictions=predictions)
        self.grown()

    def save(self) -> None:
        forecast = self.forecast
        assert forecast is not None
        scores = forecast.scores
        files = [*VIEWS["forecast"].files, "scores.csv"] if scores else list(VIEWS["forecast"].files)
        origins = sorted({prediction.origin for prediction in forecast.predictions})
        settings = {"files": files, "ahead": len(forecast.predictions[0].times), "seed": forecast.seed}
        start = self._folder.reopen if self._is_begun else self._folder.begin
        start("forecast", settings | {"method": forecast.method, "origins": origins})
        self._is_begun = True

        self._folder.write("forecast.csv", partial(_hub_table, forecast))
        if scores:
            self._folder.write("scores.csv", lambda: [csv_rows([Score._fields, *scores])])
        self._folder.write("forecast.npz", partial(archived, [vars(prediction) for prediction in forecast.predictions]))


def write_forecast(folder: Folder, forecast: Forecast) -> None:
    with ForecastWriter(folder) as write:
        write(forecast)
    folder.finish("forecast")


def _hub_table(forecast: Forecast) -> Iterator[bytes]:
    yield csv_rows([_COLUMNS])
    levels = forecast.levels.tolist()
    for prediction in forecast.predictions:
        origin: Any = prediction.origin
        if forecast.begin:
            (origin,) = dates(np.array([origin]), forecast.begin)
        locations = [as_cell(location) for location in prediction.locations]
        for horizon, quantiles in enumerate(prediction.quantiles.tolist(), start=1):
            yield csv_rows(
                [origin, prediction.target, horizon, location, "quantile", level, value]
                for location, values in zip(locations, quantiles, strict=True)
                for level, value in zip(levels, values, strict=True)
            )


def stored_forecast(folder: Contents, model: ModelInfo, entry: Entry) -> Forecast:
    path = folder.file("forecast.npz")
    with reading(path, TypeError):
        predictions = [Prediction(**each | {"locations": tuple(each["locations"])}) for each in read_archive(path)]
    return Forecast(predictions, model.run.begin, entry["method"], entry["seed"], model)  # type: ignore[arg-type]
