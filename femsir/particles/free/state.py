"""The free engine's state, and bounds on the rates of its events."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import Groups
from femsir.particles.contacts import Bins, Channels, bin_of, tabulate
from femsir.particles.envelopes import Tables
from femsir.particles.free.brownian import Terrain, Vector, catch_up, coordinates, folded, side_of
from femsir.runtime.jit import compiled, inlined, subroutine, unsigned
from femsir.runtime.random_numbers import fill_normal

CHUNK = 256

# What sorting into bins does with a compartment's members.
SKIPPED, UPDATED, LISTED = range(3)


class Rules(NamedTuple):
    """What all runs share.

    Attributes:
        tables: the transitions' rates and then the kernels.
        tops: each rate's bound.
        site_scale, site_shape: the grid of the rates' sites, in a box. In a mesh the sites are the cells.
        rings: for each kernel, its sites per unit distance.
        window: how long the bins are used before they are filled again.
        roles: for each compartment: candidates are LISTED in the bins, and other cases only UPDATED.
        tallies: the row that counts the transitions from one compartment to another, or −1.
    """

    terrain: Terrain
    diffusion: Array
    channels: Channels
    tables: Tables
    tops: Array
    site_scale: Array
    site_shape: Array
    rings: Array
    bins: Bins
    window: float
    roles: Array
    tallies: Array


class Crowd(NamedTuple):
    """One run's state, and its working arrays.

    Attributes:
        rows: each individual's position, and the time at which it was there.
        tickets: the ticket of each individual with memory.
        log, logged: the place and the row of each transition that is counted, and how many there are.
        listed, bin_starts: the candidates by bin, as they were when the window began.
        running: see `tabulate`; one table for each kernel.
        chances: for each kernel and bin, the share of proposals that the bin's crowd lets stand.
        rates: the rate at which one individual proposes on each channel.
    """

    rows: Array
    cells: Array
    compartments: Groups
    tickets: Array
    log: Array
    logged: Array
    sorting: Array
    scratch: Array
    listed: Array
    bin_starts: Array
    loads: Array
    running: Array
    chances: Array
    rates: Array


def make_crowd(rules: Rules, rows: Array, cells: Array, compartments: Groups, with_memory: bool) -> Crowd:
    population, bins, kernels = len(rows), len(rules.bins.around), len(rules.rings)
    listed, logged = population if kernels else 0, min(population + 1000, 2**20) if (rules.tallies >= 0).any() else 0
    return Crowd(
        rows,
        cells,
        compartments,
        tickets=np.empty(population if with_memory else 0, np.int64),
        log=np.empty((logged, rows.shape[1])),
        logged=np.zeros(1, np.int64),
        sorting=np.empty((2, listed), np.int32),
        scratch=np.empty((2, CHUNK)),
        listed=np.empty(listed, np.int32),
        bin_starts=np.empty(bins + 1, np.int64),
        loads=np.empty(bins),
        running=np.empty((kernels, *rules.bins.around.shape)),
        chances=np.empty((kernels, bins)),
        rates=np.empty(len(rules.channels.flow)),
    )


@inlined
def update(rules: Rules, crowd: Crowd, rng: Array, who: int, time: float) -> None:
    diffusion = rules.diffusion[np.uint16(crowd.compartments.group_of[unsigned(who)])]
    catch_up(rules.terrain, rng, crowd.rows[unsigned(who)], crowd.cells, who, diffusion, time)


@inlined
def bin_at(rules: Rules, crowd: Crowd, who: int) -> int:
    return bin_of(rules.bins.low, rules.bins.scale, rules.bins.shape, crowd.rows[who])


@inlined
def place_of(crowd: Crowd, who: int) -> Vector:
    return coordinates(crowd.rows[who], crowd.rows.shape[1] - 1)


@subroutine
def _refresh(rules: Rules, crowd: Crowd, rng: Array, chunk: Array, bins: Array, time: float) -> None:
    """`update` and `bin_at` for several individuals. In a box, plain loops over one axis at a time do it faster."""
    if len(rules.terrain.strides):
        for k in range(len(chunk)):
            update(rules, crowd, rng, chunk[k], time)
            bins[k] = bin_at(rules, crowd, chunk[k])
        return
    rows, dimension = crowd.rows, unsigned(crowd.rows.shape[1] - 1)
    deviations, moves = crowd.scratch[0, : len(chunk)], crowd.scratch[1, : len(chunk)]
    for k in range(len(chunk)):
        who = np.uint32(chunk[k])
        deviations[k] = 2 * rules.diffusion[np.uint16(crowd.compartments.group_of[who])] * (time - rows[who, dimension])
        rows[who, dimension], bins[k] = time, 0
    for k in range(len(chunk)):
        deviations[k] = np.sqrt(max(deviations[k], 0.0))
    for axis in range(dimension):
        side, scale, count = side_of(rules.terrain, axis), rules.bins.scale[axis], rules.bins.shape[axis]
        fill_normal(rng, moves)
        for k in range(len(chunk)):
            who = np.uint32(chunk[k])
            rows[who, axis] = moves[k] = folded(rows[who, axis] + deviations[k] * moves[k], side)
        for k in range(len(chunk)):
            bins[k] = bins[k] * count + np.int32(min(max((moves[k] - side[0]) * scale, 0.0), count - 0.5))


@compiled
def prepare(rules: Rules, crowd: Crowd, demand: Array, rng: Array, time: float) -> None:
    """Bring the candidates up to date and sort them into bins, and bound the rate of each channel."""
    starts, channels = crowd.bin_starts, rules.channels
    if len(rules.rings):
        who_is, where_is, count = crowd.sorting[0], crowd.sorting[1], 0
        for k in range(len(crowd.rows)):
            who_is[count] = k
            count += rules.roles[np.uint16(crowd.compartments.group_of[k])] != SKIPPED
        for b in range(len(starts)):
            starts[b] = 0
        updated, count = count, 0
        for first in range(0, updated, CHUNK):
            chunk = who_is[first : min(first + CHUNK, updated)]
            _refresh(rules, crowd, rng, chunk, where_is[first:], time)
            for k in range(len(chunk)):
                who = chunk[k]
                who_is[unsigned(count)], where_is[unsigned(count)] = who, where_is[unsigned(first + k)]
                count += rules.roles[np.uint16(crowd.compartments.group_of[np.uint32(who)])] == LISTED
        for k in range(count):
            starts[np.uint32(where_is[k])] += 1
        for b in range(len(crowd.loads)):
            crowd.loads[b] = starts[b] / len(crowd.rows)
        for b in range(1, len(starts)):
            starts[b] += starts[b - 1]
        for k in range(count):
            where = np.uint32(where_is[k])
            starts[where] -= 1
            crowd.listed[unsigned(starts[where])] = who_is[k]
    for channel in range(len(channels.flow)):
        crowd.rates[channel] = channels.weight[channel] * rules.tops[channels.flow[channel]]
    for kernel in range(len(rules.rings)):
        most, power = tabulate(rules.bins, kernel, crowd.loads, crowd.running[kernel]), 0.0
        for channel in range(len(channels.flow)):
            if channels.kernel[channel] == kernel:
                power = channels.power[channel]
                crowd.rates[channel] *= most**power
        for b in range(len(crowd.loads)):
            ceiling = crowd.running[kernel, b, -1]
            crowd.chances[kernel, b] = (ceiling / most) ** power if ceiling > 0 else 0.0
    for c in range(len(rules.diffusion)):
        demand[c] = 0.0
        for channel in range(channels.timed[c], channels.starts[c + 1]):
            demand[c] += crowd.rates[channel]
