"""Matrices as weighted graphs. The *link* between two nodes is minus their entry in a stiffness matrix."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array

_ROUND_OFF = 1e-11


def links_of(stiffness: sparse.sparray, scales: Array) -> sparse.csr_array:
    """Minus the matrix off its diagonal, without entries that are round-off beside the `scales` of both their nodes."""
    entries = sparse.coo_array(stiffness)
    noise = _ROUND_OFF * np.minimum(scales[entries.row], scales[entries.col])
    kept = (entries.row != entries.col) & (np.abs(entries.data) > noise)
    rows = entries.row[kept].astype(np.int32)
    columns = entries.col[kept].astype(np.int32)
    return sparse.csr_array((-entries.data[kept], (rows, columns)), shape=entries.shape)


def graph_laplacian(links: sparse.csr_array) -> sparse.csr_array:
    """The stiffness matrix that has these links, and rows that add up to zero."""
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def summed_over_cells(cell_matrices: Array, cell_nodes: Array, node_count: int) -> sparse.csr_array:
    """The sparse sum of the cells' matrices, given as (cell, local node, local node)."""
    # As a sparse product, which adds up the duplicates without having to sort them.
    size = cell_nodes.shape[1]
    kind = np.int32 if cell_matrices.size < 2**31 else np.int64
    cell_nodes = cell_nodes.astype(kind, copy=False)
    counting = np.arange(cell_nodes.size + 1, dtype=kind)
    columns = np.tile(cell_nodes, size).ravel()
    cell_rows = sparse.csr_array((cell_matrices.ravel(), columns, size * counting), (cell_nodes.size, node_count))
    to_nodes = sparse.csc_array((np.ones(cell_nodes.size), cell_nodes.ravel(), counting), (node_count, cell_nodes.size))
    return (to_nodes.tocsr() @ cell_rows).tocsc().tocsr()  # which sorts each row, in linear time
