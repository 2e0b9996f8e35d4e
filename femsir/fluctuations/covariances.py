"""Adding up the covariances of many observables during one backward sweep.

Every observable at every output time has its own adjoint solution ψ. Going backward these soon become nearly
dependent, so a sweep carries a few columns that span them, and its cost grows with the length of the run and
not with its square.
"""

import numpy as np

from femsir.arrays import Array


def gram(left: Array, right: Array) -> Array:
    """The sums of products of each column (last axis) of one with each column of the other."""
    rows = int(np.prod(left.shape[:-1]))
    return left.reshape(rows, left.shape[-1]).T @ right.reshape(rows, right.shape[-1])


class Covariances:
    """Attributes: `result`, the covariance matrix of each group of `together` observables, in order of time."""

    def __init__(self, total: int, together: int) -> None:
        self.result = np.zeros((total // together, together, together))
        # ψ of observable k is columns @ mixture[k]. The rows of those that are not yet due are zero.
        self._mixture, self._waiting = np.empty((total, 0)), total

    def begin(self, count: int) -> None:
        """The sweep has appended a column for each of the last `count` observables that were waiting."""
        self._waiting -= count
        self._mixture = np.hstack([self._mixture, np.eye(len(self._mixture), count, -self._waiting)])

    def add(self, covariance: Array) -> None:
        """Add a covariance between the last columns, as many as it has rows."""
        grouped = self._mixture[:, self._mixture.shape[1] - len(covariance) :].reshape(*self.result.shape[:2], -1)
        self.result += grouped @ covariance @ grouped.transpose(0, 2, 1)

    def compress(self, weighted: Array, tolerance: float) -> Array:
        """The matrix that turns the columns into fewer, which give every ψ to within the relative tolerance.

        Args:
            weighted: the columns, scaled so that the plain norm is the one that matters.
        """
        triangle = np.asarray(np.linalg.qr(weighted.reshape(-1, weighted.shape[-1]), mode="r"))
        sizes = np.linalg.norm(self._mixture @ triangle.T, axis=1)
        scaled = self._mixture / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)[:, None]
        directions, strengths, _ = np.linalg.svd(scaled @ triangle.T, full_matrices=False)
        directions = directions[:, : max(np.count_nonzero(strengths > tolerance), 1)]
        self._mixture = sizes[:, None] * directions
        return scaled.T @ directions

    def add_start(self, start: str, masses: Array, columns: Array) -> None:
        """Add Var₀: individuals are drawn from the whole population, or within each compartment, or not at all."""
        groups = {
            "random": [slice(None)],
            "fixed-counts": [slice(c, c + 1) for c in range(len(masses))],
            "fixed": [],
        }
        for group in groups[start]:
            if masses[group].sum() > 0:
                deviations = centred(columns[group], masses[group])
                self.add(gram(deviations, masses[group, :, None] * deviations))


def centred(columns: Array, masses: Array) -> Array:
    """Less their means. That changes no covariance, as the whole population does not fluctuate."""
    return columns - np.einsum("cn,cnk->k", masses, columns) / masses.sum()
