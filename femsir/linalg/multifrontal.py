"""Sparse factors of a symmetric positive definite matrix, by the multifrontal method, and solving with them.

Each part of a `Dissection` has a dense front, from which its own nodes are eliminated a panel at a time. For a front
[C Bᵀ; B A], the panel is A⁻¹[B −1], and C − BᵀA⁻¹B remains. As A is inverted outright, solving is all products.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.linalg.dissection import Dissection
from femsir.runtime.intrinsics import LANES, fused, load, prefetch, splat, store, total
from femsir.runtime.jit import compiled, inlined, integer, subroutine, unsigned

_WIDTH = 32  # nodes in a panel, at most
_AHEAD = 1024  # entries that are fetched before they are needed
_LEAST = 1e-100  # smaller couplings are dropped, so that their products are not subnormal and slow


class Factors(NamedTuple):
    """The panels, in the order of elimination.

    Attributes:
        position, rows: those of the dissection.
        panels: for each, where its rows begin, how many they are, its width, and its first entry.
        entries: a row for each of a panel's nodes, padded to whole lanes.
        largest: the longest such row.
    """

    position: Array
    rows: Array
    panels: Array
    entries: Array
    largest: int

    def rounded(self) -> "Factors":
        """In single precision. That halves the memory to be read, and changes a solution by about 1e-7 of itself."""
        entries = self.entries.astype(np.float32)
        entries *= np.abs(entries) > 1e-37
        return self._replace(entries=entries)

    def solve_each(self, weights: Array, right: Array, chosen: Array, out: Array) -> None:
        """out = A⁻¹ (weights · right) in a few `chosen` rows of contiguous arrays, as (row, node)."""
        _solve_each(self, weights, right, chosen, np.empty((len(chosen), len(weights))), np.zeros(self.largest), out)

    def solve_block(self, weights: Array, right: Array, out: Array) -> None:
        """The same for many columns side by side, as (node, column)."""
        count, columns = right.shape
        work = _aligned((count + _WIDTH) * _whole_lanes(columns))
        _solve_block(self, weights, right, work, np.arange(count, count + _WIDTH, dtype=np.uint32), out)


def _whole_lanes(count: Any) -> Any:
    return (count + LANES - 1) & -LANES


_padded = inlined(_whole_lanes)


def _aligned(size: int) -> Array:
    """Zeros that begin on a cache line."""
    room = np.zeros(size + LANES)
    return room[-room.ctypes.data // 8 % LANES :][:size]


def factorised(matrix: sparse.csr_array, parts: Dissection) -> Factors:
    """The matrix may couple only nodes that share a cell."""
    sizes, counts = np.diff(parts.starts), -(-parts.owned // _WIDTH)
    part = np.repeat(np.arange(len(sizes)), counts)[::-1]
    done = _WIDTH * (np.arange(len(part)) - counts.sum() + counts.cumsum()[part])
    lengths, widths = sizes[part] - done, np.minimum(parts.owned[part] - done, _WIDTH)
    ends = (widths * _whole_lanes(lengths)).cumsum()
    panels = np.stack([parts.starts[part], lengths, widths, np.append(0, ends[:-1])], axis=1)
    largest = int(_whole_lanes(sizes.max()))
    factors = Factors(parts.position, parts.rows, panels, _aligned(ends[-1]), largest)

    # One front at each depth is open at a time.
    room = np.zeros(parts.depths.max() + 2, np.int64)
    np.maximum.at(room, parts.depths + 1, sizes * _whole_lanes(sizes))
    node_at, places = np.argsort(parts.position), np.empty(len(parts.position), np.int64)
    table = (matrix.indptr.astype(np.int64), parts.position[matrix.indices], matrix.data, node_at)
    _factorise(parts, table, factors, _aligned(room.sum()), room.cumsum(), places, np.arange(largest, dtype=np.uint32))
    return factors


@compiled
def _factorise(
    parts: Dissection,
    matrix: tuple[Array, Array, Array, Array],
    factors: Factors,
    fronts: Array,
    begins: Array,
    places: Array,
    numbers: Array,
) -> None:
    """Only the lower triangles of the fronts are kept up."""
    panel = integer(0)
    for part in range(len(parts.owned) - 1, -1, -1):
        rows, front = parts.rows[parts.starts[part] : parts.starts[part + 1]], fronts[begins[parts.depths[part]] :]
        size, border, parent = len(rows), len(rows) - parts.owned[part], parts.parents[part]
        _assemble(matrix, rows, border, places, front)
        while size > border:
            width, first = factors.panels[panel, 2], factors.panels[panel, 3]
            _eliminate(front, _padded(len(rows)), size, width, factors.entries[first:], numbers)
            size, panel = size - width, panel + 1
        if parent >= 0:
            outer_rows = parts.rows[parts.starts[parent] : parts.starts[parent + 1]]
            _hand_on(front, rows, border, places, outer_rows, fronts[begins[parts.depths[parent]] :])
        for k in range(0, len(rows) * _padded(len(rows)), LANES):
            store(front, k, splat(0.0))


@subroutine
def _assemble(matrix: tuple[Array, Array, Array, Array], rows: Array, border: int, places: Array, front: Array) -> None:
    """Add the matrix's rows for a part's own nodes."""
    starts, columns, values, node_at = matrix
    for i in range(len(rows)):
        places[rows[i]] = i
    for i in range(border, len(rows)):
        node, target = node_at[rows[i]], front[i * _padded(len(rows)) :]
        for k in range(starts[node], starts[node + 1]):
            if columns[k] <= rows[i]:
                target[places[columns[k]]] += values[k]


@subroutine
def _hand_on(front: Array, rows: Array, border: int, places: Array, outer_rows: Array, outer: Array) -> None:
    """Add what remains of a front to that of the part around it."""
    for i in range(len(outer_rows)):
        places[outer_rows[i]] = i
    for i in range(border):
        target, source = outer[places[rows[i]] * _padded(len(outer_rows)) :], front[i * _padded(len(rows)) :]
        for j in range(i + 1):
            target[unsigned(places[rows[j]])] += source[j]


@subroutine
def _eliminate(front: Array, stride: int, size: int, width: int, panel: Array, numbers: Array) -> None:
    """Make the panel of the last `width` of a front's `size` rows, by Gauss–Jordan sweeps, and update the others."""
    rest, length = size - width, _padded(size)
    for k in range(width):
        for j in range(size):
            panel[k * length + j] = front[max(rest + k, j) * stride + min(rest + k, j)]
    for k in range(width):
        pivot, scale = panel[k * length :], 1 / panel[k * length + rest + k]
        pivot[rest + k] = -1.0
        for j in range(size):
            pivot[j] = scale * pivot[j] if abs(scale * pivot[j]) > _LEAST else 0.0
        for other in range(width):
            row = panel[other * length :]
            if other != k:
                factor, row[rest + k] = splat(-row[rest + k]), 0.0
                for j in range(0, length, LANES):
                    store(row, j, fused(factor, load(pivot, j), load(row, j)))
    for i in range(0, rest, 4):
        block, left = numbers[i : min(i + 4, rest)], front[rest * stride + i :]
        _subtract_product(front, stride, block, left, (1, stride), panel, length, numbers[:width], min(i + 4, rest))


@subroutine
def _subtract_product(
    out: Array,
    out_stride: int,
    out_rows: Array,
    left: Array,
    steps: tuple[int, int],
    right: Array,
    right_stride: int,
    right_rows: Array,
    columns: int,
) -> None:
    """out[out_rows[i], :columns] −= Σₖ left[i, k] · right[right_rows[k], :columns], in whole lanes.

    The matrices are flat. `steps` are the strides of `left`.
    """
    last, minus = len(out_rows) - 1, splat(-1.0)
    for i in range(0, last + 1, 4):
        p, q, r, s = i * steps[0], min(i + 1, last) * steps[0], min(i + 2, last) * steps[0], min(i + 3, last) * steps[0]
        for j in range(0, columns, LANES):
            a = b = c = d = splat(0.0)
            for k in range(len(right_rows)):
                lanes, at = load(right, integer(right_rows[k]) * right_stride + j), k * steps[1]
                a, b = fused(splat(left[unsigned(p + at)]), lanes, a), fused(splat(left[unsigned(q + at)]), lanes, b)
                c, d = fused(splat(left[unsigned(r + at)]), lanes, c), fused(splat(left[unsigned(s + at)]), lanes, d)
            for row in range(i, min(i + 3, last) + 1):
                at = integer(out_rows[row]) * out_stride + j
                store(out, at, fused(minus, a, load(out, at)))
                a, b, c = b, c, d


@compiled
def _solve_each(
    factors: Factors, weights: Array, right: Array, chosen: Array, work: Array, dense: Array, out: Array
) -> None:
    position, rows, panels, entries, _ = factors
    for side in range(len(work)):
        x, values = work[side], right[chosen[side]]
        for node in range(len(position)):
            x[position[node]] = weights[node] * values[node]
    for panel in range(len(panels)):
        start, size, width, first = panels[panel, 0], panels[panel, 1], panels[panel, 2], panels[panel, 3]
        for side in range(len(work)):
            _forward(entries[first:], rows[start : start + size], width, dense, work[side])
    for panel in range(len(panels) - 1, -1, -1):
        start, size, width, first = panels[panel, 0], panels[panel, 1], panels[panel, 2], panels[panel, 3]
        for side in range(len(work)):
            _backward(entries[first:], rows[start : start + size], width, dense, work[side])
    for side in range(len(work)):
        x, values = work[side], out[chosen[side]]
        for node in range(len(position)):
            values[node] = x[position[node]]


@inlined
def _forward(panel: Array, rows: Array, width: int, dense: Array, x: Array) -> None:
    """Take a panel's share out of its border. Four of its rows are read at a time, the last of them perhaps again."""
    rest, length, last = len(rows) - width, _padded(len(rows)), width - 1
    own, kept = x[rows[rest] :], splat(0.0)
    for k in range(0, width, 4):
        p, q, r, s = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
        a, b = splat(own[unsigned(p)]), splat(own[unsigned(q)] * (q > p))
        c, d = splat(own[unsigned(r)] * (r > q)), splat(own[unsigned(s)] * (s > r))
        p, q, r, s = p * length, q * length, r * length, s * length
        for j in range(0, rest, LANES):
            lanes = fused(b, load(panel, q + j), fused(a, load(panel, p + j), load(dense, j) if k else kept))
            store(dense, j, fused(d, load(panel, s + j), fused(c, load(panel, r + j), lanes)))
            for line in range(4):
                prefetch(panel, p + 4 * j + line * LANES + _AHEAD)
    for j in range(rest):
        x[rows[j]] -= dense[j]


@inlined
def _backward(panel: Array, rows: Array, width: int, dense: Array, x: Array) -> None:
    """Find a panel's own values from its border's."""
    own, length = x[rows[len(rows) - width] :], _padded(len(rows))
    for j in range(len(rows)):
        dense[j] = -x[rows[j]]
    for k in range(width - 1, -1, -4):
        p, q, r, s = k, max(k - 1, 0), max(k - 2, 0), max(k - 3, 0)
        a = b = c = d = splat(0.0)
        for j in range(0, length, LANES):
            lanes = load(dense, j)
            a, b = fused(lanes, load(panel, p * length + j), a), fused(lanes, load(panel, q * length + j), b)
            c, d = fused(lanes, load(panel, r * length + j), c), fused(lanes, load(panel, s * length + j), d)
            for line in range(4):
                prefetch(panel, p * length - 4 * j - line * LANES - _AHEAD)
        own[unsigned(p)], own[unsigned(q)], own[unsigned(r)], own[unsigned(s)] = (
            total(a),
            total(b),
            total(c),
            total(d),
        )


@compiled
def _solve_block(factors: Factors, weights: Array, right: Array, work: Array, spare: Array, out: Array) -> None:
    """`work` has a padded row for each node, and then the `spare` rows, which are zero."""
    position, rows, panels, entries, _ = factors
    count, columns = right.shape
    stride = _padded(columns)
    for node in range(count):
        target = work[integer(position[node]) * stride :]
        for column in range(columns):
            target[column] = weights[node] * right[node, column]
    for panel in range(len(panels)):
        start, size, width, first = panels[panel, 0], panels[panel, 1], panels[panel, 2], panels[panel, 3]
        border, own = rows[start : start + size - width], rows[start + size - width : start + size]
        _subtract_product(work, stride, border, entries[first:], (1, _padded(size)), work, stride, own, columns)
    for panel in range(len(panels) - 1, -1, -1):
        start, size, width, first = panels[panel, 0], panels[panel, 1], panels[panel, 2], panels[panel, 3]
        these = rows[start : start + size]
        _subtract_product(
            work, stride, spare[:width], entries[first:], (_padded(size), 1), work, stride, these, columns
        )
        for k in range(0, width * stride, LANES):
            store(work, integer(these[size - width]) * stride + k, load(work, count * stride + k))
            store(work, count * stride + k, splat(0.0))
    for node in range(count):
        source = work[integer(position[node]) * stride :]
        for column in range(columns):
            out[node, column] = source[column]
