"""``report.html``: one page that needs no other file, no network and no script."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femsir.errors import InputError
from femsir.fluctuations.result import Fluctuations
from femsir.io.files import write_text
from femsir.io.store.results import by_view, view_of
from femsir.io.store.verdicts import validation_record
from femsir.io.text import as_path
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.plotting.curves import curves_height, draw_curves, drawn_observables
from femsir.plotting.maps import draw_maps, map_height
from femsir.plotting.outbreak import draw_outbreak, outbreak_height
from femsir.plotting.pages.model_summary import place_in_words
from femsir.plotting.pages.recipe import recipe
from femsir.plotting.pages.templates import filled
from femsir.plotting.rendering import PAGE_WIDTH, page_picture
from femsir.plotting.take_off import arrival_quantile, arrival_times, outbreak_sentences, run_quantiles, summarised_runs
from femsir.plotting.views import Views
from femsir.validation.result import Validation
from femsir.validation.summary import overview
from femsir.validation.tables import stored_comparisons

if TYPE_CHECKING:  # slow to load
    from femsir.analysis.threshold import Threshold
    from femsir.inference.fitting import Fit
    from femsir.inference.results import Forecast

_MOST_MAPS = 5
_MOST_POINTS_IN_A_DRAWING = 30_000  # more would take megabytes, and pixels are used
_QUESTIONS = {
    "district": "Does each district hold the people that it should?",
    "large-N mean": "Do far larger populations centre on the limit?",
    "mean": "Do the runs centre on the limit?",
    "spread": "Is their standard deviation the predicted one?",
    "correlation": "Do observables vary together as predicted?",
    "skewness": "Is their law symmetric?",
    "kurtosis": "Are its tails those of a Gaussian?",
    "response": "Do the fluctuations linearise the limit?",
}


def write_report(
    file: str | os.PathLike[str], *results: Limit | Fluctuations | Runs | Threshold | Validation | Fit | Forecast
) -> Path:
    """Write one self-contained page: the outbreak, curves, maps, the verdict, the model, and how to reproduce them.

    Args:
        file: ending in ``.html``; or a folder, to hold ``report.html``.
        results: from `solve`, `fluctuate`, `simulate`, `threshold` and `validate`, in any order. Or those of `fit` and
            `forecast`, for a page of estimates and forecasts. Stored ones will do.
    """
    path = as_path(file)
    if path.is_dir() or not path.suffix:
        path /= "report.html"
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page; give a name that ends in .html.")
    write_text(path, report_html(*results))
    return path


def report_html(*results: Any, command: str | None = None) -> str:
    """The page. A validation may be given as its stored record, and `command` is the line that made the results."""
    if any(view_of(result) in ("fit", "forecast") for result in results):
        from femsir.plotting.pages.fit_page import fit_html

        found = by_view(results, ["fit", "forecast"], "each of fit and forecast, which have a page of their own")
        model = next(iter(found.values())).model
        return fit_html(found.get("fit"), found.get("forecast"), model, command)

    validation = _validation_among(results)
    views = Views.of([result for result in results if not isinstance(result, Validation | Mapping)])
    model = views.model

    return filled(
        "report.html.jinja",
        views.curves[0].model,
        command,
        recipe(views, validation),
        views=views,
        place=place_in_words(model.domain),
        until=views.curves[0].times[-1],
        validation=validation,
        checks=list(overview(stored_comparisons(validation["comparisons"]))) if validation else [],
        questions=_QUESTIONS,
        outbreak_sentences=outbreak_sentences(views),
        outbreak=_outbreak_picture(views),
        arrivals=list(_arrival_rows(views)),
        curves=_curves_picture(views),
        only_outbreaks=views.has_many_runs and not summarised_runs(views).all(),
        bands=_state_of_bands(views),
        undrawn=len(model.observables) - len(drawn_observables(views)),
        numbers=list(_number_rows(views)),
        maps=_maps_picture(views, views.compartment),
        other_maps={name: _maps_picture(replace(views, runs=None), name) for name in _other_mapped(views)},
    )


def _validation_among(results: Sequence[Any]) -> Mapping[str, Any] | None:
    """The record of the validation, if there is one."""
    found = [result for result in results if isinstance(result, Validation | Mapping)]
    if not found:
        return None
    if len(found) > 1 or len(results) == 1:
        raise InputError("a report takes at most one validation, and with it a result of solve, fluctuate or simulate.")
    (validation,) = found
    if isinstance(validation, Validation):
        return validation_record(validation)
    if "comparisons" not in validation:
        raise InputError("expected the result of validate, or the contents of validation.json.")
    return validation


def _state_of_bands(views: Views) -> str | None:
    """Whether the Gaussian bands are all "reliable", "partly reliable", "unreliable" or "unchecked"."""
    if views.noise is None:
        return None
    flags = [views.reliable(name) for name in views.model.observables]
    if flags[0] is None:
        return "unchecked"
    if not any(np.any(flag) for flag in flags):
        return "unreliable"
    return "reliable" if all(np.all(flag) for flag in flags) else "partly reliable"


def _other_mapped(views: Views) -> list[str]:
    """The densities whose maps are folded away: the main compartment in each group first, then the others."""
    if views.limit is None:
        return []
    model = views.model
    in_groups = [model.rows[row] for row in model.rows_of(views.compartment)]
    names = dict.fromkeys([views.compartment, *in_groups[: _MOST_MAPS - 2], *model.compartments])
    return list(names)[1:_MOST_MAPS]


def _outbreak_picture(views: Views) -> str | None:
    height = outbreak_height(views, PAGE_WIDTH)
    return page_picture(partial(draw_outbreak, views=views), height) if height else None


def _curves_picture(views: Views) -> str:
    points_per_panel = 3 * len(views.limit.times) if views.limit else 0
    if views.runs:
        points_per_panel += len(views.runs.times) * (5 if views.has_many_runs else len(views.runs))
    is_small = points_per_panel * len(drawn_observables(views)) < _MOST_POINTS_IN_A_DRAWING
    return page_picture(partial(draw_curves, views=views), curves_height(views), "svg" if is_small else "png")


def _maps_picture(views: Views, compartment: str) -> str:
    return page_picture(partial(draw_maps, views=views, compartment=compartment), map_height(views, PAGE_WIDTH))


def _amount(views: Views, share: float) -> str:
    """A share in the unit that is shown."""
    value = views.scale * float(share)
    if views.population and abs(value) < 0.005:  # a trace of a person is none
        return "0"
    digits = f"{abs(value):,.0f}" if abs(value) >= 100 else f"{abs(value):.3g}"
    return f"−{digits}" if value < 0 else digits


def _number_rows(views: Views) -> Iterator[tuple[str, dict[str, str]]]:
    """Each observable, and its cells by their headings."""
    for name in views.model.observables:
        cells = {}
        if limit := views.limit:
            series = limit.series[name]
            cells["highest"] = _amount(views, series.max())
            cells["reached"] = views.moment(limit.times[series.argmax()])
            cells["limit at the end"] = _amount(views, series[-1])
        if noise := views.noise:
            reliable = views.reliable(name)
            is_reliable = reliable is None or reliable[-1]
            cells["limit at the end"] += f" ± {_amount(views, noise.series[name][-1])}" if is_reliable else " ± ?"
        if runs := views.runs:
            cells["runs at the end"] = _runs_at_the_end(views, runs, name)
        yield name, cells


def _runs_at_the_end(views: Views, runs: Runs, name: str) -> str:
    if views.has_many_runs:
        median, low, high = (_amount(views, share) for share in run_quantiles(views, name, [0.5, 0.05, 0.95])[:, -1])
        return f"{median} ({low} to {high})"
    mean = _amount(views, runs.mean(name)[-1])
    return f"{mean} ± {_amount(views, runs.std(name)[-1])}" if len(runs) > 1 else mean


def _arrival_rows(views: Views) -> Iterator[tuple[str, dict[str, str]]]:
    """Each region in the order in which it is reached, and its cells by their headings."""
    times = arrival_times(views)
    if times is None:
        return
    levels = {"median": 0.5, "early (5%)": 0.05, "late (95%)": 0.95} if views.has_many_runs else {"median": 0.5}
    quantiles = {heading: arrival_quantile(times, level) for heading, level in levels.items()}
    regions = list(views.model.domain.regions)
    for region in np.argsort(quantiles["median"], kind="stable"):
        cells = {heading: _arrival(views, values[region]) for heading, values in quantiles.items()}
        yield regions[region], {"reached in": f"{np.isfinite(times[:, region]).mean():.0%}"} | cells


def _arrival(views: Views, time: float) -> str:
    if np.isinf(time):
        return "not reached"
    return views.moment(np.floor(time)) if views.begin else f"{float(f'{time:.3g}'):g}"
