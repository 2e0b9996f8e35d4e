"""Adaptive integration of functions that may jump, such as the indicator of a region.

Every cell is the image of the unit cube (collapsed, for a simplex), so one scheme serves all of them: boxes
of the cube are halved along the axis on which the function looks least like a polynomial.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product

Function = Callable[[Array], Array]

_POINTS = 6  # per axis; even, so that no point sits in the middle of a box, where jumps like to be
_SURVEY = {1: 2**15, 2: 2**19, 3: 2**20}  # least number of samples in which to look for small features
_BUDGET = 12_000_000  # samples spent on following jumps
_CHUNK = 2**15


class Boxes(NamedTuple):
    """Boxes of the cells' unit cubes, with what sampling them showed."""

    cell: Array
    low: Array
    size: Array
    mass: Array
    least: Array
    most: Array
    roughness: Array  # along each axis: the size of the two highest Legendre coefficients

    def take(self, which: Array) -> "Boxes":
        return Boxes(*(column[which] for column in self))


def _joined(parts: list[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*parts, strict=True)))


@cache
def _rule(dimension: int) -> tuple[Array, Array, Array]:
    """Gauss–Lobatto points and weights on the cube, and the rows that give the highest coefficients."""
    highest = legendre.Legendre.basis(_POINTS - 1)
    roots = np.concatenate([[-1], highest.deriv().roots(), [1]])
    weights = 1 / (_POINTS * (_POINTS - 1) * highest(roots) ** 2)
    # Points on a box's sides see every jump that crosses it. They are pulled in by a hair, differently on
    # each axis, so that round-off never decides on which side of a mesh line or a diagonal they fall.
    points = cartesian_product(*[(1 + roots * (1 - 1e-7 * np.sqrt(axis + 1))) / 2 for axis in range(dimension)])
    tail = np.linalg.inv(legendre.legvander(roots, _POINTS - 1))[-2:]
    return points, cartesian_product(*dimension * [weights]).prod(axis=1), tail


def in_cells(function: Function, points: Array, cells: Array) -> Array:
    """Values at points given as (cell, point, axis). A function that has a `finder` of cells is told them."""
    known = {"cells": np.repeat(cells, points.shape[1])} if getattr(function, "finder", None) else {}
    return function(points.reshape(-1, points.shape[2]), **known).reshape(points.shape[:2])


def _samples(
    domain: Domain, function: Function, cell: Array, low: Array, size: Array
) -> Iterator[tuple[slice, Array, Array]]:
    """A chunk of boxes at a time: the values at its points, and the volume that each stands for, as (point, box)."""
    points, weights, _ = _rule(domain.dimension)
    corners, step = cartesian_product(*domain.dimension * [[0, 1]]), _CHUNK // len(points)
    # A box's image is multilinear, so its points are blends of its corners.
    blends = np.where(corners, points[:, None], 1 - points[:, None]).prod(axis=2)
    for first in range(0, len(cell), step):
        part = slice(first, first + step)
        ends = _corners(domain, cell[part], low[part], size[part], corners)
        known = {"cells": np.tile(cell[part], len(points))} if getattr(function, "finder", None) else {}
        values = function((blends @ ends).reshape(domain.dimension, -1).T, **known)
        volumes = np.outer(weights, domain.volumes[cell[part]] * size[part].prod(axis=1))
        if domain.element.simplex:
            for axis, power in enumerate(range(domain.dimension - 1, 0, -1)):
                volumes *= (power + 1) * (1 - low[part, axis] - np.outer(points[:, axis], size[part, axis])) ** power
        yield part, values.reshape(volumes.shape), volumes


def _corners(domain: Domain, cell: Array, low: Array, size: Array, corners: Array) -> Array:
    """Coordinates as (axis, corner, box). With the boxes last, numpy's inner loops are long."""
    cube = low.T.copy()[:, None] + size.T.copy()[:, None] * corners.T[:, :, None]
    reference, edges = domain.element.from_cube(cube.T)[0].T, domain.cell_axes[cell].T.copy()
    return sum((edges[:, k, None] * reference[k] for k in range(len(cube))), domain.origins[cell].T[:, None])


def _examine(domain: Domain, function: Function, cell: Array, low: Array, size: Array) -> Boxes:
    boxes = Boxes(cell, low, size, *np.empty((3, len(cell))), np.empty(low.shape))  # type: ignore[call-arg]
    tail = _rule(domain.dimension)[2]
    for part, values, volumes in _samples(domain, function, cell, low, size):
        boxes.mass[part] = np.einsum("pb,pb->b", values, volumes)
        boxes.least[part], boxes.most[part] = values.min(axis=0), values.max(axis=0)
        for axis in range(domain.dimension):
            coefficients = tail @ values.reshape(_POINTS**axis, _POINTS, -1)
            boxes.roughness[part, axis] = np.abs(coefficients).reshape(-1, values.shape[1]).max(axis=0)
    return boxes


def _survey(domain: Domain, function: Function, cells: Array) -> Boxes:
    """All the cells get the whole number of samples, and a few of them a quarter of it."""
    dimension = domain.dimension
    cuts = int(np.ceil((_SURVEY[dimension] / min(4 * len(cells), len(domain.volumes))) ** (1 / dimension) / _POINTS))
    corners = cartesian_product(*dimension * [np.arange(cuts) / cuts])
    low = np.tile(corners, (len(cells), 1))
    return _examine(domain, function, np.repeat(cells, len(corners)), low, np.full(low.shape, 1 / cuts))


def _is_rough(boxes: Boxes, scale: float) -> Array:
    roughness = boxes.roughness.max(axis=1)
    return (roughness > 0.01 * (boxes.most - boxes.least)) & (roughness > 1e-10 * scale)


def partition(domain: Domain, function: Function) -> tuple[Boxes, Array]:
    """Boxes that cover the domain and resolve the function, and whether it is rough in each cell."""
    boxes = _survey(domain, function, np.arange(len(domain.volumes)))
    scale = max(boxes.most.max(), -boxes.least.min())
    rough = np.zeros(len(domain.volumes), bool)
    rough[boxes.cell[_is_rough(boxes, scale)]] = True
    if not rough.any():
        return boxes, rough

    # A small set can reach between the samples of a neighbouring cell, so those get a closer look too.
    touched = np.zeros(len(domain.nodes), bool)
    touched[domain.cell_nodes[rough]] = True
    suspect = np.asarray(touched[domain.cell_nodes].any(axis=1))
    done = [boxes.take(~suspect[boxes.cell])]
    boxes = _survey(domain, function, np.flatnonzero(suspect))
    rough[boxes.cell[_is_rough(boxes, scale)]] = True

    negligible = 2e-7 * (np.abs(done[0].mass).sum() + np.abs(boxes.mass).sum())
    budget = _BUDGET
    while True:
        errors = boxes.roughness.max(axis=1) * boxes.size.prod(axis=1) * domain.volumes[boxes.cell]
        split = (errors > negligible) & (boxes.size.min(axis=1) > 1e-7)
        budget -= 2 * int(split.sum()) * _POINTS**domain.dimension
        if budget < 0 or not split.any():
            return _joined([*done, boxes]), rough
        done.append(boxes.take(~split))
        boxes = _halved(domain, function, boxes.take(split))


def _halved(domain: Domain, function: Function, boxes: Boxes) -> Boxes:
    # Among the axes that are about as rough as the roughest, cut the longest.
    candidates = boxes.roughness > 0.123 * boxes.roughness.max(axis=1, keepdims=True)
    cut = np.eye(domain.dimension)[(boxes.size * candidates).argmax(axis=1)] * boxes.size / 2
    low = np.concatenate([boxes.low, boxes.low + cut])
    return _examine(domain, function, np.tile(boxes.cell, 2), low, np.tile(boxes.size - cut, (2, 1)))


def moments(domain: Domain, function: Function, boxes: Boxes) -> Array:
    """∫ f φ over the boxes, for each cell (rows) and each of its shape functions φ."""
    result, points = np.zeros(domain.cell_nodes.shape), _rule(domain.dimension)[0]
    # Many boxes lie alike in their cells. Taken together, they share the values of the shape functions.
    boxes = boxes.take(np.lexsort(np.hstack([boxes.low, boxes.size]).T))
    for part, values, volumes in _samples(domain, function, boxes.cell, boxes.low, boxes.size):
        low, size = boxes.low[part], boxes.size[part]
        new = np.append(True, (np.diff(np.hstack([low, size]), axis=0) != 0).any(axis=1))
        shapes = domain.element.shapes(domain.element.from_cube(low[new, None] + size[new, None] * points)[0])
        each = (values * volumes).T[:, None] @ shapes[new.cumsum() - 1]
        np.add.at(result, boxes.cell[part], each[:, 0])
    return result
