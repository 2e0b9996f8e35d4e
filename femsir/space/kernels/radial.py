"""Functions of distance: how far they reach, how wide they are, and their integrals."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from femsir.arrays import Array

SPHERE_AREA = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}  # of the unit sphere, by the dimension of space

_NEGLECTED_TAIL = 1e-13
_PIECES_PER_AXIS = {1: 8192, 2: 300, 3: 56}
_GAUSS_POINTS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2  # on [0, 1]
# The radii at which a kernel is integrated, as shares of the largest: even, and graded towards a cusp at 0.
_RADII = np.union1d(np.geomspace(1e-9, 1, 4096), np.linspace(0, 1, 16385))


class Radial:
    """A kernel K(r) ≥ 0, given by its `profile` for distances up to `longest`.

    Attributes:
        total: its mass, the integral over all space.
        reach: all but 1e-13 of the mass is nearer than this.
        width: the scale of the Gaussian that has the same radius around a quarter of its mass. Unlike a
            standard deviation, it sees the core of a heavy-tailed kernel.
        smooth: whether K is known to have no jump or cusp.
        radii, enclosed: rising radii, and the mass within each.
    """

    def __init__(self, profile: Callable[[Array], Array], dimension: int, longest: float, smooth: bool = False) -> None:
        self.profile = profile
        self.dimension = dimension
        self.smooth = smooth
        self.longest = longest
        self.reach = longest
        self._integrate()
        self._integrate()  # again, looking closely within the reach that the first pass found

        quartile = np.interp(self.total / 4, self.enclosed, self.radii)
        gaussian_quartile = np.sqrt(2 * special.gammaincinv(dimension / 2, 0.25))
        self.width = float(quartile / gaussian_quartile)

    def _integrate(self) -> None:
        """Sum the mass in shells out to the reach, by the midpoint rule, and draw the reach in."""
        self.radii = self.reach * _RADII
        volumes = SPHERE_AREA[self.dimension] * np.diff(self.radii**self.dimension) / self.dimension
        shells = volumes * self.profile((self.radii[1:] + self.radii[:-1]) / 2)
        self.enclosed = np.append(0.0, shells.cumsum())
        self.total = float(self.enclosed[-1])
        if self.total > 0:
            tails = shells[::-1].cumsum()[::-1]
            needed = int(np.count_nonzero(tails > _NEGLECTED_TAIL * self.total))
            self.reach = float(self.radii[min(needed + 1, len(shells))])

    def on_grid(self, axes: Sequence[Array]) -> Array:
        """K at every combination of coordinates, with one axis for each."""
        distances = np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))
        return self.profile(distances.ravel()).reshape(distances.shape)

    def box_masses(self, edges: Sequence[Array]) -> Array:
        """∫K over each box of a grid, given by its `edges` along each axis, which rise from 0."""
        points, weights, first_points = zip(*map(self._gauss_rule, edges), strict=True)
        masses = self.on_grid(points)
        for axis, along_axis in enumerate(np.ix_(*weights)):
            masses = np.add.reduceat(masses * along_axis, first_points[axis], axis=axis)
        return masses

    def _gauss_rule(self, edges: Array) -> tuple[Array, Array, Array]:
        """The points and weights of a composite two-point rule along one axis, and each interval's first point."""
        end = min(edges[-1], self.reach)
        core = 2 * self.width
        # Pieces grow with distance beyond the core, so that long tails do not use them all.
        graded = core * np.sinh(np.linspace(0, np.arcsinh(end / core), _PIECES_PER_AXIS[self.dimension]))
        cuts = np.union1d(edges, graded[graded < edges[-1]])
        sizes = np.diff(cuts)
        points = cuts[:-1, None] + sizes[:, None] * _GAUSS_POINTS
        return points.ravel(), np.repeat(sizes / 2, 2), 2 * np.searchsorted(cuts, edges[:-1])
