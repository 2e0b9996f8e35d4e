"""Pictures of how an outbreak begins: the runs that take off, where one case would start it, and arrival times."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.lines import Line2D

from femsir.plotting import style
from femsir.plotting.canvas import canvas_of
from femsir.plotting.maps import shown_aspect
from femsir.plotting.take_off import arrival_quantile, arrival_times, take_off
from femsir.plotting.views import Views

_MOST_LINES = 200
_MOST_NAMED_REGIONS = 20


def outbreak_height(views: Views, width: float) -> float:
    """What suits `draw_outbreak` at this width, in inches; 0 if there is nothing to draw."""
    panels = _panels(views)
    if not panels:
        return 0.0
    if panels == [_draw_take_off]:
        return 3.2
    map_width = min(width / len(panels) - 1, 4.5)
    return max(map_width * shown_aspect(views.model.domain) + 0.8, 3.2)


def draw_outbreak(figure: Any, views: Views) -> None:
    panels = _panels(views)
    for axes, draw in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(axes, views)


def _panels(views: Views) -> list[Callable[[Any, Views], None]]:
    is_map = views.model.domain.dimension == 2
    wanted = {
        _draw_take_off: take_off(views) is not None,
        _draw_outbreak_probability: is_map and views.threshold is not None,
        _draw_arrivals: is_map and arrival_times(views) is not None,
    }
    return [draw for draw, is_wanted in wanted.items() if is_wanted]


def _draw_take_off(axes: Any, views: Views) -> None:
    growth = take_off(views)
    assert growth is not None
    assert views.runs is not None
    times = style.along_time(views.begin, views.runs.times)
    handles = []
    for took_off, colour, opacity in ((True, style.RUNS, 0.4), (False, style.BORDERS, 0.8)):
        cases = growth.cases[growth.took_off == took_off]
        if len(cases):
            axes.plot(times, cases[:_MOST_LINES].T, color=colour, linewidth=0.7, alpha=opacity)
            label = f"{len(cases):,} took off" if took_off else f"{len(cases):,} did not"
            handles.append(Line2D([], [], color=colour, label=label))
    if limit := views.limit:
        cases = views.runs.population * sum(limit.series[name] for name in views.model.infected)
        handles += axes.plot(style.along_time(views.begin, limit.times), cases, color=style.LIMIT, label="limit")

    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(style.people_format())
    axes.set_ylabel("cases")
    style.label_time(axes, views.begin)
    axes.legend(handles=handles, frameon=False, fontsize=9)
    style.set_title(axes, f"An outbreak in {growth.took_off.mean():.0%} of {len(growth.took_off):,} runs")


def _draw_outbreak_probability(axes: Any, views: Views) -> None:
    threshold = views.threshold
    assert threshold is not None
    canvas = canvas_of(views.model.domain)
    percentages = 100 * canvas.nodal_image(threshold.fields["outbreak_probability"][0])
    # The colours span whole multiples of 5%, so that round-off in an even chance does not look like a pattern.
    lowest = 5 * np.floor(np.nanmin(percentages).clip(0, 99) / 5)
    highest = max(5 * np.ceil(np.nanmax(percentages) / 5), lowest + 5)
    drawn = canvas.show(axes, percentages, cmap="Purples", vmin=lowest, vmax=highest)
    _finish_map(axes, views, drawn, "%")
    when = f", {views.moment(threshold.times[0])}" if threshold.times[0] else ""
    style.set_title(axes, f"Chance of an outbreak from one case{when}")


def _draw_arrivals(axes: Any, views: Views) -> None:
    domain = views.model.domain
    canvas = canvas_of(domain)
    times = arrival_times(views)
    assert times is not None
    assert views.runs is not None
    medians = arrival_quantile(times, 0.5)
    is_reached = np.isfinite(medians)

    canvas.show(axes, canvas.regional_image(np.where(is_reached, np.nan, 0.2)), cmap="Greys", vmin=0, vmax=1)
    latest = medians[is_reached].max(initial=0) or views.runs.times[-1] or 1
    image = canvas.regional_image(np.where(is_reached, medians, np.nan))
    drawn = canvas.show(axes, image, cmap="YlGnBu_r", vmin=0, vmax=latest)
    unit = f"days after {views.begin}" if views.begin else "time"
    _finish_map(axes, views, drawn, unit if is_reached.all() else f"{unit} (grey: not reached)")

    if len(domain.regions) <= _MOST_NAMED_REGIONS:
        halo = [patheffects.withStroke(linewidth=1.8, foreground="white")]
        for name, centre in zip(domain.regions, canvas.region_centres(), strict=True):
            axes.text(*centre, name[:20], fontsize=6, ha="center", va="center", path_effects=halo, parse_math=False)
    style.set_title(axes, "Median time of the first infection" if len(times) > 1 else "Time of the first infection")


def _finish_map(axes: Any, views: Views, drawn: Any, unit: str) -> None:
    canvas_of(views.model.domain).frame(axes)
    axes.set_axis_off()
    bar = axes.figure.colorbar(drawn, ax=axes, shrink=0.75, pad=0.02)
    bar.set_label(unit, fontsize=9)
    bar.ax.tick_params(labelsize=8)
