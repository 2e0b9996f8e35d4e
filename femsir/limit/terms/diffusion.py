"""Diffusion: ∂u/∂t = ∇∇:(D u) in each compartment. This is the stiff term, so it can also be solved for.

Like every term it acts on arrays of (compartment, node, column). It is linear, and so is its own tangent.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.edge_flows import Flows
from femsir.runtime.threads import spread
from femsir.space.fem.laplacian import Generator, Laplacian
from femsir.space.fem.resolvents import Resolvent

_DIAGONAL = 1 - 0.5**0.5

# A compartment's diffusion is a factor times an operator.
Parts = Mapping[int, tuple[float, Laplacian | Generator]]


class Motion:
    """The diffusion of some of `count` rows.

    Args:
        adjoints: makes the parts that differ in the adjoint.

    Attributes:
        stiffness: a bound on the fastest rate of decay in each row.
    """

    def __init__(self, count: int, parts: Parts, adjoints: Callable[[], Parts] = dict) -> None:
        self._parts, self._adjoints, self.stiffness = parts, adjoints, np.zeros(count)
        for c, (factor, operator) in parts.items():
            self.stiffness[c] = factor * operator.resolvent.radius

    @cached_property
    def adjoint(self) -> "Motion":
        """D:∇∇, which acts on ψ."""
        return Motion(len(self.stiffness), {**self._parts, **self._adjoints()})

    def alone(self, compartment: int) -> "Motion":
        """That of one compartment, for a state of one row."""
        return Motion(1, {0: self._parts[compartment]} if compartment in self._parts else {})

    def value(self, compartment: int, state: Array, out: Array) -> None:
        """out = ∇∇:(D state), for the (node, column) block of a compartment that moves."""
        factor, operator = self._parts[compartment]
        operator.apply(factor, state, out)

    def _solver(self, compartment: int, step: float, often: bool = False) -> Resolvent:
        factor, operator = self._parts[compartment]
        return operator.resolvent(step * factor, often)

    def solve(
        self,
        compartments: list[int],
        step: float,
        right: Array,
        out: Array,
        guess: Callable[[int], Array] | None = None,
    ) -> None:
        """Solve out − step · value(out) = right in these compartments.

        Iterations start from what is in `out`, or from a compartment's `guess`, which is asked for only if needed.
        """
        # Reading the factors is most of the work, so compartments that share them are solved together.
        groups: dict[tuple[Resolvent, int], list[int]] = {}
        for c in compartments:
            solver = self._solver(c, step)
            groups.setdefault((solver, -1 if solver.is_direct and right.shape[2] == 1 else c), []).append(c)

        def solve(group: tuple[tuple[Resolvent, int], list[int]]) -> None:
            (solver, alone), members = group
            if alone < 0:
                solver.each(right[..., 0], members, out[..., 0])
            else:
                if guess and not solver.is_direct:
                    out[alone] = guess(alone)
                solver(right[alone], out[alone])

        work = 10 * sum(self._parts[c][1].work for c in compartments) * right.shape[2]
        spread(solve, groups.items(), work)

    def propagate(self, blocks: Sequence[tuple[int, Array]], time: float) -> list[Array]:
        """Each (node, column) block after moving for this long as its compartment does, by one L-stable step of
        second order. A block that does not move is returned itself."""
        results, tasks = [], []
        for c, block in blocks:
            results.append(np.empty(block.shape) if c in self._parts else block)
            if c in self._parts:
                solver = self._solver(c, _DIAGONAL * time, often=True)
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
        """Add Q ψ, where ψᵀ Q ψ = Σ ∫ 2 u ∇ψᵀ D ∇ψ is the rate at which diffusion adds variance."""
        for c, (factor, operator) in self._parts.items():
            operator.add_energy(factor, density[c], tests[c], out[c])


def diffusion_of(flows: Flows, count: int, accuracy: float) -> Motion:
    """A model's diffusion, for a state of `count` rows. Implicit steps are solved to this relative accuracy."""
    constants = flows.mobility.constants
    laplacian = Laplacian(flows.nodal.domain, accuracy) if constants.any() else None
    general = {c: flows.diffusive(c) for c in flows.mobility.general}

    def generators(adjoint: bool) -> Parts:
        return {
            c: (1.0, Generator(flows.edges, along, accuracy, adjoint)) for c, along in general.items() if along.any()
        }

    plain = {c: (constants[c], laplacian) for c in np.flatnonzero(constants).tolist() if laplacian}
    return Motion(count, {**plain, **generators(False)}, lambda: generators(True))
