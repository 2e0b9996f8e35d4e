"""A raster's people as a density: smoothed within each district, and moved in from just off the coast."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from femsir.arrays import Array

_BALANCING_ROUNDS = 8
# The cover that a block is given at least, so that the corners of a district that hold no pixel are not empty.
_LEAST_COVER = 1e-3


@dataclass(frozen=True)
class Blocks:
    """Sums over equal blocks of pixels, as (row of blocks, column of blocks). Positions are in pixels.

    Attributes:
        corner: the position at which the first block starts.
        size: the rows and columns of pixels in a block.
        people: the sum of those pixels in each block that are the district's.
        cover: how many of them there are.
    """

    corner: Array
    size: Array
    people: Array
    cover: Array

    def centres(self) -> Array:
        """The positions of the blocks' centres, as (row of blocks, column of blocks, 2)."""
        return self.corner + (np.moveaxis(np.indices(self.people.shape), 0, -1) + 0.5) * self.size

    def add(self, positions: Array, people: Array) -> None:
        index = ((positions - self.corner) // self.size).astype(int).clip(0, np.subtract(self.people.shape, 1))
        np.add.at(self.people, tuple(index.T), people)


class Smoothed:
    """A district's density, up to a factor, as a function of positions in the raster.

    A plain Gaussian filter would lose people over the border, and thin out those beside it. So the filter G is scaled
    on both sides, to s G s with s · G(s · cover) = 1 (Sinkhorn). It then keeps everybody, and an even
    population stays even.
    """

    def __init__(self, blocks: Blocks, bounds: Array, spread: Array, step: Array) -> None:
        """All in pixels: the district's two corners, the Gaussian's `spread`, and the table's longest `step`."""
        parts = np.ceil(blocks.size / step).astype(int)
        self._step = blocks.size / parts
        first, last = ((bounds - blocks.corner) // self._step).astype(int)
        self._corner = blocks.corner + first * self._step
        block_of = np.ix_(*(np.arange(first[axis], last[axis] + 1) // parts[axis] for axis in range(2)))
        padding = np.maximum(_LEAST_COVER * blocks.size.prod() - blocks.cover, 0)
        mean_density = blocks.people.sum() / max(blocks.cover.sum(), _LEAST_COVER)
        cover = (blocks.cover + padding)[block_of]
        people = (blocks.people + padding * mean_density)[block_of]
        # Summing over blocks has added step²/12 to the variance, and interpolating adds step²/6.
        widths = np.sqrt(np.maximum((spread / self._step) ** 2 - 1 / 4, 0))
        widths = np.minimum(widths, cover.shape)  # as flat as any wider one

        def filtered(values: Array) -> Array:
            return ndimage.gaussian_filter(values, widths, mode="constant")

        scale = np.ones(cover.shape)
        for _ in range(_BALANCING_ROUNDS):
            scale = np.sqrt(scale / filtered(scale * cover))
        self._table = filtered(scale * people) / filtered(scale * cover)

    def __call__(self, positions: Array) -> Array:
        index = np.moveaxis((positions - self._corner) / self._step - 0.5, -1, 0)
        return ndimage.map_coordinates(self._table, index, order=1, mode="nearest")


def off_the_coast(points: Array, gaps: Array, reach: float, cut_off: Array, sea: Array) -> Array:
    """Which of the peopled points outside a domain belong to it. `gaps` are their distances from it.

    All do if all are within `reach`. Otherwise the raster shows other lands too, as it is taken to wherever it is
    `cut_off`. Then only those belong that have no foreigners nearby, and are near the `sea`: the empty points outside.
    """
    abroad = (gaps > reach) | cut_off
    belongs = ~abroad
    if abroad.any():
        near = points[belongs]
        belongs[belongs] = _has_within(near, sea, reach) & ~_has_within(near, points[abroad], 2 * reach)
    return belongs


def _has_within(points: Array, others: Array, distance: float) -> Array:
    distances, _ = KDTree(others).query(points, eps=0.1, distance_upper_bound=distance)
    return np.isfinite(distances)
