"""Triangles of orders 3 to 5 whose nodes are a quadrature rule with positive weights.

Each is the polynomials of its order, enriched with bubbles. The rules are those of Cohen, Joly, Roberts and Tordjman
(2001) and of Chin-Joe-Kong, Mulder and van Veldhuizen (1999).
"""

import itertools

import numpy as np
import skfem
from skfem.refdom import RefTri

from femsir.arrays import Array

_ROOT = 7**0.5

# By order: the degree of the bubbles; a vertex's weight; each place on half an edge with its weight; and two
# barycentric coordinates of each kind of inner node, with its weight.
_RULES = {
    3: (
        4,
        (8 - _ROOT) / 360,
        [(1 / 2 - (441 - 84 * (7 - _ROOT)) ** 0.5 / 42, (7 + 4 * _ROOT) / 360)],
        [(2 * [(1 - 1 / _ROOT) / 3], 7 * (14 - _ROOT) / 360)],
    ),
    4: (
        5,
        2 / 315,
        [((1 - 3**-0.5) / 2, 3 / 140), (1 / 2, 8 / 315)],
        [(2 * [(5 + root) / 18], 163 / 1260 + 47 * root / 4410) for root in (-_ROOT, _ROOT)],
    ),
    5: (
        7,
        0.00141884794135452,
        [(0.132264581632351, 0.00696115728096647), (0.363298074153556, 0.0123811300073576)],
        [
            (2 * [0.0575276844113865], 0.023252270919181),
            (2 * [0.256859107261907], 0.0918024752616042),
            (2 * [0.457836838079174], 0.0690608607545964),
            ([0.078192583625443, 0.221001218759782], 0.0545571519399746),
        ],
    ),
}
HIGH_ORDERS = tuple(_RULES)


class LumpedTriangle(skfem.ElementH1):
    """Attributes: `weights`, each node's share of the area."""

    refdom, nodal_dofs = RefTri, 1

    def __init__(self, order: int) -> None:
        self.maxdeg, corner, half, inner = _RULES[order]
        along = sorted({*half, *((1 - place, weight) for place, weight in half)})
        nodes = [((0.0, 0.0), corner), ((1.0, 0.0), corner), ((0.0, 1.0), corner)]
        nodes += (
            [((s, 0.0), w) for s, w in along] + [((1 - s, s), w) for s, w in along] + [((0.0, s), w) for s, w in along]
        )
        for (a, b), weight in inner:
            nodes += [(point, weight) for point in sorted(set(itertools.permutations((a, b, 1 - a - b), 2)))]
        self.doflocs, self.weights = (np.array(column) for column in zip(*nodes, strict=True))
        self.facet_dofs, self.interior_dofs = order - 1, len(nodes) - 3 * order
        self.dofnames = ["u"] * (order + self.interior_dofs)

        # The shape functions, as tables of the coefficients of xⁱ yʲ.
        size, space = self.maxdeg + 1, []
        for i, j in itertools.product(range(size), repeat=2):
            if i + j <= order:
                space.append(np.zeros((size, size)))
                space[-1][i, j] = 1
            if order - 3 < i + j <= self.maxdeg - 3:  # times the bubble x·y·(1 − x − y)
                space.append(np.zeros((size, size)))
                space[-1][[i + 1, i + 2, i + 1], [j + 1, j + 1, j + 2]] = 1, -1, -1
        values = np.array(
            [np.polynomial.polynomial.polyval2d(self.doflocs[:, 0], self.doflocs[:, 1], table) for table in space]
        )
        self._tables = np.tensordot(np.linalg.inv(values), space, 1)

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        polynomial, table = np.polynomial.polynomial, self._tables[i]
        slopes = [polynomial.polyval2d(X[0], X[1], polynomial.polyder(table, axis=axis)) for axis in (0, 1)]
        return polynomial.polyval2d(X[0], X[1], table), np.array(slopes)

    def shapes(self, reference: Array) -> Array:
        """All the shape functions (last axis) at once."""
        powers = np.polynomial.polynomial.polyvander2d(reference[..., 0], reference[..., 1], 2 * [self.maxdeg])
        return powers @ self._tables.reshape(len(self._tables), -1).T
