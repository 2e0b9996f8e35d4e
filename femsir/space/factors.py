"""Sparse factors of a symmetric positive definite matrix, and solving with them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from femsir.arrays import Array
from femsir.compute import compiled, inlined, summing

# Up to so many right-hand sides are taken one after another, and more of them side by side.
FEW = 4


class Factors(NamedTuple):
    """A = Pᵀ L D Lᵀ P, with L by columns and without its unit diagonal.

    Attributes:
        runs: where each run of columns begins that have the same rows, and so form a dense block.
    """

    starts: Array
    rows: Array
    entries: Array
    pivots: Array
    position: Array
    runs: Array

    def solve(self, weights: Array, right: Array, out: Array) -> None:
        """out = A⁻¹ (weights · right), as (node, column)."""
        if right.shape[1] <= FEW:
            _solve_few(self, weights, right, np.empty((right.shape[1] + 1, len(right))), out)
        else:
            _solve_many(self, weights, right, np.empty(right.shape), out)


def factorised(matrix: sparse.csr_array) -> Factors:
    lu = splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    lower = lu.L
    lower.sort_indices()
    rows, entries = (np.delete(part, lower.indptr[:-1]) for part in (lower.indices, lower.data))
    starts, begins = lower.indptr - np.arange(len(lower.indptr)), np.ones(len(lower.indptr), bool)
    _find_runs(starts, rows, begins)
    return Factors(
        starts, rows.astype(np.uint32), entries, lu.U.diagonal(), lu.perm_c.astype(np.uint32), np.flatnonzero(begins)
    )


@compiled
def _find_runs(starts: Array, rows: Array, begins: Array) -> None:
    for j in range(1, len(starts) - 1):
        before, these = rows[starts[j - 1] : starts[j]], rows[starts[j] : starts[j + 1]]
        if len(before) == len(these) + 1 and before[0] == j:
            begins[j] = False
            for k in range(len(these)):
                begins[j] |= these[k] != before[k + 1]


@summing
def _solve_few(factors: Factors, weights: Array, right: Array, work: Array, out: Array) -> None:
    starts, rows, entries, pivots, position, runs = factors
    count, sides = right.shape
    dense = work[sides]
    for side in range(sides):
        for node in range(count):
            work[side, position[node]] = weights[node] * right[node, side]

    # Each run's values are gathered into a dense vector, and four columns at a time then act on that.
    for run in range(len(runs) - 1):
        first, width = runs[run], runs[run + 1] - runs[run]
        below = rows[starts[first] : starts[first + 1]]
        for side in range(sides):
            x = work[side]
            dense[0] = x[first]
            for k in range(len(below)):
                dense[k + 1] = x[below[k]]
            for c in range(0, width - 3, 4):
                p, q, r, s = _columns(starts, entries, first + c)
                a = dense[c]
                b = dense[c + 1] - p[0] * a
                d = dense[c + 2] - p[1] * a - q[0] * b
                e = dense[c + 3] - p[2] * a - q[1] * b - r[0] * d
                dense[c + 1], dense[c + 2], dense[c + 3] = b, d, e
                rest, p, q, r = dense[c + 4 :], p[3:], q[2:], r[1:]
                for k in range(len(s)):
                    rest[k] -= p[k] * a + q[k] * b + r[k] * d + s[k] * e
            for c in range(width - width % 4, width):
                p, rest, a = entries[starts[first + c] : starts[first + c + 1]], dense[c + 1 :], dense[c]
                for k in range(len(p)):
                    rest[k] -= p[k] * a
            for k in range(len(below)):
                x[below[k]] = dense[k + 1]

    for run in range(len(runs) - 2, -1, -1):
        first, width = runs[run], runs[run + 1] - runs[run]
        below = rows[starts[first + width - 1] : starts[first + width]]
        for side in range(sides):
            x, rest = work[side], dense[width:]
            for k in range(len(below)):
                rest[k] = x[below[k]]
            for c in range(width):
                dense[c] = x[first + c] / pivots[first + c]
            for c in range(width - 1, width - width % 4 - 1, -1):
                p, rest, a = entries[starts[first + c] : starts[first + c + 1]], dense[c + 1 :], 0.0
                for k in range(len(p)):
                    a += p[k] * rest[k]
                dense[c] -= a
            for c in range(width - width % 4 - 4, -1, -4):
                p, q, r, s = _columns(starts, entries, first + c)
                rest, pp, qq, rr = dense[c + 4 :], p[3:], q[2:], r[1:]
                a = b = d = e = 0.0
                for k in range(len(s)):
                    a, b, d, e = a + pp[k] * rest[k], b + qq[k] * rest[k], d + rr[k] * rest[k], e + s[k] * rest[k]
                e = dense[c + 3] - e
                d = dense[c + 2] - d - r[0] * e
                b = dense[c + 1] - b - q[0] * d - q[1] * e
                dense[c] -= a + p[0] * b + p[1] * d + p[2] * e
                dense[c + 1], dense[c + 2], dense[c + 3] = b, d, e
            for c in range(width):
                x[first + c] = dense[c]

    for side in range(sides):
        for node in range(count):
            out[node, side] = work[side, position[node]]


@inlined
def _columns(starts: Array, entries: Array, j: int) -> tuple[Array, Array, Array, Array]:
    a, b, c, d, e = starts[j], starts[j + 1], starts[j + 2], starts[j + 3], starts[j + 4]
    return entries[a:b], entries[b:c], entries[c:d], entries[d:e]


@inlined
def _subtract(target: Array, factor: float, source: Array) -> None:
    for column in range(len(target)):
        target[column] -= factor * source[column]


@compiled
def _solve_many(factors: Factors, weights: Array, right: Array, work: Array, out: Array) -> None:
    starts, rows, entries, pivots, position, _ = factors
    count, columns = right.shape
    for node in range(count):
        for column in range(columns):
            work[position[node], column] = weights[node] * right[node, column]
    for j in range(count):
        for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            _subtract(work[rows[k]], entries[k], work[j])
    for j in range(count - 1, -1, -1):
        for column in range(columns):
            work[j, column] /= pivots[j]
        for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            _subtract(work[j], entries[k], work[rows[k]])
    for node in range(count):
        for column in range(columns):
            out[node, column] = work[position[node], column]
