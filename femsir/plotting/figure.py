"""One figure of the three views: maps over time, and curves with their bands and runs."""

import math
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from femsir.compiled.model import Model
from femsir.errors import choice
from femsir.fluctuations.result import Fluctuations
from femsir.io.store.results import Views, sorted_views
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.plotting.maps import PLAIN_NUMBERS, draw_maps, head_count, map_height

MOST_CURVES = 24

_LIMIT, _BAND, _RUNS = "#14305a", "#c3d8f2", "#e8720c"
_MOST_RUNS = 30


def plot(*results: Limit | Fluctuations | Runs, compartment: str | None = None, figure: Any = None) -> Figure:
    """Draw maps of one compartment over time, and the curves of the first 24 observables. Needs no screen.

    Axes count people if the population is known, and otherwise shares of it.

    Args:
        results: from `solve`, `fluctuate` and `simulate`, in any order.
        compartment: the one to map; by default the first that is infectious.
        figure: an empty matplotlib figure to draw in, such as ``pyplot.figure()``; by default a new one.
    """
    views = sorted_views(results)
    compartment = choice("compartment", views.compartment if compartment is None else compartment, views.model._names)
    heights = [map_height(views, 13), curves_height(views)]
    figure = figure or Figure(dpi=120)
    figure.set_size_inches(13, sum(heights))
    figure.set_layout_engine("constrained")
    maps, curves = figure.subfigures(2, 1, height_ratios=heights)
    draw_maps(maps, views, compartment)
    draw_curves(curves, views)
    return figure


def curves_height(views: Views) -> float:
    """In inches."""
    return 2.5 * _layout(views)[0] + 0.5


def draw_curves(figure: Any, views: Views) -> None:
    for k, name in enumerate(views.model.observables[:MOST_CURVES]):
        _draw_curve(figure.add_subplot(*_layout(views), k + 1), views, name)
    figure.legend(handles=_legend(views), loc="outside lower center", ncols=3, frameon=False)


def _layout(views: Views) -> tuple[int, int]:
    count = min(len(views.model.observables), MOST_CURVES)
    columns = 3 if count in (5, 6, 9) else min(count, 4)
    return math.ceil(count / columns), columns


def _draw_curve(axes: Any, views: Views, name: str) -> None:
    _, limit, noise, runs = views
    people = head_count(views)
    scale = people or 1
    if limit and noise:
        middle, spread = scale * limit.series[name], 1.96 * scale * noise.series[name]
        lower = (middle - spread).clip(0 if _is_count(views.model, name) else -math.inf)
        axes.fill_between(limit.times, lower, middle + spread, color=_BAND, linewidth=0)
    if runs:
        shown = scale * runs.series[name][:_MOST_RUNS].T
        axes.plot(runs.times, shown, color=_RUNS, linewidth=0.7, alpha=0.85, marker="_" * (len(runs.times) == 1))
    if limit:
        marker = "." * (len(limit.times) < 12)
        axes.plot(limit.times, scale * limit.series[name], color=_LIMIT, linewidth=1.6, marker=marker)
    axes.set_title(name, loc="left", fontweight="bold", parse_math=False)
    unit = "people" if people else "share of the population"
    signed = any(view.series[name].min() < -1e-9 for view in (limit, runs) if view)
    axes.set(xlabel="time", ylabel=f"{unit}, weighted" if signed else unit)
    if people:
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)


def _is_count(model: Any, name: str) -> bool:
    """Whether the observable is known never to be negative, though its Gaussian band may be."""
    if name in model._names or not isinstance(model, Model):
        return name in model._names
    return bool(model._nodal.weights(model._observable(name)).min() >= 0)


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
