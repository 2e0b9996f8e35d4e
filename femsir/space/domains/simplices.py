"""Unstructured domains: segments, triangles or tetrahedra."""

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.domain import Domain, Drawing, checked_order, in_space
from femsir.space.domains.facets import bounds_of, facets_of, mates_of
from femsir.space.domains.locator import Locator
from femsir.space.domains.walls import Walls
from femsir.space.fem.elements import linear_pieces, simplex_element
from femsir.space.kernels.radial import Radial

if TYPE_CHECKING:
    from femsir.space.domains.geography import MapProjection


class Simplices(Domain):
    """A conforming mesh of simplices with walls all round. Its first nodes are the vertices, in order."""

    def __init__(
        self, vertices: Array, cells: Array, order: int, map_projection: "MapProjection | None" = None
    ) -> None:
        self.dimension, self.order = vertices.shape[1], order
        self.periodic, self.map_projection = (False,) * self.dimension, map_projection
        self.bounds = bounds_of(vertices)
        self.element = simplex_element(self.dimension, order)

        self.vertices, self.cells = vertices, np.sort(cells, axis=1).astype(np.int32)
        self.origins = vertices[self.cells[:, 0]]
        self.edges = vertices[self.cells[:, 1:]] - self.origins[:, None]
        self.volumes = np.abs(np.linalg.det(self.edges)) / math.factorial(self.dimension)

        self.nodes, self.cell_nodes = vertices, self.cells
        if order > 1:
            self.cell_nodes = np.ascontiguousarray(skfem.assembly.Dofs(self._mesh(), self.element.skfem).element_dofs.T)
            self.nodes = np.empty((self.cell_nodes.max() + 1, self.dimension))
            self.nodes[self.cell_nodes] = self.place(np.arange(len(cells)), self.element.points)
            self.nodes[: len(vertices)] = vertices

        pairs = list(itertools.combinations(self.cells.T, 2))
        sizes = sum(np.linalg.norm(vertices[first] - vertices[second], axis=1) for first, second in pairs) / len(pairs)
        self.spacing = float(np.quantile(sizes, 0.75, weights=self.volumes, method="inverted_cdf"))

    def _mesh(self) -> Any:
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[self.dimension - 1]
        return kind(np.ascontiguousarray(self.vertices.T), np.ascontiguousarray(self.cells.T))

    def with_order(self, order: int) -> "Simplices":
        return Simplices(self.vertices, self.cells, checked_order(order), self.map_projection).labelled_like(self)

    @property
    def basis(self) -> Any:
        return skfem.Basis(self._mesh(), self.element.skfem, intorder=self._degree)

    @property
    def _degree(self) -> int:
        """Of the products of gradients, or more: orders above 1 have bubbles."""
        return 2 if self.order == 1 else 2 * max(self.dimension, self.element.skfem.maxdeg - 1)

    @property
    def basis_nodes(self) -> Array:
        return np.arange(len(self.nodes))

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        # Cells are affine images of one another, so the integrals are taken once, on the reference cell.
        count, size = len(self.nodes), self.cell_nodes.shape[1]
        points, weights = skfem.quadrature.get_quadrature(self.element.skfem.refdom, self._degree)
        slopes = np.array([self.element.skfem.lbasis(points, i)[1] for i in range(size)])
        reference = np.einsum("iaq,jbq,q->abij", slopes, slopes, weights / weights.sum()).reshape(-1, size * size)
        parts, step = [], 2**23 // size**2
        for first in range(0, len(self.cells), step):
            part = slice(first, first + step)
            nodes, gradients = self.cell_nodes[part], self.gradients[part, 1:]
            metric = np.einsum("cak,cbk,c->cab", gradients, gradients, self.volumes[part])
            entries = metric.reshape(len(nodes), -1) @ reference
            places = (np.repeat(nodes, size), np.tile(nodes, size).ravel())
            parts.append(sparse.csr_array((entries.ravel(), places), shape=(count, count)).copy())
        return sum(parts[1:], parts[0])

    @cached_property
    def drawing(self) -> Drawing:
        whole = Simplices(self.vertices, self.cells, self.order) if any(self.periodic) else self
        cells = whole.cell_nodes[:, linear_pieces(self.element)].reshape(-1, self.dimension + 1)
        inverted = np.linalg.det(whole.nodes[cells[:, 1:]] - whole.nodes[cells[:, :1]]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        kind = ("line", "triangle", "tetra")[self.dimension - 1]
        return Drawing(in_space(whole.nodes), kind, cells, self.basis_nodes)

    @cached_property
    def gradients(self) -> Array:
        """Of the barycentric coordinates, as (cell, corner, axis)."""
        others = np.linalg.inv(self.edges).transpose(0, 2, 1)
        return np.ascontiguousarray(np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1))

    @cached_property
    def neighbours(self) -> Array:
        """The cell across the facet opposite each corner, or −1 at a wall."""
        mates = mates_of(self.vertices, self.cells, self.periodic)
        return (mates // (self.dimension + 1)).astype(np.int32).reshape(self.cells.shape)

    def _sides(self, chosen: Array) -> tuple[Array, Array]:
        """The corners of the facets chosen by (cell, corner), and their outward normals times their areas."""
        cells, corners = np.nonzero(chosen)
        areas = -self.dimension * self.volumes[cells, None] * self.gradients[cells, corners]
        return self.vertices[facets_of(self.cells[cells])[np.arange(len(cells)), corners]], areas

    @cached_property
    def walls(self) -> Walls:
        return Walls(*self._sides(self.neighbours < 0), self.spacing)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices[self.cells], self.gradients, self.bounds)

    def locate(self, points: Array) -> tuple[Array, Array]:
        cells = self._locator.cells(points)
        return cells, np.einsum("pca,pa->pc", self.gradients[cells, 1:], points - self.origins[cells])

    def nearest(self, points: Array) -> Array:
        outside = self._locator.cells(points) < 0
        moved = points.copy()
        if outside.any():
            moved[outside] = self.walls.nearest(points[outside])
        return moved

    def mass_around(self, radial: Radial, points: Array) -> Array:
        return self.walls.mass_inside(radial, points)
