"""The nodes in bins, and a bound on each kernel between two bins. A contact is drawn by bin first, and then by node.

A kernel of the distance has a grid of bins. A travel kernel has the regions, between which it is constant.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.discretisation import Discretisation
from femsir.compiled.kernels import AnyKernel, PairKernel, TravelKernel
from femsir.expressions.switches import merged
from femsir.particles.contacts import Ceiling, ceiling, make_bins
from femsir.particles.envelopes import Envelope, unbounded
from femsir.particles.lattice.functions import Functions
from femsir.particles.lattice.pairs import Pairs, make_pairs
from femsir.runtime.records import record
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product
from femsir.space.kernels.convolution import Convolution

# Where a kernel's value comes from: the `Pairs`, the user's function, or the bound itself.
CONVOLUTION, ASKED, TRAVEL = range(3)

# A kernel that changes continuously in time is held at its midpoint value on this many parts of the run.
_KERNEL_SLABS = 128
_NEIGHBOURS_PER_NODE = 32


@record
class Neighbourhoods(NamedTuple):
    """All the kernels, for a stretch of time. Their bins are numbered one kernel after another.

    Attributes:
        kind: (kernel,) CONVOLUTION, ASKED or TRAVEL.
        number: (kernel,) its number in the `pairs`, or among the functions that can be asked for.
        points: (node, 3) where those functions are taken; empty if there are none.
        first_bin: (kernel + 1,)
        bin_of: (kernel, node)
        listed: (kernel, node) the nodes in the order of their bins.
        first_listed, last_listed: (bin,) its range in that list.
        first_neighbour: (bin + 1,) where its neighbours begin.
        neighbour, bound: (neighbour,) a bin that a case can reach, and a bound on the kernel there.
        patience: (bin,) after so many candidates in vain, it is quicker to look at every node in reach.
        most_neighbours: of all the bins of one kernel.
    """

    kind: Array
    number: Array
    pairs: Pairs
    points: Array
    first_bin: Array
    bin_of: Array
    listed: Array
    first_listed: Array
    last_listed: Array
    first_neighbour: Array
    neighbour: Array
    bound: Array
    patience: Array
    most_neighbours: int


class Binned(NamedTuple):
    """One kernel: each node's bin, and the bounds as (the case's bin, the contact's bin)."""

    bin_of: Array
    bounds: sparse.csr_array


def neighbourhoods_in_time(
    lattice: Discretisation, kernels: Sequence[AnyKernel], breakpoints: Array, functions: Functions, population: int
) -> tuple[Array, list[Neighbourhoods]]:
    """The times at which the discrete kernels change, from 0 on, and the kernels from each of them."""
    pair_kernels = [kernel for kernel in kernels if isinstance(kernel, PairKernel) and _kind(kernel) == ASKED]
    asked = {kernel: functions.add(_between_nodes(kernel, lattice.domain, population)) for kernel in pair_kernels}
    edges = breakpoints
    if any(kernel.in_time for kernel in kernels):
        edges = merged(breakpoints, np.linspace(0, breakpoints[-1], _KERNEL_SLABS + 1))
    changes, stretches = [], []
    previous = None
    for start, end in pairwise(edges) if len(edges) > 1 else [(0.0, 0.0)]:
        middle = (start + end) / 2
        signature = [kernel.signature(middle) for kernel in kernels]
        if signature != previous:
            changes.append(start)
            stretches.append(_neighbourhoods(lattice, kernels, asked, middle))
        previous = signature
    return np.array(changes), stretches


def _kind(kernel: AnyKernel) -> int:
    if isinstance(kernel, TravelKernel):
        return TRAVEL
    return ASKED if isinstance(kernel, PairKernel) else CONVOLUTION


def _neighbourhoods(
    lattice: Discretisation, kernels: Sequence[AnyKernel], asked: dict[PairKernel, int], time: float
) -> Neighbourhoods:
    domain = lattice.domain
    convolutions: list[Convolution] = []
    numbers, parts = [], []
    for kernel in kernels:
        if isinstance(kernel, TravelKernel):
            numbers.append(0)
            parts.append(_by_region(domain, kernel))
        elif isinstance(kernel, PairKernel):
            numbers.append(asked[kernel])
            parts.append(by_distance(domain, lattice.convolution_with(kernel.radial(time, slack=2 * domain.spacing))))
        else:
            numbers.append(len(convolutions))
            convolutions.append(cast(Convolution, lattice.convolution(kernel, time)))
            parts.append(by_distance(domain, convolutions[-1]))

    shape = (len(parts), len(domain.nodes))
    first_bin = np.cumsum([0, *(part.bounds.shape[0] for part in parts)])
    bin_of = np.array([part.bin_of for part in parts], np.int64).reshape(shape) + first_bin[:-1, None]
    sizes = np.bincount(bin_of.ravel(), minlength=first_bin[-1])
    first_listed = (sizes.cumsum() - sizes) % len(domain.nodes)
    bounds = sparse.block_diag([part.bounds for part in parts] or [(sparse.csr_array((0, 0)))], format="csr")
    nodes_in_reach = (bounds > 0) @ sizes
    points = domain.sample_points if asked else domain.nodes[:0]
    return Neighbourhoods(
        kind=np.array([_kind(kernel) for kernel in kernels], np.int64),
        number=np.array(numbers, np.int64),
        pairs=make_pairs(domain, convolutions),
        points=np.ascontiguousarray(np.pad(points, [(0, 0), (0, 3 - domain.dimension)])),
        first_bin=first_bin,
        bin_of=bin_of,
        listed=np.argsort(bin_of, axis=1, kind="stable"),
        first_listed=first_listed,
        last_listed=first_listed + sizes,
        first_neighbour=bounds.indptr.astype(np.int64),
        neighbour=bounds.indices.astype(np.uint32),
        bound=bounds.data.astype(float),
        patience=100 + 4 * nodes_in_reach.astype(np.int64),
        most_neighbours=max((part.bounds.nnz for part in parts), default=0),
    )


def by_distance(domain: Domain, convolution: Convolution) -> Binned:
    """A grid of bins, without those that hold no node."""
    bins = make_bins(domain, [_ceiling(convolution)], convolution.width, 0.0, _NEIGHBOURS_PER_NODE * len(domain.nodes))
    steps = np.minimum(((domain.nodes - bins.low) * bins.scale).astype(int), bins.shape - 1)  # (node, axis)
    occupied, bin_of = np.unique(np.ravel_multi_index(tuple(steps.T), bins.shape), return_inverse=True)
    renumbered = np.full(len(bins.around) + 1, -1)  # the last stands for beyond a wall
    renumbered[occupied] = np.arange(len(occupied))
    around = renumbered[bins.around[occupied]]  # (bin, offset)
    homes, offsets = np.nonzero((around >= 0) & (bins.bounds[0] > 0))
    entries = (bins.bounds[0, offsets], (homes, around[homes, offsets]))
    return Binned(bin_of, sparse.csr_array(entries, shape=(len(occupied), len(occupied))))


def _ceiling(convolution: Convolution) -> Ceiling:
    """Two nodes use no entry of the table that is nearer than they are, less three steps along each axis."""
    grid = convolution.grid
    steps = cartesian_product(*map(np.arange, convolution.table.shape)) + (1e-6 if grid.is_domain else 3)
    ends = np.linalg.norm(steps * grid.step, axis=1)
    ranked = np.argsort(ends)
    values = convolution.table.ravel()[ranked] * convolution.scaling.max() ** 2
    return ceiling(np.append(0, ends[ranked][:-1]), values, ends.max())


def _by_region(domain: Domain, kernel: TravelKernel) -> Binned:
    """A bin for each region, and for each way in which nodes are shared between regions."""
    shares = kernel.node_regions(domain)  # (node, region)
    shares.sort_indices()
    rounded = shares.data.round(9)
    bins: dict[tuple[bytes, bytes], int] = {}
    keys = ((shares.indices[a:b].tobytes(), rounded[a:b].tobytes()) for a, b in pairwise(shares.indptr))
    bin_of = np.array([bins.setdefault(key, len(bins)) for key in keys])
    typical = shares[np.unique(bin_of, return_index=True)[1]]  # (bin, region)
    return Binned(bin_of, sparse.csr_array(typical @ sparse.csr_array(kernel.matrix.T) @ typical.T))


def _between_nodes(kernel: PairKernel, domain: Domain, population: int) -> Envelope:
    """A function of two points, which the neighbourhoods bound."""

    def exact(time: float, site: int, points: Array) -> float:
        target, source = points[:, : domain.dimension]
        return kernel.at(target, source, domain.distance(target[None], source)[0])

    return unbounded(kernel.key, exact)._replace(address=kernel.address(population))
