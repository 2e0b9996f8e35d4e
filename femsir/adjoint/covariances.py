"""Adding up the covariances of many observables during one backward sweep.

Every observable at every output time has its own adjoint solution ψ. Going backward these soon become nearly
dependent, so a sweep carries a few columns that span them, and its cost grows with the length of the run and
not with its square.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array


def gram(left: Array, right: Array) -> Array:
    """The sums of products of each column (last axis) of one with each column of the other."""
    rows = int(np.prod(left.shape[:-1]))
    return left.reshape(rows, left.shape[-1]).T @ right.reshape(rows, right.shape[-1])


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class Request(NamedTuple):
    """Asks for the covariance matrix of each group of `together` consecutive observables.

    Attributes:
        combinations: a row for each observable, which is a sum of *probes*: weights that are applied at one time.
            The probes are numbered in order of time.
    """

    combinations: sparse.csr_array
    together: int


# For some output frames, the weights of the probes then, as (row, node, probe).
Probes = Mapping[int, Array]


class Covariances:
    """The answers to some requests, which share their probes."""

    def __init__(self, *requests: Request) -> None:
        self._results = [np.zeros((rows.shape[0] // size, size, size)) for rows, size in requests]
        self._combinations = sparse.vstack([request.combinations for request in requests], format="csc")
        # ψ of observable k is columns @ mixture[k]. The rows of those that are not yet due are zero.
        self._mixture, self._waiting = np.empty((self._combinations.shape[0], 0)), self._combinations.shape[1]
        self._added: list[Array] = []

    def results(self) -> list[Array]:
        """For each request, as (group, observable, observable)."""
        if self._added:
            covariance, first = self._added.pop(), 0
            for result in self._results:
                groups, size, _ = result.shape
                grouped = self._mixture[first : first + groups * size].reshape(groups, size, len(covariance))
                result += grouped @ covariance @ grouped.transpose(0, 2, 1)
                first += groups * size
        return self._results

    def begin(self, count: int) -> None:
        """The sweep has appended a column for each of the last `count` probes that were waiting."""
        self.results()
        self._waiting -= count
        self._mixture = np.hstack([self._mixture, self._combinations[:, self._waiting :][:, :count].toarray()])

    def add(self, covariance: Array) -> None:
        """Add a covariance between the columns."""
        self._added = [sum(self._added, covariance)]

    def compress(self, weighted: Array, tolerance: float) -> Array:
        """The matrix that turns the columns into fewer, which give every ψ to within the relative tolerance.

        Args:
            weighted: the columns, scaled so that the plain norm is the one that matters.
        """
        self.results()
        triangle = np.asarray(np.linalg.qr(weighted.reshape(-1, weighted.shape[-1]), mode="r"))
        sizes = np.linalg.norm(self._mixture @ triangle.T, axis=1)
        scaled = self._mixture / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)[:, None]
        directions, strengths, _ = np.linalg.svd(scaled @ triangle.T, full_matrices=False)
        directions = directions[:, : max(np.count_nonzero(strengths > tolerance), 1)]
        self._mixture = sizes[:, None] * directions
        return scaled.T @ directions

    def add_start(self, start: str, masses: Array, columns: Array) -> None:
        """Add Var₀."""
        for group in drawn_together(start, len(masses)):
            if masses[group].sum() > 0:
                deviations = centred(columns[group], masses[group])
                self.add(gram(deviations, masses[group, :, None] * deviations))


def drawn_together(start: str, compartments: int) -> list[slice]:
    """Individuals are drawn from the whole population, or within each compartment, or not at all."""
    each = [slice(c, c + 1) for c in range(compartments)]
    return {"random": [slice(0, compartments)], "fixed-counts": each, "fixed": []}[start]


def centred(columns: Array, masses: Array) -> Array:
    """Less their means. That changes no covariance, as the whole population does not fluctuate."""
    return columns - np.einsum("cn,cnk->k", masses, columns) / masses.sum()
