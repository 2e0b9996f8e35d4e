"""Triangles of orders 3 to 5 whose nodes are a quadrature rule with positive weights.

Each is the polynomials of its order, enriched with bubbles. The rules are those of Cohen, Joly, Roberts and Tordjman
and of Chin-Joe-Kong, Mulder and van Veldhuizen.
"""

import itertools
from typing import NamedTuple

import numpy as np
import skfem
from numpy.polynomial import polynomial
from skfem.refdom import RefTri

from femsir.arrays import Array

_ROOT = 7**0.5


class _Rule(NamedTuple):
    """The nodes of one order, up to the triangle's symmetries. Each weight is a node's share of the area."""

    degree: int  # of the bubbles
    vertex_weight: float
    edge_nodes: list[tuple[float, float]]  # on half an edge: how far along, and the weight
    inner_nodes: list[tuple[list[float], float]]  # two barycentric coordinates, and the weight


_RULES = {
    3: _Rule(
        degree=4,
        vertex_weight=(8 - _ROOT) / 360,
        edge_nodes=[(1 / 2 - (441 - 84 * (7 - _ROOT)) ** 0.5 / 42, (7 + 4 * _ROOT) / 360)],
        inner_nodes=[(2 * [(1 - 1 / _ROOT) / 3], 7 * (14 - _ROOT) / 360)],
    ),
    4: _Rule(
        degree=5,
        vertex_weight=2 / 315,
        edge_nodes=[((1 - 3**-0.5) / 2, 3 / 140), (1 / 2, 8 / 315)],
        inner_nodes=[(2 * [(5 + root) / 18], 163 / 1260 + 47 * root / 4410) for root in (-_ROOT, _ROOT)],
    ),
    5: _Rule(
        degree=7,
        vertex_weight=0.00141884794135452,
        edge_nodes=[(0.132264581632351, 0.00696115728096647), (0.363298074153556, 0.0123811300073576)],
        inner_nodes=[
            (2 * [0.0575276844113865], 0.023252270919181),
            (2 * [0.256859107261907], 0.0918024752616042),
            (2 * [0.457836838079174], 0.0690608607545964),
            ([0.078192583625443, 0.221001218759782], 0.0545571519399746),
        ],
    ),
}


class LumpedTriangle(skfem.ElementH1):
    """A scikit-fem element that also has `weights`, each node's share of the area."""

    refdom = RefTri
    nodal_dofs = 1

    def __init__(self, order: int) -> None:
        rule = _RULES[order]
        self.maxdeg = rule.degree
        self.doflocs, self.weights = _nodes(rule)
        self.facet_dofs = order - 1
        self.interior_dofs = len(self.weights) - 3 * order
        self.dofnames = ["u"] * (self.nodal_dofs + self.facet_dofs + self.interior_dofs)

        space = _polynomial_space(order, rule.degree)
        x, y = self.doflocs.T
        at_nodes = np.array([polynomial.polyval2d(x, y, coefficients) for coefficients in space])
        self._coefficients = np.tensordot(np.linalg.inv(at_nodes), space, 1)  # (node, power of x, power of y)
        slopes = [polynomial.polyder(self._coefficients, axis=axis) for axis in (1, 2)]
        padded = [np.pad(slopes[0], ((0, 0), (0, 1), (0, 0))), np.pad(slopes[1], ((0, 0), (0, 0), (0, 1)))]
        self._with_slopes = np.stack([self._coefficients, *padded], axis=-1)  # then the value, ∂/∂x and ∂/∂y

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        values = polynomial.polyval2d(X[0], X[1], self._with_slopes[i])
        return values[0], values[1:]

    def shapes(self, reference: Array) -> Array:
        """All the shape functions (last axis) at once."""
        powers = polynomial.polyvander2d(reference[..., 0], reference[..., 1], [self.maxdeg, self.maxdeg])
        return powers @ self._coefficients.reshape(len(self._coefficients), -1).T


def _nodes(rule: _Rule) -> tuple[Array, Array]:
    """The points and the weights, in scikit-fem's order: the vertices, each edge, and the interior."""
    mirrored = [(1 - along, weight) for along, weight in rule.edge_nodes]
    on_edge = sorted({*rule.edge_nodes, *mirrored})
    nodes = [(vertex, rule.vertex_weight) for vertex in ((0.0, 0.0), (1.0, 0.0), (0.0, 1.0))]
    nodes += [((along, 0.0), weight) for along, weight in on_edge]
    nodes += [((1 - along, along), weight) for along, weight in on_edge]
    nodes += [((0.0, along), weight) for along, weight in on_edge]
    for (a, b), weight in rule.inner_nodes:
        images = sorted(set(itertools.permutations((a, b, 1 - a - b), 2)))
        nodes += [(point, weight) for point in images]
    points, weights = zip(*nodes, strict=True)
    return np.array(points), np.array(weights)


def _polynomial_space(order: int, degree: int) -> Array:
    """A basis of the polynomials of the order and of the bubbles, as (function, power of x, power of y)."""
    size = degree + 1
    space = []
    for i, j in itertools.product(range(size), repeat=2):
        if i + j <= order:
            monomial = np.zeros((size, size))
            monomial[i, j] = 1
            space.append(monomial)
        if order < i + j + 3 <= degree:
            bubble = np.zeros((size, size))  # xⁱ yʲ times x·y·(1 − x − y)
            bubble[i + 1, j + 1] = 1
            bubble[i + 2, j + 1] = -1
            bubble[i + 1, j + 2] = -1
            space.append(bubble)
    return np.array(space)
