"""The discrete kernel between two nodes, for the mesh engine: the entries of the limit's own matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import Contagion
from femsir.particles.contacts import Bins, Ceiling, ceiling, make_bins
from femsir.runtime.jit import inlined, integer
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import lattice
from femsir.space.kernels.convolution import Convolution


class Pairs(NamedTuple):
    """Each kernel's `Convolution`, padded to three axes, and the nodes in bins.

    A case reaches node i at a rate proportional to K · (density at i)^density_power, and all its contacts
    together happen at the sum of that to the crowd_power.
    """

    table: Array
    first_entry: Array
    extents: Array
    periods: Array
    centres: Array
    splines: Array
    scaling: Array
    density_power: Array
    crowd_power: Array
    bins: Bins
    bin_of: Array
    listed: Array
    bin_starts: Array


def make_pairs(domain: Domain, flows: Sequence[Contagion], convolutions: Sequence[Convolution]) -> Pairs:
    count, nodes, dimension = len(flows), len(domain.nodes), domain.dimension
    extents, periods = np.ones((count, 3), np.int64), np.zeros((count, 3), np.int64)
    centres = np.zeros((count, nodes, 3), np.int32)
    for k, convolution in enumerate(convolutions):
        extents[k, :dimension] = convolution.table.shape
        periods[k, :dimension] = np.multiply(convolution.carrier.shape, domain.periodic)
        centres[k, :, :dimension] = convolution.carrier.centres
    splines = np.array([c.carrier.splines for c in convolutions if not c.carrier.own])

    width = min((c.width for c in convolutions), default=np.inf)
    bins = make_bins(domain, [_ceiling(c) for c in convolutions], width, 0.0, 32 * nodes)
    index = np.minimum(((domain.nodes - bins.low) * bins.scale).astype(int), bins.shape - 1)
    bin_of = np.ravel_multi_index(tuple(index.T), bins.shape)
    return Pairs(
        np.concatenate([[], *(c.table.ravel() for c in convolutions)]),
        np.cumsum([0, *(c.table.size for c in convolutions)]),
        extents,
        periods,
        centres,
        splines.reshape(len(splines), nodes, dimension, 3),
        np.array([c.scaling for c in convolutions]).reshape(count, nodes),
        np.array([1 - flow.exponent if flow.at_target else 1 for flow in flows], dtype=float),
        np.array([1 if flow.at_target else 1 - flow.exponent for flow in flows], dtype=float),
        bins,
        bin_of,
        np.argsort(bin_of, kind="stable"),
        np.append(0, np.bincount(bin_of, minlength=len(bins.around)).cumsum()),
    )


def _ceiling(convolution: Convolution) -> Ceiling:
    """Two nodes use no entry of the table that is nearer than they are, less three steps along each axis."""
    carrier, table = convolution.carrier, convolution.table
    steps = lattice(*map(np.arange, table.shape)) + (1e-6 if carrier.own else 3)
    ends = np.linalg.norm(steps * carrier.step, axis=1)
    ranked = np.argsort(ends)
    values = table.ravel()[ranked] * convolution.scaling.max() ** 2
    return ceiling(np.append(0, ends[ranked][:-1]), values, ends.max())


@inlined
def _steps(pairs: Pairs, kernel: int, first: int, second: int, axis: int) -> int:
    return integer(pairs.centres[kernel, first, axis] - pairs.centres[kernel, second, axis])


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


@inlined
def pair_weight(pairs: Pairs, kernel: int, first: int, second: int) -> float:
    """K between two nodes."""
    spread = pairs.splines.shape[2] if len(pairs.splines) else 0
    extents, total = pairs.extents[kernel], 0.0
    a, b, c = (
        _steps(pairs, kernel, first, second, 0),
        _steps(pairs, kernel, first, second, 1),
        _steps(pairs, kernel, first, second, 2),
    )
    periods = pairs.periods[kernel]
    if spread == 0:
        x, y, z = _short_way(a, periods[0]), _short_way(b, periods[1]), _short_way(c, periods[2])
        if x < extents[0] and y < extents[1] and z < extents[2]:
            total = pairs.table[pairs.first_entry[kernel] + (x * extents[1] + y) * extents[2] + z]
    else:
        for i in range(-2, 3):
            along, x = _overlap(pairs, kernel, first, second, 0, i), _short_way(a + i, periods[0])
            for j in range(-2 * (spread > 1), 2 * (spread > 1) + 1):
                across, y = along * _overlap(pairs, kernel, first, second, 1, j), _short_way(b + j, periods[1])
                for k in range(-2 * (spread > 2), 2 * (spread > 2) + 1):
                    z = _short_way(c + k, periods[2])
                    if x < extents[0] and y < extents[1] and z < extents[2]:
                        weight = across * _overlap(pairs, kernel, first, second, 2, k)
                        total += weight * pairs.table[pairs.first_entry[kernel] + (x * extents[1] + y) * extents[2] + z]
    return total * pairs.scaling[kernel, first] * pairs.scaling[kernel, second]
