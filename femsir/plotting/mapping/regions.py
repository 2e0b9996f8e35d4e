"""Each region's cases for 100,000 of its own people, as numbers and as maps."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.colors import LogNorm, Normalize

from femsir.arrays import Array
from femsir.errors import InputError, choice
from femsir.plotting import style
from femsir.plotting.mapping.canvas import canvas_of
from femsir.plotting.take_off import summarised_runs
from femsir.plotting.views import Views
from femsir.results.base import table_of
from femsir.results.builders import region_totals
from femsir.results.model_info import ModelInfo
from femsir.results.table import PER_100_000

PEAK_TIME = "Time of the peak"

_UNEVEN = 10  # a highest rate of this many times the median calls for a logarithmic scale of colours
_DECADES = 3  # on that scale
_MOST_INCIDENCES = 2


class Rates(NamedTuple):
    """Per 100,000 of each region's people at time 0."""

    times: Array
    values: Array  # (time, region); NaN in a region that has no people


class LargeMap(NamedTuple):
    """A value for each region, and what draws it on axes."""

    title: str
    values: Array
    draw: Callable[[Any], None]


def has_regions(model: ModelInfo) -> bool:
    """Whether there are several on a plane, and it is known how many people each has."""
    return len(model.regions) > 1 and model.domain.dimension == 2


def templates_of(model: ModelInfo) -> list[str]:
    """The observables' names that have {region} in them."""
    return list(dict.fromkeys(template for template, _ in model.regional.values()))


def incidences_of(model: ModelInfo) -> list[str]:
    """Those of them that count since the output before."""
    return list(dict.fromkeys(model.regional[name][0] for name in model.incidences if name in model.regional))


def region_rates(views: Views, name: str) -> Rates:
    """Of a density, or of a name with {region}: in the limit or, without one, the median of the runs."""
    model = views.model
    if not has_regions(model):
        raise InputError("a map by region needs a plane domain with several regions, whose people are known.")
    choice("compartment", name, [*model.densities, *templates_of(model)])
    view = views.curves[0]
    if name in model.densities:
        if views.limit is None:
            raise InputError(f'runs have {name} by region only if it is observed, as "{name} in {{region}}". Map that.')
        totals = region_totals(model.domain, {name: views.limit.fields[name]})[name]
        return Rates(view.times, per_100_000(totals, np.array(list(model.regions.values()))))
    values = table_of(view).with_region_axis().in_units(PER_100_000).series[name]
    return Rates(view.times, values if views.limit else np.median(values[summarised_runs(views)], axis=0))


def per_100_000(amounts: Array, people: Array) -> Array:
    return 1e5 * amounts / np.where(people > 0, people, np.nan)


def rate_scale(rates: Array) -> Normalize:
    known = rates[np.isfinite(rates)]
    highest = known.max(initial=0)
    lowest = known.min(initial=highest)
    if lowest < -1e-6 * highest:  # an observable with negative weights
        return Normalize(lowest, highest)
    if highest < 1e-300:
        return Normalize(0, 1)
    if highest > _UNEVEN * np.median(known):
        return LogNorm(highest / 10**_DECADES, highest, clip=True)
    # From 0, rates that are all high would hardly differ in colour. Too narrow a range would make much of little.
    return Normalize(min(lowest, 0.7 * highest) if lowest > highest / 2 else 0, highest)


def rate_image(model: ModelInfo, rates: Array, norm: Normalize) -> Array:
    return canvas_of(model.domain).regional_image(np.maximum(rates, norm.vmin or 0))


def worst_hit(model: ModelInfo, rates: Array) -> list[str]:
    """The region with the highest rate, if it stands out; it is named on a map whatever its size."""
    known = np.nan_to_num(rates)
    return [list(model.regions)[known.argmax()]] if known.max() > 2 * np.median(known) else []


def draw_rates(axes: Any, model: ModelInfo, rates: Array, norm: Normalize | None = None) -> None:
    """One large map, of a rate for each region."""
    canvas = canvas_of(model.domain)
    norm = norm or rate_scale(rates)
    drawn = canvas.show(axes, rate_image(model, rates, norm), norm=norm, cmap=style.DENSITY_COLOURS)
    canvas.finish_alone(axes, model, drawn, "per 100,000", worst_hit(model, rates))


def draw_times(axes: Any, model: ModelInfo, times: Array, never: str) -> None:
    """One large map, of a time for each region. Those that have none are grey, which `never` explains."""
    canvas = canvas_of(model.domain)
    is_known = np.isfinite(times)
    canvas.show(axes, canvas.regional_image(np.where(is_known, np.nan, 0.2)), cmap="Greys", vmin=0, vmax=1)
    begin = model.run.begin
    positions = style.along_time(begin, np.where(is_known, times, np.nan))
    known = positions[is_known] if is_known.any() else style.along_time(begin, np.zeros(1))
    earliest = known.min() if np.ptp(known) else known.min() - 1
    latest = known.max() if np.ptp(known) else known.max() + 1
    drawn = canvas.show(axes, canvas.regional_image(positions), cmap="YlGnBu_r", vmin=earliest, vmax=latest)
    notes = ([] if begin else ["time"]) + ([] if is_known.all() else [f"grey: {never}"])
    bar = canvas.finish_alone(axes, model, drawn, "; ".join(notes))
    if begin:
        ticks = np.linspace(earliest, latest, 3)
        layout = "%d %b" if latest - earliest < 365 else "%b %Y"
        bar.set_ticks(ticks, labels=[dates.num2date(day).strftime(layout) for day in ticks])


def large_maps(views: Views) -> Iterator[LargeMap]:
    """The peak of the main compartment, when it comes, and the totals of incidences that are observed by region."""
    model = views.model
    if not has_regions(model):
        return
    for template in incidences_of(model)[:_MOST_INCIDENCES]:
        totals = total_rates(views, template)
        yield LargeMap(f"Total of {subject_of(template)}", totals, partial(draw_rates, model=model, rates=totals))
    for name in [views.compartment] if views.limit else templates_of(model)[:1]:
        times, values = region_rates(views, name)
        highest = values.max(axis=0)
        yield LargeMap(f"Peak of {subject_of(name)}", highest, partial(draw_rates, model=model, rates=highest))
        has_cases = highest * np.array(list(model.regions.values())) * (views.population or 1e9) >= 1e5 / 2
        peak_times = np.where(has_cases, times[values.argmax(axis=0)], np.nan)
        draw = partial(draw_times, model=model, times=peak_times, never="less than one case")
        yield LargeMap(PEAK_TIME, peak_times, draw)


def total_rates(views: Views, template: str) -> Array:
    """Over all the times. That of runs is the median of their totals."""
    totals = table_of(views.curves[0]).with_region_axis().in_units(PER_100_000).series[template].sum(axis=-2)
    return totals if views.limit else np.median(totals[summarised_runs(views)], axis=0)


def subject_of(name: str) -> str:
    """What "new cases in {region}" counts: "new cases"."""
    return name.replace(" in {region}", "").replace("{region}", "").strip(" _-.") or "the count"
