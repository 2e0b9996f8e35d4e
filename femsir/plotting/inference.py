"""Pictures of a fit and of a forecast."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from femsir.arrays import Array
from femsir.inference.results import QUANTILES, Course, Fitted, Prediction
from femsir.plotting import style
from femsir.plotting.mapping.canvas import canvas_of
from femsir.plotting.views import moment
from femsir.results.model_info import ModelInfo
from femsir.space.domains.domain import Domain

MAP_PANELS = 5

_FAN_BANDS = {(0.025, 0.975): 0.2, (0.25, 0.75): 0.35}  # their levels, and their opacities
_DATA: dict[str, Any] = {"color": "black", "marker": ".", "linestyle": "none"}
_LATER_DATA = _DATA | {"marker": "o", "markerfacecolor": "white", "markeredgewidth": 0.7}
_FEWEST_PAST_ROWS = 12

FITTED_LEGEND = (
    Line2D([], [], label="data", **_DATA),
    Line2D([], [], color=style.LIMIT, label="expected from the rows before"),
    Patch(color=style.GAUSSIAN_BAND, alpha=0.5, label="its 95% interval"),
)
FAN_LEGEND = (
    Line2D([], [], label="data", **_DATA),
    Line2D([], [], color=style.RUNS, label="median forecast"),
    Patch(color=style.RUNS, alpha=0.48, label="50% interval"),
    Patch(color=style.RUNS, alpha=0.2, label="95% interval"),
)
POSTERIOR_LEGEND = (Patch(color=style.GREY, label="prior"), Patch(color=style.LIMIT, label="posterior"))


def draw_fitted(axes: Any, fitted: Fitted, column: int, begin: datetime.date | None) -> None:
    """The counts of one location, each beside what the model expected from the rows before it."""
    times = style.along_time(begin, fitted.times)
    lower = fitted.lower[:, column]
    upper = fitted.upper[:, column]
    axes.fill_between(times, lower, upper, color=style.GAUSSIAN_BAND, alpha=0.5, linewidth=0)
    axes.plot(times, fitted.predicted[:, column], color=style.LIMIT, linewidth=1.1)
    _draw_counts(axes, times, fitted.observed[:, column], begin)


def draw_fans(axes: Any, predictions: Sequence[Prediction], column: int, begin: datetime.date | None) -> None:
    """Forecasts of one table at one location, over the rows around them. `predictions` are in order of origin."""
    for prediction in _not_overlapping(predictions):
        _draw_fan(axes, style.along_time(begin, prediction.times), prediction.quantiles[:, column])
    last = predictions[-1]
    first_row = first_shown_row(predictions)
    times = style.along_time(begin, np.concatenate([last.past_times[first_row:], last.times]))
    counts = np.concatenate([last.past[first_row:, column], last.observed[:, column]])
    is_later = np.arange(len(times)) >= len(last.past_times) - first_row
    axes.plot(times[is_later], counts[is_later], markersize=2.8, **_LATER_DATA)
    axes.axvline(style.along_time(begin, np.array(last.origin)), color=style.BORDERS, linewidth=0.6, linestyle=":")
    _draw_counts(axes, times, np.where(is_later, np.nan, counts), begin)


def _draw_counts(axes: Any, times: Array, counts: Array, begin: datetime.date | None) -> None:
    inches_per_row = axes.figure.get_figwidth() / len(times)
    axes.plot(times, counts, markersize=np.clip(50 * inches_per_row, 2, 6), **_DATA)
    style.label_time(axes, begin, with_title=False)
    axes.margins(x=0.02)
    style.frame_zeros(axes)
    axes.yaxis.set_major_formatter(style.people_format())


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


def draw_posterior(axes: Any, draws: Array, prior: Any) -> None:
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
        axes.plot(values, density / max(density.max(), 1e-300), color="#9a9a9a", linewidth=0.8)
    if is_logarithmic:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.set(yticks=[], ylim=(0, 1.05))
    axes.spines[["top", "right", "left"]].set_visible(False)


def draw_reproduction_number(axes: Any, times: Array, numbers: Array, begin: datetime.date | None) -> None:
    axes.axhline(1, color=style.BORDERS, linewidth=0.8, linestyle="--")
    draw_course(axes, times, numbers, begin)


def draw_course(axes: Any, times: Array, values: Array, begin: datetime.date | None) -> None:
    """Values as (time,), or as (time, line)."""
    axes.plot(style.along_time(begin, times), values, color=style.LIMIT, linewidth=1.2, marker=".", markersize=3)
    axes.set_ylim(bottom=0)
    style.label_time(axes, begin, with_title=False)


def draw_rate_maps(figure: Any, course: Course, key: str, model: ModelInfo) -> None:
    """One rate at a few times."""
    rates = course.rates[key]  # (time, patch)
    frames = np.unique(np.rint(np.linspace(0, len(course.times) - 1, MAP_PANELS)).astype(int))
    lowest = rates[frames].min()
    highest = rates[frames].max()
    norm = LogNorm(lowest, highest) if highest > 20 * lowest > 0 else Normalize(0, highest or 1)
    canvas = canvas_of(model.domain.linear)
    panels = figure.subplots(1, len(frames), squeeze=False, sharey=True)[0]
    for axes, frame in zip(panels, frames, strict=True):
        image = canvas.nodal_image(rates[frame, course.patch_of_node])
        drawn = canvas.show(axes, image, norm=norm, cmap=style.DENSITY_COLOURS)
        canvas.frame(axes)
        axes.set_title(moment(model.run.begin, course.times[frame]), y=1, fontsize=10)
    canvas.add_names(panels[0], model)
    if model.domain.map_projection:
        canvas.add_scale_bar(panels[0])
    style.label_colour_bar(figure.colorbar(drawn, ax=panels, pad=0.01), f"rate of {key}")


def has_maps(course: Course, domain: Domain) -> bool:
    return domain.dimension > 1 and course.patch_of_node.max() > 0
