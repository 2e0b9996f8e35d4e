"""Boxes and tori: uniform cells, periodic on any axes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError, number, positive, shown, whole
from femsir.space.domains.domain import Domain, Drawing, padded_to_3d
from femsir.space.domains.node_copies import zones_of
from femsir.space.domains.sizes import check_size, checked_order
from femsir.space.fem.elements import cartesian_product, tensor_element
from femsir.space.fem.links import summed_over_cells
from femsir.space.fem.lobatto import lobatto_rule
from femsir.space.kernels.radial import Radial

_VTK_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


class Grid(Domain):
    """A box of equal cells. Its nodes are a lattice (an even one up to order 2), with the last axis varying fastest.

    Attributes:
        cells, cell_size: the number and the length of the cells along each axis.
        shape: the number of nodes along each axis.
    """

    def __init__(self, bounds: Array, cells: Sequence[int], periodic: Sequence[bool], order: int) -> None:
        if order > 2 and any(wraps and count == 1 for wraps, count in zip(periodic, cells, strict=True)):
            raise InputError(f"at order {order} a periodic axis needs at least 2 cells. Use more cells, or order 2.")
        self.dimension = len(bounds)
        self.order = order
        self.bounds = bounds
        self.periodic = tuple(periodic)
        self.element = tensor_element(self.dimension, order)
        self.cells = np.array(cells)
        self.cell_size = self.lengths / self.cells
        self.spacing = float(self.cell_size.max())
        self.shape = tuple(np.where(periodic, self.cells * order, self.cells * order + 1).tolist())
        self.nodes = self._position(_indices(self.shape))

        first_corners = _indices(cells) * order
        local_offsets = self.element.skfem.indices
        self.cell_nodes = np.stack([self._node(first_corners + offset) for offset in local_offsets], axis=1)
        self.origins = self._position(first_corners)
        cell_count = len(first_corners)
        self.cell_axes = np.broadcast_to(np.diag(self.cell_size), (cell_count, self.dimension, self.dimension))
        self.volumes = np.full(cell_count, self.cell_size.prod())

    def _position(self, indices: Array) -> Array:
        cells, local_nodes = np.divmod(indices, self.order)
        steps = (cells + lobatto_rule(self.order).points[local_nodes]) * self.order
        return self.bounds[:, 0] + steps * self.lengths / (self.cells * self.order)

    def _node(self, indices: Array) -> Array:
        return np.ravel_multi_index(tuple(indices.T), self.shape, mode="wrap").astype(np.int32)

    def with_regions(self, regions: Mapping[str, Array]) -> Domain:
        if zones_of(regions.values(), len(self.volumes)).any():
            raise InputError("a box cannot have borders between regions; use a mesh or an outline.")
        return super().with_regions(regions)

    def with_order(self, order: int) -> Domain:
        grid = Grid(self.bounds, self.cells.tolist(), self.periodic, checked_order(order)).labelled_like(self)
        grid.unbounded = self.unbounded
        return grid

    @cached_property
    def basis(self) -> Any:
        lines = [np.linspace(low, high, count + 1) for (low, high), count in zip(self.bounds, self.cells, strict=True)]
        mesh = self.element.mesh_type.init_tensor(*lines)
        return skfem.Basis(mesh, self.element.skfem, quadrature=self.element.quadrature)

    @cached_property
    def basis_nodes(self) -> Array:
        cells, within = np.divmod((self.basis.doflocs.T - self.bounds[:, 0]) / self.cell_size, 1)
        local_nodes = np.abs(within[..., None] - lobatto_rule(self.order).points).argmin(axis=-1)
        return self._node(cells.astype(int) * self.order + local_nodes)

    def _assemble_stiffness(self) -> sparse.csr_array:
        terms = [self.derivative_products(axis, axis) for axis in range(self.dimension)]
        return sum(terms[1:], terms[0])

    def derivative_products(self, a: int, b: int) -> sparse.csr_array:
        """The matrix of ∫ ∂φⱼ/∂x_a · ∂φᵢ/∂x_b. It is the Kronecker product of one matrix for each axis."""
        factors = [self.along_axis(axis, of_rows=axis == b, of_columns=axis == a) for axis in range(self.dimension)]
        return sparse.csr_array(reduce(partial(sparse.kron, format="csr"), factors))

    def along_axis(self, axis: int, of_rows: bool, of_columns: bool) -> sparse.csr_array:
        """∫ φᵢ φⱼ along one axis, with the derivative of the rows' functions, of the columns', or of both."""
        rule = lobatto_rule(self.order)
        values = np.eye(self.order + 1)  # (quadrature point, node)
        slopes = rule.slopes(rule.points) / self.cell_size[axis]
        weights = rule.weights[:, None] * self.cell_size[axis]
        in_cell = (slopes if of_rows else values).T @ (weights * (slopes if of_columns else values))
        first_nodes = self.order * np.arange(self.cells[axis], dtype=np.int32)
        cell_nodes = (first_nodes[:, None] + np.arange(self.order + 1, dtype=np.int32)) % self.shape[axis]
        matrix = summed_over_cells(np.tile(in_cell, (len(cell_nodes), 1, 1)), cell_nodes, self.shape[axis])
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def drawing(self) -> Drawing:
        counts = self.cells * self.order
        point_indices = _indices(counts + 1)
        first_corners = _indices(counts)
        offsets = _VTK_CORNERS[: 2**self.dimension, : self.dimension]
        corners = [np.ravel_multi_index(tuple((first_corners + offset).T), counts + 1) for offset in offsets]
        kind = ("line", "quad", "hexahedron")[self.dimension - 1]
        points = padded_to_3d(self._position(point_indices))
        return Drawing(points, kind, np.stack(corners, axis=1), self._node(point_indices))

    def place_each(self, cells: Array, reference: Array) -> Array:
        return self.origins.take(cells, axis=0) + reference * self.cell_size

    def nearest(self, points: Array) -> Array:
        low, high = self.bounds.T
        return np.where(self.periodic, low + (points - low) % self.lengths, np.clip(points, low, high))

    def locate(self, points: Array) -> tuple[Array, Array]:
        inside = self.nearest(points)
        in_cell_units = (inside - self.bounds[:, 0]) / self.cell_size
        indices = np.minimum(in_cell_units.astype(int), self.cells - 1)
        cells = np.ravel_multi_index(tuple(indices.T), self.cells)
        if not self.unbounded:  # in open space, fields go on as they are at the bounds
            beyond_wall = (np.abs(inside - points) > 1e-9 * self.lengths) & ~np.array(self.periodic)
            cells[beyond_wall.any(axis=1)] = -1
        return cells, in_cell_units - indices

    def mass_around(self, radial: Radial, points: Array) -> Array:
        # Seen from a point, the domain is 2^d boxes with a corner at that point. Their masses come from one table.
        table_axes = []
        entries = []  # for each axis, as (direction, point): the table's entry for the distance to the side
        for axis, (low, high) in enumerate(self.bounds):
            distances = np.stack([points[:, axis] - low, high - points[:, axis]])
            if self.periodic[axis]:
                distances[:] = (high - low) / 2
            shares_of_reach = (np.clip(distances, 0, radial.reach) / radial.reach).round(9)
            distinct, which = np.unique(np.append(shares_of_reach, 0.0), return_inverse=True)
            table_axes.append(distinct * radial.reach)
            entries.append(which[:-1].reshape(2, -1))
        table = np.pad(radial.box_masses(table_axes), (1, 0))
        for axis in range(self.dimension):
            table = table.cumsum(axis)
        return np.sum([table[orthant] for orthant in itertools.product(*entries)], axis=0)


def _indices(shape: Any) -> Array:
    """Every index into an array of this shape, as (entry, axis)."""
    return cartesian_product(*map(np.arange, shape))


def box(
    bounds: Sequence[Sequence[float]],
    cells: int | Sequence[int] | None = None,
    *,
    spacing: float | None = None,
    periodic: bool | Sequence[bool] = False,
    order: int = 2,
) -> Domain:
    """A box in 1, 2 or 3 dimensions, whose walls let nobody through.

    Args:
        bounds: a (low, high) pair for each axis.
        cells: how many along each axis: one number, or one for each axis.
        spacing: the largest size of a cell, in place of `cells`.
        periodic: whether each axis wraps around.
        order: of the elements: up to 12, or 8 in three dimensions. Order 1 is the usual lattice.

    Example:
        >>> import femsir as fs
        >>> fs.box([(0, 2), (0, 1)], cells=(4, 2), order=3).nodes.shape
        (91, 2)
    """
    ends = _checked_bounds(bounds)
    order = checked_order(order)
    if (cells is None) == (spacing is None):
        raise InputError("give either cells or spacing, such as cells = 48.")
    if spacing is not None:
        wanted = np.ceil(np.diff(ends).ravel() / positive("spacing", spacing) * (1 - 1e-12))
        cells = np.minimum(wanted, 1e18).tolist()
    counts = [whole("cells", n, most=1e18) for n in _per_axis("cells", cells, len(ends))]
    wraps = _per_axis("periodic", periodic, len(ends))
    if not all(isinstance(flag, bool | np.bool_) for flag in wraps):
        raise InputError(f"periodic must be true or false for each axis, not {shown(periodic)}.")
    check_size(math.prod(float(n * order) for n in counts))
    return Grid(ends, counts, [bool(flag) for flag in wraps], order)


def torus(
    bounds: Sequence[Sequence[float]],
    cells: int | Sequence[int] | None = None,
    *,
    spacing: float | None = None,
    order: int = 2,
) -> Domain:
    """A `box` that is periodic on every axis: a ring, a flat torus or a periodic cube.

    Args:
        bounds: a (low, high) pair for each axis.
        cells: how many along each axis: one number, or one for each axis.
        spacing: the largest size of a cell, in place of `cells`.
        order: of the elements, as for a `box`.

    Example:
        >>> import femsir as fs
        >>> fs.torus([(0, 1)], cells=8).nodes.shape
        (16, 1)
    """
    return box(bounds, cells, spacing=spacing, periodic=True, order=order)


def open_space(
    bounds: Sequence[Sequence[float]],
    cells: int | Sequence[int] | None = None,
    *,
    spacing: float | None = None,
    order: int = 2,
) -> Domain:
    """The whole line, plane or space. The limit is solved in a `box`, and warns if mass reaches its walls.

    Free individuals are not confined.

    Args:
        bounds: a (low, high) pair for each axis.
        cells: how many along each axis: one number, or one for each axis.
        spacing: the largest size of a cell, in place of `cells`.
        order: of the elements, as for a `box`.

    Example:
        >>> import femsir as fs
        >>> fs.open_space([(-5, 5)], spacing=0.5).nodes.shape
        (41, 1)
    """
    window = box(bounds, cells, spacing=spacing, order=order)
    window.unbounded = True
    return window


def _per_axis(key: str, value: Any, dimension: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * dimension
    if len(values) != dimension:
        raise InputError(f"{key} needs one entry, or one for each of the {dimension} axes, not {shown(value)}.")
    return values


def _checked_bounds(bounds: Any) -> Array:
    try:
        ends = np.array([(number("bounds", low), number("bounds", high)) for low, high in bounds])
    except (TypeError, ValueError):
        ends = np.empty((0, 2))
    if not 1 <= len(ends) <= 3 or (ends[:, 0] >= ends[:, 1]).any():
        raise InputError(
            f"bounds must be 1 to 3 pairs [low, high] with low < high, such as [[0, 1], [0, 1]], not {shown(bounds)}."
        )
    return ends
