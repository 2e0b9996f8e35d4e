"""Gauss–Lobatto tensor elements of any order, on a segment, a square or a cube (spectral elements).

Along each axis the nodes are the ends and the extrema of a Legendre polynomial. They are a quadrature rule that is
exact up to degree 2·order − 1, and the shape functions are products of the Lagrange polynomials through them.
"""

import itertools
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import skfem
from numpy.polynomial import legendre
from skfem.refdom import RefHex, RefLine, RefQuad

from femsir.arrays import Array


class LobattoRule(NamedTuple):
    """The nodes of one order on [0, 1], in rising order.

    Attributes:
        coefficients: of each node's Lagrange polynomial in Legendre polynomials, as (degree, node).
    """

    points: Array
    weights: Array
    coefficients: Array

    def values(self, x: Array) -> Array:
        """Each Lagrange polynomial (last axis) at x."""
        return legendre.legvander(2 * x - 1, len(self.points) - 1) @ self.coefficients

    def slopes(self, x: Array) -> Array:
        """Their derivatives."""
        return legendre.legvander(2 * x - 1, len(self.points) - 2) @ legendre.legder(self.coefficients, scl=2)


@cache
def lobatto_rule(order: int) -> LobattoRule:
    highest = legendre.Legendre.basis(order)
    roots = np.concatenate([[-1], highest.deriv().roots(), [1]])
    roots = (roots - roots[::-1]) / 2  # symmetric to the last bit
    weights = 1 / (order * (order + 1) * highest(roots) ** 2)
    return LobattoRule((1 + roots) / 2, weights, np.linalg.inv(legendre.legvander(roots, order)))


class LobattoBox(skfem.ElementH1):
    """A scikit-fem element for meshes whose cells all lie the same way round, as those of `init_tensor` do.

    Attributes:
        indices: which node of the rule each node is along each axis, as (node, axis).
        weights: each node's share of the volume.
    """

    nodal_dofs = 1

    def __init__(self, dimension: int, order: int) -> None:
        self.refdom = (RefLine, RefQuad, RefHex)[dimension - 1]
        self.maxdeg = dimension * order
        self.edge_dofs = order - 1 if dimension == 3 else 0
        self.facet_dofs = (order - 1) ** (dimension - 1) if dimension > 1 else 0
        self.interior_dofs = (order - 1) ** dimension
        self.dofnames = ["u"] * (self.nodal_dofs + self.edge_dofs + self.facet_dofs + self.interior_dofs)
        self._rule = lobatto_rule(order)
        self.indices = _node_indices(self.refdom, order)
        self.doflocs = self._rule.points[self.indices]
        self.weights = self._rule.weights[self.indices].prod(axis=1)

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        values = [self._rule.values(x)[..., index] for x, index in zip(X, self.indices[i], strict=True)]
        gradient = []
        for axis, index in enumerate(self.indices[i]):
            slope = self._rule.slopes(X[axis])[..., index]
            gradient.append(reduce(np.multiply, values[:axis] + values[axis + 1 :], slope))
        return reduce(np.multiply, values), np.array(gradient)

    def shapes(self, reference: Array) -> Array:
        """All the shape functions (last axis) at once."""
        factors = (self._rule.values(reference[..., axis])[..., along] for axis, along in enumerate(self.indices.T))
        return reduce(np.multiply, factors)


def _node_indices(cell: Any, order: int) -> Array:
    """In scikit-fem's order: the vertices, and then the inside of each edge, of each face and of the cell."""
    corners = cell.p.T.astype(int) * order
    dimension = corners.shape[1]
    parts = [[corner] for corner in range(len(corners))]
    parts += cell.edges if dimension == 3 else []
    parts += cell.facets if dimension > 1 else []
    parts.append(list(range(len(corners))))
    indices: list[tuple[int, ...]] = []
    for part in parts:
        ends = zip(corners[part].min(axis=0), corners[part].max(axis=0), strict=True)
        indices += itertools.product(*(range(1, order) if low < high else [low] for low, high in ends))
    return np.array(indices)
