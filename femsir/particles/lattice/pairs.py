"""A convolution kernel between two nodes, for the mesh engine: the entries of the limit's own matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, integer
from femsir.runtime.records import record
from femsir.space.domains.domain import Domain
from femsir.space.kernels.convolution import Convolution


@record
class Pairs(NamedTuple):
    """Several `Convolution`s and their FFT grids, padded to three axes.

    Attributes:
        table: all their tables, flattened.
        first_entry: (kernel + 1,) where each begins.
        extents: (kernel, axis) its shape.
        periods: (kernel, axis) the grid's number of steps, or 0 if it does not wrap.
        centres: (kernel, node, axis) the grid point nearest to each node.
        splines: (kernel, node, axis, 3) each node's weights on the points around it; empty if the nodes are the grid.
        scaling: (kernel, node)
    """

    table: Array
    first_entry: Array
    extents: Array
    periods: Array
    centres: Array
    splines: Array
    scaling: Array


def make_pairs(domain: Domain, convolutions: Sequence[Convolution]) -> Pairs:
    count = len(convolutions)
    nodes, dimension = domain.nodes.shape
    extents = np.ones((count, 3), np.int64)
    periods = np.zeros((count, 3), np.int64)
    centres = np.zeros((count, nodes, 3), np.int32)
    for k, convolution in enumerate(convolutions):
        extents[k, :dimension] = convolution.table.shape
        periods[k, :dimension] = np.multiply(convolution.grid.shape, domain.periodic)
        centres[k, :, :dimension] = convolution.grid.centres
    tables = [convolution.table.ravel() for convolution in convolutions]
    splines = np.array([convolution.grid.splines for convolution in convolutions if not convolution.grid.is_domain])
    return Pairs(
        table=np.concatenate([[], *tables]),
        first_entry=np.cumsum([0, *map(len, tables)]),
        extents=extents,
        periods=periods,
        centres=centres,
        splines=splines.reshape(len(splines), nodes, dimension, 3),
        scaling=np.array([convolution.scaling for convolution in convolutions]).reshape(count, nodes),
    )


@inlined
def pair_weight(pairs: Pairs, kernel: int, first: int, second: int) -> float:
    """K between two nodes."""
    x = _steps(pairs, kernel, first, second, 0)
    y = _steps(pairs, kernel, first, second, 1)
    z = _steps(pairs, kernel, first, second, 2)
    scaling = pairs.scaling[kernel, first] * pairs.scaling[kernel, second]
    if len(pairs.splines) == 0:
        return scaling * _table_entry(pairs, kernel, x, y, z)

    # Each node is spread over three points along an axis, so two nodes' points are up to two more steps apart.
    dimension = pairs.splines.shape[2]
    y_reach = 2 if dimension > 1 else 0
    z_reach = 2 if dimension > 2 else 0
    total = 0.0
    for i in range(-2, 3):
        x_weight = _overlap(pairs, kernel, first, second, 0, i)
        for j in range(-y_reach, y_reach + 1):
            xy_weight = x_weight * _overlap(pairs, kernel, first, second, 1, j)
            for k in range(-z_reach, z_reach + 1):
                weight = xy_weight * _overlap(pairs, kernel, first, second, 2, k)
                total += weight * _table_entry(pairs, kernel, x + i, y + j, z + k)
    return scaling * total


@inlined
def _steps(pairs: Pairs, kernel: int, first: int, second: int, axis: int) -> int:
    return integer(pairs.centres[kernel, first, axis] - pairs.centres[kernel, second, axis])


@inlined
def _table_entry(pairs: Pairs, kernel: int, x: int, y: int, z: int) -> float:
    """The kernel between two grid points that are so many steps apart."""
    extents = pairs.extents[kernel]
    x = _short_way(x, pairs.periods[kernel, 0])
    y = _short_way(y, pairs.periods[kernel, 1])
    z = _short_way(z, pairs.periods[kernel, 2])
    if x >= extents[0] or y >= extents[1] or z >= extents[2]:
        return 0.0
    return pairs.table[pairs.first_entry[kernel] + (x * extents[1] + y) * extents[2] + z]


@inlined
def _short_way(steps: int, period: int) -> int:
    return min(abs(steps), abs(period - abs(steps))) if period else abs(steps)


@inlined
def _overlap(pairs: Pairs, kernel: int, first: int, second: int, axis: int, shift: int) -> float:
    """The weight with which the two nodes' splines are `shift` more steps apart than their centres."""
    if axis >= pairs.splines.shape[2]:
        return 1.0
    weight = 0.0
    for k in range(max(0, shift), min(3, 3 + shift)):
        weight += pairs.splines[kernel, first, axis, k] * pairs.splines[kernel, second, axis, k - shift]
    return weight
