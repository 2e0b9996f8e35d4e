"""Unstructured domains: segments, triangles or tetrahedra."""

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace

from femsir.arrays import Array
from femsir.space.domain import Domain, Drawing, checked_order, in_space
from femsir.space.elements import linear_pieces, simplex_element
from femsir.space.locator import Locator
from femsir.space.radial import Radial
from femsir.space.walls import Walls

if TYPE_CHECKING:
    from femsir.space.geography import MapProjection


class Simplices(Domain):
    """A conforming mesh of simplices with walls all round. Its first nodes are the vertices, in order."""

    def __init__(
        self, vertices: Array, cells: Array, order: int, map_projection: "MapProjection | None" = None
    ) -> None:
        self.dimension, self.order = vertices.shape[1], order
        self.periodic, self.map_projection = (False,) * self.dimension, map_projection
        self.bounds = np.stack([vertices.min(axis=0), vertices.max(axis=0)], axis=1)
        self.element = simplex_element(self.dimension, order)

        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[self.dimension - 1]
        self._mesh = kind(np.ascontiguousarray(vertices.T), np.ascontiguousarray(cells.T, dtype=np.int32))
        self.vertices, self.cells = vertices, self._mesh.t.T
        self.origins = vertices[self.cells[:, 0]]
        self.edges = vertices[self.cells[:, 1:]] - self.origins[:, None]
        self.volumes = np.abs(np.linalg.det(self.edges)) / math.factorial(self.dimension)

        self.cell_nodes = np.ascontiguousarray(skfem.assembly.Dofs(self._mesh, self.element.skfem).element_dofs.T)
        self.nodes = np.empty((self.cell_nodes.max() + 1, self.dimension))
        self.nodes[self.cell_nodes] = self.place(np.arange(len(cells)), self.element.points)
        self.nodes[: len(vertices)] = vertices

        pairs = np.array(list(itertools.combinations(range(self.dimension + 1), 2)))
        sides = vertices[self.cells[:, pairs[:, 0]]] - vertices[self.cells[:, pairs[:, 1]]]
        sizes = np.linalg.norm(sides, axis=2).mean(axis=1)
        self.spacing = float(np.quantile(sizes, 0.75, weights=self.volumes, method="inverted_cdf"))

    def with_order(self, order: int) -> "Simplices":
        return Simplices(self.vertices, self.cells, checked_order(order), self.map_projection)

    @property
    def basis(self) -> Any:
        # The gradients' products have degree 0 at order 1, and 2d with the bubbles of order 2.
        return skfem.Basis(self._mesh, self.element.skfem, intorder=2 if self.order == 1 else 2 * self.dimension)

    @property
    def basis_nodes(self) -> Array:
        return np.arange(len(self.nodes))

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        return sparse.csr_array(laplace.assemble(self.basis))

    @cached_property
    def drawing(self) -> Drawing:
        cells = self.cell_nodes[:, linear_pieces(self.element)].reshape(-1, self.dimension + 1)
        inverted = np.linalg.det(self.nodes[cells[:, 1:]] - self.nodes[cells[:, :1]]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        kind = ("line", "triangle", "tetra")[self.dimension - 1]
        return Drawing(in_space(self.nodes), kind, cells, np.arange(len(self.nodes)))

    @cached_property
    def gradients(self) -> Array:
        """Of the barycentric coordinates, as (cell, corner, axis)."""
        others = np.linalg.inv(self.edges).transpose(0, 2, 1)
        return np.ascontiguousarray(np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1))

    @cached_property
    def facets(self) -> Array:
        """The vertices of the facet opposite each corner, as (cell, corner, vertex)."""
        corners = range(self.dimension + 1)
        return self.cells[:, [[other for other in corners if other != corner] for corner in corners]]

    @cached_property
    def neighbours(self) -> Array:
        """The cell across the facet opposite each corner, or −1 at a wall."""
        facets = np.sort(self.facets.reshape(-1, self.dimension), axis=1)
        ranked = np.lexsort(facets.T)
        twins = np.flatnonzero((facets[ranked[1:]] == facets[ranked[:-1]]).all(axis=1))
        across = np.full(len(facets), -1, np.int32)
        across[ranked[twins]] = ranked[twins + 1] // (self.dimension + 1)
        across[ranked[twins + 1]] = ranked[twins] // (self.dimension + 1)
        return across.reshape(self.cells.shape)

    @cached_property
    def walls(self) -> Walls:
        cells, corners = np.nonzero(self.neighbours < 0)
        areas = -self.dimension * self.volumes[cells, None] * self.gradients[cells, corners]
        return Walls(self.vertices[self.facets[cells, corners]], areas, self.spacing)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices[self.cells], self.gradients, self.bounds)

    def locate(self, points: Array) -> tuple[Array, Array]:
        cells = self._locator.cells(points)
        return cells, np.einsum("pca,pa->pc", self.gradients[cells, 1:], points - self.origins[cells])

    def nearest(self, points: Array) -> Array:
        outside = self._locator.cells(points) < 0
        moved = points.copy()
        moved[outside] = self.walls.nearest(points[outside])
        return moved

    def mass_around(self, radial: Radial, points: Array) -> Array:
        return self.walls.mass_inside(radial, points)
