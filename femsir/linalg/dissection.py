"""Nested dissection: an order in which to eliminate a mesh's nodes with little fill.

The cells are cut in two where few nodes are shared, and each part is cut again. A part's own nodes are those on its
cut, or all that remain if it is small. They are eliminated after those of the parts within it, and are then coupled
only to its border.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.runtime.jit import compiled, inlined

_LEAF = 20  # nodes, at most
_DEEPEST = 100  # a cut leaves at most three quarters of the cells on either side


class Dissection(NamedTuple):
    """The parts, each before those within it. Nodes are numbered in the reverse order of elimination.

    Attributes:
        position: each node's number.
        parents, depths: the part that each lies within, and how many it lies within.
        rows, starts: each part's border and then its own nodes, rising; and where each part's begin.
        owned: how many own nodes each part has.
    """

    position: Array
    parents: Array
    depths: Array
    rows: Array
    starts: Array
    owned: Array


def dissect(cell_nodes: Array, centres: Array) -> Dissection:
    cells, valence = len(cell_nodes), np.bincount(cell_nodes.ravel())
    angles = np.pi / 6 * np.array([0, 1, 3, 5])  # in the plane, across the rows of square and triangular lattices
    directions = np.array([np.cos(angles), np.sin(angles)]).T if centres.shape[1] == 2 else np.eye(centres.shape[1])
    ranked = np.argsort(directions @ centres.T, axis=1).astype(np.int32)
    parts, owner = np.zeros((2 * cells, 4), np.int64), np.full(len(valence), -1)
    work = np.zeros(len(valence), np.int64), np.empty((2, cells), np.int32), np.empty((_DEEPEST, 4), np.int64)
    count = _cut(np.ascontiguousarray(cell_nodes, np.int32), valence, ranked, owner, parts, *work)

    low, high, parents, depths = parts[:count].T.copy()
    owned, position = np.bincount(owner, minlength=count), np.empty(len(owner), np.uint32)
    position[np.argsort(owner, kind="stable")] = np.arange(len(owner))

    # The undivided parts are ranges of the cells as they are now ranked.
    leaves = np.setdiff1d(np.arange(count), parents)[::-1]
    leaf_of = np.repeat(leaves, (high - low)[leaves] * cell_nodes.shape[1])
    touched = _pattern(leaf_of, position[cell_nodes[ranked[0]]].ravel(), (count, len(owner)))
    rows = _with_borders(touched, parents, owned.cumsum())
    return Dissection(position, parents, depths, rows.indices.astype(np.uint32), rows.indptr.astype(np.int64), owned)


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _with_borders(touched: sparse.csr_array, parents: Array, ends: Array) -> sparse.csr_array:
    """Each part's nodes, from those of the undivided ones: a part has those that outlast the parts within it."""
    upward, rising = _pattern(parents[1:], np.arange(1, len(ends)), (len(ends), len(ends))), touched
    while rising.nnz:
        rising = upward @ rising
        rising.data &= rising.indices < np.repeat(ends, np.diff(rising.indptr))
        rising.eliminate_zeros()
        touched = touched + rising
    return touched.sorted_indices()


@compiled
def _cut(
    cell_nodes: Array,
    valence: Array,
    ranked: Array,
    owner: Array,
    parts: Array,
    seen: Array,
    spare: Array,
    stack: Array,
) -> int:
    """Fill in each node's `owner`, and the parts as (first cell, end, parent, depth). Returns how many there are."""
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, len(cell_nodes), -1, 0
    count, waiting = 0, 1
    while waiting:
        waiting -= 1
        low, high, depth = stack[waiting, 0], stack[waiting, 1], stack[waiting, 3]
        for column in range(4):
            parts[count, column] = stack[waiting, column]
        along, middle = _best_cut(cell_nodes, valence, ranked, owner, seen, low, high)
        for k in range(low, high):
            cell = ranked[along, k]
            spare[0, cell] = k < middle
            for node in cell_nodes[cell]:
                if owner[node] < 0:
                    seen[node] |= 3 if middle == high else 1 + (k < middle)
        for k in range(low, high):
            for node in cell_nodes[ranked[along, k]]:
                owner[node], seen[node] = count if seen[node] == 3 else owner[node], 0
        if middle < high:
            for order in ranked:
                _partition(order[low:high], spare[0], spare[1])
            for first, end in ((low, middle), (middle, high)):
                stack[waiting, 0], stack[waiting, 1], stack[waiting, 2], stack[waiting, 3] = (
                    first,
                    end,
                    count,
                    depth + 1,
                )
                waiting += 1
        count += 1
    return count


@inlined
def _best_cut(
    cell_nodes: Array, valence: Array, ranked: Array, owner: Array, seen: Array, low: int, high: int
) -> tuple[int, int]:
    """The direction and the rank at which a cut shares the fewest nodes for its balance; the end, if none is needed."""
    best, along, middle = np.inf, 0, high
    for direction in range(len(ranked)):
        shared = inside = 0
        for k in range(low, high):
            for node in cell_nodes[ranked[direction, k]]:
                free, met = owner[node] < 0, seen[node] + 1
                done = free & (met == valence[node])
                shared, inside = shared + (free & (met == 1)) - done, inside + done
                seen[node] = met * (free ^ done)
            before, after = k + 1 - low, high - k - 1
            if 4 * min(before, after) >= high - low and shared + 1 < best * before * after:
                best, along, middle = (shared + 1) / (before * after), direction, k + 1
        if inside <= _LEAF:
            return 0, high
    return along, middle


@inlined
def _partition(cells: Array, is_first: Array, spare: Array) -> None:
    """Move the first part's cells to the front, keeping the order within both parts."""
    kept = moved = 0
    for cell in cells:
        cells[kept] = spare[moved] = cell
        kept, moved = kept + is_first[cell], moved + 1 - is_first[cell]
    for k in range(moved):
        cells[kept + k] = spare[k]
