"""What every domain offers: a mesh with finite elements on it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError, shown, whole
from femsir.linalg.dissection import Dissection, dissect
from femsir.runtime.resources import check_memory
from femsir.space.fem.elements import Element
from femsir.space.kernels.radial import Radial

if TYPE_CHECKING:
    from femsir.space.domains.geography import MapProjection

MAX_NODES = 20_000_000
_BYTES_PER_NODE = 1000  # about the least that making a mesh and solving on it take


class Drawing(NamedTuple):
    """A domain as linear cells through all its nodes. Periodic sides are both drawn, so no seam shows."""

    points: Array  # three coordinates each
    kind: str  # meshio's name for the cells
    cells: Array
    nodes: Array  # the node that each point shows


class Domain(ABC):
    """A region, its mesh and its finite elements. Made by `torus`, `box`, `disc`, `mesh` or `outline`.

    Attributes:
        dimension: 1, 2 or 3.
        order: of the elements: 1 or 2, or up to 5 on triangles.
        bounds: the lowest and highest coordinate, a row for each axis.
        periodic: whether each axis is periodic.
        nodes: coordinates, a row for each node. A periodic node appears once.
        spacing: the length of a cell's edge (among the larger cells, if they differ).
        regions: the numbers of the cells in each named group or feature.
        cell_data: named arrays with a value for each cell.
        point_data: named arrays with a value for each node at order 1.
    """

    dimension: int
    order: int
    bounds: Array
    periodic: tuple[bool, ...]
    nodes: Array
    spacing: float

    # Cell k is the image of the reference cell under ξ ↦ origins[k] + ξ @ edges[k].
    element: Element
    cell_nodes: Array
    origins: Array
    edges: Array
    volumes: Array
    map_projection: "MapProjection | None" = None
    unbounded: bool = False  # whether the bounds only cut a window out of all space

    regions: Mapping[str, Array] = MappingProxyType({})
    cell_data: Mapping[str, Array] = MappingProxyType({})
    point_data: Mapping[str, Array] = MappingProxyType({})
    # Takes values at the points of the mesh as the user gave it to the nodes at order 1.
    _from_source: sparse.csr_array | None = None

    @property
    @abstractmethod
    def basis(self) -> Any:
        """The scikit-fem basis. ``values[domain.basis_nodes]`` puts nodal values in its order."""

    @property
    @abstractmethod
    def basis_nodes(self) -> Array:
        """The node of each of the basis's degrees of freedom."""

    @property
    @abstractmethod
    def stiffness(self) -> sparse.csr_array:
        """The matrix of ∫ ∇φᵢ·∇φⱼ. The Laplacian of u is ``-(stiffness @ u) / weights``."""

    @property
    @abstractmethod
    def drawing(self) -> Drawing:
        """The domain as pictures and VTK files show it."""

    @abstractmethod
    def with_order(self, order: int) -> "Domain":
        """The same cells with elements of another order."""

    @abstractmethod
    def locate(self, points: Array) -> tuple[Array, Array]:
        """Each point's cell (−1 if it is outside) and reference coordinates."""

    @abstractmethod
    def nearest(self, points: Array) -> Array:
        """The points themselves where they are inside, and otherwise a nearest point of the boundary."""

    @abstractmethod
    def mass_around(self, radial: Radial, points: Array) -> Array:
        """∫ K(|y − x|) dy over the domain, for each x among the points."""

    @cached_property
    def weights(self) -> Array:
        """The volume that each node stands for: ``weights @ u`` is ∫u."""
        return self.gather(np.ones(self.cell_nodes.shape))

    @property
    def mass(self) -> sparse.csr_array:
        """The (diagonal) mass matrix."""
        return sparse.diags_array(self.weights).tocsr()

    @property
    def measure(self) -> float:
        """Length, area or volume."""
        return float(self.volumes.sum())

    @property
    def lengths(self) -> Array:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def diameter(self) -> float:
        """No two points are further apart than this."""
        return float(np.linalg.norm(self.lengths / np.where(self.periodic, 2, 1)))

    @cached_property
    def linear(self) -> "Domain":
        """The same cells at order 1."""
        return self if self.order == 1 else self.with_order(1)

    @cached_property
    def links(self) -> sparse.csr_array:
        """Edge weights: minus the stiffness matrix off its diagonal, without entries that are round-off."""
        entries = self.stiffness.tocoo()
        diagonal = self.stiffness.diagonal()
        noise = 1e-11 * np.minimum(diagonal[entries.row], diagonal[entries.col])
        kept = (entries.row != entries.col) & (np.abs(entries.data) > noise)
        rows, columns = entries.row[kept].astype(np.int32), entries.col[kept].astype(np.int32)
        links = sparse.csr_array((-entries.data[kept], (rows, columns)), shape=entries.shape)
        return ((links + links.T) / 2).tocsr()

    @cached_property
    def _dissection(self) -> Dissection:
        return dissect(
            self.cell_nodes, self.place(np.arange(len(self.volumes)), self.element.points.mean(axis=0)[None])[:, 0]
        )

    def labelled_like(self, other: "Domain") -> Self:
        """This domain, given the regions and the data of another that has the same cells."""
        self.regions, self.cell_data = dict(other.regions), dict(other.cell_data)
        self.point_data, self._from_source = dict(other.point_data), other._from_source
        return self

    def locate_near(self, points: Array) -> tuple[Array, Array]:
        """As `locate`, with points outside taken to the boundary first."""
        cells, reference = self.locate(points)
        if (outside := cells < 0).any():
            cells[outside], reference[outside] = self.locate(self.nearest(points[outside]))
        return cells, reference

    def gather(self, cell_values: Array) -> Array:
        """The mass at each node, from densities given at each cell's own nodes."""
        masses = cell_values * self.element.weights * self.volumes[:, None]
        return np.bincount(self.cell_nodes.ravel(), masses.ravel(), len(self.nodes))

    def place(self, cells: Array, reference: Array) -> Array:
        """Coordinates of reference points, given as (cell, point, axis) or as (point, axis) for all cells."""
        return self.origins[cells, None] + reference @ self.edges[cells]

    def place_each(self, cells: Array, reference: Array) -> Array:
        """Coordinates of one reference point in each of the cells."""
        return self.origins[cells] + np.einsum("pk,pka->pa", reference, self.edges[cells])

    def distance(self, points: Array, centre: Array) -> Array:
        """Distances to `centre`, the short way along periodic axes."""
        squares = np.zeros(len(points))
        for axis, length in enumerate(self.lengths):
            gap = points[:, axis] - centre[axis]
            if self.periodic[axis]:
                turns = gap * (1 / length)
                gap -= np.multiply(np.rint(turns, out=turns), length, out=turns)
            squares += np.square(gap, out=gap)
        return np.sqrt(squares, out=squares)

    def interpolate(self, values: Array, points: Any) -> Array:
        """The finite-element function with these nodal values, at points (a row each) of the domain."""
        points = self.as_points(points)
        cells, reference = self.locate(points)
        if (cells < 0).any():
            raise InputError(
                f"the point {points[cells < 0][0].tolist()} is outside the domain, "
                f"whose bounds are {self.bounds.round(6).tolist()}."
            )
        return (np.asarray(values)[..., self.cell_nodes[cells]] * self.element.shapes(reference)).sum(axis=-1)

    def from_lonlat(self, points: Any) -> Array:
        """Rows of (longitude, latitude) as the kilometres of a domain made from a geographic outline."""
        if self.map_projection is None:
            raise InputError("this domain has no longitude and latitude; give points by their x and y.")
        return self.map_projection(self.as_points(points))

    def as_points(self, points: Any) -> Array:
        """Points as users give them, as an array with a row for each."""
        try:
            rows = np.asarray(points, dtype=float)
            rows = rows.reshape(-1, 1) if self.dimension == 1 and rows.ndim < 2 else np.atleast_2d(rows)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.shape[1:] != (self.dimension,) or not np.isfinite(rows).all():
            raise InputError(f"points must be rows of {self.dimension} finite numbers, not {shown(points)}.")
        return rows

    def to_pyvista(self, fields: Mapping[str, Array] | None = None) -> Any:
        """A pyvista grid with these nodal values as point arrays."""
        import pyvista

        points, kind, cells, nodes = self.drawing
        grid = pyvista.UnstructuredGrid({pyvista.CellType[kind.upper()]: cells}, points, deep=True)
        for name, values in (fields or {}).items():
            grid.point_data[name] = np.asarray(values)[nodes]
        return grid

    def __getstate__(self) -> dict[str, Any]:
        """What can be computed again does not travel."""
        kind = type(self)
        return {name: v for name, v in vars(self).items() if not isinstance(getattr(kind, name, None), cached_property)}

    def __repr__(self) -> str:
        kind = "periodic " if all(self.periodic) else "partly periodic " if any(self.periodic) else ""
        return (
            f"<{kind}{self.dimension}D domain of measure {self.measure:.6g}: "
            f"{len(self.volumes):,} cells of order {self.order}, {len(self.nodes):,} nodes>"
        )


def checked_order(order: Any) -> int:
    return whole("order", order, most=5)


def nodes_per_vertex(dimension: int, order: int) -> int:
    """About how many nodes a mesh of simplices has for each of its vertices."""
    return 1 if order == 1 else (2, (6, 13, 22, 43)[order - 2], 26)[dimension - 1]


def check_size(nodes: float) -> None:
    """Refuse a mesh that is too large before making it."""
    remedy = "Use fewer cells or a larger spacing."
    if nodes > MAX_NODES:
        raise InputError(
            f"the mesh would have about {nodes:.2g} nodes and need {nodes * _BYTES_PER_NODE / 1e9:.2g} GB or more, "
            f"and the limit is {MAX_NODES:,} nodes. {remedy}"
        )
    check_memory(nodes * _BYTES_PER_NODE, f"The mesh would have about {nodes:.2g} nodes. {remedy}")


def in_space(points: Array) -> Array:
    """Points with zeros for the coordinates that they lack, up to three."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
