"""The page of a fit, of a forecast, or of both."""

import datetime
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.inference.fitting import Fit
from femsir.inference.results import Forecast
from femsir.plotting import inference
from femsir.plotting.maps import shown_aspect
from femsir.plotting.pages.templates import filled
from femsir.plotting.rendering import PAGE_WIDTH, page_picture
from femsir.plotting.views import moment
from femsir.results.model_info import info_of

_PANELS_IN_A_PICTURE = 25
_MOST_FITTED_PICTURES = 6  # of one table
_MOST_RATES = 3

Rows = list[tuple[str, dict[str, str]]]  # a name for each row, and its cells by their headings


class Gallery(NamedTuple):
    """The pictures of one table's locations, those with the most cases first."""

    target: str
    pictures: list[str]
    undrawn: int


def fit_html(fit: Fit | None, forecast: Forecast | None, model: Any, command: str | None = None) -> str:
    """`model` is the one that was fitted, or else any that has its mesh and its names."""
    contents: dict[str, Any] = {"fit": fit, "forecast": forecast}
    if fit:
        begin = fit.model.run.begin
        names = list(fit.estimates)[:_PANELS_IN_A_PICTURE]
        draw = partial(inference.draw_posteriors, fit=fit, names=names)
        contents["posteriors"] = page_picture(draw, inference.grid_height(len(names))) if names else None
        contents["estimates"] = _estimate_rows(fit)
        contents["fitted"] = list(_fitted_galleries(fit, begin))
        contents["course"] = list(_course_pictures(fit, begin))
    if forecast:
        origins = sorted({prediction.origin for prediction in forecast.predictions})
        contents["origins"] = [moment(forecast.begin, origin) for origin in origins]
        contents["fans"] = list(_fan_galleries(forecast))
        contents["scores"] = _score_rows(forecast)
    return filled("fit.html.jinja", model, command, _recipe(fit, forecast, model), **contents)


def _estimate_rows(fit: Fit) -> Rows:
    rows = []
    for name, estimate in fit.estimates.items():
        cells = {"estimate": f"{estimate.estimate:.4g}", "sd": f"{estimate.sd:.2g}"}
        cells["95% interval"] = f"{estimate.lower:.4g} to {estimate.upper:.4g}"
        prior = fit.priors.get(name)
        cells["that of the prior"] = "{:.3g} to {:.3g}".format(*prior.ppf([0.025, 0.975])) if prior else ""
        rows.append((name, cells))
    return rows


def _score_rows(forecast: Forecast) -> Rows:
    rows = []
    for score in forecast.scores:
        cells = {
            "horizon": str(score.horizon),
            "counts": f"{score.count:,}",
            "score": f"{score.wis:.4g}",
            "score of the last value": f"{score.baseline_wis:.4g}",
            "in the 50% interval": f"{score.coverage_50:.0%}",
            "in the 90% interval": f"{score.coverage_90:.0%}",
        }
        rows.append((score.target, cells))
    return rows


def _by_cases(counts: Array) -> list[int]:
    """The locations of counts as (row, location), those with the most first."""
    return np.argsort(-np.nansum(counts, axis=0), kind="stable").tolist()


def _kind(panels: Sequence[int], rows: int) -> str:
    """A drawing lets the browser supply the letters of any script, but grows with its points."""
    return "svg" if len(panels) * rows < 3000 else "png"


def _fitted_galleries(fit: Fit, begin: datetime.date | None) -> Iterator[Gallery]:
    for target, fitted in fit.fitted.items():
        drawn = _by_cases(fitted.observed)[: _MOST_FITTED_PICTURES * _PANELS_IN_A_PICTURE]
        pictures = []
        for first in range(0, len(drawn), _PANELS_IN_A_PICTURE):
            columns = drawn[first : first + _PANELS_IN_A_PICTURE]
            draw = partial(inference.draw_fitted, target=target, fitted=fitted, columns=columns, begin=begin)
            pictures.append(page_picture(draw, inference.grid_height(len(columns)), _kind(columns, len(fitted.times))))
        yield Gallery(target, pictures, len(fitted.locations) - len(drawn))


def _fan_galleries(forecast: Forecast) -> Iterator[Gallery]:
    for target in dict.fromkeys(prediction.target for prediction in forecast.predictions):
        predictions = [prediction for prediction in forecast.predictions if prediction.target == target]
        last = predictions[-1]
        recent = last.past[inference.first_shown_row(predictions) :]
        columns = _by_cases(recent)[:_PANELS_IN_A_PICTURE]
        draw = partial(inference.draw_fans, predictions=predictions, columns=columns, begin=forecast.begin)
        picture = page_picture(draw, inference.grid_height(len(columns)), _kind(columns, len(recent) + len(last.times)))
        yield Gallery(target, [picture], len(last.locations) - len(columns))


def _course_pictures(fit: Fit, begin: datetime.date | None) -> Iterator[str]:
    course = fit.course
    domain = fit.model.domain
    if np.isfinite(course.reproduction_number).any():
        yield page_picture(partial(inference.draw_reproduction_number, course=course, begin=begin), 2.8)
    has_maps = inference.has_maps(course, domain)
    height = (PAGE_WIDTH - 1) / inference.MAP_PANELS * shown_aspect(domain) + 0.6 if has_maps else 2.4
    for key in list(course.rates)[:_MOST_RATES]:
        if has_maps or np.ptp(course.rates[key]) > 0:  # one number is no picture
            yield page_picture(partial(inference.draw_rate, course=course, key=key, domain=domain, begin=begin), height)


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
