"""Unstructured domains whose opposite sides are joined."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.domains.facets import mates_of, originals
from femsir.space.domains.grid import Grid
from femsir.space.domains.node_copies import split_by_zone
from femsir.space.domains.simplices import Simplices
from femsir.space.domains.sizes import checked_order
from femsir.space.domains.walls import Walls
from femsir.space.fem.elements import cartesian_product
from femsir.space.kernels.convolution import Convolution, FFTGrid, fft_grid_step
from femsir.space.kernels.radial import Radial

_FEW_CELLS = 20_000  # a mesh with fewer can afford its highest order for one integral
_FFT_POINTS = 2**18  # the least for that integral


class PeriodicSimplices(Simplices):
    """Simplices that wrap around on some axes.

    `vertices`, `cells`, `basis` and `drawing` are those of the mesh before its sides are joined.
    """

    def __init__(self, vertices: Array, cells: Array, order: int, periodic: Sequence[bool]) -> None:
        super().__init__(vertices, cells, order)
        self.periodic = tuple(periodic)
        self._unjoined_cell_nodes = self.cell_nodes
        kept, joined_node = np.unique(originals(self.nodes, periodic), return_inverse=True)
        self.nodes = self.nodes[kept]
        self.cell_nodes = joined_node[self.cell_nodes].astype(np.int32)

    def with_order(self, order: int) -> Domain:
        return PeriodicSimplices(self.vertices, self.cells, checked_order(order), self.periodic).labelled_like(self)

    @cached_property
    def _cell_dofs(self) -> Array:
        if self.conforming is self:
            return self._unjoined_cell_nodes
        return split_by_zone(self._unjoined_cell_nodes, self.zones)[0]

    @cached_property
    def _shifts(self) -> Array:
        """From the domain to itself and to each periodic image that touches it, as (image, axis)."""
        turns = [[0, -1, 1] if wraps else [0] for wraps in self.periodic]
        return cartesian_product(*turns) * self.lengths

    @cached_property
    def walls(self) -> Walls:
        """Those of the domain and of the images around it."""
        corners, normals = self.facets(self.neighbours < 0)
        all_corners = np.concatenate([corners + shift for shift in self._shifts])
        all_normals = np.tile(normals, (len(self._shifts), 1))
        return Walls(all_corners, all_normals, self.spacing)

    def _wrapped(self, points: Array) -> Array:
        low = self.bounds[:, 0]
        return np.where(self.periodic, low + (points - low) % self.lengths, points)

    def locate(self, points: Array) -> tuple[Array, Array]:
        beyond = (points < self.bounds[:, 0]) | (points > self.bounds[:, 1])
        return super().locate(np.where(beyond, self._wrapped(points), points))

    def nearest(self, points: Array) -> Array:
        return self._wrapped(super().nearest(self._wrapped(points)))

    def mass_around(self, radial: Radial, points: Array) -> Array:
        fills_its_box = np.isclose(self.measure, self.lengths.prod(), rtol=1e-6, atol=0)
        if fills_its_box:
            return Grid(self.bounds, self.dimension * [1], self.periodic, 1).mass_around(radial, points)
        # Within half a period, the short way round is the way to one of the images. What the kernel has further
        # out is wide enough for the nodes to integrate.
        half_period = self.lengths[list(self.periodic)].min() / 2
        if radial.reach <= half_period:
            return self._mass_in_images(radial, points)

        def tail_share(r: Array) -> Array:
            return np.sin(np.pi / 2 * np.clip(2 * r / half_period - 1, 0, 1)) ** 2

        core = Radial(lambda r: radial.profile(r) * (1 - tail_share(r)), self.dimension, half_period, radial.smooth)
        tail = Radial(lambda r: radial.profile(r) * tail_share(r), self.dimension, radial.longest, radial.smooth)
        return self._mass_in_images(core, points) + self._mass_by_convolution(tail, points)

    def _mass_in_images(self, radial: Radial, points: Array) -> Array:
        is_outer = mates_of(self.vertices, self.cells).reshape(self.cells.shape) < 0
        shell = Walls(*self.facets(is_outer), self.spacing)
        masses = shell.mass_inside(radial, points)
        for shift in self._shifts[1:]:
            moved = points + shift
            distances_to_box = np.linalg.norm(moved - np.clip(moved, *self.bounds.T), axis=1)
            near = distances_to_box < radial.reach
            masses[near] += shell.flux(radial, moved[near])
        return masses

    def _mass_by_convolution(self, radial: Radial, points: Array) -> Array:
        highest_order = 5 if self.dimension == 2 else 2
        fine = self.with_order(highest_order) if len(self.cells) < _FEW_CELLS else self
        longest_step = (self.lengths.prod() / _FFT_POINTS) ** (1 / self.dimension)
        grid = FFTGrid(fine, min(fft_grid_step(fine, radial), longest_step))
        convolution = Convolution(fine, radial, grid, matched=False)
        return fine.interpolate(convolution(np.ones(len(fine.nodes))), points)
