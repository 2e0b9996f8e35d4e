"""The variances of a Markov model's observables, in the central limit theorem of Kurtz.

With ψ the adjoint of an observable, N times its variance is

    Var₀(ψ(0)) + ∫₀ᵀ ∫ [ Σ_rows 2 u ∇ψᵀ D ∇ψ + Σ_events flux · jump² ] dx dt,

where an event's jump is Σ amount · ψ over the rows that it changes.
"""

import numpy as np

from femsir.adjoint.covariances import Covariances, Request, gram
from femsir.adjoint.equation import Stage
from femsir.adjoint.markov import Probes, sweep
from femsir.arrays import Array
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory


def markov_covariances(
    trajectory: Trajectory, start: str, probes: Probes, request: Request, tolerance: float, progress: bool
) -> Array:
    """N times the covariance matrix of each block of observables, as (block, observable, observable)."""
    accumulator = _NoiseAccumulator(trajectory.system.weights, request)
    psi = sweep(trajectory, probes, accumulator, tolerance, "fluctuations", progress)
    accumulator.add(initial_covariance(trajectory.system, start, psi))
    return accumulator.results()[0]


class _NoiseAccumulator(Covariances):
    """Integrates the covariance that the noises of motion and of the events add."""

    def __init__(self, weights: Array, request: Request) -> None:
        super().__init__(request)
        self._weights = weights

    def integrands(self, stage: Stage) -> tuple[Array, ...]:
        noise = np.zeros(stage.psi.shape)
        stage.diffusion.add_noise(stage.state, stage.psi, noise)
        for term in stage.terms:
            term.add_noise(self._weights, stage.psi, noise)
        return (gram(stage.psi, noise),)

    def relative_error(self, integrals: tuple[Array, ...], errors: tuple[Array, ...], psi_square: float) -> float:
        variance = psi_square + abs(np.trace(integrals[0]))
        return np.abs(errors[0]).max() / variance if variance else 0.0


def initial_covariance(system: System, start: str, psi: Array) -> Array:
    """Var₀, between the columns of ψ.

    Unless the start is "fixed", each row's members are placed independently. If it is "random", the rows' head counts
    are multinomial too, before the seeds move their exact numbers.
    """
    if start == "fixed":
        return np.zeros((psi.shape[2], psi.shape[2]))
    masses = system.weights * system.initial
    totals = masses.sum(axis=1)
    occupied = np.flatnonzero(totals > 0)
    masses = masses[occupied]
    row_means = np.einsum("rn,rnk->rk", masses, psi[occupied]) / totals[occupied, None]
    within_rows = psi[occupied] - row_means[:, None]
    covariance = gram(within_rows, masses[..., None] * within_rows)
    shares = system.compiled.start.drawn_shares[occupied]
    if start == "random" and shares.any():
        between_rows = row_means - shares @ row_means / shares.sum()
        covariance += gram(between_rows, shares[:, None] * between_rows)
    return covariance
