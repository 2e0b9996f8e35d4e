"""Reference elements whose nodes are a quadrature rule, so that the mass matrix is diagonal (mass lumping).

On segments and boxes they are those of `lobatto`. On other simplices, order 2 is P2 enriched with bubbles: 7 nodes on
a triangle (Cohen, Joly, Roberts and Tordjman) and 15 on a tetrahedron (Geevers, Mulder and van der Vegt).
Triangles also have the orders in `lumped_triangles`.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import skfem
from scipy.spatial import Delaunay

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.space.fem.lobatto import LobattoBox
from femsir.space.fem.lumped_triangles import LumpedTriangle


class _NodalTriP2B(skfem.ElementTriP2B):
    """scikit-fem's P2 with a bubble, recombined so that the six P2 functions vanish at the centroid."""

    dofnames = ("u", "u", "u")
    doflocs = np.vstack([skfem.ElementTriP2.doflocs, [1 / 3, 1 / 3]])

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        value, slope = super().lbasis(X, i)
        bubble, bubble_slope = super().lbasis(X, 6)
        share = (1 / 9, -4 / 9, 0.0)[i // 3]  # for a vertex, the middle of an edge, and the bubble itself
        return value + share * bubble, slope + share * bubble_slope


# By dimension and order: the element, and each node's share of the volume.
_SIMPLEX = {
    (1, 1): (skfem.ElementLineP1, [1 / 2] * 2),
    (1, 2): (skfem.ElementLineP2, [1 / 6, 1 / 6, 2 / 3]),
    (2, 1): (skfem.ElementTriP1, [1 / 3] * 3),
    (2, 2): (_NodalTriP2B, [1 / 20] * 3 + [2 / 15] * 3 + [9 / 20]),
    (3, 1): (skfem.ElementTetP1, [1 / 4] * 4),
    (3, 2): (skfem.ElementTetCCR, [17 / 840] * 4 + [4 / 105] * 6 + [27 / 280] * 4 + [32 / 105]),
}


@dataclass(frozen=True)
class Element:
    """A reference cell with its shape functions.

    Attributes:
        skfem: the scikit-fem element.
        simplex: whether the cell is a simplex, and not a box.
        points: the nodes as (node, axis), with the corners first.
        weights: each node's share of the cell's volume.
    """

    skfem: Any
    simplex: bool
    points: Array
    weights: Array

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def corners(self) -> Array:
        return self.points[: self.dimension + 1 if self.simplex else 2**self.dimension]

    @property
    def is_linear(self) -> bool:
        return len(self.points) == len(self.corners)

    @property
    def mesh_type(self) -> Any:
        """scikit-fem's class for meshes of such cells."""
        if self.simplex:
            return (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[self.dimension - 1]
        return (skfem.MeshLine1, skfem.MeshQuad1, skfem.MeshHex1)[self.dimension - 1]

    @property
    def quadrature(self) -> tuple[Array, Array]:
        """The rule for weak forms: points as (axis, point), and weights that add up to the reference volume.

        On a simplex it is exact for products of gradients. On a box it is the nodal rule, with which order 1 is the
        usual lattice.
        """
        if isinstance(self.skfem, LobattoBox):
            return self.points.T, self.weights
        degree = 2 if self.is_linear else 2 * max(self.dimension, self.skfem.maxdeg - 1)
        return skfem.quadrature.get_quadrature(self.skfem.refdom, degree)

    def shapes(self, reference: Array) -> Array:
        """The value of each shape function (last axis) at reference points, given as (..., axis)."""
        if isinstance(self.skfem, LumpedTriangle | LobattoBox):
            return self.skfem.shapes(reference)
        coordinates = np.moveaxis(reference, -1, 0)
        return np.stack([self.skfem.lbasis(coordinates, i)[0] for i in range(len(self.weights))], axis=-1)

    def inner_points(self, hair: float) -> Array:
        """The nodes, each moved this share of the way to the cell's centre."""
        return self.points + hair * (self.points.mean(axis=0) - self.points)

    def from_cube(self, cube: Array) -> tuple[Array, Array]:
        """Map points of the unit cube onto the reference cell; give the Jacobian too, scaled to mean 1.

        For a simplex this is the collapsed map of Duffy.
        """
        jacobian = np.ones(cube.shape[:-1])
        if not self.simplex:
            return cube, jacobian
        reference = np.empty_like(cube)
        room = jacobian  # what the coordinates so far leave of 1
        for axis in range(self.dimension):
            reference[..., axis] = room * cube[..., axis]
            jacobian = jacobian * room
            room = room - reference[..., axis]
        return reference, jacobian * math.factorial(self.dimension)


def highest_order(dimension: int, simplex: bool) -> int:
    """Of the elements on such cells."""
    return (12, 5, 2)[dimension - 1] if simplex else (12, 12, 8)[dimension - 1]


@cache
def simplex_element(dimension: int, order: int) -> Element:
    _check_order(order, dimension, simplex=True)
    if (dimension, order) in _SIMPLEX:
        kind, weights = _SIMPLEX[dimension, order]
        return Element(kind(), simplex=True, points=kind.doflocs, weights=np.array(weights))
    lumped = LobattoBox(1, order) if dimension == 1 else LumpedTriangle(order)
    return Element(lumped, simplex=True, points=lumped.doflocs, weights=lumped.weights)


@cache
def tensor_element(dimension: int, order: int) -> Element:
    _check_order(order, dimension, simplex=False)
    box = LobattoBox(dimension, order)
    return Element(box, simplex=False, points=box.doflocs, weights=box.weights)


def _check_order(order: int, dimension: int, simplex: bool) -> None:
    highest = highest_order(dimension, simplex)
    if order > highest:
        names = ("segments", "triangles", "tetrahedra") if simplex else ("segments", "rectangles", "boxes in space")
        raise InputError(f"order must be at most {highest} on {names[dimension - 1]}, not {order}. Use more cells.")


def linear_pieces(element: Element) -> Array:
    """The simplices, as rows of local nodes, that tile a simplex element and use all its nodes."""
    corner_count = len(element.corners)
    if element.is_linear:
        return np.arange(corner_count)[None]
    if isinstance(element.skfem, LobattoBox):
        return np.array(list(itertools.pairwise(np.argsort(element.points[:, 0]))))
    if isinstance(element.skfem, LumpedTriangle):
        equilateral = element.points @ np.array([[1, 0], [0.5, 0.75**0.5]])
        pieces = Delaunay(equilateral).simplices
        areas = np.abs(np.linalg.det(equilateral[pieces[:, 1:]] - equilateral[pieces[:, :1]]))
        return pieces[areas > 1e-9]
    # The barycentric subdivision: each piece joins a corner to the centres of an edge, a face and the cell.
    pieces = []
    for path in itertools.permutations(element.corners):
        centres = np.cumsum(path, axis=0) / np.arange(1, corner_count + 1)[:, None]
        distances = np.abs(centres[:, None] - element.points).sum(axis=2)  # (centre, node)
        pieces.append(distances.argmin(axis=1))
    return np.array(pieces)


def cartesian_product(*axes: Any) -> Array:
    """Every combination of one value from each axis, as rows; the last axis varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
