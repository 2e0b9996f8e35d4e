"""Reference elements whose nodes are a quadrature rule, so that the mass matrix is diagonal.

On boxes they are Gauss–Lobatto tensor elements. On simplices, order 2 is P2 enriched with bubbles: 7 nodes
on a triangle, 15 on a tetrahedron. Triangles also have the orders in `triangles`.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
import skfem
from scipy.spatial import Delaunay

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.space.fem.lumped_triangles import HIGH_ORDERS, LumpedTriangle


class _NodalTriP2B(skfem.ElementTriP2B):
    """scikit-fem's P2 with a bubble, recombined so that the six P2 functions vanish at the centroid."""

    dofnames = ("u", "u", "u")
    doflocs = np.vstack([skfem.ElementTriP2.doflocs, [1 / 3, 1 / 3]])

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        value, slope = super().lbasis(X, i)
        bubble, bubble_slope = super().lbasis(X, 6)
        share = (1 / 9, -4 / 9, 0.0)[i // 3]
        return value + share * bubble, slope + share * bubble_slope


_SIMPLEX = {
    (1, 1): (skfem.ElementLineP1, [1 / 2] * 2),
    (1, 2): (skfem.ElementLineP2, [1 / 6, 1 / 6, 2 / 3]),
    (2, 1): (skfem.ElementTriP1, [1 / 3] * 3),
    (2, 2): (_NodalTriP2B, [1 / 20] * 3 + [2 / 15] * 3 + [9 / 20]),
    (3, 1): (skfem.ElementTetP1, [1 / 4] * 4),
    (3, 2): (skfem.ElementTetCCR, [17 / 840] * 4 + [4 / 105] * 6 + [27 / 280] * 4 + [32 / 105]),
}
_TENSOR = {
    (1, 1): skfem.ElementLineP1,
    (1, 2): skfem.ElementLineP2,
    (2, 1): skfem.ElementQuad1,
    (2, 2): skfem.ElementQuad2,
    (3, 1): skfem.ElementHex1,
    (3, 2): skfem.ElementHex2,
}


@dataclass(frozen=True)
class Element:
    """A scikit-fem element with its nodes, and their weights as shares of the cell's volume."""

    skfem: Any
    simplex: bool
    points: Array
    weights: Array

    def shapes(self, reference: Array) -> Array:
        """The value of each shape function (last axis) at reference points."""
        if isinstance(self.skfem, LumpedTriangle):
            return self.skfem.shapes(reference)
        axes = np.moveaxis(reference, -1, 0)
        if not self.simplex and len(axes) > 1:  # products of the line's, which is far quicker than the whole formulas
            line = tensor_element(1, 1 if len(self.weights) == 2 ** len(axes) else 2)
            factors = np.ascontiguousarray(np.moveaxis(line.shapes(axes[..., None]), -1, 1))
            places = np.abs(self.points[..., None] - line.points[:, 0]).argmin(axis=2)
            parts = (factor[which] for factor, which in zip(factors, places.T, strict=True))
            return np.moveaxis(reduce(np.multiply, parts), 0, -1)
        return np.stack([self.skfem.lbasis(axes, i)[0] for i in range(len(self.weights))], axis=-1)

    def inner_points(self, hair: float) -> Array:
        """The nodes, each moved this share of the way to the cell's centre."""
        return self.points + hair * (self.points.mean(axis=0) - self.points)

    def from_cube(self, cube: Array) -> tuple[Array, Array]:
        """Map points of the unit cube onto the reference cell; give the Jacobian too, scaled to mean 1."""
        density = np.ones(cube.shape[:-1])
        if not self.simplex:
            return cube, density
        reference, left = np.empty_like(cube), density
        for axis in range(cube.shape[-1]):
            reference[..., axis] = left * cube[..., axis]
            density = density * left
            left = left - reference[..., axis]
        return reference, density * math.factorial(cube.shape[-1])


@cache
def simplex_element(dimension: int, order: int) -> Element:
    if dimension == 2 and order in HIGH_ORDERS:
        triangle = LumpedTriangle(order)
        return Element(triangle, True, triangle.doflocs, triangle.weights)
    _check_low(order)
    kind, weights = _SIMPLEX[dimension, order]
    return Element(kind(), True, kind.doflocs, np.array(weights))


@cache
def tensor_element(dimension: int, order: int) -> Element:
    _check_low(order)
    kind = _TENSOR[dimension, order]
    along_axes = np.where(kind.doflocs == 0.5, 2 / 3, 1 / 2 if order == 1 else 1 / 6)
    return Element(kind(), False, kind.doflocs, along_axes.prod(axis=1))


def _check_low(order: int) -> None:
    if order > 2:
        raise InputError(
            f"order must be at most 2 here, not {order}: only triangles have higher orders. Use more cells."
        )


def linear_pieces(element: Element) -> Array:
    """The simplices, as rows of local nodes, that tile a simplex element and use all its nodes."""
    corners = element.points.shape[1] + 1
    if len(element.points) == corners:
        return np.arange(corners)[None]
    if isinstance(element.skfem, LumpedTriangle):
        equilateral = element.points @ np.array([[1, 0], [0.5, 0.75**0.5]])
        pieces = Delaunay(equilateral).simplices
        return pieces[np.abs(np.linalg.det(equilateral[pieces[:, 1:]] - equilateral[pieces[:, :1]])) > 1e-9]
    pieces = []
    for path in itertools.permutations(element.points[:corners]):
        centres = np.cumsum(path, axis=0) / np.arange(1, corners + 1)[:, None]
        pieces.append(np.abs(centres[:, None] - element.points).sum(axis=2).argmin(axis=1))
    return np.array(pieces)


def cartesian_product(*axes: Any) -> Array:
    """Every combination of one value from each axis, as rows; the last axis varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


lattice = cartesian_product
