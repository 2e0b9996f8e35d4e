"""Choosing whom a case meets, with no loop over pairs.

Space is cut into bins. A candidate is drawn from a bin in proportion to a bound on the kernel there, and
accepted with probability K / bound. That is a coin which shows heads with probability p = W / W_max, where
W = Σ K / N is the crowd around the case, and heads comes with a partner drawn in proportion to K.

A case normalised at the source with exponent e makes contacts at the rate W^a, with the *power* a = 1 − e. They are
proposed at the rate W_max^a, and the coin is flipped until it shows heads, giving up after the k-th tails with
probability a / k. That succeeds with probability exactly p^a, without W ever being computed (Mendo).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.intrinsics import either
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.random_numbers import uniform
from femsir.runtime.records import record
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import cartesian_product

# A loop over the axes that is known to end by this is written out by the compiler, and not prepared for vectors.
MOST_AXES = 3


class Ceiling(NamedTuple):
    """A kernel is at most ``values[k]`` from ``distances[k]`` on, and 0 from the last distance on."""

    distances: Array
    values: Array

    def __call__(self, gaps: Array) -> Array:
        steps = np.maximum(np.searchsorted(self.distances, gaps, "right") - 1, 0)
        return np.append(self.values, 0.0)[steps]


def ceiling(starts: Array, values: Array, end: float) -> Ceiling:
    """The least non-increasing bound on values that hold from each of the rising `starts` to the next."""
    return Ceiling(np.append(starts, end), np.maximum.accumulate(values[::-1])[::-1])


@record
class Bins(NamedTuple):
    """A grid of bins over the domain. An *offset* is one of the steps from a bin to those that a kernel can reach.

    Attributes:
        low, scale, shape: (axis,) the grid's corner, its bins per unit length, and their number.
        around: (bin, offset) the bin that is there, or −1 beyond a wall.
        bounds: (kernel, offset) a bound on the kernel between any two points of such bins.
    """

    low: Array
    scale: Array
    shape: Array
    around: Array
    bounds: Array


def make_bins(domain: Domain, ceilings: Sequence[Ceiling], width: float, margin: float, budget: float) -> Bins:
    """Bins somewhat finer than `width`, or as fine as `budget` pairs of them allow.

    `margin` is how far a case and a candidate may have come towards each other since their bins were noted.
    """
    reach = max((bound.distances[-1] for bound in ceilings), default=0.0)
    size = min(width / 2 + margin / 4, domain.lengths.max())
    while True:
        shape = np.maximum(np.rint(domain.lengths / size), 1)
        behind, ahead = _steps_in_reach(domain, shape, reach + margin)
        if shape.prod() * (behind + ahead + 1.0).prod() <= max(budget, 1):
            break
        size *= 1.1
    shape = shape.astype(int)

    offsets = cartesian_product(*map(np.arange, -behind, ahead + 1))  # (offset, axis)
    bins_between = np.maximum(np.abs(offsets) - 1, 0)
    gaps = np.linalg.norm(bins_between * domain.lengths / shape, axis=1) - margin
    offsets = offsets[gaps <= reach]
    gaps = gaps[gaps <= reach]
    bounds = np.array([bound(gaps) for bound in ceilings]).reshape(len(ceilings), len(gaps))

    around = np.zeros((shape.prod(), len(offsets)), np.int32)
    beyond_wall = np.zeros(around.shape, bool)
    for axis, homes in enumerate(cartesian_product(*map(np.arange, shape)).T):
        targets = np.arange(shape[axis])[:, None] + offsets[:, axis]  # (step along the axis, offset)
        around = around * int(shape[axis]) + (targets % shape[axis]).astype(np.int32)[homes]
        if not domain.periodic[axis]:
            beyond_wall |= ((targets < 0) | (targets >= shape[axis]))[homes]
    around[beyond_wall] = -1
    return Bins(domain.bounds[:, 0].copy(), shape / domain.lengths, shape, around, bounds)


def _steps_in_reach(domain: Domain, shape: Array, reach: float) -> tuple[Array, Array]:
    """How many bins are in reach, backwards and forwards along each axis. Around a torus none is met twice."""
    steps = np.minimum(np.ceil(reach * shape / domain.lengths), shape - 1)
    behind = np.where(domain.periodic, np.minimum(steps, shape // 2), steps)
    ahead = np.where(domain.periodic, np.minimum(steps, (shape - 1) // 2), steps)
    return behind.astype(int), ahead.astype(int)


@inlined
def bin_of(low: Array, scale: Array, shape: Array, point: Array) -> int:
    """The flat index of a point in a grid. A point outside it is taken to the nearest bin."""
    index = 0
    for axis in range(min(len(shape), MOST_AXES)):
        step = integer((point[axis] - low[axis]) * scale[axis])
        index = index * shape[axis] + max(min(step, shape[axis] - 1), 0)
    return index


@separate
def tabulate(bins: Bins, kernel: int, loads: Array, running: Array) -> float:
    """Fill `running` (bin, offset) with the running sums of bound × load. A row's last is its W_max.

    `loads` is each bin's number of candidates over N. Returns the largest W_max.
    """
    around, bounds = bins.around, bins.bounds[kernel]
    largest = 0.0
    for here in range(len(bins.around)):
        total = 0.0
        for offset in range(bins.around.shape[1]):
            there = around[here, offset]
            if there >= 0:
                total += bounds[offset] * loads[np.uint32(there)]
            running[here, offset] = total
        largest = max(largest, total)
    return largest


@inlined
def pick(running: Array, share: float) -> int:
    """An index drawn in proportion to the increments of a running sum, given a uniform `share`."""
    level = share * running[len(running) - 1]
    low = 0
    size = len(running)
    while size > 1:  # a bisection without branches, which could not be predicted
        half = size >> 1
        low = either(running[unsigned(low + half - 1)] <= level, low + half, low)
        size -= half
    return low


@inlined
def gives_up(rng: Array, power: float, flips: int) -> bool:
    """Whether to stop after this many tails."""
    return power >= flips or (power > 0 and uniform(rng) * flips < power)


@separate
def late_success(heads: float, power: float, flips: int) -> float:
    """The chance of success that is left after so many tails, once the chance of `heads` has been worked out.

    This ends the flipping for a case with hardly anyone in reach.
    """
    if heads <= 0 or power == 0:
        return 1.0 if heads > 0 else 0.0
    succeeded = 0.0
    still_flipping = 1.0
    for flip in range(1, flips + 1):
        succeeded += still_flipping * heads
        still_flipping *= (1 - heads) * (1 - power / flip)
    if still_flipping < 1e-12:  # such a coin does not show so many tails, and the quotient would be all round-off
        return 1.0
    return (heads**power - succeeded) / still_flipping
