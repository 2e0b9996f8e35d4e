"""A forecast's files. ``forecast.csv`` has the layout of the forecast hubs (the hubverse).

Others score it by location, so sums over the regions are kept out of it and of ``scores.csv``, in files of their own.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from femsir.inference.results import Forecast, Prediction, Score
from femsir.io.store.folder import VIEWS, Folder
from femsir.io.store.inference.archive import archived, from_members, read_archive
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
        tables = _csv_files(forecast)
        if any(prediction.total for prediction in forecast.predictions):
            tables |= {f"total_{name}": parts for name, parts in _csv_files(forecast.total).items()}
        files = list(dict.fromkeys([*VIEWS["forecast"].files, *tables]))
        origins = sorted({prediction.origin for prediction in forecast.predictions})
        settings = {"files": files, "ahead": len(forecast.predictions[0].times), "seed": forecast.seed}
        start = self._folder.reopen if self._is_begun else self._folder.begin
        start("forecast", settings | {"method": forecast.method, "origins": origins})
        self._is_begun = True

        for name, parts in tables.items():
            self._folder.write(name, parts)
        self._folder.write("forecast.npz", partial(archived, list(map(asdict, forecast.predictions))))


def write_forecast(folder: Folder, forecast: Forecast) -> None:
    with ForecastWriter(folder) as write:
        write(forecast)
    folder.finish("forecast")


def _csv_files(forecast: Forecast) -> dict[str, Callable[[], Iterable[bytes]]]:
    """What makes each file, by its name."""
    files: dict[str, Callable[[], Iterable[bytes]]] = {"forecast.csv": partial(_hub_table, forecast)}
    if scores := forecast.scores:
        files["scores.csv"] = lambda: [csv_rows([Score._fields, *scores])]
    return files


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
        predictions = [from_members(Prediction, members) for members in read_archive(path)]
    return Forecast(predictions, model.run.begin, entry["method"], entry["seed"], model)  # type: ignore[arg-type]
