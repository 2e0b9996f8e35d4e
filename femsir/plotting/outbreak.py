"""Pictures of how an outbreak begins: the runs that take off, where one case would start it, and arrival times."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from femsir.plotting import style
from femsir.plotting.mapping.canvas import canvas_of
from femsir.plotting.mapping.maps import shown_aspect
from femsir.plotting.mapping.regions import draw_times
from femsir.plotting.take_off import arrival_quantile, arrival_times, take_off
from femsir.plotting.views import Views

_MOST_LINES = 200


def outbreak_height(views: Views, width: float) -> float:
    """What suits `draw_outbreak` at this width, in inches; 0 if there is nothing to draw."""
    count = len(outbreak_panels(views))
    if not count:
        return 0.0
    if count == 1 and take_off(views):
        return 3.2
    map_width = min(width / count - 0.6, 4.2)
    return max(map_width * shown_aspect(views.model.domain) + 1.0, 3.2)


def draw_outbreak(figure: Any, views: Views) -> None:
    panels = outbreak_panels(views)
    for axes, (title, draw) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        draw(axes)
        style.set_title(axes, title)


def outbreak_panels(views: Views) -> dict[str, Callable[[Any], None]]:
    """What draws each of those that apply, by its title."""
    panels: dict[str, Callable[[Any], None]] = {}
    if growth := take_off(views):
        title = f"An outbreak in {growth.took_off.mean():.0%} of {len(growth.took_off):,} runs"
        panels[title] = partial(_draw_take_off, views=views)
    if views.model.domain.dimension != 2:
        return panels
    threshold = views.threshold
    # A chance that is the same everywhere makes no map, unless there is nothing else to show.
    if threshold and (np.ptp(threshold.fields["outbreak_probability"][0]) > 0.005 or not panels):
        when = f", {views.moment(threshold.times[0])}" if threshold.times[0] else ""
        panels[f"Chance of an outbreak from one case{when}"] = partial(_draw_outbreak_probability, views=views)
    if (times := arrival_times(views)) is not None:
        title = "Median time of the first infection" if len(times) > 1 else "Time of the first infection"
        if views.runs and len(times) < len(views.runs):
            title = f"{'Median arrival' if len(times) > 1 else 'Arrival'} in the {len(times):,} that took off"
        panels[title] = partial(draw_times, model=views.model, times=arrival_quantile(times, 0.5), never="not reached")
    return panels


def _draw_take_off(axes: Any, views: Views) -> None:
    growth = take_off(views)
    assert growth is not None
    assert views.runs is not None
    times = style.along_time(views.begin, views.runs.times)
    handles = []
    kinds = {
        "took off": (growth.took_off, style.RUNS, 0.4 if views.has_many_runs else 0.85),
        "still going": (growth.still_going, style.GAUSSIAN_BAND, 0.8),
        "died out": (~growth.took_off & ~growth.still_going, style.BORDERS, 0.8),
    }
    for words, (chosen, colour, opacity) in kinds.items():
        if chosen.any():
            axes.plot(times, growth.cases[chosen][:_MOST_LINES].T, color=colour, linewidth=0.7, alpha=opacity)
            handles.append(Line2D([], [], color=colour, label=f"{chosen.sum():,} {words}"))
    if limit := views.limit:
        cases = views.runs.population * sum(limit.series[name] for name in views.model.infected)
        handles += axes.plot(style.along_time(views.begin, limit.times), cases, color=style.LIMIT, label="limit")

    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(style.people_format())
    axes.set_ylabel("cases")
    style.label_time(axes, views.begin)
    axes.legend(handles=handles, frameon=False, fontsize=9)


def _draw_outbreak_probability(axes: Any, views: Views) -> None:
    threshold = views.threshold
    assert threshold is not None
    canvas = canvas_of(threshold.model.domain)
    percentages = 100 * canvas.nodal_image(threshold.fields["outbreak_probability"][0])
    # The colours span whole multiples of 5%, so that round-off in an even chance does not look like a pattern.
    lowest = 5 * np.floor(np.nanmin(percentages).clip(0, 99) / 5)
    highest = max(5 * np.ceil(np.nanmax(percentages) / 5), lowest + 5)
    drawn = canvas.show(axes, percentages, cmap="Purples", vmin=lowest, vmax=highest)
    canvas.finish_alone(axes, views.model, drawn, "%")
