"""The ageing of stays that have phases, and the noise that their phases add.

With u a stay's density and z its phase rows, ageing is d(u, z)/dt = A (u, z). What u loses goes where the stay leads.

Variances need the mean of ψ² over the members. For a phase-type law that is a sum over the phases. But a variance
depends only on the law of the stay, so any product of two ψ will do for which the constant is the unit, and newcomers
have no spread. The simplest lets the phase rows multiply to 0:

    Σ_members ψ² = u ψ_u² + 2 ψ_u (z · ψ_z).

Itô's formula then gives every term its usual noise in u and ψ_u, and one part more that is linear in z · ψ_z. That
part has either sign. Only the integral of the whole over time is a variance.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from femsir.arrays import Array
from femsir.compiled.stays import Stay
from femsir.limit.age.phase_laws import Phases
from femsir.limit.terms.diffusion import DiffusionOperator
from femsir.limit.terms.events import Flux, LinearisedEvents, NodalEvent
from femsir.limit.terms.pointwise import Part, Pointwise
from femsir.limit.terms.rows import FIRST_ROW, RowWeights, add_matrix_product, add_product
from femsir.limit.terms.term import Linearised


class PhasedStay(NamedTuple):
    """A stay in the state.

    Attributes:
        rows: one for each value of its `law`: the density, the infectivity if that varies, and the `phase_rows`.
    """

    stay: Stay
    law: Phases
    rows: list[int]
    phase_rows: range

    @property
    def brought(self) -> list[tuple[int, float]]:
        """What a newcomer adds to the rows other than the density."""
        return [(row, amount) for row, amount in zip(self.rows[1:], self.law.entry[1:], strict=True) if amount]


class Ageing:
    """The part of the equations that ages some stays, given by their density rows, in a state of `size` rows.

    Attributes:
        matrix: it is linear and the same everywhere, as (row, row).
        endings: for each stay with a duration, the flux of those whose time is up, as weights of the rows.
    """

    def __init__(self, stays: Mapping[int, PhasedStay], size: int) -> None:
        self.stays = stays
        self.matrix = np.zeros((size, size))
        self.endings: dict[int, RowWeights] = {}
        for row, (stay, law, rows, _) in stays.items():
            self.matrix[np.ix_(rows, rows)] += law.generator
            if not stay.duration:
                continue
            ending = -law.generator[0]
            self.endings[row] = RowWeights.of(zip(rows, ending, strict=True))
            brought = stays[stay.to].brought if stay.to in stays else []
            for target, amount in [*(change for change in stay.changes if change.row != row), *brought]:
                self.matrix[target, rows] += amount * ending
        self._cross_matrices: dict[Flux, Array] = {}
        self.transposed = self.matrix.T.copy()

    def add_value(self, state: Array, out: Array) -> None:
        """Both are contiguous, as (row, ...)."""
        _add_dense_product(self.matrix, state, out)

    @cached_property
    def noise_matrices(self) -> dict[int, Array]:
        """The Q of ageing is the sum of these, each times the row of the state that it is filed under."""
        matrices = {}
        for row, ending in self.endings.items():
            jump = self.dense(RowWeights.of(self.stays[row].stay.changes))
            for source, rate in zip(ending.rows.tolist(), ending.amounts, strict=True):
                matrices[source] = rate * np.outer(jump, jump)
                if source != row:
                    matrices[source][source] -= self.transposed[row]
                    matrices[source][:, source] -= self.transposed[row]
        return matrices

    def cross_matrix(self, own: Flux, taken: Flux) -> Array:
        """The Q for which ψᵀ Q ψ is twice the product of the jumps of two fluxes of one event."""
        if taken not in self._cross_matrices:
            product = np.outer(self.dense(own.changes), self.dense(taken.changes))
            self._cross_matrices[taken] = product + product.T
        return self._cross_matrices[taken]

    def dense(self, weights: RowWeights) -> Array:
        return np.bincount(weights.rows, weights.amounts, len(self.matrix))


class LinearisedAgeing(Linearised):
    """Ageing at one state. Its noise includes what the phase rows add to that of the `motion` and the `others`."""

    def __init__(self, ageing: Ageing, state: Array, motion: DiffusionOperator, others: Sequence[Linearised]) -> None:
        self._ageing = ageing
        self._state = state
        self._motion = motion
        self._others = others

    def add_value(self, out: Array) -> None:
        self._ageing.add_value(self._state, out)

    def add_tangent(self, perturbation: Array, out: Array) -> None:
        self._ageing.add_value(perturbation, out)

    def add_jumps(self, psi: Array, out: Array) -> None:
        _add_dense_product(self._ageing.transposed, psi, out)

    def add_feedback(self, psi: Array, out: Array) -> None:
        """Growing older does nothing to others."""

    def add_noise(self, weights: Array, psi: Array, out: Array) -> None:
        """With J the ageing matrix, ψᵀ Q ψ = ∫ flux · jump² − 2 (Jᵀψ)_u (z · ψ_z) for each stay."""
        for row, ending in self._ageing.endings.items():
            phased = self._ageing.stays[row]
            changes = RowWeights.of(phased.stay.changes)
            add_product(weights * ending.total(self._state), changes, psi, changes, out)
            amounts = [-weights * self._state[phase] for phase in phased.phase_rows]
            jumps = [RowWeights.of([(phase, 1.0)]) for phase in phased.phase_rows]
            _add_cross_products(RowWeights.nonzero(self._ageing.transposed[row]), amounts, jumps, psi, out)
            self._add_motion_noise(row, psi, out)
        for nodal, hazard in self._departures():
            own, *taken = nodal.fluxes
            amounts = [weights * hazard * flux.density(self._state) for flux in taken]
            _add_cross_products(own.changes, amounts, [flux.changes for flux in taken], psi, out)

    def _add_motion_noise(self, row: int, psi: Array, out: Array) -> None:
        """Each phase row adds ∫ 4 z ∇ψ_uᵀ D ∇ψ_z."""
        diffusion = self._motion.alone(row)
        for phase in self._ageing.stays[row].phase_rows:
            diffusion.add_noise(self._state[phase, None], psi[phase, None], out[row, None])
            diffusion.add_noise(self._state[phase, None], psi[row, None], out[phase, None])

    def _departures(self) -> Iterator[tuple[NodalEvent, Array]]:
        """The events that take phase rows along, with their hazards."""
        for term in self._others:
            if isinstance(term, LinearisedEvents):
                yield from ((nodal, term.hazards[nodal.event]) for nodal in term.events if len(nodal.fluxes) > 1)

    def adjoint_parts(self) -> Pointwise:
        return [Part(1.0, self._ageing.transposed)]

    def noise_parts(self) -> Pointwise:
        """What `add_noise` adds, if the stays do not diffuse."""
        parts = [Part(self._state[row], matrix) for row, matrix in self._ageing.noise_matrices.items()]
        for nodal, hazard in self._departures():
            own, *taken = nodal.fluxes
            parts += [Part(hazard * flux.density(self._state), self._ageing.cross_matrix(own, flux)) for flux in taken]
        return parts


def _add_dense_product(matrix: Array, source: Array, out: Array) -> None:
    """out += matrix @ source over the first axis. BLAS is quicker unless most entries are zero, as with many groups."""
    if 4 * np.count_nonzero(matrix) < matrix.size:
        add_matrix_product(matrix, source, out)
        return
    assert out.flags.c_contiguous
    rows = len(matrix)
    blas.dgemm(1.0, source.reshape(rows, -1).T, matrix.T, beta=1.0, c=out.reshape(rows, -1).T, overwrite_c=True)


def _add_cross_products(
    common: RowWeights, amounts: Sequence[Array], others: Sequence[RowWeights], psi: Array, out: Array
) -> None:
    """Add Q ψ, where ψᵀ Q ψ = 2 Σ amount · (`common` · ψ) · (other · ψ)."""
    of_common, of_others = np.zeros((2, 1, *psi.shape[1:]))
    ones = np.ones(psi.shape[1])
    add_product(ones, common, psi, FIRST_ROW, of_common)
    for amount, other in zip(amounts, others, strict=True):
        add_product(amount, FIRST_ROW, of_common, other, out)
        add_product(amount, other, psi, FIRST_ROW, of_others)
    add_product(ones, FIRST_ROW, of_others, common, out)
