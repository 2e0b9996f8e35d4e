"""Nested dissection (George): an order in which to eliminate a mesh's nodes with little fill.

The cells are cut in two where few nodes are shared, and each part is cut again, which makes a tree of parts. A part's
*own* nodes are its separator, or all that remain if it is a leaf. They are eliminated after those of its descendants,
and are then coupled only to its *boundary*: the nodes of its cells that belong to its ancestors.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.runtime.jit import compiled, inlined

_LEAF = 20  # nodes, at most
_DEEPEST = 100  # a cut leaves at most three quarters of the cells on either side

_NO_OWNER = -1
# The sides of a cut that a node touches, as bits.
_SECOND_SIDE, _FIRST_SIDE, _BOTH_SIDES = 1, 2, 3


class Dissection(NamedTuple):
    """The parts, each before its descendants. Nodes are renumbered in the reverse order of elimination.

    Attributes:
        position: each node's new number.
        parents, depths: each part's parent (−1 for the root), and the number of its ancestors.
        rows, starts: ``rows[starts[p]:starts[p + 1]]`` are part p's boundary and then its own nodes, rising.
        owned: how many own nodes each part has.
    """

    position: Array
    parents: Array
    depths: Array
    rows: Array
    starts: Array
    owned: Array


class _Workspace(NamedTuple):
    """The working arrays of the bisection.

    Attributes:
        seen: for each node, a count or the sides that it touches. It is zero between uses.
        is_first: for each cell, whether it is on the first side of the present cut.
        spare: room for a list of cells.
        stack: the parts that are still to be cut.
    """

    seen: Array
    is_first: Array
    spare: Array
    stack: Array


def dissect(cell_nodes: Array, centres: Array) -> Dissection:
    """Dissect a mesh, given its cells' nodes as (cell, corner) and their centres as (cell, axis)."""
    cell_count, corners = cell_nodes.shape
    valence = np.bincount(cell_nodes.ravel())  # the number of cells at each node
    node_count = len(valence)
    ranked = np.argsort(_directions(centres.shape[1]) @ centres.T, axis=1).astype(np.int32)  # (direction, rank)

    parts = np.zeros((2 * cell_count, 4), np.int64)
    owner = np.full(node_count, _NO_OWNER)
    work = _Workspace(
        seen=np.zeros(node_count, np.int64),
        is_first=np.empty(cell_count, np.int32),
        spare=np.empty(cell_count, np.int32),
        stack=np.empty((_DEEPEST, 4), np.int64),
    )
    part_count = _bisect(np.ascontiguousarray(cell_nodes, np.int32), valence, ranked, owner, parts, work)
    first_cells, end_cells, parents, depths = parts[:part_count].T.copy()

    owned = np.bincount(owner, minlength=part_count)
    position = np.empty(node_count, np.uint32)
    position[np.argsort(owner, kind="stable")] = np.arange(node_count)

    # The leaves, last to first, are consecutive ranges of the cells as they are now ranked.
    leaves = np.setdiff1d(np.arange(part_count), parents)[::-1]
    leaf_of_corner = np.repeat(leaves, (end_cells - first_cells)[leaves] * corners)
    node_of_corner = position[cell_nodes[ranked[0]]].ravel()
    leaf_nodes = _pattern(leaf_of_corner, node_of_corner, (part_count, node_count))
    rows = _with_boundaries(leaf_nodes, parents, owned.cumsum())
    return Dissection(position, parents, depths, rows.indices.astype(np.uint32), rows.indptr.astype(np.int64), owned)


def _directions(dimension: int) -> Array:
    """The normals of the cuts that are tried, as (direction, axis)."""
    if dimension != 2:
        return np.eye(dimension)
    angles = np.radians([0, 30, 90, 150])  # across the rows of square and of triangular lattices
    return np.array([np.cos(angles), np.sin(angles)]).T


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _with_boundaries(leaf_nodes: sparse.csr_array, parents: Array, own_ends: Array) -> sparse.csr_array:
    """Every part's nodes as a pattern of (part, node): those of its children that are not yet eliminated."""
    count = len(parents)
    to_parent = _pattern(parents[1:], np.arange(1, count), (count, count))
    nodes = rising = leaf_nodes
    while rising.nnz:
        rising = to_parent @ rising
        rising.data &= rising.indices < np.repeat(own_ends, np.diff(rising.indptr))
        rising.eliminate_zeros()
        nodes = nodes + rising
    return nodes.sorted_indices()


@compiled
def _bisect(cell_nodes: Array, valence: Array, ranked: Array, owner: Array, parts: Array, work: _Workspace) -> int:
    """Fill in each node's `owner`, and the `parts` as rows of (first cell, end, parent, depth). Returns their number.

    A part's cells are the same range of ranks in every direction, because each cut partitions all the rankings.
    """
    _write_part(work.stack[0], 0, len(cell_nodes), -1, 0)
    waiting = 1
    count = 0
    while waiting:
        waiting -= 1
        low, high, parent, depth = _read_part(work.stack[waiting])
        _write_part(parts[count], low, high, parent, depth)
        direction, middle = _best_cut(cell_nodes, valence, ranked, owner, work.seen, low, high)
        _claim_separator(cell_nodes, ranked[direction, low:high], middle - low, count, owner, work)
        if middle < high:
            for cells in ranked:
                _partition(cells[low:high], work.is_first, work.spare)
            _write_part(work.stack[waiting], low, middle, count, depth + 1)
            _write_part(work.stack[waiting + 1], middle, high, count, depth + 1)
            waiting += 2
        count += 1
    return count


@inlined
def _read_part(row: Array) -> tuple[int, int, int, int]:
    return row[0], row[1], row[2], row[3]


@inlined
def _write_part(row: Array, low: int, high: int, parent: int, depth: int) -> None:
    row[0] = low
    row[1] = high
    row[2] = parent
    row[3] = depth


@inlined
def _best_cut(
    cell_nodes: Array, valence: Array, ranked: Array, owner: Array, seen: Array, low: int, high: int
) -> tuple[int, int]:
    """The direction and the rank of the cut with the least ratio (separator + 1) / (cells before × cells after).

    The rank is `high` if the part is small enough to be a leaf. The inner loop has no branches, for speed.
    """
    best_ratio = np.inf
    best_direction = 0
    best_rank = high
    for direction in range(len(ranked)):
        separator = 0  # nodes with cells on both sides of the sweep
        passed = 0  # nodes with all their cells behind it
        for rank in range(low, high):
            for node in cell_nodes[ranked[direction, rank]]:
                is_free = owner[node] == _NO_OWNER
                cells_met = seen[node] + 1
                enters = is_free & (cells_met == 1)
                leaves = is_free & (cells_met == valence[node])
                separator += enters - leaves
                passed += leaves
                seen[node] = cells_met * (is_free ^ leaves)
            before = rank + 1 - low
            after = high - rank - 1
            is_balanced = 4 * min(before, after) >= high - low
            if is_balanced and separator + 1 < best_ratio * before * after:
                best_ratio = (separator + 1) / (before * after)
                best_direction = direction
                best_rank = rank + 1
        if passed <= _LEAF:
            return 0, high
    return best_direction, best_rank


@inlined
def _claim_separator(
    cell_nodes: Array, cells: Array, first_side: int, part: int, owner: Array, work: _Workspace
) -> None:
    """Give a part the free nodes that its first so many cells share with the rest, or all if there is no rest."""
    is_leaf = first_side == len(cells)
    for rank in range(len(cells)):
        is_first = rank < first_side
        work.is_first[cells[rank]] = is_first
        side = _FIRST_SIDE if is_first else _SECOND_SIDE
        for node in cell_nodes[cells[rank]]:
            if owner[node] == _NO_OWNER:
                work.seen[node] |= _BOTH_SIDES if is_leaf else side
    for cell in cells:
        for node in cell_nodes[cell]:
            owner[node] = part if work.seen[node] == _BOTH_SIDES else owner[node]
            work.seen[node] = 0


@inlined
def _partition(cells: Array, is_first: Array, spare: Array) -> None:
    """Move the first side's cells to the front, keeping the order within both sides."""
    kept = 0
    moved = 0
    for cell in cells:
        # Written to both lists and counted in one, to spare a branch.
        cells[kept] = spare[moved] = cell
        kept += is_first[cell]
        moved += 1 - is_first[cell]
    for k in range(moved):
        cells[kept + k] = spare[k]
