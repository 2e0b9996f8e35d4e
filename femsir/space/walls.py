"""The boundary of an unstructured mesh: distances to it, and integrals over what it encloses."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.compute import by_rows, compiled
from femsir.space.elements import lattice, simplex_element
from femsir.space.radial import SPHERE_AREA, Radial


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
            local, density = simplex_element(dimension, 1).from_cube(lattice(*dimension * [(roots + 1) / 2]))
            shares = density * lattice(*dimension * [weights / 2]).prod(axis=1)
            these = counts == count
            points.append((self._corners[these, :1] + local @ sides[these]).reshape(-1, dimension + 1))
            areas.append((self._areas[these, None] * shares[:, None]).reshape(-1, dimension + 1))
        return np.concatenate(points), np.concatenate(areas)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.concatenate([self._rule(self._spacing / 8)[0], *self._corners.transpose(1, 0, 2)]))

    def nearest(self, points: Array) -> Array:
        """A point of the walls that is nearest to each, to within a tenth of a cell."""
        return self._tree.data[self._tree.query(points)[1]]

    def clearance(self, points: Array, limit: float) -> Array:
        """The distance from each point to the walls, slightly underestimated, and at most `limit`."""
        slack = self._spacing / 4
        distances = self._tree.query(points, distance_upper_bound=limit + slack)[0]
        return np.clip(distances - slack, 0, limit)

    def mass_inside(self, radial: Radial, points: Array) -> Array:
        """∫ K(|y − x|) dy over the enclosed region, for points x in it.

        K is the divergence of (y − x) M(r) / (|S| r^d), with M the mass within r and |S| the area of the
        unit sphere. That field is bounded, so its flux through the walls needs no care near x.
        """
        masses = np.full(len(points), radial.total)
        near = self.clearance(points, radial.reach) < radial.reach
        radii = np.linspace(0, radial.reach, int(np.clip(200 * radial.reach / radial.width, 4096, 2**20)))
        radii[0] = radii[1] / 2
        area = SPHERE_AREA[radial.dimension]
        field = np.interp(radii, radial.radii, radial.enclosed) / (area * radii**radial.dimension)
        sites, areas = self._rule(radial.width / (3 if radial.smooth else 12))
        flux = np.empty(np.count_nonzero(near))
        arguments = (points[near], sites, areas, field, radial.reach, radial.total / area, flux)
        by_rows(_flux, len(flux), 10 * len(flux) * len(sites), *arguments)
        masses[near] = np.maximum(flux, 0)
        return masses


@compiled
def _flux(
    first: int,
    last: int,
    points: Array,
    sites: Array,
    areas: Array,
    field: Array,
    reach: float,
    far: float,
    flux: Array,
) -> None:
    dimension = points.shape[1]
    for p in range(first, last):
        total = 0.0
        for s in range(len(sites)):
            square, outward = 0.0, 0.0
            for axis in range(dimension):
                gap = sites[s, axis] - points[p, axis]
                square += gap * gap
                outward += gap * areas[s, axis]
            if square < reach * reach:
                position = np.sqrt(square) * ((len(field) - 1) / reach)
                k = min(int(position), len(field) - 2)
                total += outward * (field[k] + (position - k) * (field[k + 1] - field[k]))
            elif dimension == 2:
                total += outward * far / square
            else:
                total += outward * far / (np.sqrt(square) * (square if dimension == 3 else 1.0))
        flux[p] = total
