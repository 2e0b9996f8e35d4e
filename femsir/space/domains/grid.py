"""Boxes and tori: uniform cells, periodic on any axes."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace

from femsir.arrays import Array
from femsir.errors import InputError, number, positive, shown, whole
from femsir.space.domains.domain import Domain, Drawing, check_size, checked_order, padded_to_3d
from femsir.space.domains.node_copies import zones_of
from femsir.space.fem.elements import cartesian_product, tensor_element
from femsir.space.kernels.radial import Radial

_VTK_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


class Grid(Domain):
    """A box of equal cells. Its nodes are a uniform lattice of `shape`, the last axis varying fastest."""

    def __init__(self, bounds: Array, cells: Sequence[int], periodic: Sequence[bool], order: int) -> None:
        self.dimension, self.order = len(bounds), order
        self.bounds, self.periodic, self.cells = bounds, tuple(periodic), np.array(cells)
        self.element = tensor_element(self.dimension, order)
        self.cell_size = self.lengths / self.cells
        self.spacing = float(self.cell_size.max())
        self.shape = tuple(int(n) * order + (not wraps) for n, wraps in zip(cells, periodic, strict=True))
        self.nodes = self._position(cartesian_product(*map(np.arange, self.shape)))

        corners = cartesian_product(*map(np.arange, cells)) * order
        local = np.rint(self.element.points * order).astype(int)
        self.cell_nodes = np.stack([self._node(corners + offset) for offset in local], axis=1)
        self.origins = self._position(corners)
        self.cell_axes = np.broadcast_to(np.diag(self.cell_size), (len(corners), *2 * [self.dimension]))
        self.volumes = np.full(len(corners), self.cell_size.prod())

    def _position(self, index: Array) -> Array:
        return self.bounds[:, 0] + index * self.lengths / (self.cells * self.order)

    def _node(self, index: Array) -> Array:
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="wrap").astype(np.int32)

    def with_regions(self, regions: Mapping[str, Array]) -> Self:
        if zones_of(regions.values(), len(self.volumes)).any():
            raise InputError("a box cannot have borders between regions; use a mesh or an outline.")
        return super().with_regions(regions)

    def with_order(self, order: int) -> "Grid":
        grid = Grid(self.bounds, self.cells.tolist(), self.periodic, checked_order(order)).labelled_like(self)
        grid.unbounded = self.unbounded
        return grid

    @cached_property
    def basis(self) -> Any:
        kind = (skfem.MeshLine1, skfem.MeshQuad1, skfem.MeshHex1)[self.dimension - 1]
        lines = [np.linspace(low, high, n + 1) for (low, high), n in zip(self.bounds, self.cells, strict=True)]
        rule = (self.element.points.T, self.element.weights)
        return skfem.Basis(kind.init_tensor(*lines), self.element.skfem, quadrature=rule)

    @cached_property
    def basis_nodes(self) -> Array:
        index = (self.basis.doflocs.T - self.bounds[:, 0]) / self.cell_size * self.order
        return self._node(np.rint(index).astype(int))

    def _assemble_stiffness(self) -> sparse.csr_array:
        if self.dimension == 1:
            rows = np.arange(self.basis.N)
            fold = sparse.csr_array((np.ones(len(rows)), (rows, self.basis_nodes)))
            return sparse.csr_array(fold.T @ laplace.assemble(self.basis) @ fold)
        # The nodal rule is a tensor product, so the matrix is a sum of Kronecker products.
        lines = [
            Grid(np.array([[0.0, length]]), [n], [wraps], self.order)
            for length, n, wraps in zip(self.lengths, self.cells, self.periodic, strict=True)
        ]
        terms = [
            reduce(
                lambda left, right: sparse.kron(left, right, format="csr"),
                [line.stiffness if line is along else line.mass for line in lines],
            )
            for along in lines
        ]
        return sparse.csr_array(sum(terms[1:], terms[0]))

    @cached_property
    def drawing(self) -> Drawing:
        counts = self.cells * self.order
        index = cartesian_product(*map(np.arange, counts + 1))
        first = cartesian_product(*map(np.arange, counts))
        corners = _VTK_CORNERS[: 2**self.dimension, : self.dimension]
        cells = np.stack([np.ravel_multi_index(tuple((first + c).T), counts + 1) for c in corners], axis=1)
        kind = ("line", "quad", "hexahedron")[self.dimension - 1]
        return Drawing(padded_to_3d(self._position(index)), kind, cells, self._node(index))

    def place_each(self, cells: Array, reference: Array) -> Array:
        return self.origins.take(cells, axis=0) + reference * self.cell_size

    def nearest(self, points: Array) -> Array:
        low, high = self.bounds.T
        return np.where(self.periodic, low + (points - low) % self.lengths, np.clip(points, low, high))

    def locate(self, points: Array) -> tuple[Array, Array]:
        inside = self.nearest(points)
        scaled = (inside - self.bounds[:, 0]) / self.cell_size
        index = np.minimum(scaled.astype(int), self.cells - 1)
        outside = ((np.abs(inside - points) > 1e-9 * self.lengths) & ~np.array(self.periodic)).any(axis=1)
        outside &= not self.unbounded  # fields go on as they are at the bounds
        return np.where(outside, -1, np.ravel_multi_index(tuple(index.T), self.cells)), scaled - index

    def mass_around(self, radial: Radial, points: Array) -> Array:
        # Seen from a point, the domain is 2^d boxes with a corner at that point.
        marks, sides = [], []
        for axis, (low, high) in enumerate(self.bounds):
            room = np.stack([points[:, axis] - low, high - points[:, axis]])
            if self.periodic[axis]:
                room[:] = (high - low) / 2
            room = np.clip(room, 0, radial.reach) / radial.reach
            distinct, which = np.unique(np.append(room.round(9), 0.0), return_inverse=True)
            marks.append(distinct * radial.reach)
            sides.append(which[:-1].reshape(2, -1))
        masses = np.pad(radial.box_masses(marks), (1, 0))
        for axis in range(self.dimension):
            masses = masses.cumsum(axis)
        orthants = cartesian_product(*self.dimension * [[0, 1]])
        return np.sum([masses[tuple(s[k] for s, k in zip(sides, o, strict=True))] for o in orthants], axis=0)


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
        order: of the elements, 1 or 2. Order 1 is the usual lattice.
    """
    ends, order = _checked_bounds(bounds), checked_order(order)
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
    """A `box` that is periodic on every axis: a ring, a flat torus or a periodic cube."""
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
