"""Arithmetic on *bundles* of paths, which are contiguous arrays of (row, node, path).

A bundle's width is a multiple of `LANES`, so each number that the limit gives multiplies whole vector registers.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.linalg.dense import aligned_zeros
from femsir.runtime.intrinsics import LANES, fused, load, splat, store
from femsir.runtime.jit import compiled, integer, unsigned
from femsir.runtime.threads import by_rows

_VALUES_AT_ONCE = 256  # of each row; so many stay in the processor's first cache while a mixture goes over them
_SOURCES = 3


def zero_bundle(*shape: int) -> Array:
    """It begins on a cache line."""
    return aligned_zeros(math.prod(shape)).reshape(shape)


class Entry(NamedTuple):
    """Row `written` gains the `factor`, as (node,) or one number, times row `read` of bundle number `source`."""

    written: int
    source: int
    read: int
    factor: Array | float


class Mixture:
    """A sparse matrix from the rows of up to three bundles to those of another. Its entries vary from node to node.

    The bundle that is written may be a source too, if only each row's own first entry reads that row.
    """

    def __init__(self, entries: Iterable[Entry], nodes: int) -> None:
        summed: dict[tuple[int, int, int], Array | float] = {}
        for entry in entries:
            key = entry[:3]
            summed[key] = summed[key] + entry.factor if key in summed else entry.factor
        self._places = np.array(list(summed), np.int64).reshape(-1, 3)
        self._factors = np.empty((len(summed), nodes))
        for factors, factor in zip(self._factors, summed.values(), strict=True):
            factors[:] = factor
        self._are_first = np.zeros(len(summed), bool)
        self._are_first[np.unique(self._places[:, 0], return_index=True)[1]] = True

    def write(self, sources: Sequence[Array], out: Array, scales: tuple[float, float, float] = (1.0, 1.0, 1.0)) -> None:
        """Set the rows of `out` that have entries. Each source is first multiplied by one of the `scales`."""
        flat = [_flat(source) for source in sources]
        flat += flat[:1] * (_SOURCES - len(flat))
        nodes, width = out.shape[-2:]
        arguments = (self._places, self._factors, self._are_first, width, scales, tuple(flat), _flat(out))
        by_rows(_mix, nodes, self._factors.size * width, *arguments)


def _flat(bundle: Array) -> Array:
    assert bundle.flags.c_contiguous
    return bundle.reshape(-1)


@compiled
def _mix(
    first: int,
    last: int,
    places: Array,
    factors: Array,
    are_first: Array,
    width: int,
    scales: tuple[float, float, float],
    sources: tuple[Array, Array, Array],
    out: Array,
) -> None:
    row_size = factors.shape[1] * width
    nodes_at_once = max(_VALUES_AT_ONCE // width, 1)
    for low in range(first, last, nodes_at_once):
        high = min(low + nodes_at_once, last)
        for entry in range(len(places)):
            written = places[entry, 0] * row_size
            source = sources[places[entry, 1]]
            scale = scales[places[entry, 1]]
            read = places[entry, 2] * row_size
            is_first = are_first[entry]
            for node in range(low, high):
                factor = splat(scale * factors[entry, unsigned(node)])
                for k in range(node * width, (node + 1) * width, LANES):
                    before = splat(0.0) if is_first else load(out, written + k)
                    store(out, written + k, fused(factor, load(source, read + k), before))


def product(matrix: sparse.csr_array, field: Array, out: Array, scale: float = 1.0, adds: bool = False) -> None:
    """Write scale · matrix @ field into `out`, or add it. Both are (place, path)."""
    rows, width = out.shape
    arguments = (matrix.indptr, matrix.indices, matrix.data, scale, adds, width, _flat(field), _flat(out))
    by_rows(_product, rows, matrix.nnz * width, *arguments)


@compiled
def _product(
    first: int,
    last: int,
    starts: Array,
    indices: Array,
    entries: Array,
    scale: float,
    adds: bool,
    width: int,
    field: Array,
    out: Array,
) -> None:
    for row in range(first, last):
        here = row * width
        for path in range(0, width, 2 * LANES):
            other = min(path + LANES, width - LANES)  # two sums share each entry
            total = other_total = splat(0.0)
            for k in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                there = integer(indices[k]) * width
                total = fused(splat(entries[k]), load(field, there + path), total)
                other_total = fused(splat(entries[k]), load(field, there + other), other_total)
            total = fused(splat(scale), total, load(out, here + path) if adds else splat(0.0))
            other_total = fused(splat(scale), other_total, load(out, here + other) if adds else splat(0.0))
            store(out, here + path, total)
            store(out, here + other, other_total)


def scatter(roots: Array, patches: Array, noise: Array, out: Array) -> None:
    """Add each patch's rootᵀ · noise to its places.

    Args:
        roots: upper triangular, as (patch, rank, place in the patch).
        patches: as (patch, place in the patch).
        noise: as (patch, rank, path).
        out: as (place, path).
    """
    _scatter(roots, patches, out.shape[1], _flat(noise), _flat(out))


@compiled
def _scatter(roots: Array, patches: Array, width: int, noise: Array, out: Array) -> None:
    count, rank, size = roots.shape
    for patch in range(count):
        for place in range(size):
            target = patches[patch, place] * width
            for path in range(0, width, 2 * LANES):
                other = min(path + LANES, width - LANES)
                total = load(out, target + path)
                other_total = load(out, target + other)
                for k in range(min(place + 1, rank)):
                    root = splat(roots[patch, k, place])
                    drawn = (patch * rank + k) * width
                    total = fused(root, load(noise, drawn + path), total)
                    other_total = fused(root, load(noise, drawn + other), other_total)
                store(out, target + path, total)
                store(out, target + other, other_total)
