"""Factorising a sparse symmetric positive definite matrix by the multifrontal method (Duff and Reid).

Each part of a `Dissection` has a dense *front*: the matrix on its boundary and its own nodes. Those are eliminated a
*panel* of a few at a time. For a front [C Bᵀ; B A], the panel is A⁻¹[B −1], and the Schur complement C − BᵀA⁻¹B
remains. As A is inverted outright, solving (in `substitution`) is all products.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.linalg.dense import aligned_zeros, padded, padded_length, subtract_product
from femsir.linalg.dissection import Dissection
from femsir.linalg.substitution import PANEL_WIDTH, Factors
from femsir.runtime.intrinsics import LANES, fused, load, splat, store
from femsir.runtime.jit import compiled, inlined, integer, subroutine, unsigned

_LEAST = 1e-100  # smaller couplings are dropped, so that their products are not subnormal and slow


class _Matrix(NamedTuple):
    """CSR arrays times a scale, plus a diagonal. The dissection's number of a node is its `position`."""

    starts: Array
    columns: Array
    values: Array
    scale: float
    diagonal: Array
    position: Array
    node_at: Array


class _Workspace(NamedTuple):
    """The working arrays of a factorisation.

    Attributes:
        fronts, front_starts: one front for each depth of the tree, as only one is open at a time.
        places: each node's row in the front that is being added to.
        counting: 0, 1, 2, …, of which slices name consecutive rows.
    """

    fronts: Array
    front_starts: Array
    places: Array
    counting: Array


def factorised(
    matrix: sparse.csr_array, parts: Dissection, scale: float = 1.0, diagonal: Array | None = None
) -> Factors:
    """The factors of scale · matrix + diagonal, for a matrix that couples only nodes that share a cell."""
    front_sizes = np.diff(parts.starts)
    longest = int(padded_length(front_sizes.max()))
    panels, entry_count = _lay_out_panels(parts)
    factors = Factors(parts.position, parts.rows, panels, aligned_zeros(entry_count), longest)

    room = np.zeros(parts.depths.max() + 2, np.int64)  # for the front at each depth, after a leading 0
    np.maximum.at(room, parts.depths + 1, front_sizes * padded_length(front_sizes))
    work = _Workspace(
        fronts=aligned_zeros(room.sum()),
        front_starts=room.cumsum(),
        places=np.empty(len(parts.position), np.int64),
        counting=np.arange(longest, dtype=np.uint32),
    )
    node_at = np.empty(len(parts.position), np.int64)
    node_at[parts.position] = np.arange(len(node_at))
    added = np.zeros(len(node_at)) if diagonal is None else diagonal
    arrays = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)
    renumbered = _Matrix(*arrays, float(scale), added, parts.position, node_at)
    _factorise(parts, renumbered, factors, work)
    return factors


def _lay_out_panels(parts: Dissection) -> tuple[Array, int]:
    """The table `Factors.panels`, and the number of entries in all."""
    counts = (parts.owned + PANEL_WIDTH - 1) // PANEL_WIDTH  # of each part's panels
    part = np.repeat(np.arange(len(counts)), counts)[::-1]  # of each panel, as the last part is eliminated first
    first_panel = counts.sum() - counts.cumsum()  # of each part
    eliminated = PANEL_WIDTH * (np.arange(len(part)) - first_panel[part])  # from its front, before each panel
    sizes = np.diff(parts.starts)[part] - eliminated
    widths = np.minimum(parts.owned[part] - eliminated, PANEL_WIDTH)
    entry_starts = np.append(0, (widths * padded_length(sizes)).cumsum())
    return np.stack([parts.starts[part], sizes, widths, entry_starts[:-1]], axis=1), entry_starts[-1]


@inlined
def _front_of(parts: Dissection, work: _Workspace, part: int) -> tuple[Array, Array]:
    """A part's nodes, and its front."""
    nodes = parts.rows[parts.starts[part] : parts.starts[part + 1]]
    return nodes, work.fronts[work.front_starts[parts.depths[part]] :]


@compiled
def _factorise(parts: Dissection, matrix: _Matrix, factors: Factors, work: _Workspace) -> None:
    """Fill in the factors' entries, from the leaves up. Only the lower triangles of the fronts are kept right."""
    panel = integer(0)
    for part in range(len(parts.owned) - 1, -1, -1):
        nodes, front = _front_of(parts, work, part)
        stride = padded(len(nodes))
        boundary = len(nodes) - parts.owned[part]
        _assemble(matrix, nodes, boundary, work.places, front)

        size = len(nodes)
        while size > boundary:
            width = factors.panels[panel, 2]
            entries = factors.entries[factors.panels[panel, 3] :]
            _eliminate(front, stride, size, width, entries, work.counting)
            size -= width
            panel += 1

        if parts.parents[part] >= 0:
            parent_nodes, parent_front = _front_of(parts, work, parts.parents[part])
            _extend_add(front, nodes, boundary, work.places, parent_nodes, parent_front)
        for k in range(0, len(nodes) * stride, LANES):
            store(front, k, splat(0.0))


@subroutine
def _assemble(matrix: _Matrix, nodes: Array, boundary: int, places: Array, front: Array) -> None:
    """Add the matrix's rows for a part's own nodes to its front."""
    for i in range(len(nodes)):
        places[nodes[i]] = i
    for i in range(boundary, len(nodes)):
        row = matrix.node_at[nodes[i]]
        target = front[i * padded(len(nodes)) :]
        target[i] += matrix.diagonal[row]
        for k in range(unsigned(matrix.starts[row]), unsigned(matrix.starts[row + 1])):
            column = matrix.position[unsigned(matrix.columns[k])]
            if column <= nodes[i]:
                target[unsigned(places[column])] += matrix.scale * matrix.values[k]


@subroutine
def _extend_add(
    front: Array, nodes: Array, boundary: int, places: Array, parent_nodes: Array, parent_front: Array
) -> None:
    """Add the Schur complement that remains of a front to its parent's front."""
    for i in range(len(parent_nodes)):
        places[parent_nodes[i]] = i
    for i in range(boundary):
        source = front[i * padded(len(nodes)) :]
        target = parent_front[places[nodes[i]] * padded(len(parent_nodes)) :]
        for j in range(i + 1):
            target[unsigned(places[nodes[j]])] += source[j]


@subroutine
def _eliminate(front: Array, stride: int, size: int, width: int, panel: Array, counting: Array) -> None:
    """Make the panel of the last `width` of a front's `size` rows, and leave the Schur complement in the others."""
    rest = size - width
    length = padded(size)  # of the panel's rows
    for k in range(width):
        for j in range(size):
            panel[k * length + j] = front[max(rest + k, j) * stride + min(rest + k, j)]

    # Gauss–Jordan sweeps turn [B A] into A⁻¹[B −1] in place.
    for k in range(width):
        pivot_row = panel[k * length :]
        pivot_column = rest + k
        scale = 1 / pivot_row[pivot_column]
        pivot_row[pivot_column] = -1.0
        for j in range(size):
            scaled = scale * pivot_row[j]
            pivot_row[j] = scaled if abs(scaled) > _LEAST else 0.0
        for other in range(width):
            row = panel[other * length :]
            if other != k:
                factor = splat(-row[pivot_column])
                row[pivot_column] = 0.0
                for j in range(0, length, LANES):
                    store(row, j, fused(factor, load(pivot_row, j), load(row, j)))

    # C −= Bᵀ (A⁻¹B), four rows at a time and as far as the diagonal.
    for first in range(0, rest, 4):
        end = min(first + 4, rest)
        coupling = front[rest * stride + first :]  # B, from this column on
        subtract_product(
            front, stride, counting[first:end], coupling, (1, stride), panel, length, counting[:width], end
        )
