"""The backward sweep on one basis, which adds up the variance of each observable at each of some outputs.

The adjoints that begin at an output have a column each until the next output is reached. There they join the older
ones, of which only as many sums are carried as are needed to span them all.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from femsir.adjoint.covariances import gram, symmetric
from femsir.adjoint.norm import mean_weight_for
from femsir.adjoint.reduced.basis import SINGLE, Basis, in_single
from femsir.adjoint.reduced.equation import Equation
from femsir.adjoint.reduced.stepper import Attempt, Stepper
from femsir.arrays import Array
from femsir.limit.trajectory import Trajectory

_ROUND_OFF = 1e-7  # in single precision

# The product with each row's density, at one time.
Masses = Callable[[Array], Array]


class Sweep:
    """The columns of ψ, and what they stand for. An *entry* is one observable at one output.

    Args:
        probes: the observables' weights, as (function, row, observable).
        are_incidences: for each observable, whether it is counted from the output before.
        truncation: the relative error that one compression may make in any entry's ψ.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        basis: Basis,
        probes: Array,
        are_incidences: Array,
        stepper: Stepper,
        truncation: float,
    ) -> None:
        self._system = trajectory.system
        self._densities = slice(len(self._system.initial))
        self._mean_weight = mean_weight_for(trajectory.turnover)
        self._basis = basis
        self._probes = probes.astype(SINGLE)
        self._are_incidences = are_incidences
        self._stepper = stepper
        self._truncation = truncation
        self._everyone = np.zeros((*probes.shape[:2], 1), SINGLE)  # the ψ of the whole population's size
        self._everyone[:, self._densities, 0] = basis.one[:, None]

        self._psi = np.empty((*probes.shape[:2], 0), SINGLE)
        self._coefficients = np.empty((0, 0))  # the ψ of an entry is psi @ coefficients[entry]
        self._variances = np.empty(0)  # (entry,), the latest output first
        self._gathered = np.empty(0)  # the variance of each column since the last output
        self._open_counts: Array | None = None  # the part of the newest columns that ends at the output before

    def reach_output(self, masses: Masses, is_wanted: bool) -> None:
        """End the incidences that are counted from this output and, if it is wanted, begin its own entries."""
        if self._open_counts is not None:
            self._psi[..., -self._open_counts.shape[2] :] -= self._open_counts
            self._open_counts = None
        if self._psi.size:
            self._compress(masses)
        if is_wanted:
            self._begin(masses)
        self._gathered = np.zeros(self._psi.shape[2])

    def _begin(self, masses: Masses) -> None:
        probes = self._less_mean(masses, self._probes, 1) if self._system.is_closed else self._probes
        sizes = np.sqrt(np.maximum(self._squares(masses, probes), 0))
        sizes[sizes == 0] = 1
        fresh = probes / sizes
        self._open_counts = fresh * self._are_incidences
        self._psi = np.concatenate([self._psi, fresh], axis=2)

        entries, columns = self._coefficients.shape
        self._coefficients = np.pad(self._coefficients, (0, len(sizes)))
        self._coefficients[entries:, columns:] = np.diag(sizes)
        self._variances = np.pad(self._variances, (0, len(sizes)))

    def _compress(self, masses: Masses) -> None:
        """A truncated singular value decomposition of the entries' ψ, each of which is scaled to the norm 1."""
        if self._system.is_closed:  # then a constant adds nothing to any variance
            self._psi = self._less_mean(masses, self._psi, 1)
        lessened = self._less_mean(masses, self._psi, 1 - self._mean_weight)
        products = symmetric(gram(lessened, masses(lessened)).astype(float))
        scales = np.sqrt(np.maximum(products.diagonal(), 1e-300))
        root = scales[:, None] * _square_root(products / np.outer(scales, scales))  # root @ root.T = products

        coordinates = self._coefficients @ root  # (entry, orthonormal direction)
        sizes = np.linalg.norm(coordinates, axis=1)
        inverse_sizes = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-14 * sizes.max())
        coordinates *= inverse_sizes[:, None]
        importance, principal = np.linalg.eigh(coordinates.T @ coordinates)  # the least important first
        components = coordinates @ principal  # (entry, component)
        worst_losses = np.cumsum(components**2, axis=1).max(axis=0)
        dropped = min(np.searchsorted(worst_losses, self._truncation**2), len(importance) - 1)

        importance = np.maximum(importance[dropped:], 1e-30)
        components = components[:, dropped:]
        mixing = self._coefficients.T @ (inverse_sizes[:, None] * components) / importance
        self._psi = in_single(np.tensordot(self._psi, mixing.astype(SINGLE), 1))
        self._coefficients = sizes[:, None] * components

    def _less_mean(self, masses: Masses, psi: Array, share: float) -> Array:
        """ψ without this share of the population's mean of it."""
        if share == 0:
            return psi
        people = masses(self._everyone)
        means = gram(people, psi) / (gram(people, self._everyone) or 1)
        return psi - self._everyone * (SINGLE(share) * means)

    def _squares(self, masses: Masses, psi: Array) -> Array:
        """Each column's squared `AdjointNorm`."""
        lessened = self._less_mean(masses, psi, 1 - self._mean_weight)
        return np.einsum("frc,frc->c", lessened, masses(lessened))

    def cross(self, equation: Equation) -> None:
        """Go back over one stretch of time."""
        shares = self._coefficients**2
        shares /= shares.sum(axis=1, keepdims=True) + 1e-300
        self._psi, covariance = self._stepper.cross(equation, self._psi, partial(self._error, equation, shares))
        self._gathered += np.abs(covariance.diagonal())
        self._add(covariance)

    def _error(self, equation: Equation, shares: Array, attempt: Attempt) -> float:
        """The entries' relative errors, in a mean that leans to the worst. `shares` is (entry, column).

        An error is measured against the variance that ψ still holds, and that it has added since the last output.
        """
        masses = equation.at(attempt.time).masses()
        uncounted = attempt.psi.copy()
        uncounted[:, self._system.compiled.layout.counter_rows] = 0  # what was counted long ago would hide all else
        held = np.abs(self._squares(masses, uncounted))
        sizes = shares @ (held + self._gathered + np.abs(attempt.covariance.diagonal())) + 1e-12
        in_psi = shares @ np.abs(self._squares(masses, attempt.psi_error)) / sizes
        in_deviation = shares @ np.abs(attempt.variance_error) / (2 * sizes)
        return float(np.mean((in_psi + in_deviation**2) ** 2) ** 0.25)

    def _add(self, covariance: Array) -> None:
        self._variances += np.einsum("ec,ec->e", self._coefficients @ covariance, self._coefficients)

    def variances(self, start: str) -> Array:
        """N times the variances, as (wanted output, observable), once the sweep is at time 0."""
        if start != "fixed":
            self._add(self._initial_covariance(start))
        return self._variances.reshape(-1, self._probes.shape[2])[::-1]

    def _initial_covariance(self, start: str) -> Array:
        """As `variance.initial_covariance`, on the basis."""
        system = self._system
        basis = self._basis
        totals = system.initial @ system.weights
        occupied = np.flatnonzero(totals > 0)
        shares_of_density = system.initial[occupied] / basis.density
        psi = self._psi[:, occupied]
        row_means = np.einsum("fr,frc->rc", basis.coefficients(shares_of_density.T), psi) / totals[occupied, None]
        within_rows = (psi - basis.one[:, None, None] * row_means).astype(SINGLE)
        covariance = gram(within_rows, basis.row_by_row(shares_of_density)(within_rows)).astype(float)
        shares = system.compiled.start.drawn_shares[occupied]
        if start == "random" and shares.any():
            between_rows = row_means - shares @ row_means / shares.sum()
            covariance += gram(between_rows, shares[:, None] * between_rows)
        return covariance


def _square_root(correlations: Array) -> Array:
    """A matrix that gives these when multiplied by its transpose, by Cholesky's method with pivoting."""
    triangle, pivots, rank, _ = lapack.dpstrf(correlations, tol=_ROUND_OFF, lower=1)
    return np.tril(triangle)[np.argsort(pivots), : max(rank, 1)]
