"""One figure of the three views: maps over time, and curves with their bands and runs."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from femsir.errors import choice
from femsir.fluctuations.result import Fluctuations
from femsir.io.maps import draw_maps
from femsir.io.results import Views, sorted_views
from femsir.limit.result import Limit
from femsir.particles.result import Runs

_LIMIT, _BAND, _RUNS = "#14305a", "#a9c6ea", "#d9730d"
_MOST_RUNS = 30


def plot(*results: Limit | Fluctuations | Runs, compartment: str | None = None, figure: Any = None) -> Figure:
    """Draw maps of one compartment over time, and the curve of every observable. Needs no screen.

    Args:
        results: from `solve`, `fluctuate` and `simulate`, in any order.
        compartment: the one to map; by default the first that is infectious.
        figure: an empty matplotlib figure to draw in, such as ``pyplot.figure()``; by default a new one.
    """
    views = sorted_views(results)
    model = views.model
    if compartment is None:
        compartment = model._names[int(np.argmax(model._contagions[0].by)) if model._contagions else 0]
    choice("compartment", compartment, model._names)
    count = len(model.observables)
    columns = 3 if count in (5, 6, 9) else min(count, 4)
    rows = math.ceil(count / columns)
    heights = [2.6 * ((views.limit is not None) + (views.runs is not None)), 2.5 * rows + 0.5]

    figure = figure or Figure(dpi=120)
    figure.set_size_inches(13, sum(heights))
    figure.set_layout_engine("constrained")
    maps, curves = figure.subfigures(2, 1, height_ratios=heights)
    draw_maps(maps, views, compartment)
    for k, name in enumerate(model.observables):
        _draw_curve(curves.add_subplot(rows, columns, k + 1), views, name)
    curves.legend(handles=_legend(views), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_curve(axes: Any, views: Views, name: str) -> None:
    _, limit, noise, runs = views
    if limit and noise:
        middle, spread = limit.series[name], 1.96 * noise.series[name]
        axes.fill_between(limit.times, middle - spread, middle + spread, color=_BAND, linewidth=0)
    if runs:
        axes.plot(runs.times, runs.series[name][:_MOST_RUNS].T, color=_RUNS, linewidth=0.6, alpha=0.6)
    if limit:
        axes.plot(limit.times, limit.series[name], color=_LIMIT, linewidth=1.6, marker="." * (len(limit.times) < 12))
    axes.set_title(name, loc="left", fontweight="bold")
    axes.set(xlabel="time", ylabel="share of the population")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)


def _legend(views: Views) -> list[Any]:
    _, limit, noise, runs = views
    handles: list[Any] = [Line2D([], [], color=_LIMIT, label="limit")] if limit else []
    if noise:
        handles.append(Patch(color=_BAND, label=f"95% band for {noise.population:,} individuals"))
    if runs:
        drawn = f"{_MOST_RUNS} of {len(runs):,}" if len(runs) > _MOST_RUNS else len(runs)
        label = f"{drawn} particle run{'s' * (len(runs) > 1)} of {runs.population:,} ({runs.engine} engine)"
        handles.append(Line2D([], [], color=_RUNS, linewidth=0.8, label=label))
    return handles
