"""Pictures of a fit and of a forecast."""

import datetime
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from femsir.arrays import Array
from femsir.inference.fitting import Fit
from femsir.inference.results import EVERYWHERE, QUANTILES, Course, Fitted, Prediction
from femsir.plotting import style
from femsir.plotting.canvas import canvas_of
from femsir.plotting.views import moment
from femsir.space.domains.domain import Domain

MAP_PANELS = 5

_MOST_LARGE_PANELS = 4
_FAN_BANDS = {(0.025, 0.975): 0.2, (0.25, 0.75): 0.35}  # their levels, and their opacities
_DATA = {"color": "black", "marker": ".", "linestyle": "none"}
_FEWEST_PAST_ROWS = 12


def grid_height(count: int) -> float:
    """What suits a picture of so many panels, in inches."""
    rows, _ = _grid_shape(count)
    return rows * (2.8 if count <= _MOST_LARGE_PANELS else 1.7) + 0.4


def _grid_shape(count: int) -> tuple[int, int]:
    columns = min(count, 2) if count <= _MOST_LARGE_PANELS else 5
    return math.ceil(count / columns), columns


def _panels(figure: Any, titles: Sequence[str]) -> Iterator[Any]:
    rows, columns = _grid_shape(len(titles))
    is_small = len(titles) > _MOST_LARGE_PANELS
    for number, title in enumerate(titles):
        axes = figure.add_subplot(rows, columns, number + 1)
        style.set_title(axes, title, is_small)
        if is_small:
            style.shrink_ticks(axes)
        yield axes


def _count_panels(figure: Any, target: str, locations: Sequence[str], begin: datetime.date | None) -> Iterator[Any]:
    """A panel of reported counts over time for each location."""
    for axes in _panels(figure, [target if location == EVERYWHERE else location for location in locations]):
        yield axes
        style.label_time(axes, begin, with_title=len(locations) <= _MOST_LARGE_PANELS)
        axes.margins(x=0.02)
        style.frame_zeros(axes)
        axes.yaxis.set_major_formatter(style.people_format())
    figure.supylabel(f"reported {target}", fontsize=10, parse_math=False)


def draw_fitted(figure: Any, target: str, fitted: Fitted, columns: Sequence[int], begin: datetime.date | None) -> None:
    """The counts of these locations, each beside what the model expected from the rows before it."""
    times = style.along_time(begin, fitted.times)
    size = 6 if len(columns) <= _MOST_LARGE_PANELS and len(times) < 100 else 2.5
    locations = [fitted.locations[column] for column in columns]
    for axes, column in zip(_count_panels(figure, target, locations, begin), columns, strict=True):
        lower = fitted.lower[:, column]
        upper = fitted.upper[:, column]
        axes.fill_between(times, lower, upper, color=style.GAUSSIAN_BAND, alpha=0.5, linewidth=0)
        axes.plot(times, fitted.predicted[:, column], color=style.LIMIT, linewidth=1.1)
        axes.plot(times, fitted.observed[:, column], markersize=size, **_DATA)
    handles = [
        Line2D([], [], label="data", **_DATA),  # type: ignore[arg-type]
        Line2D([], [], color=style.LIMIT, label="expected from the rows before"),
        Patch(color=style.GAUSSIAN_BAND, alpha=0.5, linewidth=0, label="its 95% interval"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def draw_fans(
    figure: Any, predictions: Sequence[Prediction], columns: Sequence[int], begin: datetime.date | None
) -> None:
    """Forecasts of one table at these locations, over the rows around them. `predictions` are in order of origin."""
    fans = _not_overlapping(predictions)
    last = predictions[-1]
    first_row = first_shown_row(predictions)
    times = style.along_time(begin, np.concatenate([last.past_times[first_row:], last.times]))
    observed = np.concatenate([last.past[first_row:], last.observed])  # (row, location)

    locations = [last.locations[column] for column in columns]
    for axes, column in zip(_count_panels(figure, last.target, locations, begin), columns, strict=True):
        for prediction in fans:
            _draw_fan(axes, style.along_time(begin, prediction.times), prediction.quantiles[:, column])
        axes.plot(times, observed[:, column], markersize=6 if len(columns) <= _MOST_LARGE_PANELS else 3, **_DATA)
    handles = [
        Line2D([], [], label="data", **_DATA),  # type: ignore[arg-type]
        Line2D([], [], color=style.RUNS, label="median forecast"),
        Patch(color=style.RUNS, alpha=0.48, linewidth=0, label="50% interval"),
        Patch(color=style.RUNS, alpha=0.2, linewidth=0, label="95% interval"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)


def first_shown_row(predictions: Sequence[Prediction]) -> int:
    """The fans are drawn with some of the rows before the first origin."""
    first = predictions[0]
    return max(len(first.past_times) - max(_FEWEST_PAST_ROWS, 3 * len(first.times)), 0)


def _not_overlapping(predictions: Sequence[Prediction]) -> list[Prediction]:
    """The last, and before it each that ends before the next begins."""
    chosen = [predictions[-1]]
    for prediction in reversed(predictions):
        if prediction.times[-1] < chosen[-1].times[0]:
            chosen.append(prediction)
    return chosen


def _draw_fan(axes: Any, times: Array, quantiles: Array) -> None:
    """`quantiles` are (horizon, level)."""

    def at(level: float) -> Array:
        return quantiles[:, np.abs(QUANTILES - level).argmin()]

    for (low, high), opacity in _FAN_BANDS.items():
        if len(times) == 1:  # a band over one time would have no width
            axes.vlines(times, at(low), at(high), color=style.RUNS, alpha=opacity, linewidth=5)
        else:
            axes.fill_between(times, at(low), at(high), color=style.RUNS, alpha=opacity, linewidth=0)
    axes.plot(times, at(0.5), color=style.RUNS, linewidth=1.4, marker="_" if len(times) == 1 else "")


def _draw_posterior(axes: Any, draws: Array, prior: Any) -> None:
    """Each density is scaled to its own peak, since one may be far narrower. A vague prior gets a logarithmic axis."""
    low, high = np.quantile(draws, [0.001, 0.999])
    prior_low, prior_high = prior.ppf([0.02, 0.98]) if prior else (low, high)
    left = min(low, prior_low)
    right = max(high, prior_high)
    is_logarithmic = right > 100 * left > 0
    spaced = np.geomspace if is_logarithmic else np.linspace

    counts, edges = np.histogram(draws, spaced(low, high, 21))
    axes.stairs(counts / counts.max(), edges, fill=True, color=style.LIMIT, edgecolor=style.LIMIT, linewidth=0.6)
    if prior:
        values = spaced(left, right, 200)
        density = np.nan_to_num(prior.pdf(values), posinf=0)
        if is_logarithmic:
            density *= values
        axes.fill_between(values, density / max(density.max(), 1e-300), color=style.GREY, linewidth=0, zorder=0)
    if is_logarithmic:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.set(yticks=[], ylim=(0, 1.05))
    axes.spines[["top", "right", "left"]].set_visible(False)


def draw_posteriors(figure: Any, fit: Fit, names: Sequence[str]) -> None:
    """Each of these parameters' prior beside its posterior."""
    for axes, name in zip(_panels(figure, names), names, strict=True):
        _draw_posterior(axes, fit.draws[name], fit.priors.get(name))
    handles = [Patch(color=style.GREY, label="prior"), Patch(color=style.LIMIT, label="posterior")]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)


def draw_reproduction_number(figure: Any, course: Course, begin: datetime.date | None) -> None:
    axes = figure.add_subplot()
    axes.axhline(1, color=style.BORDERS, linewidth=0.8, linestyle="--")
    axes.plot(style.along_time(begin, course.times), course.reproduction_number, color=style.LIMIT, marker=".")
    axes.set(ylabel="reproduction number", ylim=(0, None))
    style.label_time(axes, begin)


def draw_rate(figure: Any, course: Course, key: str, domain: Domain, begin: datetime.date | None) -> None:
    """Maps of one rate at a few times, if `has_maps`; otherwise the rate over time, a line for each patch."""
    rates = course.rates[key]  # (time, patch)
    if not has_maps(course, domain):
        axes = figure.add_subplot()
        axes.plot(style.along_time(begin, course.times), rates[:, :50], color=style.LIMIT, linewidth=1, marker=".")
        axes.set_ylim(bottom=0)
        style.set_title(axes, key)
        style.label_time(axes, begin)
        return

    frames = np.unique(np.rint(np.linspace(0, len(course.times) - 1, MAP_PANELS)).astype(int))
    lowest = rates[frames].min()
    highest = rates[frames].max()
    norm = LogNorm(lowest, highest) if highest > 20 * lowest > 0 else Normalize(0, highest or 1)
    canvas = canvas_of(domain.linear)
    panels = figure.subplots(1, len(frames), squeeze=False, sharey=True)[0]
    for axes, frame in zip(panels, frames, strict=True):
        image = canvas.nodal_image(rates[frame, course.patch_of_node])
        drawn = canvas.show(axes, image, norm=norm, cmap=style.DENSITY_COLOURS)
        canvas.frame(axes)
        axes.set_title(moment(begin, course.times[frame]), y=1, fontsize=10)
    figure.colorbar(drawn, ax=panels, pad=0.01).set_label(f"rate of {key}", fontsize=9, parse_math=False)


def has_maps(course: Course, domain: Domain) -> bool:
    return domain.dimension > 1 and course.patch_of_node.max() > 0
