"""The boundary of an unstructured mesh: distances to it, and integrals over what it encloses."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.space.fem.elements import cartesian_product, simplex_element
from femsir.space.kernels.radial import Radial
from femsir.space.kernels.wall_integrals import enclosed_mass


class Walls:
    """Boundary facets, given by their corners and their outward normals scaled by their areas."""

    def __init__(self, corners: Array, areas: Array, spacing: float) -> None:
        self._corners, self._areas, self._spacing = corners, areas, spacing

    def _rule(self, gap: float) -> tuple[Array, Array]:
        """Gauss points about `gap` apart, each with its share of its facet's scaled normal."""
        dimension = self._areas.shape[1] - 1
        if dimension == 0:
            return self._corners[:, 0], self._areas
        sides = self._corners[:, 1:] - self._corners[:, :1]
        counts = np.clip(np.ceil(np.linalg.norm(sides, axis=2).max(axis=1) / gap), 2, 48).astype(int)
        points, areas = [], []
        for count in np.unique(counts):
            roots, weights = np.polynomial.legendre.leggauss(count)
            local, density = simplex_element(dimension, 1).from_cube(cartesian_product(*dimension * [(roots + 1) / 2]))
            shares = density * cartesian_product(*dimension * [weights / 2]).prod(axis=1)
            these = counts == count
            points.append((self._corners[these, :1] + local @ sides[these]).reshape(-1, dimension + 1))
            areas.append((self._areas[these, None] * shares[:, None]).reshape(-1, dimension + 1))
        return np.concatenate(points), np.concatenate(areas)

    @cached_property
    def _tree(self) -> KDTree:
        # Split at midpoints: for points along a curve, the default tree is far slower to search from a distance.
        sites = np.concatenate([self._rule(self._spacing / 8)[0], *self._corners.transpose(1, 0, 2)])
        return KDTree(sites, compact_nodes=False, balanced_tree=False)

    def nearest(self, points: Array) -> Array:
        """A point of the walls that is nearest to each, to within a tenth of a cell."""
        return self._tree.data[self._tree.query(points)[1]]

    def clearance(self, points: Array, limit: float) -> Array:
        """The distance from each point to the walls, slightly underestimated, and at most `limit`."""
        if len(self._areas) == 0:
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
        """The same integral for points anywhere, at more cost."""
        return np.maximum(enclosed_mass(radial, *self._rule(radial.width / (3 if radial.smooth else 12)), points), 0)
