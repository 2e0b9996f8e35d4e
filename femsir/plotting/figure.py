"""One figure of all the views: how the outbreak begins, maps over time, and curves with their bands and runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from femsir.errors import InputError, choice
from femsir.fluctuations.result import Fluctuations
from femsir.io.store.results import view_of
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.plotting.curves import curves_height, draw_curves
from femsir.plotting.mapping.maps import draw_maps, draw_region_maps, map_height, views_to_map
from femsir.plotting.mapping.regions import templates_of
from femsir.plotting.outbreak import draw_outbreak, outbreak_height
from femsir.plotting.rendering import NotebookFigure
from femsir.plotting.views import Views

if TYPE_CHECKING:  # slow to load
    from femsir.analysis.threshold import Threshold

_WIDTH = 13.0  # inches


def plot(
    *results: Limit | Fluctuations | Runs | Threshold,
    compartment: str | None = None,
    by_region: bool = False,
    figure: Any = None,
) -> Figure:
    """Draw maps of one compartment over time, and the curves of up to 25 observables. Needs no screen.

    Axes count people if the population is known, and otherwise shares of it. A Gaussian band is drawn only where it
    is reliable, and 20 runs or more are drawn as quantile bands. Runs from a few first cases, arrival times and a
    threshold add a row on how the outbreak begins. For one map alone, use `plot_map`.

    Args:
        results: from `solve`, `fluctuate`, `simulate` and `threshold`, in any order.
        compartment: the one to map, such as "I" or "I.child"; by default the first that is infectious. An observable
            such as "new cases in {region}" will do too, and is mapped by region.
        by_region: whether to map each region's amount for 100,000 of its own people, in place of the densities.
        figure: an empty matplotlib figure to draw in, such as ``pyplot.figure()``; by default a new one.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected="0.1 * x")
        >>> figure = fs.plot(fs.solve(model, [0, 2]), compartment="R")  # figure.savefig("ring.png") writes it
    """
    if any(view_of(result) in ("fit", "forecast") for result in results):
        raise InputError('a fit and a forecast are drawn in a page of their own: use write_report("fit.html", fit).')
    views = Views.of(results)
    if compartment is None:
        compartment = views.compartment
    templates = templates_of(views.model)
    by_region = choice("compartment", compartment, [*views.model.densities, *templates]) in templates or by_region

    mapped = views if by_region else views_to_map(views, compartment)
    heights = [map_height(mapped, _WIDTH, by_region), curves_height(views)]
    if top_height := outbreak_height(views, _WIDTH):
        heights.insert(0, top_height)
    figure = figure or NotebookFigure(dpi=120)
    figure.set_size_inches(_WIDTH, sum(heights))
    figure.set_layout_engine("constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    draw = draw_region_maps if by_region else draw_maps
    draw(figure.add_subfigure(rows[-2]), mapped, compartment)
    draw_curves(figure.add_subfigure(rows[-1]), views)
    if top_height:
        draw_outbreak(figure.add_subfigure(rows[0]), views)
    return figure
