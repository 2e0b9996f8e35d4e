"""Diffusion on a basis whose functions jump between patches.

Its plain Galerkin projection would charge every jump at the rate of the finest cells, and so would be far too fast.
The resolvent (1 − τL)⁻¹ is projected in its place, and the generator is recovered from that. This is exact for what
changes at the rate 1/τ, with all the detail that the mesh has and the basis lacks.
"""

from functools import partial

import numpy as np
from scipy import sparse

from femsir.adjoint.reduced.basis import Basis
from femsir.adjoint.reduced.linearisation import NotReducible
from femsir.adjoint.reduced.snapshots import SNAPSHOTS
from femsir.arrays import Array
from femsir.limit.system import System

_SPREADING_TIMES = (0.25, 1, 4, 16)  # as multiples of τ


class Motion:
    """A system's diffusion, which must not vary in time.

    Attributes:
        rows: those that diffuse.
        kinds: the same, in lists of those that diffuse alike.
        squares: for each of them, its matrix B in the sum of ψ² over all who move, which is ∫ Σ_rows u ψᵀBψ.
    """

    def __init__(self, system: System) -> None:
        has_forms = any(diffusion.form is not None for diffusion in system.compiled.mobility.diffusions)
        if system.drift or system.diffusion.in_time or has_forms:
            raise NotReducible
        self._operator = system.motion_at(0.0)
        self.rows = np.flatnonzero(self._operator.stiffness).tolist()
        self.squares = {}
        for row in self.rows:
            carrier = system.diffusion.passengers.get(row, row)
            self.squares[row] = np.zeros(2 * [len(system.initial_state)])
            self.squares[row][[row, carrier], [carrier, row]] = 1

        trial = np.random.default_rng(0).random(len(system.weights))
        alike: dict[bytes, list[int]] = {}
        for row in self.rows:
            alike.setdefault(self._change(row, trial).tobytes(), []).append(row)
        self.kinds = list(alike.values())

    def _change(self, row: int, density: Array) -> Array:
        """The rate at which diffusion changes a row's density."""
        out = np.empty((len(density), 1))
        self._operator.value(row, np.ascontiguousarray(density[:, None]), out)
        return out[:, 0]

    def _resolvent(self, row: int, time: float, psi: Array) -> Array:
        """(1 − time · L)⁻¹ ψ, for a row's generator L and ψ as (node, column)."""
        right = np.ascontiguousarray(psi[None])
        out = right.copy()
        self._operator.adjoint.alone(row).solve([0], time, right, out)
        return out[0]

    def spread(self, weights: sparse.csr_array, time_scale: float, rng: np.random.Generator) -> Array | None:
        """Random sums of (node, any) weights, after they have diffused for various times; None if nobody moves."""
        if not self.kinds:
            return None
        spread = np.zeros((weights.shape[0], SNAPSHOTS))
        parts = np.split(spread, len(_SPREADING_TIMES), axis=1)
        for rows in self.kinds:
            for part, multiple in zip(parts, _SPREADING_TIMES, strict=True):
                sums = weights @ rng.standard_normal((weights.shape[1], part.shape[1]))
                part += self._resolvent(rows[0], multiple * time_scale, sums)
        return spread

    def generators(self, basis: Basis, time_scale: float) -> list[Array]:
        """The matrix of L on the basis, for each of the `kinds`. The time scale is τ."""
        resolvents = [basis.projected(partial(self._resolvent, rows[0], time_scale)) for rows in self.kinds]
        return [(np.eye(basis.size) - np.linalg.inv(resolvent)) / time_scale for resolvent in resolvents]
