"""What every domain offers: a mesh with finite elements on it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.linalg.dissection import Dissection, dissect
from femsir.space.domains.mesh import Mesh
from femsir.space.domains.node_copies import NodeCopies, split_by_zone, zones_of
from femsir.space.fem.elements import Element
from femsir.space.fem.links import graph_laplacian, links_of

_HAIR = 1e-7  # the share of the way to a cell's centre that takes a point off its sides


class Drawing(NamedTuple):
    """A domain as linear cells through all its nodes. Periodic sides are both drawn, so no seam shows."""

    points: Array  # (point, 3)
    kind: str  # meshio's name for the cells
    cells: Array  # (cell, corner)
    nodes: Array  # the node that each point shows


class Domain(Mesh):
    """A part of space, its mesh and its finite elements. Made by `torus`, `box`, `disc`, `mesh` or `outline`.

    Attributes:
        dimension: 1, 2 or 3.
        order: of the elements: up to 12 on segments and rectangles, 8 on boxes in space, 5 on triangles and 2 on
            tetrahedra.
        bounds: the lowest and highest coordinate, a row for each axis.
        periodic: whether each axis is periodic.
        nodes: coordinates, a row for each node. A periodic node appears once, and a node on a border between
            regions once for each side.
        spacing: the length of a cell's edge (among the larger cells, if they differ).
        regions: the numbers of the cells in each named group or feature.
        cell_data: named arrays with a value for each cell.
        point_data: named arrays with a value for each node at order 1.

    Example:
        >>> import femsir as fs
        >>> line = fs.box([(0, 2)], cells=4, order=1).with_order(2)
        >>> values = line.nodes[:, 0] ** 2
        >>> print(line.measure, round(line.weights @ values, 3), line.interpolate(values, [0.3]).round(3))
        2.0 2.667 [0.09]
        >>> line.to_pyvista({"square": values}).n_points
        9
        >>> country = fs.outline("meshes/cote_divoire_districts.geojson", spacing=100, simplify=30, order=1)
        >>> country.from_lonlat([(-4.0, 5.3)]).shape
        (1, 2)
    """

    order: int
    element: Element
    nodes: Array  # (node, axis)
    cell_nodes: Array  # (cell, local node)

    regions: Mapping[str, Array] = MappingProxyType({})
    cell_data: Mapping[str, Array] = MappingProxyType({})
    point_data: Mapping[str, Array] = MappingProxyType({})
    # Takes values at the points of the mesh as the user gave it to the nodes at order 1.
    source_interpolation: sparse.csr_array | None = None
    unsplit: Domain | None = None  # the domain that `with_regions` split into zones

    @property
    @abstractmethod
    def basis(self) -> Any:
        """The scikit-fem basis. ``values[domain.basis_nodes]`` puts nodal values in its order.

        Its functions may jump at borders between regions. Those of ``domain.conforming.basis`` do not.
        """

    @property
    @abstractmethod
    def basis_nodes(self) -> Array:
        """The node of each of the basis's degrees of freedom."""

    @property
    @abstractmethod
    def drawing(self) -> Drawing:
        """The domain as pictures and VTK files show it."""

    @abstractmethod
    def with_order(self, order: int) -> Domain:
        """The same cells with elements of another order.

        Args:
            order: that of the new elements.
        """

    @abstractmethod
    def _assemble_stiffness(self) -> sparse.csr_array:
        """∫ ∇φᵢ·∇φⱼ, summed over the cells."""

    # Matrices

    @cached_property
    def weights(self) -> Array:
        """The volume that each node stands for: ``weights @ u`` is ∫u."""
        return self.gather(np.ones(self.cell_nodes.shape))

    @property
    def mass(self) -> sparse.csr_array:
        """The (diagonal) mass matrix."""
        return sparse.diags_array(self.weights).tocsr()

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of ∫ ∇φᵢ·∇φⱼ, joined across borders. The Laplacian of u is ``-(stiffness @ u) / weights``."""
        return self._assemble_stiffness() if self.unsplit is None else graph_laplacian(self.links)

    @cached_property
    def links(self) -> sparse.csr_array:
        """Edge weights: minus the stiffness matrix off its diagonal, without entries that are round-off."""
        if self.unsplit is not None:
            links = self.copies.shared_links(self.unsplit.links)
        else:
            links = links_of(self.stiffness, self.stiffness.diagonal())
        return ((links + links.T) / 2).tocsr()

    @cached_property
    def dissection(self) -> Dissection:
        """An order of elimination for matrices that couple the nodes of each cell, and all their copies."""
        centre = self.element.points.mean(axis=0, keepdims=True)
        centres = self.place(np.arange(len(self.volumes)), centre)[:, 0]
        return dissect(self.copies.with_all_copies(self.conforming.cell_nodes), centres)

    # The same cells with other nodes

    @cached_property
    def linear(self) -> Domain:
        """The same cells at order 1."""
        return self if self.order == 1 else self.with_order(1)

    @property
    def conforming(self) -> Domain:
        """The same cells and elements with a single node at each place. Its nodes are the first of this domain's."""
        return self.unsplit or self

    def with_regions(self, regions: Mapping[str, Array]) -> Domain:
        """This mesh with named sets of cells, and without data. Each side of a border gets its own nodes."""
        conforming = self.conforming
        domain = copy(conforming)
        domain.regions = dict(regions)
        domain.cell_data = {}
        domain.point_data = {}
        domain.source_interpolation = None
        zones = zones_of(regions.values(), len(self.volumes))
        if zones.any():
            domain.cell_nodes, sites = split_by_zone(conforming.cell_nodes, zones)
            domain.nodes = conforming.nodes[sites]
            domain.unsplit = conforming
        return domain

    def labelled_like(self, other: Domain) -> Domain:
        """This mesh with the borders, the regions and the data of another domain that has the same cells."""
        domain = self.with_regions({} if other.unsplit is None else other.regions)
        domain.regions = dict(other.regions)
        domain.cell_data = dict(other.cell_data)
        domain.point_data = dict(other.point_data)
        domain.source_interpolation = other.source_interpolation
        domain.circle = other.circle
        return domain

    @cached_property
    def zones(self) -> Array:
        """For each cell a number from 0 up. Cells have nodes in common only if they have the same number."""
        return zones_of(() if self.unsplit is None else self.regions.values(), len(self.volumes))

    @cached_property
    def copies(self) -> NodeCopies:
        """Which nodes are copies of one node of the conforming mesh."""
        sites = np.empty(len(self.nodes), np.int64)
        sites[self.cell_nodes] = self.conforming.cell_nodes
        return NodeCopies(sites, self.weights)

    @cached_property
    def node_cells(self) -> Array:
        """For each node, one of the cells that have it. So the node is in a region just if that cell is."""
        cells = np.empty(len(self.nodes), np.int64)
        cells[self.cell_nodes] = np.arange(len(self.volumes))[:, None]
        return cells

    @cached_property
    def sample_points(self) -> Array:
        """The nodes, with those on a border moved a hair into their own side. Data that jump are read there."""
        on_border = np.flatnonzero(self.copies.on_border)
        cells = self.node_cells[on_border]
        local_nodes = (self.cell_nodes[cells] == on_border[:, None]).argmax(axis=1)
        points = self.nodes.copy()
        points[on_border] = self.place_each(cells, self.element.inner_points(_HAIR)[local_nodes])
        return points

    # Nodal values

    def gather(self, cell_values: Array) -> Array:
        """The mass at each node, from densities given at each cell's own nodes, as (cell, local node)."""
        masses = cell_values * self.element.weights * self.volumes[:, None]
        return np.bincount(self.cell_nodes.ravel(), masses.ravel(), len(self.nodes))

    def interpolate(self, values: Array, points: Any) -> Array:
        """The finite-element function with these nodal values, at some points.

        Args:
            values: one for each node, along the last axis.
            points: their coordinates, a row for each. They must be in the domain.
        """
        points = self.as_points(points)
        cells, reference = self.locate(points)
        if self.circle:  # the rim's sides cut a little off the disc
            in_disc = (cells < 0) & (self.distance(points, self.circle.centre) <= self.circle.radius * (1 + 1e-12))
            cells[in_disc], reference[in_disc] = self.locate_near(points[in_disc])
        if (cells < 0).any():
            raise InputError(
                f"the point {points[cells < 0][0].tolist()} is outside the domain, "
                f"whose bounds are {self.bounds.round(6).tolist()}."
            )
        local_values = self._on_copies(values)[..., self.cell_nodes[cells]]
        return (local_values * self.element.shapes(reference)).sum(axis=-1)

    def interpolation(self, points: Array) -> sparse.csr_array:
        """The matrix that takes nodal values to these points. One that is outside gets the nearest value."""
        cells, reference = self.locate_near(points)
        shapes = self.element.shapes(reference)  # (point, local node)
        starts = np.arange(0, shapes.size + 1, shapes.shape[1])
        entries = (shapes.ravel(), self.cell_nodes[cells].ravel(), starts)
        return sparse.csr_array(entries, shape=(len(points), len(self.nodes)))

    def from_linear(self, values: Array) -> Array:
        """The nodal values of the function that has these values at the nodes of order 1."""
        if self.order == 1:
            return values
        shapes = np.maximum(self.linear.element.shapes(self.element.points), 0)  # (local node, corner)
        nodal = np.empty((*values.shape[:-1], len(self.nodes)))
        nodal[..., self.cell_nodes] = values[..., self.linear.cell_nodes] @ shapes.T
        return nodal

    def nodal_values(self, values: Array) -> tuple[Domain, Array]:
        """A user's array as values at the nodes of this domain or of `linear`, and which of the two it is.

        It may have a value for each node of either, with or without the copies on borders, or for each point of the
        mesh that the domain was made from.
        """

        def fits(domain: Domain) -> bool:
            return values.shape in ((len(domain.nodes),), (len(domain.conforming.nodes),))

        domain = self if fits(self) else self.linear
        as_nodal = values[domain.copies.sites] if values.shape == (len(domain.conforming.nodes),) else values
        source = self.source_interpolation
        if source is not None and values.shape == source.shape[1:]:
            interpolated = source @ values
            if fits(domain) and not np.array_equal(interpolated, as_nodal, equal_nan=True):
                raise InputError(
                    "these values may be for the domain's nodes or for the points of the mesh that it was made from, "
                    "which are as many and differ. Give a function, or put the array in the mesh's point data."
                )
            return self.linear, interpolated
        if not fits(domain):
            raise InputError(
                f"expected a number, an expression or a value for each of the {len(self.nodes)} nodes, "
                f"not an array of shape {values.shape}."
            )
        return domain, as_nodal

    def _on_copies(self, values: Any) -> Array:
        """Values (last axis) for the nodes. If they are for the conforming mesh, each copy gets its site's."""
        values = np.asarray(values)
        if self.unsplit is not None and values.shape[-1] == len(self.unsplit.nodes):
            return values[..., self.copies.sites]
        return values

    def to_pyvista(self, fields: Mapping[str, Array] | None = None) -> Any:
        """The mesh as a pyvista grid.

        Args:
            fields: nodal values by name, which become its point arrays.
        """
        import pyvista

        points, kind, cells, nodes = self.drawing
        grid = pyvista.UnstructuredGrid({pyvista.CellType[kind.upper()]: cells}, points, deep=True)
        for name, values in (fields or {}).items():
            grid.point_data[name] = self._on_copies(np.transpose(values)).T[nodes]
        return grid

    def __getstate__(self) -> dict[str, Any]:
        """What can be computed again is left out of pickles and copies."""
        kind = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }

    def __repr__(self) -> str:
        kind = "periodic " if all(self.periodic) else "partly periodic " if any(self.periodic) else ""
        return (
            f"<{kind}{self.dimension}D domain of measure {self.measure:.6g}: "
            f"{len(self.volumes):,} cells of order {self.order}, {len(self.nodes):,} nodes>"
        )


def padded_to_3d(points: Array) -> Array:
    """Points with zeros for the coordinates that they lack, up to three."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
