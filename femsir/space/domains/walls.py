"""The boundary of an unstructured mesh: distances to it, and integrals over what it encloses."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.space.fem.elements import cartesian_product, simplex_element
from femsir.space.kernels.radial import Radial
from femsir.space.kernels.wall_integrals import enclosed_mass


class Walls:
    """The facets on a mesh's boundary.

    Attributes:
        corners: as (facet, corner, axis).
        normals: outward, and as long as each facet's area, as (facet, axis).
    """

    def __init__(self, corners: Array, normals: Array, spacing: float) -> None:
        self.corners = corners
        self.normals = normals
        self._spacing = spacing

    def _gauss_rule(self, gap: float) -> tuple[Array, Array]:
        """Gauss points about `gap` apart, and each one's share of its facet's normal, both as (point, axis)."""
        space_dimension = self.normals.shape[1]
        facet_dimension = space_dimension - 1
        if facet_dimension == 0:
            return self.corners[:, 0], self.normals
        sides = self.corners[:, 1:] - self.corners[:, :1]
        longest_sides = np.linalg.norm(sides, axis=2).max(axis=1)
        counts = np.clip(np.ceil(longest_sides / gap), 2, 48).astype(int)  # along each axis of a facet
        points = []
        normals = []
        for count in np.unique(counts):
            roots, weights = np.polynomial.legendre.leggauss(count)
            cube = cartesian_product(*facet_dimension * [(roots + 1) / 2])
            reference, jacobians = simplex_element(facet_dimension, 1).from_cube(cube)
            shares = jacobians * cartesian_product(*facet_dimension * [weights / 2]).prod(axis=1)
            facets = counts == count
            points.append((self.corners[facets, :1] + reference @ sides[facets]).reshape(-1, space_dimension))
            normals.append((self.normals[facets, None] * shares[:, None]).reshape(-1, space_dimension))
        return np.concatenate(points), np.concatenate(normals)

    @cached_property
    def _tree(self) -> KDTree:
        inner_points, _ = self._gauss_rule(self._spacing / 8)
        points = np.concatenate([inner_points, *self.corners.transpose(1, 0, 2)])
        # Split at midpoints: for points along a curve, the default tree is far slower to search from a distance.
        return KDTree(points, compact_nodes=False, balanced_tree=False)

    def nearest(self, points: Array) -> Array:
        """A point of the walls that is nearest to each, to within a tenth of a cell."""
        return self._tree.data[self._tree.query(points)[1]]

    def clearance(self, points: Array, limit: float) -> Array:
        """The distance from each point to the walls, slightly underestimated, and at most `limit`."""
        if len(self.normals) == 0:
            return np.full(len(points), limit)
        # An exact search is slow wherever much of the wall is about as far, as in the middle of a disc.
        slack = self._spacing / 4
        distances = self._tree.query(points, eps=0.1, distance_upper_bound=1.21 * (limit + slack))[0]
        return np.clip(distances / 1.1 - slack, 0, limit)

    def mass_inside(self, radial: Radial, points: Array) -> Array:
        """∫ K(|y − x|) dy over the enclosed region, for points x in it."""
        masses = np.full(len(points), radial.total)
        near = self.clearance(points, radial.reach) < radial.reach
        masses[near] = self.flux(radial, points[near])
        return masses

    def flux(self, radial: Radial, points: Array) -> Array:
        """The same integral for points anywhere, at more cost: as a flux through the walls."""
        points_per_width = 3 if radial.smooth else 12
        wall_points, normals = self._gauss_rule(radial.width / points_per_width)
        return np.maximum(enclosed_mass(radial, wall_points, normals, points), 0)
