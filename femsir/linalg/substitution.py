"""Solving with the panels of `multifrontal`: a forward sweep from the leaves to the root, and a backward one.

A panel P = A⁻¹[B −1] has a row for each of its own nodes, and a column for each node of its boundary and then for each
of its own. With x split likewise, the forward sweep does x_boundary −= (A⁻¹B)ᵀ x_own, and the backward one sets
x_own = −P x.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.linalg.dense import aligned_zeros, padded, padded_length, subtract_product
from femsir.runtime.intrinsics import LANES, fused, load, prefetch, splat, store, total
from femsir.runtime.jit import compiled, inlined, integer, unsigned

PANEL_WIDTH = 32  # own nodes, at most

_AHEAD = 1024  # entries that are fetched before they are needed


class Factors(NamedTuple):
    """A factorised matrix A: its panels, in the order of elimination.

    Attributes:
        position, rows: those of the `Dissection`.
        panels: for each, where its nodes begin among the `rows`, their number, the number of its own, and where its
            entries begin.
        entries: each panel's rows, padded to whole lanes.
        longest: the length of the longest such row.
    """

    position: Array
    rows: Array
    panels: Array
    entries: Array
    longest: int

    def rounded(self) -> "Factors":
        """In single precision. That halves the memory to be read, and changes a solution by about 1e-7 of itself."""
        entries = self.entries.astype(np.float32)
        # Subnormal numbers are slow. This rounds whatever is below 1e-37 to zero.
        entries += np.float32(1e-30)
        entries -= np.float32(1e-30)
        return self._replace(entries=entries)

    def solve_each(self, weights: Array, right: Array, chosen: Array, out: Array) -> None:
        """out = A⁻¹ (weights · right) in a few `chosen` rows of contiguous arrays, as (row, node)."""
        work = np.empty((len(chosen), len(weights)))
        # The fields go one by one, since numba takes long to recognise a named tuple.
        _solve_each(*self, weights, right, chosen, work, np.zeros(self.longest), out)

    def solve_block(self, weights: Array, right: Array, out: Array) -> None:
        """The same for many columns side by side, as (node, column)."""
        count, columns = right.shape
        work = aligned_zeros((count + PANEL_WIDTH) * padded_length(columns))
        spare = np.arange(count, count + PANEL_WIDTH, dtype=np.uint32)
        _solve_block(self, weights, right, work, spare, out)


@inlined
def _panel(factors: Factors, panel: int) -> tuple[Array, Array, int]:
    """A panel's entries, its nodes (the boundary's and then its own), and the number of its own."""
    first_row = factors.panels[panel, 0]
    size = factors.panels[panel, 1]
    width = factors.panels[panel, 2]
    first_entry = factors.panels[panel, 3]
    return factors.entries[first_entry:], factors.rows[first_row : first_row + size], width


@compiled
def _solve_each(
    position: Array,
    rows: Array,
    panels: Array,
    all_entries: Array,
    longest: int,
    weights: Array,
    right: Array,
    chosen: Array,
    work: Array,
    gathered: Array,
    out: Array,
) -> None:
    """`work` is (chosen row, node), and `gathered` has room for the longest panel's row."""
    factors = Factors(position, rows, panels, all_entries, longest)
    for side in range(len(work)):
        x = work[side]
        values = right[chosen[side]]
        for node in range(len(position)):
            x[position[node]] = weights[node] * values[node]
    for panel in range(len(factors.panels)):
        entries, nodes, width = _panel(factors, panel)
        for side in range(len(work)):
            _forward(entries, nodes, width, gathered, work[side])
    for panel in range(len(factors.panels) - 1, -1, -1):
        entries, nodes, width = _panel(factors, panel)
        for side in range(len(work)):
            _backward(entries, nodes, width, gathered, work[side])
    for side in range(len(work)):
        x = work[side]
        values = out[chosen[side]]
        for node in range(len(position)):
            values[node] = x[position[node]]


@inlined
def _forward(panel: Array, nodes: Array, width: int, update: Array, x: Array) -> None:
    """Take a panel's share out of its boundary, four rows at a time. Past the end, the last is read with weight 0."""
    boundary = len(nodes) - width
    stride = padded(len(nodes))
    last = width - 1
    own = x[nodes[boundary] :]
    zeros = splat(0.0)
    for row0 in range(0, width, 4):
        row1 = min(row0 + 1, last)
        row2 = min(row0 + 2, last)
        row3 = min(row0 + 3, last)
        weight0 = splat(own[unsigned(row0)])
        weight1 = splat(own[unsigned(row1)] * (row1 > row0))
        weight2 = splat(own[unsigned(row2)] * (row2 > row1))
        weight3 = splat(own[unsigned(row3)] * (row3 > row2))
        for j in range(0, boundary, LANES):
            lanes = load(update, j) if row0 else zeros
            lanes = fused(weight0, load(panel, row0 * stride + j), lanes)
            lanes = fused(weight1, load(panel, row1 * stride + j), lanes)
            lanes = fused(weight2, load(panel, row2 * stride + j), lanes)
            lanes = fused(weight3, load(panel, row3 * stride + j), lanes)
            store(update, j, lanes)
            for line in range(4):
                prefetch(panel, row0 * stride + 4 * j + line * LANES + _AHEAD)
    for j in range(boundary):
        x[nodes[j]] -= update[j]


@inlined
def _backward(panel: Array, nodes: Array, width: int, gathered: Array, x: Array) -> None:
    """Find a panel's own values from its boundary's, four rows at a time. Past the start, the first is done again."""
    own = x[nodes[len(nodes) - width] :]
    stride = padded(len(nodes))
    for j in range(len(nodes)):
        gathered[j] = -x[nodes[j]]
    for row0 in range(width - 1, -1, -4):
        row1 = max(row0 - 1, 0)
        row2 = max(row0 - 2, 0)
        row3 = max(row0 - 3, 0)
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for j in range(0, stride, LANES):
            lanes = load(gathered, j)
            sum0 = fused(lanes, load(panel, row0 * stride + j), sum0)
            sum1 = fused(lanes, load(panel, row1 * stride + j), sum1)
            sum2 = fused(lanes, load(panel, row2 * stride + j), sum2)
            sum3 = fused(lanes, load(panel, row3 * stride + j), sum3)
            for line in range(4):
                prefetch(panel, row0 * stride - 4 * j - line * LANES - _AHEAD)
        own[unsigned(row0)] = total(sum0)
        own[unsigned(row1)] = total(sum1)
        own[unsigned(row2)] = total(sum2)
        own[unsigned(row3)] = total(sum3)


@compiled
def _solve_block(factors: Factors, weights: Array, right: Array, work: Array, spare: Array, out: Array) -> None:
    """`work` has a padded row for each node, and then the `spare` rows, which are zero."""
    position = factors.position
    count, columns = right.shape
    stride = padded(columns)
    for node in range(count):
        target = work[integer(position[node]) * stride :]
        for column in range(columns):
            target[column] = weights[node] * right[node, column]

    for panel in range(len(factors.panels)):
        entries, nodes, width = _panel(factors, panel)
        boundary = nodes[: len(nodes) - width]
        own = nodes[len(nodes) - width :]
        transposed = (1, padded(len(nodes)))
        subtract_product(work, stride, boundary, entries, transposed, work, stride, own, columns)

    first_spare = count * stride
    for panel in range(len(factors.panels) - 1, -1, -1):
        entries, nodes, width = _panel(factors, panel)
        as_stored = (padded(len(nodes)), 1)
        # The product reads the panel's own rows, so it is made in the spare ones and then moved.
        subtract_product(work, stride, spare[:width], entries, as_stored, work, stride, nodes, columns)
        first_own = integer(nodes[len(nodes) - width]) * stride
        for k in range(0, width * stride, LANES):
            store(work, first_own + k, load(work, first_spare + k))
            store(work, first_spare + k, splat(0.0))

    for node in range(count):
        source = work[integer(position[node]) * stride :]
        for column in range(columns):
            out[node, column] = source[column]
