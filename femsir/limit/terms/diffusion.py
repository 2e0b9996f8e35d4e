"""Diffusion, in each row that has it: ∇∇:(D u), its settled form, or a user's own operator.

This is the stiff term, so it can also be solved for. Like every term it acts on arrays of (row, node, column). It is
linear, and so is its own tangent.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.runtime.threads import spread
from femsir.space.fem.resolvents import Resolvent

# The diagonal of the two-stage L-stable method of Alexander (1977), which is of second order.
SDIRK_DIAGONAL = 1 - 0.5**0.5
_COLUMNS_AT_ONCE = 32


class ScaledOperator(NamedTuple):
    """One row's diffusion: a factor times one of the operators in `space.fem.laplacian`."""

    factor: float
    operator: Any
    is_noisy: bool = True


class DiffusionOperator:
    """The diffusion of some of `size` rows, at one time.

    Args:
        parts: gives the rows' operators or, if its argument is true, their adjoints.

    Attributes:
        stiffness: a bound on the fastest rate of decay in each row.
        is_steady: whether it is the same at all times.
    """

    def __init__(self, size: int, parts: Callable[[bool], dict[int, ScaledOperator]], is_steady: bool = True) -> None:
        self._make_parts = parts
        self._parts = parts(False)
        self.is_steady = is_steady
        self.stiffness = np.zeros(size)
        for row, (factor, operator, _) in self._parts.items():
            self.stiffness[row] = factor * operator.resolvent.radius

    @classmethod
    def none(cls, size: int) -> "DiffusionOperator":
        return cls(size, _no_parts)

    @cached_property
    def adjoint(self) -> "DiffusionOperator":
        """The operator that acts on ψ, such as D:∇∇."""
        return DiffusionOperator(len(self.stiffness), lambda adjoint: self._make_parts(not adjoint), self.is_steady)

    def alone(self, row: int) -> "DiffusionOperator":
        """That of one row, for a state of one row. It has no `adjoint` of its own."""
        parts = {0: self._parts[row]} if row in self._parts else {}
        return DiffusionOperator(1, lambda _: parts, self.is_steady)

    def value(self, row: int, block: Array, out: Array) -> None:
        """Write the diffusion of a row's (node, column) block into `out`."""
        if row in self._parts:
            factor, operator, _ = self._parts[row]
            operator.apply(factor, block, out)
        else:
            out[:] = 0

    def _solver(self, row: int, shift: float, often: bool = False) -> Resolvent:
        factor, operator, _ = self._parts[row]
        return operator.resolvent(shift * factor, often)

    def solve(
        self, rows: list[int], shift: float, right: Array, out: Array, guess: Callable[[int], Array] | None = None
    ) -> None:
        """Solve out − shift · value(out) = right in these rows.

        Iterations start from what is in `out`, or from a row's `guess`, which is asked for only if needed.
        """
        # Reading the factors is most of the work, so single columns that share them are solved together.
        together: dict[Resolvent, list[int]] = {}
        tasks: list[tuple[Resolvent, int | list[int]]] = []
        work = 0
        for row in rows:
            if row not in self._parts:
                out[row] = right[row]
                continue
            solver = self._solver(row, shift)
            work += 10 * self._parts[row].operator.work * right.shape[2]
            if solver.is_direct and right.shape[2] == 1:
                together.setdefault(solver, []).append(row)
            else:
                tasks.append((solver, row))

        def solve(task: tuple[Resolvent, int | list[int]]) -> None:
            solver, which = task
            if isinstance(which, list):
                solver.each(right[..., 0], which, out[..., 0])
                return
            if guess and not solver.is_direct:
                out[which] = guess(which)
            solver(right[which], out[which])

        spread(solve, [*together.items(), *tasks], work)

    def propagate(self, blocks: Sequence[tuple[int, Array]], span: float) -> list[Array]:
        """Each (node, column) block after diffusing for this long as its row does, by one L-stable step.

        A block that does not move is returned itself.
        """
        results = []
        tasks = []
        for row, block in blocks:
            if row not in self._parts:
                results.append(block)
                continue
            results.append(np.empty(block.shape))
            solver = self._solver(row, SDIRK_DIAGONAL * span, often=self.is_steady)
            for first in range(0, block.shape[1], _COLUMNS_AT_ONCE):
                columns = slice(first, first + _COLUMNS_AT_ONCE)
                tasks.append((solver, block[:, columns], results[-1][:, columns]))

        def step(task: tuple[Resolvent, Array, Array]) -> None:
            solver, start, out = task
            right = start.copy()
            stage = start.copy()
            solver(right, stage)
            right += (1 - SDIRK_DIAGONAL) / SDIRK_DIAGONAL * (stage - right)
            solver(right, stage)
            out[:] = stage

        spread(step, tasks, 200 * sum(start.size for _, start, _ in tasks))
        return results

    def add_noise(self, state: Array, psi: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ = Σ ∫ 2 u ∇ψᵀ D ∇ψ is the rate at which diffusion adds variance."""
        for row, (factor, operator, is_noisy) in self._parts.items():
            if is_noisy:
                operator.add_energy(factor, state[row], psi[row], out[row])


def _no_parts(adjoint: bool) -> dict[int, ScaledOperator]:
    return {}


class DiffusionTerm:
    """A model's diffusion over a run, for a state of `size` rows.

    Args:
        accuracy: the relative accuracy to which implicit steps are solved.
        switches: the times at which it may jump.
        passengers: further rows, each with the density row that it diffuses like. They have no noise.

    Attributes:
        rows: those that diffuse at some time.
        in_time: whether it changes with time.
    """

    def __init__(
        self, flows: EdgeFlows, size: int, accuracy: float, switches: Array, passengers: Mapping[int, int] | None = None
    ) -> None:
        diffusions = flows.mobility.diffusions
        self.rows = [row for row in range(len(diffusions)) if flows.moves(row)]
        self.in_time = any(diffusions[row].in_time for row in self.rows)
        self._flows = flows
        self._size = size
        self._accuracy = accuracy
        self._switches = switches
        self._passengers = passengers or {}
        self._steady = None if self.in_time else self._operator(0.0)

    def at(self, time: float) -> DiffusionOperator:
        return self._steady or self._operator(time)

    def pieces(self, start: float, span: float) -> list[tuple[float, float]]:
        """The middle and the length of each part of a span of time between two jumps of the diffusion."""
        end = start + span
        margin = 1e-6 * span
        jumps = [time for time in self._switches if start + margin < time < end - margin] if self.in_time else []
        if not jumps:
            return [(start + span / 2, span)]
        return [((early + late) / 2, late - early) for early, late in pairwise([start, *jumps, end])]

    def _operator(self, time: float) -> DiffusionOperator:
        def parts(adjoint: bool) -> dict[int, ScaledOperator]:
            factors = {row: self._flows.time_factor(row, time) for row in self.rows}
            own = {
                row: ScaledOperator(factor, self._flows.operator(row, self._accuracy, time, adjoint))
                for row, factor in factors.items()
                if factor > 0
            }
            carried = self._passengers.items()
            return own | {row: own[carrier]._replace(is_noisy=False) for row, carrier in carried if carrier in own}

        return DiffusionOperator(self._size, parts, is_steady=not self.in_time)
