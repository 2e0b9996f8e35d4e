"""`plot_map`: one large map, on axes that may be the user's own."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from femsir.errors import InputError, choice, located, positive
from femsir.expressions.dates import days_since
from femsir.fluctuations.result import Fluctuations
from femsir.limit.result import Limit
from femsir.model.run import frame_at
from femsir.particles.result import Runs
from femsir.plotting import style
from femsir.plotting.mapping import regions
from femsir.plotting.mapping.canvas import canvas_of
from femsir.plotting.mapping.maps import colour_scale, density_unit, shown_aspect
from femsir.plotting.rendering import NotebookFigure
from femsir.plotting.take_off import which_runs
from femsir.plotting.views import Views

_WIDTH = 5.0  # inches


def plot_map(
    result: Limit | Fluctuations | Runs,
    name: str | None = None,
    time: float | str | datetime.date | None = None,
    *,
    by_region: bool | None = None,
    highest: float | None = None,
    axes: Any = None,
) -> Any:
    """Draw one map, with its borders, names, scale bar and colour bar. Returns the matplotlib figure.

    Args:
        result: a limit; or runs, whose median is mapped. That is over the runs that took off, if ten or more did.
        name: a compartment, or an observable such as "new cases in {region}". By default the first infectious one.
        time: an output time or its date. By default the last, except that an incidence is summed over all times.
        by_region: whether to map each region's amount per 100,000 of its people, or else the density. By default
            the former, if there are several regions.
        highest: the top of a linear scale of colours from 0. Give several maps the same one to compare them.
        axes: matplotlib axes to draw on; by default those of a new figure.

    Example:
        >>> import femsir as fs
        >>> square = fs.box([(0, 1), (0, 1)], cells=4)
        >>> model = fs.sir(square, infection_rate=2, recovery_rate=1, infected="0.1 * x")
        >>> fs.plot_map(fs.solve(model, [0, 1]), "R").axes[0].get_title("left")
        'R, t = 1'
    """
    views = Views.of([result])
    model = views.model
    if model.domain.dimension != 2:
        raise InputError("plot_map needs a plane domain. Use plot, which draws profiles and slices.")
    templates = regions.templates_of(model)
    name = views.compartment if name is None else choice("name", name, [*model.densities, *templates])
    if by_region is None:
        by_region = regions.has_regions(model) or name in templates
    if not by_region and (views.limit is None or name in templates):
        raise InputError("a map of the density needs a limit and a compartment. Leave out by_region=False.")
    with located("time"):
        times = views.curves[0].times
        frame = frame_at(times, days_since(views.begin, time) if isinstance(time, str | datetime.date) else time)
    norm = None if highest is None else Normalize(0, positive("highest", highest))

    if axes is None:
        height = _WIDTH * shown_aspect(model.domain) + 1.2
        axes = NotebookFigure((_WIDTH, height), dpi=120, layout="constrained").add_subplot()
    title = f"{regions.subject_of(name)}, {views.moment(times[frame])}"
    if not by_region:
        _draw_density(axes, views, name, frame, norm)
    elif time is None and name in regions.incidences_of(model):
        title = f"Total of {regions.subject_of(name)}"
        regions.draw_rates(axes, model, regions.total_rates(views, name), norm)
    else:
        regions.draw_rates(axes, model, regions.region_rates(views, name).values[frame], norm)
    style.set_title(axes, title if views.limit else f"{title}\n{which_runs(views)}")
    return axes.figure


def _draw_density(axes: Any, views: Views, name: str, frame: int, norm: Normalize | None) -> None:
    assert views.limit is not None
    domain = views.model.domain
    canvas = canvas_of(domain)
    density = views.scale * views.limit.frame(frame)[name]
    norm = norm or colour_scale(domain, density[None])
    image = np.maximum(canvas.nodal_image(density), norm.vmin or 0)
    drawn = canvas.show(axes, image, norm=norm, cmap=style.DENSITY_COLOURS)
    canvas.finish_alone(axes, views.model, drawn, density_unit(views))
