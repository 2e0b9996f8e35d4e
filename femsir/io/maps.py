"""Maps of one compartment at a few times: profiles in 1D, maps in 2D, a middle slice in 3D."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from femsir.arrays import Array
from femsir.io.results import Views
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.space.domain import Domain
from femsir.space.elements import lattice

_PANELS = 5
_PIXELS = 400
_MOST_DOTS = 40_000


def draw_maps(figure: Any, views: Views, compartment: str) -> None:
    """A row for the limit and a row for the first run's individuals, where each is given."""
    domain = views.model.domain
    rows = [view for view in (views.limit, views.runs) if view is not None]
    grid = figure.subplots(
        len(rows), min(_PANELS, *(len(view.times) for view in rows)), squeeze=False, sharex=True, sharey="row"
    )
    for panels, view in zip(grid, rows, strict=True):
        frames = np.rint(np.linspace(0, len(view.times) - 1, len(panels))).astype(int)
        if isinstance(view, Limit):
            _draw_limit(figure, panels, view, compartment, frames)
        else:
            _draw_individuals(panels, view, compartment, frames)
        for axes, frame in zip(panels, frames, strict=True):
            what = compartment if isinstance(view, Limit) else f"{compartment} in one run"
            axes.set_title(f"{what}, t = {view.times[frame]:g}", fontsize=10)
            axes.set_xlim(domain.bounds[0])
            axes.tick_params(labelsize=8)
            if domain.dimension > 1:
                axes.set(
                    ylim=domain.bounds[1],
                    aspect="equal" if 0.2 < np.divide(*domain.lengths[:2]) < 5 else "auto",
                )
        if domain.dimension > 1:
            panels[0].set_ylabel("km" if domain.map_projection else "y")
    for axes in grid[-1]:
        axes.set_xlabel("km" if domain.map_projection else "x")


def _draw_limit(figure: Any, panels: Array, limit: Limit, compartment: str, frames: Array) -> None:
    domain, densities = limit.model.domain, limit.fields[compartment][frames]
    if domain.dimension == 1:
        points, _, cells, nodes = domain.drawing
        for axes, density in zip(panels, densities, strict=True):
            breaks = np.full((len(cells), 1), np.nan)
            axes.plot(
                *(np.hstack([v[cells], breaks]).ravel() for v in (points[:, 0], density[nodes])),
                color="#b5271d",
            )
        panels[0].set_ylabel("density")
        return
    images = _images(domain, densities)
    top = max(float(np.nanmax(images, initial=0)), 1e-300)
    # Where most people live in a few towns, a linear scale would show those towns and nothing else.
    peaked = top > 100 * (densities @ domain.weights).max() / domain.measure
    norm = LogNorm(top / 1e4, top, clip=True) if peaked else Normalize(0, top)
    for axes, image in zip(panels, images, strict=True):
        shown = np.maximum(image.T, top / 1e4 if peaked else 0)
        drawn = axes.imshow(shown, extent=domain.bounds[:2].ravel(), origin="lower", norm=norm, cmap="YlOrRd")
    label = "share per km²" if domain.map_projection else "density"
    label += f" at z = {domain.bounds[2].mean():g}" if domain.dimension == 3 else ""
    figure.colorbar(drawn, ax=panels, label=label, pad=0.01)


def _images(domain: Domain, densities: Array) -> Array:
    """The finite-element functions on pixels, as (frame, x, y), with NaN outside the domain."""
    across = [low + (np.arange(_PIXELS) + 0.5) * (high - low) / _PIXELS for low, high in domain.bounds[:2]]
    pixels = lattice(*across, *domain.bounds[2:].mean(axis=1)[:, None])
    inside = domain.locate(pixels)[0] >= 0
    images = np.full((len(densities), len(pixels)), np.nan)
    images[:, inside] = domain.interpolate(densities, pixels[inside])
    return images.reshape(-1, _PIXELS, _PIXELS)


def _draw_individuals(panels: Array, runs: Runs, compartment: str, frames: Array) -> None:
    domain, index = runs.model.domain, runs.model._names.index(compartment)
    for axes, frame in zip(panels, frames, strict=True):
        points, compartments = runs.individuals(runs.times[frame])
        chosen = compartments == index
        if domain.dimension == 1:
            # Bins of whole cells, centred on nodes, so that none gets more of the mesh engine's nodes.
            step = domain.spacing * np.ceil(domain.lengths[0] / domain.spacing / 80)
            edges = np.arange(domain.bounds[0, 0] - domain.spacing / 2, domain.bounds[0, 1] + step, step)
            heights = np.histogram(points[chosen, 0], edges)[0] / (len(points) * step)
            axes.stairs(heights, edges, fill=True, color="#b5271d")
            panels[0].set_ylabel("density")
            continue
        rng = np.random.default_rng(0)
        kept = rng.random(len(points)) * len(points) < _MOST_DOTS
        dots = points[kept, :2]
        if runs.engine == "mesh":  # everyone sits on a node; shake them apart
            dots = dots + domain.spacing * rng.uniform(-0.5, 0.5, dots.shape)
        size = float(np.clip(20_000 / len(dots), 0.8, 12))
        axes.scatter(*dots[~chosen[kept]].T, s=size, color="#d0d0d0", linewidths=0, rasterized=True)
        axes.scatter(*dots[chosen[kept]].T, s=1.5 * size, color="#b5271d", linewidths=0, rasterized=True)
