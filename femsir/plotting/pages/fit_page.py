"""The page of a fit, of a forecast, or of both."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.inference.fitting import Fit
from femsir.inference.results import QUANTILES, Forecast, Prediction
from femsir.plotting import inference, style
from femsir.plotting.fit_words import latest_predictions, parameters_in_words, rows_in_words, scores_in_words
from femsir.plotting.mapping.maps import shown_aspect
from femsir.plotting.mapping.regions import draw_rates, has_regions, per_100_000
from femsir.plotting.pages import pictures
from femsir.plotting.pages.model_summary import place_in_words
from femsir.plotting.pages.number_tables import Row
from femsir.plotting.pages.pictures import Gallery, Panel
from femsir.plotting.pages.templates import filled
from femsir.plotting.views import moment
from femsir.results.model_info import ModelInfo, info_of
from femsir.results.table import EVERYWHERE

_TOTAL = "All regions together"
_MOST_FITTED = 150  # locations of one table
_MOST_FANS = 25
_MOST_POSTERIORS = 25
_MOST_RATES = 3
_MOST_LINES = 50
_MOST_HORIZONS = 4


class Target(NamedTuple):
    """What is shown of one table of counts. Its locations come with those that have the most cases first."""

    name: str
    gallery: Gallery
    undrawn: int
    overview: list[Panel]  # the sum over the regions, and their map
    rows: Sequence[Row] = ()


def fit_html(fit: Fit | None, forecast: Forecast | None, model: Any, command: str | None = None) -> str:
    """`model` is the one that was fitted, or else any that has its mesh and its names."""
    info = info_of(model)
    contents: dict[str, Any] = {"fit": fit, "forecast": forecast, "opening": _opening(fit, forecast, info)}
    contents["legends"] = {
        "posterior": pictures.legend(inference.POSTERIOR_LEGEND),
        "fitted": pictures.legend(inference.FITTED_LEGEND),
        "fan": pictures.legend(inference.FAN_LEGEND),
    }
    if fit:
        contents["posteriors"] = _posteriors(fit)
        contents["estimates"] = _estimate_rows(fit)
        contents["fitted"] = list(_fitted_targets(fit, info))
        contents["course"] = list(_course_panels(fit, info))
        contents["rate_maps"] = list(_rate_maps(fit, info))
    if forecast:
        origins = sorted({prediction.origin for prediction in forecast.predictions})
        contents["origins"] = [moment(forecast.begin, origin) for origin in origins]
        contents["fans"] = list(_forecast_targets(forecast, info))
        contents["parameters"] = parameters_in_words(forecast)
        contents["comparison"] = scores_in_words(forecast)
        contents["scores"] = _score_rows(forecast)
    return filled("fit.html.jinja", model, command, _recipe(fit, forecast, model), **contents)


def _opening(fit: Fit | None, forecast: Forecast | None, model: ModelInfo) -> list[str]:
    """Sentences on the population, and on what was read."""
    people = f" among {model.run.population:,} individuals" if model.run.population else ""
    place = f" {place_in_words(model.domain)}" if len(model.domain.volumes) > 1 else ""
    tables: dict[str, Any] = dict(fit.fitted) if fit else {}
    if forecast and not fit:
        tables = {prediction.target: prediction for prediction in latest_predictions(forecast)}
    read = [rows_in_words(name, table, model.run.begin) for name, table in tables.items()]
    return [f"{'A fit' if fit else 'A forecast'} of an epidemic{people}{place}.", *read]


def _posteriors(fit: Fit) -> Gallery:
    panels = [
        (name, partial(inference.draw_posterior, draws=fit.draws[name], prior=fit.priors.get(name)))
        for name in list(fit.estimates)[:_MOST_POSTERIORS]
    ]
    return pictures.gallery(panels, points=400)


def _estimate_rows(fit: Fit) -> list[Row]:
    rows = []
    for name, estimate in fit.estimates.items():
        cells = {"estimate": f"{estimate.estimate:.4g}", "sd": f"{estimate.sd:.2g}"}
        cells["95% interval"] = f"{estimate.lower:.4g} to {estimate.upper:.4g}"
        prior = fit.priors.get(name)
        cells["the prior's"] = "{:.3g} to {:.3g}".format(*prior.ppf([0.025, 0.975])) if prior else ""
        rows.append((name, cells))
    return rows


def _score_rows(forecast: Forecast) -> list[Row]:
    rows = []
    for score in forecast.scores:
        cells = {
            "horizon": str(score.horizon),
            "counts": f"{score.count:,}",
            "score": f"{score.wis:.4g}",
            "score of repeating the last value": f"{score.baseline_wis:.4g}",
            "in the 50% interval": f"{score.coverage_50:.0%}",
            "in the 90% interval": f"{score.coverage_90:.0%}",
        }
        rows.append((score.target, cells))
    return rows


def _by_cases(counts: Array) -> list[int]:
    """The locations of counts as (row, location), those with the most first."""
    return np.argsort(-np.nansum(counts, axis=0), kind="stable").tolist()


def _title(target: str, location: str) -> str:
    return target if location == EVERYWHERE else location


def _map(title: str, model: ModelInfo, locations: Sequence[str], counts: Array) -> list[Panel]:
    """The counts per 100,000 of each region's people, if they are by region."""
    if not has_regions(model) or not model.run.population or not model.regions.keys() & locations:
        return []
    by_location = dict(zip(locations, counts, strict=True))
    amounts = np.array([by_location.get(region, np.nan) for region in model.regions])
    rates = per_100_000(amounts, float(model.run.population) * np.array(list(model.regions.values())))
    return [pictures.large(title, partial(draw_rates, model=model, rates=rates), model.domain)]


def _fitted_targets(fit: Fit, model: ModelInfo) -> Iterator[Target]:
    for name, fitted in fit.fitted.items():
        columns = _by_cases(fitted.observed)[:_MOST_FITTED]
        draw = partial(inference.draw_fitted, fitted=fitted, begin=model.run.begin)
        panels = [(_title(name, fitted.locations[column]), partial(draw, column=column)) for column in columns]
        is_known = ~np.isnan(fitted.observed)
        sums = np.where(is_known.any(axis=0), np.nansum(fitted.observed, axis=0), np.nan)
        maps = _map(f"Reported {name}, summed over the rows", model, fitted.locations, sums)
        total = [pictures.large(_TOTAL, partial(draw, fitted=fitted.total, column=0))] if fitted.total else []
        gallery = pictures.gallery(panels, 6 * len(fitted.times))
        yield Target(name, gallery, len(fitted.locations) - len(columns), total + maps)


def _forecast_targets(forecast: Forecast, model: ModelInfo) -> Iterator[Target]:
    for name in dict.fromkeys(prediction.target for prediction in forecast.predictions):
        predictions = [prediction for prediction in forecast.predictions if prediction.target == name]
        last = predictions[-1]
        recent = last.past[inference.first_shown_row(predictions) :]
        columns = _by_cases(recent)
        draw = partial(inference.draw_fans, predictions=predictions, begin=forecast.begin)
        panels = [(_title(name, last.locations[each]), partial(draw, column=each)) for each in columns[:_MOST_FANS]]
        gallery = pictures.gallery(panels, 6 * (len(recent) + len(last.times)))
        title = f"Median forecast of {name} for {moment(forecast.begin, last.times[0])}"
        maps = _map(title, model, last.locations, _at_level(last, 0.5)[0])
        rows = _forecast_rows(forecast, last, columns)
        total = []
        if last.total:
            totals = [prediction.total for prediction in predictions if prediction.total]
            total = [pictures.large(_TOTAL, partial(draw, predictions=totals, column=0))]
            rows[:0] = [(_TOTAL, cells) for _, cells in _forecast_rows(forecast, last.total, [0])]
        yield Target(name, gallery, len(columns) - len(panels), total + maps, rows)


def _at_level(prediction: Prediction, level: float) -> Array:
    """As (horizon, location)."""
    return prediction.quantiles[..., np.abs(QUANTILES - level).argmin()]


def _forecast_rows(forecast: Forecast, prediction: Prediction, columns: Sequence[int]) -> list[Row]:
    horizons = np.unique(np.rint(np.linspace(0, len(prediction.times) - 1, _MOST_HORIZONS)).astype(int)).tolist()
    numbers = np.stack([_at_level(prediction, level) for level in (0.5, 0.025, 0.975)], axis=-1)
    rows = []
    for column in columns:
        cells = {}
        for horizon in horizons:
            median, lower, upper = map(style.rounded, numbers[horizon, column])
            cells[moment(forecast.begin, prediction.times[horizon])] = f"{median} ({lower} to {upper})"
        rows.append((prediction.locations[column], cells))
    return rows


def _transition(model: ModelInfo, key: str) -> str:
    """A key such as "infection[0]", with its arrow if the scenario gives one."""
    kind, _, number = key.removesuffix("]").partition("[")
    entries = (model.scenario or {}).get(kind, [])
    entry = entries[int(number)] if number.isdigit() and int(number) < len(entries) else {}
    return f"{entry['from']} → {entry['to']} ({key})" if {"from", "to"} <= entry.keys() else key


def _course_panels(fit: Fit, model: ModelInfo) -> Iterator[Panel]:
    """The reproduction number; and each rate that varies, unless it gets maps."""
    course = fit.course
    begin = model.run.begin
    kinds = {"Reproduction number where the cases are": course.case_weighted_reproduction_number}
    kinds["Reproduction number of the whole domain"] = course.reproduction_number
    if course.patch_of_node.max() == 0:  # there is one place
        kinds = {"Reproduction number": course.reproduction_number}
    for title, numbers in kinds.items():
        if np.isfinite(numbers).any():
            draw = partial(inference.draw_reproduction_number, times=course.times, numbers=numbers, begin=begin)
            yield pictures.large(title, draw)
    for key, rates in list(course.rates.items())[:_MOST_RATES]:
        if not inference.has_maps(course, model.domain) and np.ptp(rates) > 0:
            draw = partial(inference.draw_course, times=course.times, values=rates[:, :_MOST_LINES], begin=begin)
            yield pictures.large(f"Rate of {_transition(model, key)}", draw)


def _rate_maps(fit: Fit, model: ModelInfo) -> Iterator[Panel]:
    if not inference.has_maps(fit.course, model.domain):
        return
    height = (pictures.PAGE_WIDTH - 1) / inference.MAP_PANELS * shown_aspect(model.domain) + 0.7
    for key, rates in list(fit.course.rates.items())[:_MOST_RATES]:
        if np.ptp(rates) > 0:
            draw = partial(inference.draw_rate_maps, course=fit.course, key=key, model=model)
            yield pictures.strip(f"The rate of {_transition(model, key)}, at several times", draw, height)


def _recipe(fit: Fit | None, forecast: Forecast | None, model: Any) -> str:
    file = model and info_of(model).file
    lines = ["import femsir as fs", ""]
    lines.append(f"model = fs.load({Path(file).name!r})" if file else "model = ...  # as built in Python")
    if fit:
        lines.append(f"fit = fs.fit(model, seed={fit.seed})")
    if forecast:
        origins = sorted({prediction.origin for prediction in forecast.predictions})
        ahead = len(forecast.predictions[0].times)
        lines.append(f"forecast = fs.forecast(model, {ahead}, {origins}, seed={forecast.seed})")
    return "\n".join(lines)
