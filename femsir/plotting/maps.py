"""Maps of one compartment at a few times: profiles in 1D, maps in 2D, a middle slice in 3D."""

from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from scipy import sparse

from femsir.arrays import Array
from femsir.io.store.results import Views
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import lattice

PLAIN_NUMBERS = "{x:,.10g}"
COLOURS = "YlOrRd"

_PANELS = 5
_PIXELS = 400
_MOST_DOTS = 40_000
_SLAB = 0.1  # the part of a 3D domain's height whose individuals are shown
_RED = "#b5271d"


def head_count(views: Views) -> int | None:
    """The population that axes count in, if it is known and the views do not differ about it."""
    sizes = {view.population for view in (views.noise, views.runs) if view is not None} or {views.model.run.population}
    return sizes.pop() if len(sizes) == 1 else None


def colour_scale(domain: Domain, densities: Array) -> Normalize:
    """Where most people live in a few towns, a linear scale would show those towns and nothing else."""
    top = max(float(densities.max()), 1e-300)
    peaked = top > 100 * (densities @ domain.weights).max() / domain.measure > 0
    return LogNorm(top / 1e4, top, clip=True) if peaked else Normalize(0, top)


def map_height(views: Views, width: float) -> float:
    """What suits `draw_maps` at this width, in inches."""
    domain, rows = views.model.domain, _rows(views)
    if domain.dimension == 1:
        return 2.6
    panel = min((width - 1.8) / _panels(views), 3.2)
    return len(rows) * (panel * float(np.clip(domain.lengths[1] / domain.lengths[0], 0.4, 1.5)) + 0.3) + 0.35


def draw_maps(figure: Any, views: Views, compartment: str) -> None:
    """A row for the limit and a row for the first run's individuals, where each is given. In 1D they share one."""
    domain, rows, people = views.model.domain, _rows(views), head_count(views)
    flat = domain.dimension == 1
    alike = all(np.array_equal(view.times, rows[0].times) for view in rows)
    grid = figure.subplots(1 if flat and alike else len(rows), _panels(views), squeeze=False, sharex=True, sharey=True)
    unit = "km²" if domain.map_projection else f"unit {('length', 'area', 'volume')[domain.dimension - 1]}"
    label = f"{'people' if people else 'share'} per {unit}"
    for k, view in enumerate(rows):
        panels = grid[min(k, len(grid) - 1)]
        frames = np.rint(np.linspace(0, len(view.times) - 1, len(panels))).astype(int)
        if isinstance(view, Limit):
            densities = (people or 1) * np.array([view._frame(frame)[compartment] for frame in frames])
            (_draw_profiles if flat else _draw_images)(panels, domain, densities, label)
        elif flat:
            _draw_histograms(panels, view, compartment, frames, people or 1)
        else:
            _draw_individuals(panels, view, compartment, frames)
        what = compartment if isinstance(view, Limit) or len(grid) < len(rows) else f"{compartment} in one run"
        for axes, frame in zip(panels, frames, strict=True):
            axes.set_title(f"{what}, t = {view.times[frame]:g}", fontsize=10, parse_math=False)
            axes.set_xlim(domain.bounds[0])
            axes.tick_params(labelsize=8)
            if not flat:
                aspect = "equal" if 0.2 < np.divide(*domain.lengths[:2]) < 5 else "auto"
                axes.set(ylim=domain.bounds[1], aspect=aspect)
        across = "km" if domain.map_projection else "y"
        panels[0].set_ylabel(
            label if flat else across + f", at z = {domain.bounds[-1].mean():g}" * (domain.dimension == 3)
        )
    for axes in grid[-1]:
        axes.set_xlabel("km" if domain.map_projection else "x")
    if flat:
        grid[0, 0].set_ylim(bottom=0)
        grid[0, 0].yaxis.set_major_formatter(PLAIN_NUMBERS)
        if len(rows) > len(grid):
            grid[0, 0].legend(fontsize=8, frameon=False)


def _rows(views: Views) -> list[Limit | Runs]:
    return [view for view in (views.limit, views.runs) if view is not None]


def _panels(views: Views) -> int:
    return min(_PANELS, *(len(view.times) for view in _rows(views)))


def _draw_profiles(panels: Array, domain: Domain, densities: Array, label: str) -> None:
    points, _, cells, nodes = domain.drawing
    breaks = np.full((len(cells), 1), np.nan)
    for axes, density in zip(panels, densities, strict=True):
        line = (np.hstack([values[cells], breaks]).ravel() for values in (points[:, 0], density[nodes]))
        axes.plot(*line, color=_RED, label="limit", solid_capstyle="round")


def _draw_images(panels: Array, domain: Domain, densities: Array, label: str) -> None:
    norm = colour_scale(domain, densities)
    for axes, image in zip(panels, _images(domain, densities), strict=True):
        shown = np.maximum(image.T, norm.vmin or 0)
        drawn = axes.imshow(shown, extent=domain.bounds[:2].ravel(), origin="lower", norm=norm, cmap=COLOURS)
    bar = panels[0].figure.colorbar(drawn, ax=panels, pad=0.01, format=PLAIN_NUMBERS if norm(1e-3) < 0.5 else None)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)


def _images(domain: Domain, densities: Array) -> Array:
    """The finite-element functions on pixels, as (frame, x, y), with NaN outside the domain."""
    inside, probing = _pixels(domain)
    images = np.full((len(densities), len(inside)), np.nan)
    images[:, inside] = (probing @ densities.T).T
    return images.reshape(-1, _PIXELS, _PIXELS)


@lru_cache(1)  # a report maps several compartments
def _pixels(domain: Domain) -> tuple[Array, sparse.csr_array]:
    """Which pixels are inside, and the matrix that takes nodal values to those."""
    across = [low + (np.arange(_PIXELS) + 0.5) * (high - low) / _PIXELS for low, high in domain.bounds[:2]]
    cells, reference = domain.locate(lattice(*across, *domain.bounds[2:].mean(axis=1)[:, None]))
    inside = cells >= 0
    nodes, shapes = domain.cell_nodes[cells[inside]], domain.element.shapes(reference[inside])
    entries = (shapes.ravel(), nodes.ravel(), nodes.shape[1] * np.arange(len(nodes) + 1))
    return inside, sparse.csr_array(entries, shape=(len(nodes), len(domain.nodes)))


def _scattered(runs: Runs, frame: int, compartment: str) -> tuple[Array, Array]:
    """Everyone's place, and whether they are in the compartment. Those who share a node are shaken apart."""
    domain = runs.model.domain
    points, compartments = runs.individuals(runs.times[frame])
    if runs.engine == "mesh":
        shake = getattr(domain, "cell_size", domain.spacing) * np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
        low, high = domain.bounds.T
        mirrored = high - np.abs(high - low - np.abs(points + shake - low))
        points = np.where(domain.periodic, low + (points + shake - low) % domain.lengths, mirrored)
    return points, compartments == runs.model._names.index(compartment)


def _draw_histograms(panels: Array, runs: Runs, compartment: str, frames: Array, scale: float) -> None:
    for axes, frame in zip(panels, frames, strict=True):
        points, chosen = _scattered(runs, frame, compartment)
        low, high = runs.model.domain.bounds[0]
        edges = np.linspace(low, high, int(np.clip(np.sqrt(len(points)) / 2, 8, 60)) + 1)
        heights = scale * np.histogram(points[chosen, 0], edges)[0] / (len(points) * np.diff(edges))
        axes.stairs(heights, edges, fill=True, color="#f0c49a", label="one run")


def _draw_individuals(panels: Array, runs: Runs, compartment: str, frames: Array) -> None:
    domain = runs.model.domain
    for axes, frame in zip(panels, frames, strict=True):
        points, chosen = _scattered(runs, frame, compartment)
        kept = (np.abs(points[:, 2:] - domain.bounds[-1].mean()) <= _SLAB * domain.lengths[-1] / 2).all(axis=1)
        kept &= np.random.default_rng(1).random(len(points)) * kept.sum() < _MOST_DOTS
        size = float(np.clip(12_000 / max(kept.sum(), 1), 0.6, 12))
        axes.scatter(*points[kept & ~chosen, :2].T, s=size, color="#d0d0d0", linewidths=0, rasterized=True)
        axes.scatter(*points[kept & chosen, :2].T, s=1.2 * size, color=_RED, linewidths=0, rasterized=True)
