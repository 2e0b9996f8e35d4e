"""Adding up the covariances of many observables during one backward sweep.

Every observable at every output time has its own adjoint solution ψ. Going backward these soon become nearly
dependent, so a sweep carries a few columns that span them, by a truncated singular value decomposition. Its cost then
grows with the length of the run and not with its square.
"""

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
    """Asks for the covariance matrix of each block of `together` consecutive observables.

    Attributes:
        combinations: a row for each observable, which is a sum of *probes*: weights that are applied at one time.
            The probes are numbered in order of time.
    """

    combinations: sparse.csr_array
    together: int


class Covariances:
    """The answers to some requests, which share their probes."""

    def __init__(self, *requests: Request) -> None:
        self._results = [np.zeros((rows.shape[0] // size, size, size)) for rows, size in requests]
        self._combinations = sparse.vstack([request.combinations for request in requests], format="csc")
        observables, self._waiting_probes = self._combinations.shape
        # ψ of observable k is columns @ coefficients[k]. The rows of those that are not yet due are zero.
        self._coefficients = np.empty((observables, 0))
        self._between_columns: Array | None = None  # what was added since the columns last changed

    def results(self) -> list[Array]:
        """For each request, as (block, observable, observable)."""
        self._flush()
        return self._results

    def _flush(self) -> None:
        if self._between_columns is None:
            return
        first = 0
        for result in self._results:
            blocks, size, _ = result.shape
            coefficients = self._coefficients[first : first + blocks * size]
            coefficients = coefficients.reshape(blocks, size, len(self._between_columns))
            result += coefficients @ self._between_columns @ coefficients.transpose(0, 2, 1)
            first += blocks * size
        self._between_columns = None

    def begin(self, count: int) -> None:
        """The sweep has appended a column for each of the last `count` probes that were waiting."""
        self._flush()
        self._waiting_probes -= count
        begun = self._combinations[:, self._waiting_probes : self._waiting_probes + count]
        self._coefficients = np.hstack([self._coefficients, begun.toarray()])

    def add(self, *integrals: Array) -> None:
        """Add covariances between the columns."""
        for covariance in integrals:
            self._between_columns = covariance if self._between_columns is None else self._between_columns + covariance

    def compress(self, weighted: Array, tolerance: float) -> Array:
        """The matrix that turns the columns into fewer, which give every ψ to within the relative tolerance.

        Args:
            weighted: the columns, scaled so that the plain norm is the one that matters.
        """
        self._flush()
        triangle = np.asarray(np.linalg.qr(weighted.reshape(-1, weighted.shape[-1]), mode="r"))
        sizes = np.linalg.norm(self._coefficients @ triangle.T, axis=1)
        normalised = self._coefficients / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)[:, None]
        directions, singular_values, _ = np.linalg.svd(normalised @ triangle.T, full_matrices=False)
        rank = max(np.count_nonzero(singular_values > tolerance), 1)
        self._coefficients = sizes[:, None] * directions[:, :rank]
        return normalised.T @ directions[:, :rank]
