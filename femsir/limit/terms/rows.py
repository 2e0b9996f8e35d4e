"""Sparse sums of the rows of a state, which is all that an event reads and writes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows

_CHUNK = 1024  # so many values of a sum stay in the processor's cache between being made and being used


class RowWeights(NamedTuple):
    """An amount for each of a few rows."""

    rows: Array
    amounts: Array

    @classmethod
    def of(cls, pairs: Iterable[tuple[int, float]]) -> "RowWeights":
        pairs = list(pairs)
        return cls(np.array([row for row, _ in pairs], np.int64), np.array([amount for _, amount in pairs], float))

    @classmethod
    def nonzero(cls, amounts: Array) -> "RowWeights":
        """From an amount for every row."""
        return cls.of((row, amounts[row]) for row in np.flatnonzero(amounts).tolist())

    def total(self, values: Array) -> Array:
        """Σ amount · values[row]."""
        return np.tensordot(self.amounts, values[self.rows], 1)


FIRST_ROW = RowWeights.of([(0, 1.0)])


def add_product(factor: Array, reads: RowWeights, source: Array, writes: RowWeights, out: Array) -> None:
    """Add `factor` · (the sum that `reads` takes of `source`) to the rows of `out`, in the amounts of `writes`.

    `factor` is (node,). `source` and `out` are (row, node) or (row, node, column), and `out` is contiguous.
    """
    assert out.flags.c_contiguous
    source = np.ascontiguousarray(source).reshape(len(source), -1)
    size = source.shape[1]
    work = size * (len(reads.rows) + len(writes.rows))
    by_rows(_add_product, len(factor), work, factor, *reads, source, *writes, out.reshape(len(out), -1), np.empty(size))


@compiled
def _add_product(
    first: int,
    last: int,
    factor: Array,
    read_rows: Array,
    read_amounts: Array,
    source: Array,
    write_rows: Array,
    write_amounts: Array,
    out: Array,
    scratch: Array,
) -> None:
    columns = source.shape[1] // len(factor)
    nodes_at_once = max(_CHUNK // max(columns, 1), 1)
    for low in range(first, last, nodes_at_once):
        high = min(low + nodes_at_once, last)
        total = scratch[first * columns : (first + high - low) * columns]
        for i in range(len(total)):
            total[i] = 0.0
        for k in range(len(read_rows)):
            values = source[read_rows[k], low * columns : high * columns]
            amount = read_amounts[k]
            for i in range(len(total)):
                total[i] += amount * values[i]

        factors = factor[low:high]
        if columns == 1:
            for i in range(len(total)):
                total[i] *= factors[i]
        else:
            for node in range(len(factors)):
                scale = factors[node]
                for i in range(unsigned(node * columns), unsigned((node + 1) * columns)):
                    total[i] *= scale

        for k in range(len(write_rows)):
            target = out[write_rows[k], low * columns : high * columns]
            amount = write_amounts[k]
            for i in range(len(total)):
                target[i] += amount * total[i]


def add_matrix_product(matrix: Array, source: Array, out: Array) -> None:
    """out += matrix @ source over the first axis, skipping the zeros of a small matrix. All are contiguous."""
    assert out.flags.c_contiguous
    source = source.reshape(len(source), -1)
    work = len(out) * source.shape[1]
    by_rows(_add_matrix_product, source.shape[1], work, matrix, source, out.reshape(len(out), -1))


@compiled
def _add_matrix_product(first: int, last: int, matrix: Array, source: Array, out: Array) -> None:
    for low in range(first, last, _CHUNK):
        high = min(low + _CHUNK, last)
        for row in range(matrix.shape[0]):
            target = out[row, low:high]
            for k in range(matrix.shape[1]):
                amount = matrix[row, k]
                if amount != 0:
                    values = source[k, low:high]
                    for i in range(len(target)):
                        target[i] += amount * values[i]
