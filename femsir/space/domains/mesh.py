"""The geometry of a domain: its cells, and where points lie among them. It does not depend on the elements."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown
from femsir.space.kernels.radial import Radial

if TYPE_CHECKING:
    from femsir.space.domains.geography import MapProjection


class Circle(NamedTuple):
    centre: Array
    radius: float


class Mesh(ABC):
    """Cell k is the image of one reference cell under ξ ↦ origins[k] + ξ @ cell_axes[k]."""

    dimension: int
    bounds: Array  # (axis, 2)
    periodic: tuple[bool, ...]
    spacing: float
    origins: Array  # (cell, axis)
    cell_axes: Array  # (cell, reference axis, axis)
    volumes: Array  # (cell,)
    map_projection: "MapProjection | None" = None
    unbounded: bool = False  # whether the bounds only cut a window out of all space
    kernel_detail: float = 1.0  # how many times as finely as usual kernels are sampled
    circle: Circle | None = None  # the rim, if the mesh stands for a disc

    @abstractmethod
    def locate(self, points: Array) -> tuple[Array, Array]:
        """Each point's cell (−1 if it is outside) and reference coordinates."""

    @abstractmethod
    def nearest(self, points: Array) -> Array:
        """The points themselves where they are inside, and otherwise a nearest point of the boundary."""

    @abstractmethod
    def mass_around(self, radial: Radial, points: Array) -> Array:
        """∫ K(|y − x|) dy over the domain, for each x among the points."""

    @property
    def measure(self) -> float:
        """Length, area or volume."""
        return float(self.volumes.sum())

    @property
    def lengths(self) -> Array:
        """The extent along each axis."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def diameter(self) -> float:
        """No two points are further apart than this."""
        return float(np.linalg.norm(self.lengths / np.where(self.periodic, 2, 1)))

    def place(self, cells: Array, reference: Array) -> Array:
        """Coordinates of reference points, given as (cell, point, axis) or as (point, axis) for all cells."""
        return self.origins[cells, None] + reference @ self.cell_axes[cells]

    def place_each(self, cells: Array, reference: Array) -> Array:
        """Coordinates of one reference point in each of the cells."""
        return self.origins[cells] + np.einsum("pk,pka->pa", reference, self.cell_axes[cells])

    def locate_near(self, points: Array) -> tuple[Array, Array]:
        """As `locate`, with points outside taken to the boundary first."""
        cells, reference = self.locate(points)
        outside = cells < 0
        if outside.any():
            cells[outside], reference[outside] = self.locate(self.nearest(points[outside]))
        return cells, reference

    def distance(self, points: Array, centre: Array) -> Array:
        """Distances to `centre`, the short way along periodic axes."""
        squares = np.zeros(len(points))
        for axis, length in enumerate(self.lengths):
            gaps = points[:, axis] - centre[axis]
            if self.periodic[axis]:
                turns = gaps * (1 / length)
                np.rint(turns, out=turns)
                turns *= length
                gaps -= turns
            gaps *= gaps
            squares += gaps
        return np.sqrt(squares, out=squares)

    def from_lonlat(self, points: Any) -> Array:
        """The x and y, in kilometres, of places on a domain that was made from a geographic outline.

        Args:
            points: rows of (longitude, latitude), in degrees.
        """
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
