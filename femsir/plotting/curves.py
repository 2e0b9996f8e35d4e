"""Each observable over time: the limit, its Gaussian band where that can be trusted, and the runs."""

import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from femsir.arrays import Array
from femsir.plotting import style
from femsir.plotting.mapping.regions import templates_of
from femsir.plotting.take_off import run_quantiles, summarised_runs
from femsir.plotting.views import Views

MOST_CURVES = 25

_MOST_LARGE_PANELS = 12
_NORMAL_QUANTILE = 1.96  # the half-width of a 95% band, in standard deviations
_FEWEST_UNMARKED_TIMES = 12
_BAND_OPACITY = 0.5
_QUANTILE_BANDS = {(0.05, 0.95): 0.2, (0.25, 0.75): 0.35}  # their levels, and their opacities


def drawn_observables(views: Views) -> list[str]:
    """All of them, if they fit. If not, the regions that peak highest share the room with the first of the others."""
    names = views.model.observables
    regional = [name for name in names if name in views.model.regional]
    others = [name for name in names if name not in views.model.regional]
    others = others[: max(MOST_CURVES - len(regional), MOST_CURVES // 2)]

    series = views.curves[0].series
    by_height = sorted(regional, key=lambda name: -np.abs(series[name]).max())
    chosen = {*others, *by_height[: MOST_CURVES - len(others)]}
    return [name for name in names if name in chosen]


def curves_height(views: Views) -> float:
    """What suits `draw_curves`, in inches."""
    count = len(drawn_observables(views))
    rows, _ = _grid_shape(count)
    return rows * (2.5 if count <= _MOST_LARGE_PANELS else 1.7) + 0.7


def draw_curves(figure: Any, views: Views) -> None:
    names = drawn_observables(views)
    rows, columns = _grid_shape(len(names))
    is_crowded = len(names) > _MOST_LARGE_PANELS
    for number, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, number + 1)
        draw_observable(axes, views, name)
        style.set_title(axes, _short_title(views, name) if is_crowded else name, is_small=is_crowded)
        is_lowest = number + columns >= len(names)
        style.label_time(axes, views.begin, with_title=is_lowest or not is_crowded)
        if is_signed(views, name):
            axes.set_ylabel(f"{unit_of(views)}, weighted")
        elif number % columns == 0 or not is_crowded:
            axes.set_ylabel(unit_of(views) + ("" if is_crowded else period_of(views, name)))
        if is_crowded:
            style.shrink_ticks(axes)
    figure.legend(handles=legend_of(views, names), loc="outside lower center", ncols=3, frameon=False)


def draw_observable(axes: Any, views: Views, name: str) -> None:
    if views.noise:
        _draw_gaussian_band(axes, views, name)
    if views.runs:
        _draw_runs(axes, views, name)
    if views.limit:
        _draw_limit(axes, views, name)
    if views.population:
        axes.yaxis.set_major_formatter(style.people_format())
    axes.update_datalim([(style.along_time(views.begin, views.curves[0].times)[0], 0)], updatey=False)
    style.frame_zeros(axes)
    # Runs round a head count, and that must not fill the panel of a compartment that never changes.
    lowest, highest = axes.dataLim.intervaly
    if lowest > 0 and highest - lowest < max(1.5 if views.population else 0, 1e-7 * highest):
        axes.set_ylim(0, 1.25 * highest)


def _short_title(views: Views, name: str) -> str:
    """If a name is too long, and all the regions' series count the same, its region says enough."""
    if len(name) > style.LONGEST_SMALL_TITLE and name in views.model.regional and len(templates_of(views.model)) == 1:
        return f"… {views.model.regional[name][1]}"
    return name


def _grid_shape(count: int) -> tuple[int, int]:
    if count > _MOST_LARGE_PANELS:
        columns = 5
    elif count in (5, 6, 9):
        columns = 3
    else:
        columns = min(count, 4)
    return math.ceil(count / columns), columns


def _as_drawn(views: Views, name: str, times: Array, shares: Array) -> Array:
    """Shares as (..., time), in the unit that is shown. An incidence has no value at time 0, as no time has passed."""
    if name not in views.model.incidences or len(times) < 3:
        return views.scale * shares
    return np.where(times > 0, views.scale * shares, np.nan)


def _draw_limit(axes: Any, views: Views, name: str) -> None:
    assert views.limit is not None
    times = style.along_time(views.begin, views.limit.times)
    marker = "." if len(times) < _FEWEST_UNMARKED_TIMES else ""
    values = _as_drawn(views, name, views.limit.times, views.limit.series[name])
    axes.plot(times, values, color=style.LIMIT, linewidth=1.6, marker=marker)


def gaussian_band(views: Views, name: str) -> tuple[Array, Array]:
    """The lower and upper ends of the 95% band, as shares. That of a count stops at zero."""
    assert views.limit is not None
    assert views.noise is not None
    half_width = _NORMAL_QUANTILE * views.noise.series[name]
    lower = views.limit.series[name] - half_width
    upper = views.limit.series[name] + half_width
    if name in views.model.counts:
        return np.maximum(lower, 0), np.maximum(upper, 0)
    return lower, upper


def _draw_gaussian_band(axes: Any, views: Views, name: str) -> None:
    """It is left out where it cannot be trusted, and only outlined if a stored folder does not say where that is."""
    assert views.noise is not None
    times = style.along_time(views.begin, views.noise.times)
    lower, upper = _as_drawn(views, name, views.noise.times, np.array(gaussian_band(views, name)))
    reliable = views.reliable(name)
    if reliable is None:
        axes.fill_between(times, lower, upper, facecolor="none", edgecolor=style.GAUSSIAN_BAND, linestyle="--")
        return
    colour = {"color": style.GAUSSIAN_BAND, "alpha": _BAND_OPACITY}
    axes.fill_between(times, lower, upper, where=reliable, linewidth=0, **colour)
    neighbours = np.pad(reliable, 1)
    alone = reliable & ~neighbours[:-2] & ~neighbours[2:]  # a band over one time would have no width
    if alone.any():
        axes.vlines(times[alone], lower[alone], upper[alone], linewidth=3, **colour)


def _draw_runs(axes: Any, views: Views, name: str) -> None:
    runs = views.runs
    assert runs is not None
    times = style.along_time(views.begin, runs.times)
    marker = "_" if len(times) == 1 else ""
    if not views.has_many_runs or len(times) == 1:
        values = _as_drawn(views, name, runs.times, runs.series[name][:100]).T  # (time, run)
        axes.plot(times, values, color=style.RUNS, linewidth=0.7, alpha=0.85, marker=marker)
        return
    for levels, opacity in _QUANTILE_BANDS.items():
        lower, upper = _as_drawn(views, name, runs.times, run_quantiles(views, name, levels))
        axes.fill_between(times, lower, upper, color=style.RUNS, alpha=opacity, linewidth=0)
    (median,) = _as_drawn(views, name, runs.times, run_quantiles(views, name, [0.5]))
    axes.plot(times, median, color=style.RUNS, linewidth=1.3)


def unit_of(views: Views) -> str:
    return "people" if views.population else "share of the population"


def period_of(views: Views, name: str) -> str:
    """The words that follow the unit of an incidence, and none for another observable."""
    if name not in views.model.incidences:
        return ""
    gaps = np.diff(views.curves[0].times[:-1], prepend=0)  # the last may be cut short
    gaps = gaps[gaps > 0]
    if not len(gaps) or np.ptp(gaps) > 1e-9 * gaps[0]:
        return " since the output before"
    if views.begin:
        return {1: " a day", 7: " a week"}.get(gaps[0], f" in {gaps[0]:g} days")
    return f" in a time of {gaps[0]:g}"


def is_signed(views: Views, name: str) -> bool:
    return any(view.series[name].min() < -1e-9 for view in views.curves) and name not in views.model.counts


def legend_of(views: Views, names: list[str]) -> list[Any]:
    handles: list[Any] = []
    if views.limit:
        handles.append(Line2D([], [], color=style.LIMIT, label="limit"))
    if views.noise:
        handles.append(_band_handle(views, views.noise.population, names))
    if runs := views.runs:
        what = f"{style.counted(len(runs), 'run')} of {runs.population:,} ({runs.engine} engine)"
        if views.has_many_runs:
            if (count := summarised_runs(views).sum()) < len(runs):
                what = f"the {count:,} of {len(runs):,} runs that took off ({runs.engine} engine)"
            handles.append(Line2D([], [], color=style.RUNS, label=f"median of {what}"))
            handles.append(Patch(color=style.RUNS, alpha=0.48, linewidth=0, label="the middle 50% of them"))
            handles.append(Patch(color=style.RUNS, alpha=0.2, linewidth=0, label="the middle 90% of them"))
        else:
            handles.append(Line2D([], [], color=style.RUNS, linewidth=0.8, label=what))
    return handles


def _band_handle(views: Views, population: int, names: list[str]) -> Patch:
    label = f"95% band for {population:,} individuals"
    if views.reliable(names[0]) is None:
        return Patch(facecolor="none", edgecolor=style.GAUSSIAN_BAND, linestyle="--", label=f"{label}, not checked")
    if not any(np.any(views.reliable(name)) for name in names):
        return Patch(color="none", label="no Gaussian band, as it cannot be trusted here")
    if not all(np.all(views.reliable(name)) for name in names):
        label = "Gaussian 95% band, only where it can be trusted"
    return Patch(color=style.GAUSSIAN_BAND, alpha=_BAND_OPACITY, linewidth=0, label=label)
