"""Motion: ∂u/∂t = D Δu in each compartment. This is the stiff term, so it can also be solved for.

Like every term it acts on arrays of (compartment, node, column). It is its own adjoint.
"""

from collections.abc import Callable, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.compute import spread
from femsir.space.domain import Domain
from femsir.space.laplacian import Laplacian

_DIAGONAL = 1 - 0.5**0.5


class Motion:
    """Attributes: `stiffness`, a bound on the fastest rate of decay in each compartment."""

    def __init__(self, domain: Domain, diffusion: Array, accuracy: float) -> None:
        self._diffusion, self._moving = diffusion, np.flatnonzero(diffusion)
        self.stiffness = np.zeros(len(diffusion))
        if len(self._moving):
            self._laplacian = Laplacian(domain, accuracy)
            self.stiffness = diffusion * self._laplacian.radius

    def value(self, compartment: int, state: Array, out: Array) -> None:
        """out = D Δ state, for the (node, column) block of a compartment that moves."""
        self._laplacian.apply(self._diffusion[compartment], state, out)

    def solve(self, compartments: list[int], step: float, right: Array, out: Array) -> None:
        """Solve (1 − step · D Δ) out = right in these compartments, from the guess in `out`."""
        solvers = {c: self._laplacian.resolvent(step * self._diffusion[c]) for c in compartments}
        if solvers:
            work = 10 * len(solvers) * self._laplacian.work * right.shape[2]
            spread(lambda c: solvers[c](right[c], out[c]), solvers, work)

    def propagate(self, blocks: Sequence[tuple[int, Array]], time: float) -> list[Array]:
        """Each (node, column) block after moving for this long as its compartment does, by one L-stable step of
        second order. A block that does not move is returned itself."""
        results, tasks = [], []
        for c, block in blocks:
            results.append(np.empty(block.shape) if self._diffusion[c] else block)
            if self._diffusion[c]:
                solver = self._laplacian.resolvent(_DIAGONAL * time * self._diffusion[c], often=True)
                tasks += [
                    (solver, block[:, k : k + 32], results[-1][:, k : k + 32]) for k in range(0, block.shape[1], 32)
                ]

        def move(task: tuple[Callable[[Array, Array], None], Array, Array]) -> None:
            solver, start, out = task
            right, stage = start.copy(), start.copy()
            solver(right, stage)
            right += (1 - _DIAGONAL) / _DIAGONAL * (stage - right)
            solver(right, stage)
            out[:] = stage

        spread(move, tasks, 200 * sum(start.size for _, start, _ in tasks))
        return results

    def add_noise(self, density: Array, tests: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ = Σ ∫ 2 D u |∇ψ|² is the rate at which motion adds variance."""
        for c in self._moving:
            self._laplacian.add_energy(self._diffusion[c], density[c], tests[c], out[c])
