"""Small dense matrices for the sparse solver.

They are stored flat, row after row. Each row is padded to a whole number of `LANES`, the count of numbers that one
vector instruction takes, so that no loop has a remainder.
"""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.runtime.intrinsics import LANES, fused, load, splat, store
from femsir.runtime.jit import inlined, integer, subroutine, unsigned


def padded_length(length: Any) -> Any:
    """A length, or an array of them, rounded up to whole lanes."""
    return (length + LANES - 1) & -LANES


padded = inlined(padded_length)  # the same, for compiled code


def aligned_zeros(size: int) -> Array:
    """Zeros that begin on a cache line."""
    room = np.zeros(size + LANES)
    skipped = -room.ctypes.data // room.itemsize % LANES
    return room[skipped : skipped + size]


@subroutine
def subtract_product(
    out: Array,
    out_stride: int,
    out_rows: Array,
    left: Array,
    left_strides: tuple[int, int],
    right: Array,
    right_stride: int,
    right_rows: Array,
    columns: int,
) -> None:
    """out[out_rows[i], :columns] −= Σₖ left[i, k] · right[right_rows[k], :columns], in whole lanes.

    Four rows of the result are summed at a time, in registers. Past the end, the last row stands in for the others.
    """
    row_stride, column_stride = left_strides
    last = len(out_rows) - 1
    minus_one = splat(-1.0)
    for i in range(0, last + 1, 4):
        row0 = i * row_stride
        row1 = min(i + 1, last) * row_stride
        row2 = min(i + 2, last) * row_stride
        row3 = min(i + 3, last) * row_stride
        for j in range(0, columns, LANES):
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for k in range(len(right_rows)):
                lanes = load(right, integer(right_rows[k]) * right_stride + j)
                column = k * column_stride
                sum0 = fused(splat(left[unsigned(row0 + column)]), lanes, sum0)
                sum1 = fused(splat(left[unsigned(row1 + column)]), lanes, sum1)
                sum2 = fused(splat(left[unsigned(row2 + column)]), lanes, sum2)
                sum3 = fused(splat(left[unsigned(row3 + column)]), lanes, sum3)
            for row in range(i, min(i + 3, last) + 1):
                target = integer(out_rows[row]) * out_stride + j
                store(out, target, fused(minus_one, sum0, load(out, target)))
                sum0, sum1, sum2 = sum1, sum2, sum3


@subroutine
def multiply_first_axis(values: Array, matrix: Array, count: int, out: Array) -> None:
    """out[i, j] = Σₖ values[k, i] · matrix[k, j], for a square matrix of `count` rows. None of them is padded.

    This transforms an array along its first axis, and makes that the last. A tile of eight rows and eight columns is
    summed in registers. The last tiles overlap their neighbours, so both sizes must be at least eight.
    """
    others = len(values) // count
    for next_row in range(0, others, 8):
        i = min(next_row, others - 8)
        for next_column in range(0, count, LANES):
            j = min(next_column, count - LANES)
            sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(0.0)
            for k in range(count):
                lanes = load(matrix, k * count + j)
                start = k * others + i
                sum0 = fused(splat(values[unsigned(start)]), lanes, sum0)
                sum1 = fused(splat(values[unsigned(start + 1)]), lanes, sum1)
                sum2 = fused(splat(values[unsigned(start + 2)]), lanes, sum2)
                sum3 = fused(splat(values[unsigned(start + 3)]), lanes, sum3)
                sum4 = fused(splat(values[unsigned(start + 4)]), lanes, sum4)
                sum5 = fused(splat(values[unsigned(start + 5)]), lanes, sum5)
                sum6 = fused(splat(values[unsigned(start + 6)]), lanes, sum6)
                sum7 = fused(splat(values[unsigned(start + 7)]), lanes, sum7)
            for row, total in enumerate((sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7)):
                store(out, (i + row) * count + j, total)
