"""Diffusion, in each row that has it: ∇∇:(D u), its settled form, or a user's own operator.

This is the stiff term, so it can also be solved for. Like every term it acts on arrays of (row, node, column). It is
linear, and so is its own tangent.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.runtime.threads import spread
from femsir.space.fem.laplacian import Laplacian
from femsir.space.fem.resolvents import Resolvent

# The diagonal of the two-stage L-stable method of Alexander, which is of second order.
SDIRK_DIAGONAL = 1 - 0.5**0.5
_COLUMNS_AT_ONCE = 32

# Gives a row's first guess for an iteration, as (node, column).
Guess = Callable[[int], Array]


class ScaledOperator(NamedTuple):
    """One row's diffusion: a factor times one of the operators in `space.fem.laplacian`."""

    factor: float
    operator: Any
    is_noisy: bool = True


class DiffusionOperator:
    """The diffusion of some of `size` rows, at one time.

    Args:
        parts: gives the rows' operators or, if its argument is true, their adjoints.
        is_for_densities: whether it acts on the limit itself, and not on ψ.

    Attributes:
        stiffness: a bound on the fastest rate of decay in each row.
        is_steady: whether it is the same at all times.
    """

    def __init__(
        self,
        size: int,
        parts: Callable[[bool], dict[int, ScaledOperator]],
        is_steady: bool = True,
        is_for_densities: bool = False,
    ) -> None:
        self._is_for_densities = is_for_densities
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
        return DiffusionOperator(1, lambda _: parts, self.is_steady, self._is_for_densities)

    def value(self, row: int, block: Array, out: Array) -> None:
        """Write the diffusion of a row's (node, column) block into `out`."""
        if row in self._parts:
            factor, operator, _ = self._parts[row]
            operator.apply(factor, block, out)
        else:
            out[:] = 0

    def adder(self, rows: list[int], columns: int) -> Callable[[Array, Array], None]:
        """A function of a state and `out`, which adds the diffusion of these rows to those of `out`."""
        parts = {row: self._parts[row] for row in rows if row in self._parts}
        plain = [row for row, part in parts.items() if columns == 1 and isinstance(part.operator, Laplacian)]
        others = [row for row in parts if row not in plain]
        plain_rows = np.array(plain)
        factors = np.array([parts[row].factor for row in plain])

        def add(state: Array, out: Array) -> None:
            if plain:
                parts[plain[0]].operator.add_to_rows(factors, plain_rows, state[..., 0], out[..., 0])
            for row in others:
                change = np.empty(state.shape[1:])
                self.value(row, state[row], change)
                out[row] += change

        return add

    def rates(self, row: int) -> sparse.csr_array:
        """The matrix of a row that diffuses."""
        factor, operator, _ = self._parts[row]
        return factor * operator.resolvent.rates()

    def _resolvent(self, row: int, shift: float, often: bool = False, scales: Array | None = None) -> Resolvent:
        factor, operator, _ = self._parts[row]
        often = often or (self.is_steady and operator.resolvent.is_small)
        return operator.resolvent(shift * factor, often, scales)

    def solve(self, rows: list[int], shift: float, right: Array, out: Array, guess: Guess | None = None) -> None:
        """Solve out − shift · value(out) = right in these rows.

        Iterations start from what is in `out`, or from a row's `guess`, which is asked for only if needed.
        """
        self.solver(rows, shift, right.shape[2])(right, out, guess)

    def solver(self, rows: list[int], shift: float, columns: int) -> Callable[[Array, Array, Guess | None], None]:
        """The same as a function of `right`, `out` and `guess`, to be called a few times."""
        still = [row for row in rows if row not in self._parts]
        moving = [row for row in rows if row in self._parts]
        separable = []
        if self._is_for_densities and columns == 1:
            separable = [row for row in moving if self._parts[row].operator.separable]
        if separable:
            by_modes = self._parts[separable[0]].operator.separable
            gains = by_modes.gains(tuple(shift * self._parts[row].factor for row in separable))
            separable_rows = np.array(separable)

        # Reading the factors is most of the work, so single columns that share them are solved together.
        together: dict[Resolvent, list[int]] = {}
        apart: list[tuple[Resolvent, list[int]]] = []
        work = 0
        for row in moving:
            if row not in separable:
                resolvent = self._resolvent(row, shift)
                work += 10 * self._parts[row].operator.work * columns
                if resolvent.is_direct and columns == 1:
                    together.setdefault(resolvent, []).append(row)
                else:
                    apart.append((resolvent, [row]))
        tasks = [*together.items(), *apart]

        def solve(right: Array, out: Array, guess: Guess | None) -> None:
            for row in still:
                out[row] = right[row]
            if separable:
                by_modes.solve(gains, separable_rows, right[..., 0], out[..., 0])
            if tasks:
                spread(partial(_solve_rows, right, out, guess), tasks, work)

        return solve

    def solve_scaled(self, row: int, shift: float, scales: Array, right: Array) -> Array:
        """The x of scales · x − shift · value(x) = right, as (1, node, column). `scales` is (node,), or one number."""
        right = right / scales[:, None]
        out = right.copy()
        if len(scales) == 1:
            self.alone(row).solve([0], shift / scales[0], right, out)
        else:
            self._resolvent(row, shift, scales=scales)(right[0], out[0])
        return out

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
            solver = self._resolvent(row, SDIRK_DIAGONAL * span, often=self.is_steady)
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


def _solve_rows(right: Array, out: Array, guess: Guess | None, task: tuple[Resolvent, list[int]]) -> None:
    resolvent, rows = task
    if resolvent.is_direct and right.shape[2] == 1:
        resolvent.each(right[..., 0], rows, out[..., 0])
        return
    (row,) = rows
    if guess and not resolvent.is_direct:
        out[row] = guess(row)
    resolvent(right[row], out[row])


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
        self.passengers = passengers or {}
        steady_rows = [row for row in self.rows if not flows.reshapes(row)]
        constants = flows.mobility.constants
        self._constants = {row: float(constants[row]) for row in steady_rows if constants[row] > 0}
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
            own = {row: self._scaled(row, factor, time, adjoint) for row, factor in factors.items() if factor > 0}
            carried = self.passengers.items()
            return own | {row: own[carrier]._replace(is_noisy=False) for row, carrier in carried if carrier in own}

        return DiffusionOperator(self._size, parts, is_steady=not self.in_time, is_for_densities=True)

    def _scaled(self, row: int, factor: float, time: float, adjoint: bool) -> ScaledOperator:
        """Plain diffusion needs no flows along edges, which are slow to set up. All its rows share the Laplacian."""
        if row in self._constants:
            return ScaledOperator(factor * self._constants[row], self._laplacian)
        return ScaledOperator(factor, self._flows.operator(row, self._accuracy, time, adjoint))

    @cached_property
    def _laplacian(self) -> Laplacian:
        return Laplacian(self._flows.domain, self._accuracy, len(set(self._constants.values())))
