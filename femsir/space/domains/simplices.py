"""Unstructured domains: segments, triangles or tetrahedra."""

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.domain import Domain, Drawing, padded_to_3d
from femsir.space.domains.facets import bounds_of, facets_of, mates_of
from femsir.space.domains.locator import Locator
from femsir.space.domains.sizes import checked_order
from femsir.space.domains.walls import Walls
from femsir.space.fem.elements import linear_pieces, simplex_element
from femsir.space.fem.links import summed_over_cells
from femsir.space.kernels.radial import Radial

if TYPE_CHECKING:
    from femsir.space.domains.geography import MapProjection

_ENTRIES_AT_ONCE = 2**23


class Simplices(Domain):
    """A mesh of simplices with walls all round. Its first nodes are the vertices, in order.

    Attributes:
        vertices: as (vertex, axis).
        cells: each cell's vertices in rising order, as (cell, corner). Cells on both sides of a border share them.
    """

    def __init__(
        self, vertices: Array, cells: Array, order: int, map_projection: "MapProjection | None" = None
    ) -> None:
        self.dimension = vertices.shape[1]
        self.order = order
        self.periodic = (False,) * self.dimension
        self.map_projection = map_projection
        self.bounds = bounds_of(vertices)
        self.element = simplex_element(self.dimension, order)

        self.vertices = vertices
        self.cells = np.sort(cells, axis=1).astype(np.int32)
        self.origins = vertices[self.cells[:, 0]]
        self.cell_axes = vertices[self.cells[:, 1:]] - self.origins[:, None]
        self.volumes = np.abs(np.linalg.det(self.cell_axes)) / math.factorial(self.dimension)
        self.spacing = float(np.quantile(self.cell_sizes, 0.75, weights=self.volumes, method="inverted_cdf"))

        self.nodes = vertices
        self.cell_nodes = self.cells
        if order > 1:
            dofs = skfem.assembly.Dofs(self._skfem_mesh(), self.element.skfem)
            self.cell_nodes = np.ascontiguousarray(dofs.element_dofs.T)
            self.nodes = self._positions(self.cell_nodes)

    @property
    def cell_sizes(self) -> Array:
        """The mean length of each cell's edges."""
        ends = list(itertools.combinations(self.cells.T, 2))
        lengths = (np.linalg.norm(self.vertices[first] - self.vertices[second], axis=1) for first, second in ends)
        return sum(lengths, np.zeros(len(self.cells))) / len(ends)

    def _positions(self, cell_points: Array) -> Array:
        """The coordinates of points that are numbered as (cell, local node)."""
        positions = np.empty((cell_points.max() + 1, self.dimension))
        positions[cell_points] = self.place(np.arange(len(self.cells)), self.element.points)
        positions[cell_points[:, : self.dimension + 1]] = self.vertices[self.cells]  # without round-off
        return positions

    def _skfem_mesh(self) -> Any:
        return self.element.mesh_type(np.ascontiguousarray(self.vertices.T), np.ascontiguousarray(self.cells.T))

    def with_order(self, order: int) -> Domain:
        return Simplices(self.vertices, self.cells, checked_order(order), self.map_projection).labelled_like(self)

    @property
    def _cell_dofs(self) -> Array:
        """Each cell's degrees of freedom in the basis, as (cell, local node)."""
        return self.cell_nodes

    @property
    def basis(self) -> Any:
        mesh = self._skfem_mesh()
        dofs = skfem.assembly.Dofs(mesh, self.element.skfem)
        dofs.element_dofs = np.ascontiguousarray(self._cell_dofs.T)
        dofs.N = int(dofs.element_dofs.max()) + 1
        return skfem.Basis(mesh, self.element.skfem, quadrature=self.element.quadrature, dofs=dofs)

    @property
    def basis_nodes(self) -> Array:
        nodes = np.empty(self._cell_dofs.max() + 1, np.int64)
        nodes[self._cell_dofs] = self.cell_nodes
        return nodes

    def _assemble_stiffness(self) -> sparse.csr_array:
        # This is `forms.diffusion` with a coefficient of 1. Cells are affine images of one another, so the integrals
        # are taken once, on the reference cell (the tensor representation of Kirby and Logg). That is many
        # times quicker than assembling the form, and needs no array of every quadrature point.
        size = self.cell_nodes.shape[1]
        points, weights = self.element.quadrature
        slopes = np.array([self.element.skfem.lbasis(points, i)[1] for i in range(size)])  # (node, axis, point)
        reference = np.einsum("iaq,jbq,q->abij", slopes, slopes, weights / weights.sum())
        parts = []
        cells_at_once = _ENTRIES_AT_ONCE // size**2
        for first in range(0, len(self.cells), cells_at_once):
            cells = slice(first, first + cells_at_once)
            gradients = self.gradients[cells, 1:]
            metric = np.einsum("cak,cbk,c->cab", gradients, gradients, self.volumes[cells])
            cell_matrices = np.tensordot(metric, reference, axes=2)
            parts.append(summed_over_cells(cell_matrices, self.cell_nodes[cells], len(self.nodes)))
        return sum(parts[1:], parts[0])

    @cached_property
    def drawing(self) -> Drawing:
        points = self._positions(self._cell_dofs) if any(self.periodic) else self.nodes
        cells = self._cell_dofs[:, linear_pieces(self.element)].reshape(-1, self.dimension + 1)
        inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        kind = ("line", "triangle", "tetra")[self.dimension - 1]
        return Drawing(padded_to_3d(points), kind, cells, self.basis_nodes)

    @cached_property
    def gradients(self) -> Array:
        """Of the barycentric coordinates, as (cell, corner, axis)."""
        others = np.linalg.inv(self.cell_axes).transpose(0, 2, 1)
        first = -others.sum(axis=1, keepdims=True)
        return np.ascontiguousarray(np.concatenate([first, others], axis=1))

    @cached_property
    def neighbours(self) -> Array:
        """The cell across the facet opposite each corner, or −1 at a wall, as (cell, corner)."""
        mates = mates_of(self.vertices, self.cells, self.periodic)
        return (mates // (self.dimension + 1)).astype(np.int32).reshape(self.cells.shape)

    def facets(self, chosen: Array) -> tuple[Array, Array]:
        """The facets opposite the corners that are `chosen`, a mask of (cell, corner).

        Returns:
            Their corners as (facet, corner, axis), and their outward normals times their areas as (facet, axis).
        """
        cells, corners = np.nonzero(chosen)
        normals = -self.dimension * self.volumes[cells, None] * self.gradients[cells, corners]
        facet_vertices = facets_of(self.cells[cells])[np.arange(len(cells)), corners]
        return self.vertices[facet_vertices], normals

    @cached_property
    def walls(self) -> Walls:
        corners, normals = self.facets(self.neighbours < 0)
        return Walls(corners, normals, self.spacing)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices[self.cells], self.gradients, self.bounds)

    def locate(self, points: Array) -> tuple[Array, Array]:
        cells = self._locator.cells(points)
        reference = np.einsum("pca,pa->pc", self.gradients[cells, 1:], points - self.origins[cells])
        return cells, reference

    def nearest(self, points: Array) -> Array:
        outside = self._locator.cells(points) < 0
        moved = points.copy()
        if outside.any():
            moved[outside] = self.walls.nearest(points[outside])
        return moved

    def mass_around(self, radial: Radial, points: Array) -> Array:
        return self.walls.mass_inside(radial, points)
