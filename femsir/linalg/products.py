"""Sparse products with blocks of columns, on several threads."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows


def multiply(matrix: sparse.csr_array, block: Array) -> Array:
    """``matrix @ block`` for a C-ordered block with two axes."""
    out = np.empty((matrix.shape[0], block.shape[1]))
    work = matrix.nnz * block.shape[1]
    by_rows(multiply_rows, len(out), work, matrix.indptr, matrix.indices, matrix.data, block, out)
    return out


@compiled
def multiply_rows(
    first: int, last: int, starts: Array, indices: Array, entries: Array, block: Array, out: Array
) -> None:
    """Rows `first` to `last` of the product, for a matrix given by its three CSR arrays."""
    columns = block.shape[1]
    for row in range(first, last):
        span = range(unsigned(starts[row]), unsigned(starts[row + 1]))
        if columns == 1:  # the sum stays in a register
            total = 0.0
            for k in span:
                total += entries[k] * block[np.uint32(indices[k]), 0]
            out[row, 0] = total
            continue
        target = out[row]
        for column in range(columns):
            target[column] = 0.0
        for k in span:
            entry = entries[k]
            source = block[np.uint32(indices[k])]
            for column in range(columns):
                target[column] += entry * source[column]
