"""Zonal statistics: sharing a raster's pixels among districts.

A pixel belongs to the district that holds its centre, as in a GIS. That would be too rough for a district of a few
pixels, so those that touch one are divided by area. Shapes here are in the raster's positions: x is the row, and y
the column.
"""

from typing import NamedTuple

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.io.data.grids.bands import STRIP, Band
from femsir.space.data.pixels import Blocks
from femsir.space.fem.elements import cartesian_product

_FEW_PIXELS = 32
_OUTSIDE = -1
_DIVIDED = -2


class Window(NamedTuple):
    """The pixels from `low` up to `high`, in blocks of `block` pixels. Each is a pair of a row and a column."""

    low: Array
    high: Array
    block: Array


class ZonalSums(NamedTuple):
    """The sums over each district's blocks (None for one with no cells), and over what lies in no district.

    Attributes:
        has_data: for each district, whether any of its pixels has a value.
    """

    districts: list[Blocks | None]
    outside: Blocks
    has_data: Array


class _Shares(NamedTuple):
    """The parts of the pixels that are divided."""

    pixel: Array  # (part, 2)
    district: Array
    share: Array


def zonal_sums(band: Band, shapes: Array, window: Window) -> ZonalSums:
    """The band's sums in each of the districts' `shapes`, which do not overlap."""
    districts = [None if shape.is_empty else _blocks_around(shape.bounds, window) for shape in shapes]
    outside = _blocks_around((*window.low, *(window.high - 1)), window, margin=0)
    has_data = np.zeros(len(shapes), bool)
    shares = _divided_pixels(shapes, window)
    bounds = shapely.bounds(shapes)
    columns = range(window.low[1], window.high[1])
    height = max(STRIP // len(columns), 1)

    for top in range(window.low[0], window.high[0], height):
        rows = range(top, min(top + height, window.high[0]))
        corner = np.array([rows.start, columns.start])
        values = band.read(rows, columns)
        is_known = ~np.isnan(values)
        values[~is_known] = 0
        in_strip = np.flatnonzero((bounds[:, 0] < rows.stop) & (bounds[:, 2] > rows.start))
        labels = _rasterised(shapes, in_strip, corner, values.shape)

        parts = np.flatnonzero((shares.pixel[:, 0] >= rows.start) & (shares.pixel[:, 0] < rows.stop))
        labels[tuple((shares.pixel[parts] - corner).T)] = _DIVIDED
        for district in (*in_strip.tolist(), _OUTSIDE):
            blocks = outside if district == _OUTSIDE else districts[district]
            assert blocks is not None
            low = np.clip(blocks.corner - corner, 0, values.shape)
            high = np.clip(blocks.corner + blocks.people.shape * window.block - corner, 0, values.shape)
            part = np.s_[low[0] : high[0], low[1] : high[1]]
            cover = (labels[part] == district).astype(float)
            own = parts[shares.district[parts] == district]
            cover[tuple((shares.pixel[own] - corner - low).T)] = shares.share[own]
            _add(blocks, corner + low, cover * values[part], cover)
            if district != _OUTSIDE:
                has_data[district] |= cover[is_known[part]].any()

    for blocks, shape in zip(districts, shapes, strict=True):
        if blocks:
            _cover_beyond(blocks, shape, window)
    return ZonalSums(districts, outside, has_data)


def _blocks_around(bounds: tuple[float, ...], window: Window, margin: int = 1) -> Blocks:
    """Empty sums over the window's lattice of blocks, from one corner of the bounds to the other."""
    first, last = ((np.reshape(bounds, (2, 2)) - window.low) // window.block).astype(int)
    shape = last - first + 1 + 2 * margin
    return Blocks(window.low + (first - margin) * window.block, window.block, np.zeros(shape), np.zeros(shape))


def _rasterised(shapes: Array, chosen: Array, corner: Array, size: tuple[int, ...]) -> Array:
    """For each pixel of a strip, the one of the chosen shapes that holds its centre."""
    import rasterio.features

    labels = np.full(size, _OUTSIDE, np.int32)
    if len(chosen):
        to_positions = rasterio.Affine(0, 1, corner[0], 1, 0, corner[1])
        rasterio.features.rasterize(
            zip(shapes[chosen], chosen.tolist(), strict=True), out=labels, transform=to_positions
        )
    return labels


def _divided_pixels(shapes: Array, window: Window) -> _Shares:
    """The pixels that touch a small district, with the share of each that is in each district or outside."""
    pixels = [np.empty((0, 2), int)]
    areas = shapely.area(shapes)
    for part in shapely.get_parts(shapes[(areas > 0) & (areas < _FEW_PIXELS)]):
        low, high = np.floor(np.reshape(part.bounds, (2, 2))).astype(int)
        around = cartesian_product(*map(np.arange, np.maximum(low, window.low), np.minimum(high + 1, window.high)))
        pixels.append(around[shapely.area(shapely.intersection(part, _squares(around))) > 1e-9])
    divided = np.unique(np.concatenate(pixels), axis=0)
    squares = _squares(divided)
    pixel, district = shapely.STRtree(shapes).query(squares, "intersects")
    share = shapely.area(shapely.intersection(squares[pixel], shapes[district]))
    left_over = 1 - np.bincount(pixel, share, len(divided))
    shares = _Shares(
        pixel=np.concatenate([divided[pixel], divided]),
        district=np.append(district, np.full(len(divided), _OUTSIDE)),
        share=np.append(share, left_over),
    )
    return _Shares(*(column[shares.share > 1e-12] for column in shares))


def _squares(pixels: Array) -> Array:
    return shapely.box(*pixels.T, *(pixels + 1).T)


def _add(blocks: Blocks, corner: Array, people: Array, cover: Array) -> None:
    """Add the pixels of a rectangle, which has its `corner` there, to the blocks that they lie in."""
    if people.size == 0:
        return
    targets = []
    for axis in range(2):
        block_of = (corner[axis] + np.arange(people.shape[axis]) - blocks.corner[axis]) // blocks.size[axis]
        starts = np.flatnonzero(np.diff(block_of, prepend=-1))
        people = np.add.reduceat(people, starts, axis)
        cover = np.add.reduceat(cover, starts, axis)
        targets.append(slice(block_of[0], block_of[-1] + 1))
    blocks.people[tuple(targets)] += people
    blocks.cover[tuple(targets)] += cover


def _cover_beyond(blocks: Blocks, shape: shapely.Geometry, window: Window) -> None:
    """Beyond the raster's edge, a district is empty rather than unknown."""
    centres = blocks.centres()
    beyond = ((centres + window.block / 2 <= window.low) | (centres - window.block / 2 >= window.high)).any(axis=2)
    blocks.cover[beyond] = window.block.prod() * shapely.contains_xy(shape, centres[beyond])
