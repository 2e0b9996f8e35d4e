"""The free engine's state, and the proposals for its events.

A large population does not fit in the processor's cache, and following one proposal at a time would mean waiting for
memory at every turn. So proposals are drawn some way ahead, in stages, and what they will touch is fetched meanwhile.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compute import compiled, inlined, integer, subroutine
from femsir.intrinsics import prefetch
from femsir.particles.brownian import Terrain, Vector, catch_up, coordinates, folded, side_of
from femsir.particles.contacts import (
    ALONE,
    Bins,
    Channels,
    bin_of,
    chance,
    pick,
    tabulate,
)
from femsir.particles.draws import fill_normal, uniform
from femsir.particles.envelopes import Tables
from femsir.particles.groups import Groups

PLANNED = 32
CHUNK = 256
AT_ONCE = 4

# The columns of a proposal. The last are pairs from `draw_candidate`, for a case in that bin.
CHANNEL, OWNER, RANK, BIN, DRAWN, CANDIDATES = range(6)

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
        crowded: each kernel's largest W_max.
        rates: the rate at which one individual proposes on each channel.
        room, plan: see `plan`. The last row serves proposals from the agenda.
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
    crowded: Array
    rates: Array
    room: Array
    plan: Array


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
        crowded=np.empty(kernels),
        rates=np.empty(len(rules.channels.flow)),
        room=np.empty(len(rules.diffusion), np.int64),
        plan=np.empty((PLANNED + 1, CANDIDATES + 2 * AT_ONCE), np.int64),
    )


@inlined
def update(rules: Rules, crowd: Crowd, rng: Array, who: int, time: float) -> None:
    diffusion = rules.diffusion[np.uint16(crowd.compartments.group_of[who])]
    catch_up(rules.terrain, rng, crowd.rows[who], crowd.cells, who, diffusion, time)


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
    rows, dimension = crowd.rows, np.uint64(crowd.rows.shape[1] - 1)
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
                who_is[np.uint64(count)], where_is[np.uint64(count)] = who, where_is[np.uint64(first + k)]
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
            crowd.listed[np.uint64(starts[where])] = who_is[k]
    for kernel in range(len(rules.rings)):
        crowd.crowded[kernel] = tabulate(rules.bins, kernel, crowd.loads, crowd.running[kernel])
    for channel in range(len(channels.flow)):
        crowd.rates[channel] = channels.weight[channel] * rules.tops[channels.flow[channel]]
        if channels.kernel[channel] != ALONE:
            crowd.rates[channel] *= crowd.crowded[channels.kernel[channel]] ** channels.power[channel]
    for c in range(len(rules.diffusion)):
        demand[c] = 0.0
        for channel in range(channels.timed[c], channels.starts[c + 1]):
            demand[c] += crowd.rates[channel]


@subroutine
def plan(rules: Rules, crowd: Crowd, rng: Array) -> tuple[float, int]:
    """Draw the next proposals. Returns the rate at which they come, and how many there are.

    Each names a place in its compartment's list, out of a few more than are taken. So the plan holds whatever
    happens meanwhile, until a compartment outgrows its `room`.
    """
    channels, groups, total, proposers = rules.channels, crowd.compartments, 0.0, 0
    for c in range(len(rules.diffusion)):
        size = groups.starts[c + 1] - groups.starts[c]
        crowd.room[c] = size + min(size >> 3, PLANNED) if channels.timed[c] > channels.starts[c] else len(crowd.rows)
        for channel in range(channels.starts[c], channels.timed[c]):
            total += crowd.rates[channel] * crowd.room[c]
            proposers += size
    count = max(min(proposers >> 3, PLANNED), 1)
    for k in range(count):
        proposal, level = crowd.plan[k], uniform(rng) * total
        proposal[CHANNEL] = proposal[BIN] = -1
        for c in range(len(rules.diffusion)):
            for channel in range(channels.starts[c], channels.timed[c]):
                if 0 <= level < crowd.rates[channel] * crowd.room[c]:
                    proposal[CHANNEL], proposal[OWNER] = channel, c
                    proposal[RANK] = integer(level / crowd.rates[channel])
                    prefetch(groups.members, groups.starts[c] + proposal[RANK])
                level -= crowd.rates[channel] * crowd.room[c]
    for k in range(count):
        who = proposer(crowd, crowd.plan[k])
        prefetch(crowd.rows, who)
        prefetch(groups.group_of, who)
    for k in range(count):
        proposal, who = crowd.plan[k], proposer(crowd, crowd.plan[k])
        if who >= 0 and channels.kernel[proposal[CHANNEL]] != ALONE:
            draw_candidates(rules, crowd, rng, proposal, bin_at(rules, crowd, who))
    for k in range(count):
        proposal = crowd.plan[k]
        for drawn in range(proposal[DRAWN] if proposal[BIN] >= 0 else 0):
            other = crowd.listed[np.uint64(proposal[CANDIDATES + 2 * drawn + 1])]
            prefetch(crowd.rows, other)
            prefetch(groups.group_of, other)
    return total, count


@inlined
def proposer(crowd: Crowd, proposal: Array) -> int:
    """Who has the place that a proposal names, or −1."""
    if proposal[CHANNEL] < 0:
        return -1
    starts, c = crowd.compartments.starts, np.uint64(proposal[OWNER])
    slot = starts[c] + proposal[RANK]
    return integer(crowd.compartments.members[np.uint64(slot)]) if slot < starts[c + np.uint64(1)] else -1


@inlined
def draw_candidates(rules: Rules, crowd: Crowd, rng: Array, proposal: Array, here: int) -> None:
    """The first candidates for a contact from this bin; none if the bin's low crowd rejects the proposal."""
    kernel, power = rules.channels.kernel[proposal[CHANNEL]], rules.channels.power[proposal[CHANNEL]]
    ceiling = crowd.running[kernel, here, crowd.running.shape[2] - 1]
    proposal[BIN], proposal[DRAWN] = here, 0
    if ceiling > 0 and chance(rng, ceiling / crowd.crowded[kernel], power):
        proposal[DRAWN] = 1 if power == 1 else AT_ONCE
    for drawn in range(proposal[DRAWN]):
        offset, slot = draw_candidate(rules, crowd, rng, kernel, here)
        proposal[CANDIDATES + 2 * drawn], proposal[CANDIDATES + 2 * drawn + 1] = offset, slot
        prefetch(crowd.listed, slot)


@inlined
def draw_candidate(rules: Rules, crowd: Crowd, rng: Array, kernel: int, here: int) -> tuple[int, int]:
    """The offset of a candidate's bin, and its place among those listed."""
    offset = pick(crowd.running[np.uint64(kernel), np.uint64(here)], uniform(rng))
    there = np.uint64(rules.bins.around[np.uint64(here), np.uint64(offset)])
    first, last = crowd.bin_starts[there], crowd.bin_starts[there + np.uint64(1)]
    return offset, first + integer(uniform(rng) * (last - first))
