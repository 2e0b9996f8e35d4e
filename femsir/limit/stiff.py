"""Fluxes that are linear in the state, such as a progression's, and the implicit equations for those that are fast.

At each node they are a small matrix A on the rows. The equations (1 − s·(A + diffusion)) x = b are solved one row
after another, downstream along the fluxes. Only rows that feed one another in a cycle have to be solved together.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.limit.terms.diffusion import DiffusionOperator
from femsir.limit.terms.rows import RowWeights
from femsir.linalg.unsymmetric import superlu

# A flux is implicit if its rate times the step is more than this. The explicit method is stable up to 4.2.
_EXPLICIT_REACH = 2.0


class LinearFlux(NamedTuple):
    """A `rate` times the row `origin`, and its `changes` to rows. The rate is a function of time, or None for 1."""

    origin: int
    changes: RowWeights
    rate: Callable[[float], Array] | None = None

    def rate_at(self, time: float) -> Array:
        """As (node, 1), or as (1, 1) if it is the same everywhere."""
        values = self.rate(time) if self.rate else np.ones(1)
        return (values if np.ptp(values) else values[:1])[:, None]


class Coupling:
    """The matrix A at one time.

    Attributes:
        entries: by (row written, row read), as (node, 1) or as (1, 1).
        rows: all that are written or read.
        shortest_step: one a little longer than the shortest in which its fluxes are implicit.
    """

    def __init__(self, entries: dict[tuple[int, int], Array], fastest_pace: float) -> None:
        self.shortest_step = 1.25 * _EXPLICIT_REACH / max(fastest_pace, 1e-300)
        self._local_solver = lru_cache(4)(partial(CoupledSolver, self))
        self.entries = entries
        self.rows = sorted({row for pair in entries for row in pair})

    @cached_property
    def blocks(self) -> list[list[int]]:
        return blocks_downstream(self.entries)

    def add_product(self, factor: float, state: Array, out: Array) -> None:
        """out += factor · A state."""
        for (written, read), entry in self.entries.items():
            out[written] += factor * entry * state[read]

    def slow_part(self, span: float, values: Array) -> Array:
        """(1 − span · A)⁻¹ values: about what the fluxes leave of them after so long."""
        result = values.copy()
        self._local_solver(span)(result, result)
        return result

    def fast_part(self, span: float, values: Array) -> Array:
        return values - self.slow_part(span, values)


def blocks_downstream(pairs: Collection[tuple[int, int]]) -> list[list[int]]:
    """The strongly connected sets of rows, given (row written, row read) pairs. Each follows those that it reads."""
    rows = sorted({row for pair in pairs for row in pair})
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(zip(*pairs, strict=True))), shape=2 * (rows[-1] + 1,))
    labels = csgraph.connected_components(graph, connection="strong")[1].tolist()
    upstream: dict[int, set[int]] = {labels[row]: set() for row in rows}
    for written, read in pairs:
        upstream[labels[written]] |= {labels[read]} - {labels[written]}
    return [[row for row in rows if labels[row] == label] for label in TopologicalSorter(upstream).static_order()]


class LinearFluxes:
    """The linear parts of a reaction, over an interval in which no rate jumps.

    Args:
        clock: takes the stepper's time to that of the rates.
        transposed: whether the reaction is the adjoint of these fluxes.
        forgives: whether errors may be large for as long as the fluxes will wipe them out before the interval ends.
    """

    def __init__(
        self, fluxes: Sequence[LinearFlux], clock: Callable[[float], float], transposed: bool, forgives: bool
    ) -> None:
        self.forgives = forgives
        self._fluxes = fluxes
        self._clock = clock
        self._transposed = transposed
        self._latest: tuple[list[int], list[Array], Coupling] | None = None

    def too_fast_for(self, size: float, times: Sequence[float]) -> Sequence[Coupling | None]:
        """At each of a step's times, those fluxes that it must take implicitly; None if there are none."""
        ends = (self._clock(times[0]), self._clock(times[-1]))
        reaches = [size * pace(flux, ends) for flux in self._fluxes]
        if max(reaches) <= _EXPLICIT_REACH:
            return len(times) * [None]
        chosen = [k for k, reach in enumerate(reaches) if reach > _EXPLICIT_REACH / 8]  # those nearly as fast join in
        return [self._coupling(chosen, self._clock(time)) for time in times]

    def _coupling(self, chosen: list[int], time: float) -> Coupling:
        """The same object for as long as nothing changes, so that its solvers can be kept."""
        fluxes = [self._fluxes[k] for k in chosen]
        rates = [flux.rate_at(time) for flux in fluxes]
        if self._latest and self._latest[0] == chosen and all(map(np.array_equal, rates, self._latest[1])):
            return self._latest[2]
        entries: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros((1, 1)))
        for flux, rate in zip(fluxes, rates, strict=True):
            for row, amount in zip(flux.changes.rows.tolist(), flux.changes.amounts, strict=True):
                pair = (flux.origin, row) if self._transposed else (row, flux.origin)
                entries[pair] = entries[pair] + amount * rate
        self._latest = (chosen, rates, Coupling(dict(entries), max(pace(flux, [time]) for flux in fluxes)))
        return self._latest[2]


def pace(flux: LinearFlux, times: Iterable[float]) -> float:
    """The fastest that a flux changes a row, for each unit of its origin, at these times."""
    rate = max(flux.rate(time).max() for time in times) if flux.rate else 1.0
    return float(rate * np.abs(flux.changes.amounts).max(initial=0))


class CoupledSolver:
    """Solves x − shift · (A x + diffusion of x) = b in the rows of a coupling. Only the `diffusing` rows diffuse."""

    def __init__(
        self,
        coupling: Coupling,
        shift: float,
        diffusion: DiffusionOperator | None = None,
        diffusing: Collection[int] = (),
    ) -> None:
        self._coupling = coupling
        self._shift = shift
        self._diffusion = diffusion
        self._diffusing = diffusing

    def __call__(self, right: Array, out: Array) -> None:
        """Both are (row, node, column), and may be the same array."""
        for rows, solve in zip(self._coupling.blocks, self._block_solvers, strict=True):
            load = right[rows]
            for (written, read), entry in self._coupling.entries.items():
                if written in rows and read not in rows:
                    load[rows.index(written)] += self._shift * entry * out[read]
            out[rows] = solve(load)

    @cached_property
    def _block_solvers(self) -> list[Callable[[Array], Array]]:
        return [self._block_solver(rows) for rows in self._coupling.blocks]

    def _block_solver(self, rows: list[int]) -> Callable[[Array], Array]:
        """It takes and returns (row of the block, node, column)."""
        entries = [self._coupling.entries.get((written, read), np.zeros((1, 1))) for written in rows for read in rows]
        local = np.hstack(np.broadcast_arrays(*entries)).reshape(-1, len(rows), len(rows))
        matrices = np.eye(len(rows)) - self._shift * local  # (node or 1, row, row)
        diffusing = [
            row for row in rows if row in self._diffusing and self._diffusion and self._diffusion.stiffness[row]
        ]
        if self._diffusion is None or not diffusing:
            if len(rows) == 1:
                return lambda load: load / matrices[:, 0]
            return partial(np.einsum, "nij,jnc->inc", np.linalg.inv(matrices))
        if len(rows) == 1:
            return partial(self._diffusion.solve_scaled, rows[0], self._shift, matrices[:, 0, 0])
        motions = {rows.index(row): self._diffusion.rates(row) for row in diffusing}
        return _factorised_together(matrices, self._shift, motions)


def _factorised_together(
    matrices: Array, shift: float, motions: dict[int, sparse.csr_array]
) -> Callable[[Array], Array]:
    """The solver for rows with these local `matrices`, some of which diffuse by these `motions`. It uses SuperLU."""
    nodes = next(iter(motions.values())).shape[0]
    diagonals = np.broadcast_to(matrices, (nodes, *matrices.shape[1:])).transpose(1, 2, 0)  # (row, row, node)
    parts = [[sparse.diags_array(diagonal) for diagonal in row] for row in diagonals]
    for k, motion in motions.items():
        parts[k][k] = parts[k][k] - shift * motion
    factors = superlu(sparse.block_array(parts, format="csc"))
    return lambda load: factors.solve(load.reshape(-1, load.shape[2])).reshape(load.shape)
