"""Unstructured domains whose opposite sides are joined."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.space.domains.domain import checked_order
from femsir.space.domains.facets import mates_of, originals
from femsir.space.domains.grid import Grid
from femsir.space.domains.simplices import Simplices
from femsir.space.domains.walls import Walls
from femsir.space.fem.elements import lattice
from femsir.space.kernels.convolution import Carrier, Convolution, carrier_step
from femsir.space.kernels.radial import Radial


class PeriodicSimplices(Simplices):
    """Simplices that wrap around on some axes. `vertices` and `cells` are the mesh before its sides are joined."""

    def __init__(self, vertices: Array, cells: Array, order: int, periodic: Sequence[bool]) -> None:
        super().__init__(vertices, cells, order)
        self.periodic = tuple(periodic)
        kept, self._fold = np.unique(originals(self.nodes, periodic), return_inverse=True)
        self.nodes, self.cell_nodes = self.nodes[kept], self._fold[self.cell_nodes].astype(np.int32)

    def with_order(self, order: int) -> "PeriodicSimplices":
        return PeriodicSimplices(self.vertices, self.cells, checked_order(order), self.periodic).labelled_like(self)

    @property
    def basis_nodes(self) -> Array:
        return self._fold

    @cached_property
    def _shifts(self) -> Array:
        """From the domain to itself and to each copy that touches it."""
        return lattice(*[[0, -1, 1] if wraps else [0] for wraps in self.periodic]) * self.lengths

    @cached_property
    def walls(self) -> Walls:
        """Those of the domain and of the copies around it."""
        corners, areas = self._sides(self.neighbours < 0)
        copies = np.concatenate([corners + shift for shift in self._shifts])
        return Walls(copies, np.tile(areas, (len(self._shifts), 1)), self.spacing)

    def _wrapped(self, points: Array) -> Array:
        low = self.bounds[:, 0]
        return np.where(self.periodic, low + (points - low) % self.lengths, points)

    def locate(self, points: Array) -> tuple[Array, Array]:
        beyond = (points < self.bounds[:, 0]) | (points > self.bounds[:, 1])
        return super().locate(np.where(beyond, self._wrapped(points), points))

    def nearest(self, points: Array) -> Array:
        return self._wrapped(super().nearest(self._wrapped(points)))

    def mass_around(self, radial: Radial, points: Array) -> Array:
        if np.isclose(self.measure, self.lengths.prod(), rtol=1e-6, atol=0):
            return Grid(self.bounds, self.dimension * [1], self.periodic, 1).mass_around(radial, points)
        # Within half a period, the short way round is the way to one of the copies. What the kernel has further
        # out is wide enough for the nodes to integrate.
        half = self.lengths[list(self.periodic)].min() / 2
        if radial.reach <= half:
            return self._mass_in_copies(radial, points)

        def fading(r: Array) -> Array:
            return np.sin(np.pi / 2 * np.clip(2 * r / half - 1, 0, 1)) ** 2

        core = Radial(lambda r: radial.profile(r) * (1 - fading(r)), self.dimension, half, radial.smooth)
        tail = Radial(lambda r: radial.profile(r) * fading(r), self.dimension, radial.longest, radial.smooth)
        fine = self.with_order(5 if self.dimension == 2 else 2) if len(self.cells) < 20_000 else self
        step = min(carrier_step(fine, tail), (self.lengths.prod() / 2**18) ** (1 / self.dimension))
        product = Convolution(fine, tail, Carrier(fine, step), matched=False)
        return self._mass_in_copies(core, points) + fine.interpolate(product(np.ones(len(fine.nodes))), points)

    def _mass_in_copies(self, radial: Radial, points: Array) -> Array:
        shell = Walls(*self._sides(mates_of(self.vertices, self.cells).reshape(self.cells.shape) < 0), self.spacing)
        masses = shell.mass_inside(radial, points)
        for shift in self._shifts[1:]:
            moved = points + shift
            near = np.linalg.norm(moved - np.clip(moved, *self.bounds.T), axis=1) < radial.reach
            masses[near] += shell.flux(radial, moved[near])
        return masses
