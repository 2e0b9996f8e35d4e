"""Adaptive integration of functions that may jump, such as the indicator of a set.

Every cell is the image of the unit cube (collapsed, for a simplex), so one scheme serves all of them. Each box of the
cube has a Gauss–Lobatto product rule, and is halved along the axis on which the function looks least like a polynomial,
much as in Genz and Malik.
"""

from collections.abc import Callable, Iterator
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product

# Takes points as (point, axis). One that has a `finder` of cells also takes their `cells`.
Function = Callable[[Array], Array]

_POINTS = 6  # per axis; even, so that no point sits in the middle of a box, where jumps like to be
_SURVEY = {1: 2**15, 2: 2**19, 3: 2**20}  # by dimension: the least number of samples in which to look for small sets
_BUDGET = 12_000_000  # samples spent on following jumps
_SAMPLES_AT_ONCE = 2**15
_TOLERANCE = 2e-7  # for one box, as a share of the whole mass


class Boxes(NamedTuple):
    """Boxes of the cells' unit cubes, with what sampling them showed."""

    cell: Array  # (box,)
    low: Array  # (box, axis): the lowest corner
    size: Array  # (box, axis)
    mass: Array  # (box,): the function's integral
    least: Array  # (box,): its smallest sample
    most: Array  # (box,): its largest sample
    roughness: Array  # (box, axis): the size of the two highest Legendre coefficients

    def take(self, which: Array) -> "Boxes":
        """Those that a mask or an array of indices picks."""
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return Boxes(*(column.take(indices, axis=0) for column in self))


class _Rule(NamedTuple):
    """The Gauss–Lobatto product rule on the unit cube."""

    points: Array  # (point, axis)
    weights: Array  # (point,)
    highest_modes: Array  # (2, point along one axis): takes values to their two highest Legendre coefficients


def partition(domain: Domain, function: Function) -> tuple[Boxes, Array]:
    """Boxes that cover the domain and resolve the function, and whether it is rough in each cell."""
    boxes = _survey(domain, function, np.arange(len(domain.volumes)))
    scale = max(boxes.most.max(), -boxes.least.min())
    rough = np.zeros(len(domain.volumes), bool)
    rough[boxes.cell[_is_rough(boxes, scale)]] = True
    if not rough.any():
        return boxes, rough

    # A small set can reach between the samples of a neighbouring cell, so those get a closer look too.
    cell_sites = domain.conforming.cell_nodes
    is_touched = np.zeros(len(domain.nodes), bool)
    is_touched[cell_sites[rough]] = True
    is_suspect = np.asarray(is_touched[cell_sites].any(axis=1))
    smooth = boxes.take(~is_suspect[boxes.cell])
    suspect = _survey(domain, function, np.flatnonzero(is_suspect))
    rough[suspect.cell[_is_rough(suspect, scale)]] = True

    whole_mass = np.abs(smooth.mass).sum() + np.abs(suspect.mass).sum()
    return _joined([smooth, *_refined(domain, function, suspect, _TOLERANCE * whole_mass)]), rough


def moments(domain: Domain, function: Function, boxes: Boxes) -> Array:
    """∫ f φ over the boxes, for each cell and each of its shape functions φ, as (cell, local node)."""
    result = np.zeros(domain.cell_nodes.shape)
    points = _rule(domain.dimension).points
    # Many boxes lie alike in their cells. Taken together, they share the values of the shape functions.
    boxes = boxes.take(np.lexsort(np.hstack([boxes.low, boxes.size]).T))
    for part, values, volumes in _samples(domain, function, boxes.cell, boxes.low, boxes.size):
        low = boxes.low[part]
        size = boxes.size[part]
        is_new = np.append(True, (np.diff(np.hstack([low, size]), axis=0) != 0).any(axis=1))
        reference, _ = domain.element.from_cube(low[is_new, None] + size[is_new, None] * points)
        shapes = domain.element.shapes(reference)[is_new.cumsum() - 1]  # (box, point, local node)
        masses = (values * volumes).T[:, None]  # (box, 1, point)
        np.add.at(result, boxes.cell[part], (masses @ shapes)[:, 0])
    return result


def in_cells(function: Function, points: Array, cells: Array) -> Array:
    """Values as (cell, point), at points given as (cell, point, axis)."""
    known = {"cells": np.repeat(cells, points.shape[1])} if getattr(function, "finder", None) else {}
    return function(points.reshape(-1, points.shape[2]), **known).reshape(points.shape[:2])


@cache
def _rule(dimension: int) -> _Rule:
    highest = legendre.Legendre.basis(_POINTS - 1)
    roots = np.concatenate([[-1], highest.deriv().roots(), [1]])
    weights = 1 / (_POINTS * (_POINTS - 1) * highest(roots) ** 2)
    # Points on a box's sides see every jump that crosses it. They are pulled in by a hair, differently on
    # each axis, so that round-off never decides on which side of a mesh line or a diagonal they fall.
    hairs = 1e-7 * np.sqrt(np.arange(1, dimension + 1))
    return _Rule(
        points=cartesian_product(*[(1 + roots * (1 - hair)) / 2 for hair in hairs]),
        weights=cartesian_product(*dimension * [weights]).prod(axis=1),
        highest_modes=np.linalg.inv(legendre.legvander(roots, _POINTS - 1))[-2:],
    )


def _survey(domain: Domain, function: Function, cells: Array) -> Boxes:
    """Equal boxes in these cells. All the cells get the whole number of samples, and a few of them a quarter of it."""
    dimension = domain.dimension
    samples_per_cell = _SURVEY[dimension] / min(4 * len(cells), len(domain.volumes))
    cuts = int(np.ceil(samples_per_cell ** (1 / dimension) / _POINTS))
    corners = cartesian_product(*dimension * [np.arange(cuts) / cuts])
    low = np.tile(corners, (len(cells), 1))
    return _examined(domain, function, np.repeat(cells, len(corners)), low, np.full(low.shape, 1 / cuts))


def _over_axes(operation: np.ufunc, values: Array) -> Array:
    """Reduce (box, axis) to (box,). numpy's own reductions are many times slower along so short an axis."""
    return reduce(operation, values.T)


def _is_rough(boxes: Boxes, scale: float) -> Array:
    roughness = _over_axes(np.maximum, boxes.roughness)
    return (roughness > 0.01 * (boxes.most - boxes.least)) & (roughness > 1e-10 * scale)


def _refined(domain: Domain, function: Function, boxes: Boxes, negligible: float) -> Iterator[Boxes]:
    """The boxes, halved until the error in each one's mass is negligible or the budget is spent."""
    budget = _BUDGET
    while True:
        errors = (
            _over_axes(np.maximum, boxes.roughness) * _over_axes(np.multiply, boxes.size) * domain.volumes[boxes.cell]
        )
        to_halve = (errors > negligible) & (_over_axes(np.minimum, boxes.size) > 1e-7)
        budget -= 2 * int(to_halve.sum()) * _POINTS**domain.dimension
        if budget < 0 or not to_halve.any():
            yield boxes
            return
        yield boxes.take(~to_halve)
        boxes = _halved(domain, function, boxes.take(to_halve))


def _halved(domain: Domain, function: Function, boxes: Boxes) -> Boxes:
    # Among the axes that are about as rough as the roughest, cut the longest.
    is_candidate = boxes.roughness > 0.123 * _over_axes(np.maximum, boxes.roughness)[:, None]
    axes = (boxes.size * is_candidate).argmax(axis=1)
    to_middle = np.eye(domain.dimension).take(axes, axis=0) * boxes.size / 2
    low = np.concatenate([boxes.low, boxes.low + to_middle])
    size = np.tile(boxes.size - to_middle, (2, 1))
    return _examined(domain, function, np.tile(boxes.cell, 2), low, size)


def _joined(parts: list[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _examined(domain: Domain, function: Function, cell: Array, low: Array, size: Array) -> Boxes:
    count = len(cell)
    boxes = Boxes(cell, low, size, np.empty(count), np.empty(count), np.empty(count), np.empty(low.shape))
    highest_modes = _rule(domain.dimension).highest_modes
    for part, values, volumes in _samples(domain, function, cell, low, size):
        boxes.mass[part] = np.einsum("pb,pb->b", values, volumes)
        boxes.least[part] = values.min(axis=0)
        boxes.most[part] = values.max(axis=0)
        for axis in range(domain.dimension):
            coefficients = highest_modes @ values.reshape(_POINTS**axis, _POINTS, -1)
            boxes.roughness[part, axis] = (
                np.abs(coefficients, out=coefficients).reshape(-1, values.shape[1]).max(axis=0)
            )
    return boxes


def _samples(
    domain: Domain, function: Function, cell: Array, low: Array, size: Array
) -> Iterator[tuple[slice, Array, Array]]:
    """Some boxes at a time: the values at their points, and the volume that each stands for, as (point, box)."""
    points = _rule(domain.dimension).points
    corners = cartesian_product(*domain.dimension * [[0, 1]])
    # A box's image is multilinear, so its points are blends of its corners.
    blends = np.where(corners, points[:, None], 1 - points[:, None]).prod(axis=2)  # (point, corner)
    boxes_at_once = _SAMPLES_AT_ONCE // len(points)
    for first in range(0, len(cell), boxes_at_once):
        part = slice(first, first + boxes_at_once)
        positions = blends @ _corner_positions(domain, cell[part], low[part], size[part], corners)  # (axis, point, box)
        known = {"cells": np.tile(cell[part], len(points))} if getattr(function, "finder", None) else {}
        values = function(positions.reshape(domain.dimension, -1).T, **known)
        volumes = _volumes(domain, cell[part], low[part], size[part])
        yield part, values.reshape(volumes.shape), volumes


def _corner_positions(domain: Domain, cell: Array, low: Array, size: Array, corners: Array) -> Array:
    """Coordinates as (axis, corner, box). With the boxes last, numpy's inner loops are long."""
    cube = low.T.copy()[:, None] + size.T.copy()[:, None] * corners.T[:, :, None]
    reference = domain.element.from_cube(cube.T)[0].T
    cell_axes = domain.cell_axes.take(cell, axis=0).T.copy()  # (axis, reference axis, box)
    steps = (cell_axes[:, k, None] * reference[k] for k in range(domain.dimension))
    return sum(steps, domain.origins.take(cell, axis=0).T.copy()[:, None])


def _volumes(domain: Domain, cell: Array, low: Array, size: Array) -> Array:
    """The volume that each point of the rule stands for, as (point, box)."""
    points, weights, _ = _rule(domain.dimension)
    volumes = np.outer(weights, domain.volumes[cell] * _over_axes(np.multiply, size))
    if domain.element.simplex:  # the Jacobian of `Element.from_cube`, one axis at a time
        for axis in range(domain.dimension - 1):
            power = domain.dimension - 1 - axis
            room = 1 - low[:, axis] - np.outer(points[:, axis], size[:, axis])
            volumes *= (power + 1) * room**power
    return volumes
