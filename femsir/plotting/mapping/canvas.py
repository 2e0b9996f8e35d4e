"""A domain as a picture: its pixels, its coast and the borders of its regions. In 3D, the pixels are a middle slice."""

from collections.abc import Collection
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from femsir.arrays import Array
from femsir.plotting import style
from femsir.plotting.mapping.place_names import Place, PlaceNames
from femsir.results.model_info import ModelInfo
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product

_PIXELS = 400  # along each side
_NO_REGION = -1
_NAMES_ON_A_SMALL_MAP = 4
_NAMES_ON_A_LARGE_MAP = 7
_MOST_ALL_NAMED = 20  # so few regions are all named on a large map, where there is room


class Canvas:
    """Draws values on a domain of two or three dimensions."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    def nodal_image(self, values: Array) -> Array:
        """The finite-element function with these nodal values, as (y, x), with NaN outside the domain."""
        return self._image(self._interpolation @ values)

    def regional_image(self, values: Array) -> Array:
        """A value for each region, as (y, x), with NaN outside the regions."""
        cells, _ = self._pixels
        padded = np.append(values, np.nan)  # the last entry is that of _NO_REGION
        return self._image(padded[self._region_of_cell[cells[cells >= 0]]])

    def show(self, axes: Any, image: Array, **colours: Any) -> Any:
        extent = self._domain.bounds[:2].ravel()
        return axes.imshow(image, extent=extent, origin="lower", interpolation="nearest", **colours)

    def frame(self, axes: Any) -> None:
        """Fit the axes to the domain, and draw its coast and its borders."""
        domain = self._domain
        width, height = domain.lengths[:2]
        axes.set(xlim=domain.bounds[0], ylim=domain.bounds[1], aspect="equal" if 0.2 < width / height < 5 else "auto")
        axes.tick_params(labelsize=8)
        if domain.map_projection:  # its coordinates mean nothing to a reader, and a scale bar serves better
            axes.set_axis_off()
        if len(self._borders):
            # The more borders there are, the finer they are drawn, so that they do not hide the map.
            thickness = float(np.clip(3 / np.sqrt(len(domain.regions) + 1), 0.1, 0.5))
            lines = LineCollection(list(self._borders), colors=style.BORDERS, linewidths=thickness, rasterized=True)
            axes.add_collection(lines, autolim=False)

    def finish_alone(self, axes: Any, model: ModelInfo, drawn: Any, unit: str, first: Collection[str] = ()) -> Any:
        """Give a large map its borders, its names, a scale bar and the colour bar of what is `drawn`; return that."""
        self.frame(axes)
        axes.set_axis_off()
        axes.set_anchor("S")
        self.add_names(axes, model, is_large=True, first=first)
        self.add_scale_bar(axes)
        gap = 0.02 if axes.figure.get_layout_engine() else 0.09  # a layout leaves room for the scale bar by itself
        place = {"location": "bottom", "shrink": 0.6, "aspect": 22, "pad": gap, "panchor": (0.5, 0)}
        bar = axes.figure.colorbar(drawn, ax=axes, **place)
        if not isinstance(bar.norm, LogNorm):
            bar.locator = MaxNLocator(3)
        style.label_colour_bar(bar, unit)
        return bar

    def add_scale_bar(self, axes: Any) -> None:
        """Below a map that has no axes, a bar of a round length near a fifth of its width."""
        rough = self._domain.lengths[0] / 5
        power = 10 ** np.floor(np.log10(rough))
        length = max(digit * power for digit in (1, 2, 5) if digit * power <= rough * (1 + 1e-9))
        left = self._domain.bounds[0, 0]
        below = axes.get_xaxis_transform()  # x in the domain's unit, and y as a share of the height
        line = {"color": style.BORDERS, "marker": "|", "markersize": 4, "linewidth": 1, "clip_on": False}
        axes.plot([left, left + length], [-0.04, -0.04], transform=below, **line)
        unit = " km" if self._domain.map_projection else ""
        axes.text(left + 1.15 * length, -0.04, f"{length:,g}{unit}", transform=below, fontsize=8, va="center")

    def add_names(self, axes: Any, model: ModelInfo, is_large: bool = False, first: Collection[str] = ()) -> None:
        """Those of the `first` regions and then of the most populous or, without regions, of the largest towns."""
        if self._domain.dimension != 2:
            return
        places = [Place(name, np.array(point), 0.0) for name, point in model.towns.items()]
        if len(self._domain.regions) > 1:
            places = sorted(self._region_places, key=lambda place: (-model.regions.get(place.name, 0), -place.width))
            places.sort(key=lambda place: place.name not in first)
        most = _NAMES_ON_A_LARGE_MAP if is_large else _NAMES_ON_A_SMALL_MAP
        if is_large and 1 < len(self._domain.regions) <= _MOST_ALL_NAMED:
            most = len(places)
        axes.add_artist(PlaceNames(places, most, size=7.5 if is_large else 7))

    @cached_property
    def _region_places(self) -> list[Place]:
        """Each region at its centroid or, if that is outside it, in the nearest of its cells."""
        domain = self._domain
        middle = domain.element.points.mean(axis=0, keepdims=True)
        places = []
        for name, cells in domain.regions.items():
            centres = domain.place(cells, middle)[:, 0]
            point = np.average(centres, axis=0, weights=domain.volumes[cells])
            if domain.locate(point[None])[0][0] not in cells:
                point = centres[np.linalg.norm(centres - point, axis=1).argmin()]
            places.append(Place(name, point, float(np.sqrt(domain.volumes[cells].sum()))))
        return places

    def _image(self, values_inside: Array) -> Array:
        cells, _ = self._pixels
        image = np.full(len(cells), np.nan)
        image[cells >= 0] = values_inside
        return image.reshape(_PIXELS, _PIXELS).T

    @cached_property
    def _pixels(self) -> tuple[Array, Array]:
        """The cell of each pixel's centre (−1 outside), and its reference coordinates there."""
        bounds = self._domain.bounds
        fractions = (np.arange(_PIXELS) + 0.5) / _PIXELS
        across = [low + fractions * (high - low) for low, high in bounds[:2]]
        depth = [np.array([(low + high) / 2]) for low, high in bounds[2:]]
        return self._domain.locate(cartesian_product(*across, *depth))

    @cached_property
    def _interpolation(self) -> sparse.csr_array:
        """The matrix from the nodes to the pixels that are inside."""
        cells, reference = self._pixels
        inside = cells >= 0
        nodes = self._domain.cell_nodes[cells[inside]]  # (pixel, node of its cell)
        shapes = self._domain.element.shapes(reference[inside])
        row_starts = nodes.shape[1] * np.arange(len(nodes) + 1)
        shape = (len(nodes), len(self._domain.nodes))
        return sparse.csr_array((shapes.ravel(), nodes.ravel(), row_starts), shape=shape)

    @cached_property
    def _region_of_cell(self) -> Array:
        """Where regions overlap, as a mesh file's groups may, the smaller is shown."""
        labels = np.full(len(self._domain.volumes), _NO_REGION)
        numbered = enumerate(self._domain.regions.values())
        for number, cells in sorted(numbered, key=lambda region: -len(region[1])):
            labels[cells] = number
        return labels

    @cached_property
    def _borders(self) -> Array:
        """The sides of triangles that have another region or nothing beyond them, as (side, end, axis)."""
        domain = self._domain
        if domain.drawing.kind != "triangle":
            return np.empty((0, 2, 2))
        corners = domain.place(np.arange(len(domain.volumes)), np.array([[0.0, 0], [1, 0], [0, 1]]))
        sides = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 2)

        # Two cells share a side if its midpoint is the same. Their nodes may differ, as they do along a border.
        midpoints = np.rint(sides.mean(axis=1) / (1e-7 * domain.diameter)).astype(np.int64)
        keys = np.column_stack([midpoints, np.repeat(self._region_of_cell, 3)])
        _, first, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
        return sides[first[count == 1]]


@lru_cache(1)  # a report draws one domain many times
def canvas_of(domain: Domain) -> Canvas:
    return Canvas(domain)
