"""``report.html``: one page that needs no other file, no network and no script."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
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
from femsir.plotting import curves, style
from femsir.plotting.mapping.maps import draw_maps, draw_region_maps, map_height, views_to_map
from femsir.plotting.mapping.regions import large_maps, subject_of, templates_of
from femsir.plotting.outbreak import outbreak_panels
from femsir.plotting.pages import pictures
from femsir.plotting.pages.model_summary import place_in_words
from femsir.plotting.pages.number_tables import arrival_rows, observable_rows, region_rows
from femsir.plotting.pages.pictures import Panel
from femsir.plotting.pages.recipe import recipe
from femsir.plotting.pages.templates import filled
from femsir.plotting.take_off import outbreak_sentences, summarised_runs, which_runs
from femsir.plotting.views import Views
from femsir.validation.result import Validation
from femsir.validation.summary import overview
from femsir.validation.tables import stored_comparisons

if TYPE_CHECKING:  # slow to load
    from femsir.analysis.threshold import Threshold
    from femsir.inference.fitting import Fit
    from femsir.inference.results import Forecast

_MOST_MAPS = 5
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

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected="0.1 * x")
        >>> fs.write_report("ring.html", fs.solve(model, [2])).name
        'ring.html'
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
    drawn = curves.drawn_observables(views)
    mapped = views_to_map(views, views.compartment)
    region_maps = list(large_maps(views))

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
        outbreak=[pictures.large(title, draw, model.domain) for title, draw in outbreak_panels(views).items()],
        arrivals=list(arrival_rows(views)),
        region_maps=[pictures.large(each.title, each.draw, model.domain) for each in region_maps],
        regions=list(region_rows(views, region_maps)),
        region_strip=_region_strip(views) if region_maps and views.limit else None,
        curves=_curve_gallery(views, {name: name for name in drawn if name not in model.regional}),
        regional_curves=_curve_gallery(views, _regional_titles(views, drawn)),
        subjects=_subjects(views),
        legend=pictures.legend(curves.legend_of(views, drawn)),
        only_outbreaks=views.has_many_runs and not summarised_runs(views).all(),
        bands=_state_of_bands(views),
        numbers=list(observable_rows(views, [name for name in model.observables if name not in model.regional])),
        regional_numbers=list(observable_rows(views, list(model.regional))),
        which_runs=which_runs(views) if views.runs else "",
        mapped=mapped,
        maps=_maps_picture(mapped, views.compartment),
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


def _subjects(views: Views) -> list[str]:
    """What the regions' curves count."""
    one_of_each = {template: name for name, (template, _) in views.model.regional.items()}
    return [subject_of(template) + curves.period_of(views, name) for template, name in one_of_each.items()]


def _regional_titles(views: Views, drawn: Sequence[str]) -> dict[str, str]:
    """By observable, the highest first. If all of them count the same, the region's name is enough."""
    regional = views.model.regional
    names = sorted(regional.keys() & drawn, key=lambda name: (-views.curves[0].series[name].max(), name))
    are_alike = len(templates_of(views.model)) == 1
    return {name: regional[name][1] if are_alike else name for name in names}


def _curve_gallery(views: Views, titles: Mapping[str, str]) -> pictures.Gallery:
    points = 3 * len(views.limit.times) if views.limit else 0
    if views.runs:
        points += len(views.runs.times) * (5 if views.has_many_runs else len(views.runs))

    def draw(axes: Any, name: str) -> None:
        curves.draw_observable(axes, views, name)
        style.label_time(axes, views.begin, with_title=False)

    drawings = []
    for name, title in titles.items():
        period = "" if name in views.model.regional else curves.period_of(views, name)
        weighted = " (weighted)" if curves.is_signed(views, name) else ""
        drawings.append((title + period + weighted, partial(draw, name=name)))
    return pictures.gallery(drawings, points)


def _maps_picture(views: Views, compartment: str) -> Panel:
    draw = partial(draw_maps, views=views, compartment=compartment)
    return pictures.strip(f"{compartment} in space, at several times", draw, map_height(views, pictures.PAGE_WIDTH))


def _region_strip(views: Views) -> Panel:
    draw = partial(draw_region_maps, views=views, name=views.compartment)
    height = map_height(views, pictures.PAGE_WIDTH, by_region=True)
    return pictures.strip(f"{views.compartment} per 100,000 in each region, at several times", draw, height)
