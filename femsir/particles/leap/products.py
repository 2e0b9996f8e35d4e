"""A kernel's product with the densities of a batch of runs, such that each result depends on its own run alone.

BLAS would sum in an order that depends on the number of runs, and a run would then depend on its batch.
"""

from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Product
from femsir.runtime.jit import compiled

# Up to so many nodes a kernel's full matrix is quicker than its transforms, even with the time taken to fill it.
_MOST_DENSE_NODES = 1300
_MOST_DENSE_NODES_IF_BRIEF = 128
_SOURCES_AT_ONCE = 4

_matrices: WeakKeyDictionary[Product, Array] = WeakKeyDictionary()
_filling = Lock()


def apply_to_runs(product: Product, densities: Array, is_brief: bool) -> Array:
    """K f for each f in `densities` (run, node). `is_brief` says that the product serves for only one step."""
    nodes = densities.shape[1]
    results = np.zeros(densities.shape)
    if nodes > (_MOST_DENSE_NODES_IF_BRIEF if is_brief else _MOST_DENSE_NODES):
        for run in np.flatnonzero(densities.any(axis=1)):
            np.maximum(product(densities[run]), 0, out=results[run])
        return results
    with _filling:
        if product not in _matrices:
            _matrices[product] = _full_matrix(product, nodes)
    _add_products(densities, _matrices[product], results)
    return results


def _full_matrix(product: Product, nodes: int) -> Array:
    """As (source, target)."""
    blocks = [product(np.eye(nodes, min(16, nodes - first), -first)).T for first in range(0, nodes, 16)]
    return np.ascontiguousarray(np.maximum(np.vstack(blocks), 0))


@compiled
def _add_products(densities: Array, matrix: Array, results: Array) -> None:
    """results += densities @ matrix. A few rows of the matrix serve all the runs while they are in the cache."""
    nodes = len(matrix)
    in_blocks = nodes - nodes % _SOURCES_AT_ONCE
    for source in range(0, in_blocks, _SOURCES_AT_ONCE):
        first, second, third, fourth = matrix[source], matrix[source + 1], matrix[source + 2], matrix[source + 3]
        for run in range(len(densities)):
            given = densities[run]
            a, b, c, d = given[source], given[source + 1], given[source + 2], given[source + 3]
            if a == b == c == d == 0:
                continue
            result = results[run]
            for target in range(nodes):
                result[target] += a * first[target] + b * second[target] + c * third[target] + d * fourth[target]
    for source in range(in_blocks, nodes):
        for run in range(len(densities)):
            for target in range(nodes):
                results[run, target] += densities[run, source] * matrix[source, target]
