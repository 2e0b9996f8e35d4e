"""Motion: ∂u/∂t = D Δu in each compartment. This is the stiff term, so it can also be solved for.

Like every term it acts on arrays of (compartment, node, column). It is its own adjoint.
"""

import numpy as np

from femsir.arrays import Array
from femsir.compute import spread
from femsir.space.domain import Domain
from femsir.space.laplacian import Laplacian


class Motion:
    """Attributes: `stiffness`, a bound on the fastest rate of decay in each compartment."""

    def __init__(self, domain: Domain, diffusion: Array, accuracy: float) -> None:
        self._diffusion, self._moving = diffusion, np.flatnonzero(diffusion)
        self.stiffness = np.zeros(len(diffusion))
        if len(self._moving):
            self._laplacian = Laplacian(domain, accuracy)
            self.stiffness = diffusion * self._laplacian.radius

    def value(self, compartment: int, state: Array, out: Array) -> None:
        """out = D Δ state, for one compartment's (node, column) block."""
        if self._diffusion[compartment] > 0:
            self._laplacian.apply(self._diffusion[compartment], state, out)
        else:
            out[:] = 0

    def solve(self, compartments: Array, step: float, right: Array, out: Array) -> None:
        """Solve (1 − step · D Δ) out = right in these compartments, from the guess in `out`."""
        solvers = {c: self._laplacian.resolvent(step * self._diffusion[c]) for c in compartments}
        if solvers:
            work = 10 * len(solvers) * self._laplacian.work * right.shape[2]
            spread(lambda c: solvers[c](right[c], out[c]), solvers, work)

    def add_noise(self, density: Array, tests: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ = Σ ∫ 2 D u |∇ψ|² is the rate at which motion adds variance."""
        for c in self._moving:
            self._laplacian.add_energy(self._diffusion[c], density[c], tests[c], out[c])
