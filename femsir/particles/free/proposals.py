"""Proposals for the free engine, drawn some way ahead.

A large population does not fit in the processor's cache, and following one proposal at a time would mean waiting for
memory at every turn. So proposals are drawn in stages, and what the next stage will touch is fetched meanwhile.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import ALONE, pick
from femsir.particles.free.state import Crowd, Rules, bin_at
from femsir.runtime.intrinsics import either, prefetch
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import fill_exponential, fill_uniform, streams, uniform

PLANNED = 64
_AT_ONCE = 4  # candidates for a contact that may need many


class Plan(NamedTuple):
    """The next proposals, and their first candidates.

    Each names a place in its compartment's list, out of a few more than are taken. So the plan holds whatever
    happens meanwhile, until a compartment outgrows its `room`.

    Attributes:
        times, channels, owners, slots: when each comes, on which channel, and from which compartment and place.
        proposers, bins: who had that place when the plan was drawn, or −1; and their bin.
        starts: where each proposal's candidates begin. One that its bin's low crowd rejects has none.
        drawn_for, offsets, others: each candidate's proposal, the offset of its bin, and who it is.
    """

    room: Array
    times: Array
    channels: Array
    owners: Array
    slots: Array
    proposers: Array
    bins: Array
    starts: Array
    drawn_for: Array
    offsets: Array
    others: Array
    shares: Array
    states: Array


def make_plan(rules: Rules, rng: np.random.Generator) -> Plan:
    room, most = np.empty(len(rules.diffusion), np.int64), _AT_ONCE * (PLANNED + 1)
    columns = (*np.empty((6, PLANNED + 1), np.int64), *np.empty((3, most), np.int64))
    return Plan._make([room, np.empty(PLANNED), *columns, np.empty(most), streams(rng, most)])


@subroutine
def draw_plan(rules: Rules, crowd: Crowd, plan: Plan, rng: Array, time: float) -> int:
    """Returns the number of proposals. If there can be none, there is one that never comes."""
    channels, starts, total, proposers = rules.channels, crowd.compartments.starts, 0.0, 0
    for c in range(len(rules.diffusion)):
        size = starts[c + 1] - starts[c]
        plan.room[c] = size + min(size >> 3, PLANNED) if channels.timed[c] > channels.starts[c] else len(crowd.rows)
        for channel in range(channels.starts[c], channels.timed[c]):
            total += crowd.rates[channel] * plan.room[c]
            proposers += size
    if total == 0:
        plan.times[0] = np.inf
        return 1
    count, mean = max(min(proposers >> 3, PLANNED), 1), 1 / total
    fill_exponential(rng, plan.times[:count])
    for k in range(count):
        plan.times[k] = time = time + mean * plan.times[k]
    _draw_proposers(rules, crowd, plan, count, total)
    _draw_candidates(rules, crowd, plan, count)
    return count


@inlined
def _draw_proposers(rules: Rules, crowd: Crowd, plan: Plan, count: int, total: float) -> None:
    channels, groups, before = rules.channels, crowd.compartments, 0.0
    fill_uniform(plan.states, plan.shares[:count])
    for c in range(len(rules.diffusion)):
        for channel in range(channels.starts[c], channels.timed[c]):
            rate = crowd.rates[channel]
            least, scale, last = before / total, total / rate, plan.room[c] - 1.0
            for k in range(count if rate * plan.room[c] > 0 else 0):
                if plan.shares[k] >= least:
                    plan.channels[k], plan.owners[k] = channel, c
                    plan.slots[k] = groups.starts[c] + integer(min((plan.shares[k] - least) * scale, last))
            before += rate * plan.room[c]
    for k in range(count):
        prefetch(groups.members, plan.slots[k])
    for k in range(count):
        plan.proposers[k] = proposer(crowd, plan, k)
        _fetch(crowd, plan.proposers[k])


@inlined
def _draw_candidates(rules: Rules, crowd: Crowd, plan: Plan, count: int) -> None:
    channels, drawn = rules.channels, 0
    fill_uniform(plan.states, plan.shares[:count])
    for k in range(count):
        channel, plan.starts[k] = unsigned(plan.channels[k]), drawn
        plan.bins[k] = bin_at(rules, crowd, unsigned(max(plan.proposers[k], 0)))
        for extra in range(_AT_ONCE):
            plan.drawn_for[unsigned(drawn + extra)] = k
        if channels.kernel[channel] != ALONE:
            stands = plan.shares[k] < crowd.chances[unsigned(channels.kernel[channel]), unsigned(plan.bins[k])]
            drawn += either(stands & (plan.proposers[k] >= 0), either(channels.power[channel] == 1, 1, _AT_ONCE), 0)
    plan.starts[count] = drawn

    fill_uniform(plan.states, plan.shares[:drawn])
    for j in range(drawn):
        k = unsigned(plan.drawn_for[j])
        kernel, here = unsigned(channels.kernel[unsigned(plan.channels[k])]), unsigned(plan.bins[k])
        plan.offsets[j] = pick(crowd.running[kernel, here], plan.shares[j])
    fill_uniform(plan.states, plan.shares[:drawn])
    for j in range(drawn):
        plan.others[j] = _slot(rules, crowd, plan.bins[unsigned(plan.drawn_for[j])], plan.offsets[j], plan.shares[j])
        prefetch(crowd.listed, plan.others[j])
    for j in range(drawn):
        plan.others[j] = crowd.listed[unsigned(plan.others[j])]
        _fetch(crowd, plan.others[j])


@inlined
def _fetch(crowd: Crowd, who: int) -> None:
    row = crowd.rows[unsigned(max(who, 0))]
    prefetch(row, 0)
    prefetch(row, len(row) - 1)
    prefetch(crowd.compartments.group_of, who)


@inlined
def proposer(crowd: Crowd, plan: Plan, k: int) -> int:
    """Who has the place that a proposal names, or −1.

    Places are taken modulo the room, so that most members keep theirs when the start of the list moves.
    """
    starts, c = crowd.compartments.starts, unsigned(plan.owners[unsigned(k)])
    slot = plan.slots[unsigned(k)]
    if not 0 <= slot - starts[c] < plan.room[c]:
        slot = starts[c] + (slot - starts[c]) % plan.room[c]
    return integer(crowd.compartments.members[unsigned(slot)]) if slot < starts[c + unsigned(1)] else -1


@inlined
def _slot(rules: Rules, crowd: Crowd, here: int, offset: int, share: float) -> int:
    """A place among those listed in the bin at this offset."""
    there = unsigned(rules.bins.around[unsigned(here), unsigned(offset)])
    first, last = crowd.bin_starts[there], crowd.bin_starts[there + unsigned(1)]
    return first + integer(share * (last - first))


@inlined
def draw_candidate(rules: Rules, crowd: Crowd, rng: Array, kernel: int, here: int) -> tuple[int, int]:
    """One more candidate for a contact from this bin: the offset of its own bin, and who it is."""
    offset = pick(crowd.running[unsigned(kernel), unsigned(here)], uniform(rng))
    return offset, integer(crowd.listed[unsigned(_slot(rules, crowd, here, offset, uniform(rng)))])
