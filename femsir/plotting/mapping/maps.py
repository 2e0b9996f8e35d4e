"""Maps of one compartment at a few times: profiles in 1D, maps in 2D, a middle slice in 3D."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from femsir.arrays import Array
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.plotting import style
from femsir.plotting.mapping.canvas import canvas_of
from femsir.plotting.mapping.regions import rate_image, rate_scale, region_rates, subject_of, worst_hit
from femsir.plotting.take_off import which_runs
from femsir.plotting.views import Views
from femsir.results.table import PER_100_000
from femsir.space.domains.domain import Domain

_MOST_PANELS = 5
_MOST_DOTS = 40_000
_FEWEST_DOTS = 30  # of the compartment at its peak, for a sample to show where it is
_SLAB = 0.1  # the part of a 3D domain's height whose individuals are shown
_CROWDED = 20  # a highest density of this many times the mean calls for a logarithmic scale of colours
_DECADES = 4  # on that scale
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def colour_scale(domain: Domain, densities: Array) -> Normalize:
    """For densities as (time, node). Where most people live in a few towns, a linear scale would show only those."""
    highest = float(densities.max())
    if highest < 1e-300:  # there is nobody
        return Normalize(0, 1)
    highest_mean = (densities @ domain.weights).max() / domain.measure
    if highest > _CROWDED * highest_mean > 0:
        return LogNorm(highest / 10**_DECADES, highest, clip=True)
    return Normalize(0, highest)


def views_to_map(views: Views, compartment: str) -> Views:
    """Without the runs, if the sample of their individuals holds so few of the compartment that it would look empty."""
    runs = views.runs
    if runs is None or views.limit is None or compartment not in views.model.densities:
        return views
    dots = min(len(runs.frame(0)[0]), _MOST_DOTS)
    peak = runs.series[views.model.compartment_of(compartment)][0].max()
    is_sample = dots < 0.5 * runs.population
    return replace(views, runs=None) if is_sample and dots * peak < _FEWEST_DOTS else views


def map_height(views: Views, width: float, by_region: bool = False) -> float:
    """What suits `draw_maps` or `draw_region_maps` at this width, in inches."""
    domain = views.model.domain
    if domain.dimension == 1:
        return 2.6
    panel_width = min((width - 1.8) / _panel_count(views), 3.2)
    rows = 1 if by_region else len(views.curves)
    return rows * (panel_width * shown_aspect(domain) + 0.3) + 0.35


def shown_aspect(domain: Domain) -> float:
    """The height that a map is given, for a width of 1."""
    return float(np.clip(domain.lengths[1] / domain.lengths[0], 0.4, 1.5))


def draw_maps(figure: Any, views: Views, compartment: str) -> None:
    """A row for the limit and a row for the first run's individuals, where each is given. In 1D they share one."""
    domain = views.model.domain
    have_same_times = all(np.array_equal(view.times, views.curves[0].times) for view in views.curves)
    share_a_row = domain.dimension == 1 and have_same_times and len(views.curves) > 1
    rows = 1 if share_a_row else len(views.curves)
    grid = figure.subplots(rows, _panel_count(views), squeeze=False, sharex=True, sharey=True)

    for row, view in enumerate(views.curves):
        panels = grid[0 if share_a_row else row]
        frames = _shown_frames(views, view, compartment)
        if isinstance(view, Limit):
            densities = views.scale * np.array([view.frame(frame)[compartment] for frame in frames])  # (panel, node)
            if domain.dimension == 1:
                _draw_profiles(panels, domain, densities)
            else:
                norm = colour_scale(domain, densities)
                images = [np.maximum(canvas_of(domain).nodal_image(each), norm.vmin or 0) for each in densities]
                _draw_images(panels, views, images, norm, grid, density_unit(views))
        else:
            draw = _draw_histogram if domain.dimension == 1 else _draw_individuals
            for axes, frame in zip(panels, frames, strict=True):
                draw(axes, views, view, compartment, frame)
        subject = compartment if isinstance(view, Limit) or share_a_row else f"{compartment} in one run"
        for axes, frame in zip(panels, frames, strict=True):
            axes.set_title(f"{subject}, {views.moment(view.times[frame])}", y=1, fontsize=10, parse_math=False)

    _label_axes(grid, views)
    if domain.dimension == 2:
        canvas_of(domain).add_names(grid[0, 0], views.model)
    if share_a_row:
        grid[0, 0].legend(fontsize=8, frameon=False)


def draw_region_maps(figure: Any, views: Views, name: str) -> None:
    """One row, of each region's amount for 100,000 of its people. `name` is a density's, or has {region} in it."""
    times, rates = region_rates(views, name)
    grid = figure.subplots(1, _panel_count(views), squeeze=False, sharex=True, sharey=True)
    frames = _spread_frames(np.nansum(np.abs(rates), axis=1), grid.size)
    norm = rate_scale(rates[frames])
    _draw_images(
        grid[0], views, [rate_image(views.model, rates[frame], norm) for frame in frames], norm, grid, PER_100_000
    )
    for axes, frame in zip(grid[0], frames, strict=True):
        axes.set_title(f"{subject_of(name)}, {views.moment(times[frame])}", y=1, fontsize=10, parse_math=False)
    _label_axes(grid, views)
    canvas_of(views.model.domain).add_names(grid[0, 0], views.model, first=worst_hit(views.model, rates.max(axis=0)))
    if views.limit is None:
        figure.suptitle(which_runs(views), fontsize=10)


def _panel_count(views: Views) -> int:
    return min(_MOST_PANELS, *(len(view.times) for view in views.curves))


def _shown_frames(views: Views, view: Limit | Runs, compartment: str) -> Array:
    totals = np.ones(len(view.times))
    if views.limit and np.array_equal(view.times, views.limit.times):
        totals = views.limit.series[views.model.compartment_of(compartment)]
    return _spread_frames(totals, _panel_count(views))


def _spread_frames(totals: Array, count: int) -> Array:
    """Evenly spaced. If the totals are all but 0 long before the end, they stop about there."""
    occupied = np.flatnonzero(totals >= 0.01 * totals.max())
    last = max(occupied[-1], count - 1) if len(occupied) else len(totals) - 1
    return np.rint(np.linspace(0, last, count)).astype(int)


def density_unit(views: Views) -> str:
    domain = views.model.domain
    space = "km²" if domain.map_projection else f"unit {_MEASURES[domain.dimension]}"
    return f"people per {space}" if views.population else f"share per {space}"


def _label_axes(grid: Array, views: Views) -> None:
    domain = views.model.domain
    if domain.dimension == 1:
        vertical = density_unit(views)
        for axes in grid.flat:
            axes.set_xlim(domain.bounds[0])
            axes.tick_params(labelsize=8)
        grid[0, 0].set_ylim(bottom=0)
        grid[0, 0].yaxis.set_major_formatter(style.PLAIN_NUMBERS)
    else:
        vertical = "y"
        if domain.dimension == 3:
            vertical += f", at z = {domain.bounds[2].mean():g}"
        for axes in grid.flat:
            canvas_of(domain).frame(axes)
        if domain.map_projection:
            canvas_of(domain).add_scale_bar(grid[-1, 0])
    for axes in grid[:, 0]:
        axes.set_ylabel(vertical)
    for axes in grid[-1]:
        axes.set_xlabel("x")


def _draw_profiles(panels: Array, domain: Domain, densities: Array) -> None:
    drawing = domain.drawing

    def cell_by_cell(values_at_points: Array) -> Array:
        """One line through both ends of each cell, broken by a NaN before the next."""
        return np.column_stack([values_at_points[drawing.cells], np.full(len(drawing.cells), np.nan)]).ravel()

    x = cell_by_cell(drawing.points[:, 0])
    for axes, density in zip(panels, densities, strict=True):
        axes.plot(x, cell_by_cell(density[drawing.nodes]), color=style.CASES, label="limit", solid_capstyle="round")


def _draw_images(panels: Array, views: Views, images: list[Array], norm: Normalize, beside: Array, unit: str) -> None:
    """The colour bar goes `beside` all these panels, so that their columns stay in line."""
    for axes, image in zip(panels, images, strict=True):
        drawn = canvas_of(views.model.domain).show(axes, image, norm=norm, cmap=style.DENSITY_COLOURS)
    bar = panels[0].figure.colorbar(drawn, ax=beside, pad=0.01, shrink=1 / len(beside), anchor=(0, 1))
    style.label_colour_bar(bar, unit)


def shown_individuals(views: Views, runs: Runs, compartment: str, frame: int) -> tuple[Array, Array]:
    """The first run's positions, and whether each is in the compartment. Those who share a node are shaken apart."""
    points, labels = runs.individuals(runs.times[frame])
    if runs.engine != "free":
        points = _shaken(views.model.domain, points)
    return points, np.isin(labels, views.model.rows_of(compartment))


def _shaken(domain: Domain, points: Array) -> Array:
    """Each point moved at random by up to half a cell, and wrapped or mirrored back into the domain's bounds."""
    cell_size = getattr(domain, "cell_size", domain.spacing)  # a grid has one for each axis
    offsets = points - domain.bounds[:, 0] + cell_size * np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
    wrapped = offsets % domain.lengths
    mirrored = domain.lengths - np.abs(domain.lengths - np.abs(offsets))
    return domain.bounds[:, 0] + np.where(domain.periodic, wrapped, mirrored)


def _draw_histogram(axes: Any, views: Views, runs: Runs, compartment: str, frame: int) -> None:
    points, is_member = shown_individuals(views, runs, compartment, frame)
    bins = int(np.clip(np.sqrt(len(points)) / 2, 8, 60))
    counts, edges = np.histogram(points[is_member, 0], bins, range=tuple(views.model.domain.bounds[0]))
    # The points may be a sample, and the population may have grown or shrunk.
    share_alive = sum(runs.series[name][0, frame] for name in views.model.compartments)
    share_per_point = share_alive / max(len(points), 1)
    densities = views.scale * share_per_point * counts / np.diff(edges)
    is_sample = len(points) < round(share_alive * runs.population)
    axes.stairs(densities, edges, fill=True, color="#f0c49a", label="a sample of one run" if is_sample else "one run")


def _draw_individuals(axes: Any, views: Views, runs: Runs, compartment: str, frame: int) -> None:
    domain = views.model.domain
    points, is_member = shown_individuals(views, runs, compartment, frame)
    is_shown = np.ones(len(points), bool)
    if domain.dimension == 3:
        is_shown = np.abs(points[:, 2] - domain.bounds[2].mean()) <= _SLAB * domain.lengths[2] / 2
    chance_shown = _MOST_DOTS / max(is_shown.sum(), 1)
    is_shown &= np.random.default_rng(1).random(len(points)) < chance_shown

    size = float(np.clip(12_000 / max(is_shown.sum(), 1), 0.6, 12))
    dots = {"linewidths": 0, "rasterized": True}
    axes.scatter(*points[is_shown & ~is_member, :2].T, s=size, color=style.GREY, **dots)
    axes.scatter(*points[is_shown & is_member, :2].T, s=1.2 * size, color=style.CASES, **dots)
