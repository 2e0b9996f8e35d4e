"""Functions of distance: how far they reach, how wide they are, and their integrals."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from femsir.arrays import Array

SPHERE_AREA = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}

_NEGLECTED_TAIL = 1e-13
_PIECES_PER_AXIS = {1: 8192, 2: 300, 3: 56}


class Radial:
    """K(r) ≥ 0 for distances up to `longest`.

    Attributes:
        reach: all but 1e-13 of the mass is nearer than this.
        width: the scale of the Gaussian that has the same radius around a quarter of its mass. Unlike a
            standard deviation, it sees the core of a heavy-tailed kernel.
        smooth: whether K is known to have no jump or cusp.
        radii, enclosed: the mass within each radius.
    """

    def __init__(self, profile: Callable[[Array], Array], dimension: int, longest: float, smooth: bool = False) -> None:
        self.profile, self.dimension, self.smooth = profile, dimension, smooth
        self.reach = self.longest = longest
        for _ in range(2):  # the second pass looks closely at what the first one found
            graded = np.geomspace(1e-9, 1, 4096)
            self.radii = self.reach * np.union1d(graded, np.linspace(0, 1, 16385))
            volumes = SPHERE_AREA[dimension] * np.diff(self.radii**dimension) / dimension
            shells = volumes * profile((self.radii[1:] + self.radii[:-1]) / 2)
            self.enclosed = np.append(0.0, shells.cumsum())
            self.total = float(self.enclosed[-1])
            beyond = shells[::-1].cumsum()[::-1]
            if self.total > 0:
                last = int(np.count_nonzero(beyond > _NEGLECTED_TAIL * self.total)) + 1
                self.reach = float(self.radii[min(last, len(shells))])
        quartile = float(np.interp(self.total / 4, self.enclosed, self.radii))
        self.width = quartile / float(np.sqrt(2 * special.gammaincinv(dimension / 2, 0.25)))

    def on_lattice(self, axes: Sequence[Array]) -> Array:
        """K at every combination of coordinates."""
        distances = np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))
        return self.profile(distances.ravel()).reshape(distances.shape)

    def box_masses(self, marks: Sequence[Array]) -> Array:
        """∫K over each box between consecutive marks, which rise from 0 along every axis."""
        points, weights, starts = [], [], []
        for along in marks:
            end = min(along[-1], self.reach)
            count = _PIECES_PER_AXIS[self.dimension]
            # Pieces grow with distance beyond the core, so that long tails do not use them all.
            graded = 2 * self.width * np.sinh(np.linspace(0, np.arcsinh(end / (2 * self.width)), count))
            cuts = np.union1d(along, graded[graded < along[-1]])
            sizes = np.diff(cuts)
            points.append((cuts[:-1, None] + sizes[:, None] * (1 + np.array([-1, 1]) / 3**0.5) / 2).ravel())
            weights.append(np.repeat(sizes / 2, 2))
            starts.append(2 * np.searchsorted(cuts, along[:-1]))
        masses = self.on_lattice(points)
        for axis, shaped in enumerate(np.ix_(*weights)):
            masses = np.add.reduceat(masses * shaped, starts[axis], axis=axis)
        return masses
