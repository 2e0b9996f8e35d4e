"""One step of diffusion and its noise ξ, for one field of a bundle.

With P = (1 − γ span L)⁻¹ and c = (1 − γ)/γ, the L-stable step is R = P (1 − c + c P), and

    η ← R η + P² (ξ + z) − z,

where z is the white noise of the individuals once they have moved. Its part has no mass, and is just what R and P² take
from the variance of each mode.

The two solves are most of a path's work. Where that is safe they are made in single precision, with the sparse factors
of SuperLU, and the mass is then restored in double precision.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse.linalg import splu

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.fluctuations.spde.bundles import Entry, Mixture
from femsir.fluctuations.spde.singles import SINGLES, load_group, ones, plus_multiple, store_group, zeros
from femsir.limit.terms.diffusion import SDIRK_DIAGONAL
from femsir.runtime.jit import compiled, inlined, subroutine, unsigned
from femsir.space.fem.resolvents import Resolvent

_C = (1 - SDIRK_DIAGONAL) / SDIRK_DIAGONAL

_SOLVER_ACCURACY = 1e-7  # on a mesh too large to factorise
# Single precision needs a step that is not too stiff, and SuperLU a mesh that is not too large.
_MOST_STIFFNESS = 3000
_MOST_NODES = {1: np.inf, 2: 100_000, 3: 6000}  # by dimension
_SMALLEST_ENTRY = 1e-8  # of the factors
_FLUSH = 1e-22  # adding and subtracting this turns values below 1e-29 into 0; subnormal numbers are slow
_SUMS = 4  # that take turns within a row, so that each addition need not wait for the last
_KEPT_FACTORS = 8


class Substitution(NamedTuple):
    """Forward and back substitution, as a list of updates: x[target] ← Σ entry · x[source].

    Attributes:
        starts: of each update's `sources` and `entries`, which are padded to a multiple of `_SUMS`.
    """

    targets: Array
    starts: Array
    sources: Array
    entries: Array


def substitution(matrix: sparse.csc_array) -> Substitution | None:
    """For a matrix with a heavy diagonal. None if it needs pivoting."""
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
    if not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    nodes = np.argsort(factors.perm_c)
    identity = sparse.eye_array(len(nodes))
    inverse_pivots = sparse.diags_array(1 / factors.U.diagonal())
    forward = _without_small_entries(2 * identity - factors.L)
    backward = _without_small_entries(identity - inverse_pivots @ factors.U) + inverse_pivots
    updates = sparse.vstack([forward, sparse.csr_array(backward)[::-1]], format="csr")

    lengths = np.diff(updates.indptr)
    starts = np.append(0, (lengths + -lengths % _SUMS).cumsum())
    places = np.arange(updates.nnz) + np.repeat(starts[:-1] - updates.indptr[:-1], lengths)
    sources = np.zeros(starts[-1], np.uint32)
    entries = np.zeros(starts[-1], np.float32)
    sources[places] = nodes[updates.indices]
    entries[places] = updates.data
    return Substitution(np.concatenate([nodes, nodes[::-1]]), starts, sources, entries)


def _without_small_entries(matrix: sparse.sparray) -> sparse.csr_array:
    kept = sparse.csc_array(matrix)
    kept.data[np.abs(kept.data) < _SMALLEST_ENTRY] = 0
    kept.eliminate_zeros()
    return kept.tocsr()


class Solvers:
    """Chooses how each step is solved, for bundles of one width. That never depends on how many paths there are."""

    def __init__(self, flows: EdgeFlows, width: int) -> None:
        domain = flows.domain
        self._flows = flows
        self._may_round = width % SINGLES == 0 and len(domain.nodes) <= _MOST_NODES[domain.dimension]
        self._substitutions: dict[tuple[int, str], Substitution | None] = {}

    def at(self, row: int, time: float, span: float) -> Substitution | Resolvent | None:
        """None if the row does not diffuse then."""
        flows = self._flows
        shift = SDIRK_DIAGONAL * span * flows.time_factor(row, time)
        if not flows.moves(row) or shift == 0:
            return None
        if self._may_round and not flows.mobility.diffusions[row].in_time:
            key = (id(flows.unscaled(row)), f"{shift:.9e}")  # rows that move alike share their flows
            if key not in self._substitutions:
                if len(self._substitutions) == _KEPT_FACTORS * len(flows.mobility.diffusions):
                    self._substitutions.clear()
                self._substitutions[key] = self._in_singles(row, shift)
            if found := self._substitutions[key]:
                return found
        return flows.operator(row, _SOLVER_ACCURACY, time).resolvent(shift, often=True)

    def _in_singles(self, row: int, shift: float) -> Substitution | None:
        flows = self._flows
        rates = sparse.diags_array(1 / flows.domain.weights) @ flows.edges.matrix(flows.unscaled(row)).T
        if shift * abs(rates).sum(axis=1).max() > _MOST_STIFFNESS or not flows.conserves(row):
            return None
        return substitution(sparse.csc_array(sparse.eye_array(rates.shape[0]) - shift * rates))


class DiffusionStep:
    """The step for one solver.

    Args:
        weights: the nodes'.
        deviations: what the numbers that are given for z are multiplied by, at each node.
        density: of the individuals, among whom the mass that rounding loses is shared.
    """

    def __init__(self, solver: Substitution | Resolvent, weights: Array, deviations: Array, density: Array) -> None:
        self._solver = solver
        self._weights = weights
        self._deviations = deviations
        self._shares = density / (weights @ density + 1e-300)

    def take(self, masses: Array, white: Array, field: Array, scratch: Array) -> None:
        """Change the `field`, given the masses that ξ moves. All are (node, path). Only `white` is kept."""
        if isinstance(self._solver, Substitution):
            self._in_singles(self._solver, masses, white, field, scratch)
        else:
            self._in_doubles(self._solver, masses, white, field, scratch)

    def _in_singles(self, solver: Substitution, masses: Array, white: Array, field: Array, scratch: Array) -> None:
        weights = self._weights
        lost = weights @ field
        flat = (masses.reshape(-1), white.reshape(-1), field.reshape(-1), scratch.reshape(-1).view(np.float32))
        _step(*solver, weights, weights.sum(), self._deviations, *flat)
        lost -= weights @ field
        blas.dger(1.0, lost, self._shares, a=field.T, overwrite_a=True)

    def _in_doubles(self, solver: Resolvent, masses: Array, white: Array, field: Array, scratch: Array) -> None:
        def write(out: Array, *terms: tuple[Array | float, Array]) -> None:
            entries = [Entry(0, source, 0, factor) for source, (factor, _) in enumerate(terms)]
            Mixture(entries, len(out)).write([source for _, source in terms], out)

        write(masses, (1 / self._weights, masses), (_C, field), (self._deviations, white))
        scratch[:] = masses  # a first guess
        solver(masses, scratch)
        write(scratch, (1.0, scratch), (1 - _C, field))
        solver(scratch, field)
        write(field, (1.0, field), (-self._deviations, white))


@compiled
def _step(
    targets: Array,
    starts: Array,
    sources: Array,
    entries: Array,
    weights: Array,
    unit: float,
    deviations: Array,
    masses: Array,
    white: Array,
    field: Array,
    x: Array,
) -> None:
    """`x` holds sixteen paths at a time. They are multiplied by the `unit`, the domain's measure, to be about 1."""
    nodes = len(weights)
    groups = len(field) // (nodes * SINGLES)
    for group in range(groups):
        for node in range(nodes):
            here = node * groups + group
            right = plus_multiple(zeros(), unit / weights[node], load_group(masses, here))
            right = plus_multiple(right, unit * _C, load_group(field, here))
            store_group(x, node, _flushed(plus_multiple(right, unit * deviations[node], load_group(white, here))))
        _substitute(targets, starts, sources, entries, x)
        for node in range(nodes):
            start = load_group(field, node * groups + group)
            store_group(x, node, _flushed(plus_multiple(load_group(x, node), unit * (1 - _C), start)))
        _substitute(targets, starts, sources, entries, x)
        for node in range(nodes):
            here = node * groups + group
            result = plus_multiple(zeros(), 1 / unit, load_group(x, node))
            store_group(field, here, plus_multiple(result, -deviations[node], load_group(white, here)))


@subroutine
def _substitute(targets: Array, starts: Array, sources: Array, entries: Array, x: Array) -> None:
    for update in range(len(targets)):
        first = second = third = fourth = zeros()
        for k in range(starts[update], starts[update + 1], _SUMS):
            first = plus_multiple(first, entries[unsigned(k)], load_group(x, sources[unsigned(k)]))
            second = plus_multiple(second, entries[unsigned(k + 1)], load_group(x, sources[unsigned(k + 1)]))
            third = plus_multiple(third, entries[unsigned(k + 2)], load_group(x, sources[unsigned(k + 2)]))
            fourth = plus_multiple(fourth, entries[unsigned(k + 3)], load_group(x, sources[unsigned(k + 3)]))
        total = plus_multiple(plus_multiple(first, 1.0, second), 1.0, plus_multiple(third, 1.0, fourth))
        store_group(x, targets[update], _flushed(total))


@inlined
def _flushed(group: Array) -> Array:
    return plus_multiple(plus_multiple(group, _FLUSH, ones()), -_FLUSH, ones())
