"""Proposed events, drawn in batches some way ahead.

A large population does not fit in the processor's cache, and following one proposal at a time would mean waiting for
memory at every turn. So a batch is drawn in stages, and what the next stage will touch is fetched meanwhile.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import pick
from femsir.particles.free.rules import NONE, Rules
from femsir.particles.free.state import People, State, head_count, vacant_bucket
from femsir.runtime.intrinsics import either, prefetch
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.records import record
from femsir.runtime.vector_draws import fill_normals, fill_uniforms, logarithm

_BATCH_SIZE = 192
_MOST_SPARE_SEATS = 64
_AT_ONCE = 4  # candidates that are drawn ahead for a contact that may need many

_PROPOSAL = np.dtype(
    [
        ("time", float),
        ("channel", np.uint32),
        ("bin", np.uint32),  # the proposer's
        ("first", np.uint32),  # the range of its candidates; empty if none were drawn ahead
        ("end", np.uint32),
    ],
    align=True,
)
_CANDIDATE = np.dtype(
    [
        ("level", float),  # it is the partner if the kernel is above this
        ("slot", np.int64),  # in the cell lists
        ("pool", np.uint32),
        ("row", np.uint32),  # where that of the case's bin begins, in the flat `Bins.around`
    ],
    align=True,
)


@record
class Batch(NamedTuple):
    """The next proposals, and the first candidates of those that are contacts.

    A proposal comes from a seat in its bucket. The members have one each, and a few are spare for those who will
    join. It is void if its seat is empty when its time comes. So the batch holds whatever happens meanwhile, until a
    bucket runs out of seats or the rates change. Contacts that a thin crowd rejects are left out, and the last
    proposal only marks the batch's end.

    Attributes:
        seat_counts, seats_taken: (bucket,) the second counts those who have left too.
        running: (channel,) the running sum of the rates of all seats.
        proposals, candidates: see `_PROPOSAL` and `_CANDIDATE`.
        proposers: (proposal,) an individual, NONE, or the number of a `_spare_seat`.
        shares, places: working arrays.
        normals: (case or candidate, proposal · axis) for `partners.pass_misses`.
    """

    seat_counts: Array
    seats_taken: Array
    running: Array
    proposals: Array
    proposers: Array
    candidates: Array
    shares: Array
    places: Array
    normals: Array


def new_batch(rules: Rules) -> Batch:
    proposals = _BATCH_SIZE + 1
    candidates = _AT_ONCE * proposals
    return Batch(
        seat_counts=np.empty(len(rules.pools.roles), np.int64),
        seats_taken=np.empty(len(rules.pools.roles), np.int64),
        running=np.empty(len(rules.channels.family)),
        proposals=np.zeros(proposals, _PROPOSAL),
        proposers=np.empty(proposals, np.int32),
        candidates=np.empty(candidates, _CANDIDATE),
        shares=np.empty((2, candidates)),
        places=np.empty(candidates, np.int64),
        normals=np.empty((2, 3 * proposals)),
    )


@separate
def draw_batch(rules: Rules, state: State, batch: Batch, time: float) -> int:
    """Draw the proposals after `time`, and return their number. If there can be none, one is due at infinity."""
    total_rate, proposers = _count_seats(rules, state, batch)
    size = 0
    if total_rate == 0:
        time = np.inf
    else:
        count = max(min(proposers >> 3, _BATCH_SIZE), 1)  # a batch for a few is short, since it is soon outgrown
        _draw_proposers(rules, state, batch, count)
        size, time = _thin_by_crowd(rules, state, batch, count, time, 1 / total_rate)
        _draw_candidates(rules, state, batch, _plan_candidates(rules, state, batch, size))
        if rules.passes_misses:
            fill_normals(state.streams, batch.normals, len(rules.bins.shape) * size)
    last = batch.proposals[size]
    last.time = time
    last.first = last.end = 0
    batch.proposers[size] = NONE
    return size + 1


@inlined
def _count_seats(rules: Rules, state: State, batch: Batch) -> tuple[float, int]:
    """Returns the rate of all the seats' proposals, and the number of individuals who propose."""
    channels = rules.channels
    total_rate = 0.0
    proposers = 0
    for bucket in range(len(batch.seat_counts)):
        members = batch.seats_taken[bucket] = head_count(state.people, bucket)
        if channels.timed[bucket] == channels.starts[bucket]:  # it proposes nothing here
            batch.seat_counts[bucket] = 2**62
        elif bucket == vacant_bucket(state.people):  # all the arrivals come from one seat, which stays spare
            batch.seats_taken[bucket] = 0
            batch.seat_counts[bucket] = 1
        else:
            batch.seat_counts[bucket] = members + min(members >> 3, _MOST_SPARE_SEATS)
            proposers += members
        for channel in range(channels.starts[bucket], channels.starts[bucket + 1]):
            if channel < channels.timed[bucket]:
                total_rate += state.rates[channel] * batch.seat_counts[bucket]
            batch.running[channel] = total_rate
    return total_rate, proposers


@inlined
def _spare_seat(batch: Batch, bucket: int, seat: int) -> int:
    """A number below NONE, which differs for all the spare seats of all buckets."""
    return NONE - 1 - (integer(bucket) * _MOST_SPARE_SEATS + (batch.seat_counts[bucket] - 1 - seat))


@separate
def _draw_proposers(rules: Rules, state: State, batch: Batch, count: int) -> None:
    members, starts, bin_of = state.people.buckets.members, state.people.buckets.starts, state.lists.bin_of
    proposals, proposers, running, buckets = batch.proposals, batch.proposers, batch.running, rules.channels.bucket
    seat_counts, seats_taken = batch.seat_counts, batch.seats_taken
    fill_uniforms(state.streams, batch.shares, count)
    for_channel, for_seat = batch.shares[0], batch.shares[1]
    for k in range(count):
        channel = proposals[k].channel = pick(running, for_channel[k])
        bucket = unsigned(buckets[unsigned(channel)])
        seat = integer(for_seat[k] * seat_counts[bucket])
        if seat < seats_taken[bucket]:
            proposers[k] = members[unsigned(starts[bucket] + seat)]
        else:
            proposers[k] = _spare_seat(batch, bucket, seat)
    for k in range(count if len(bin_of) else 0):
        proposals[k].bin = bin_of[unsigned(max(proposers[k], 0))]


@separate
def _thin_by_crowd(
    rules: Rules, state: State, batch: Batch, count: int, time: float, mean_wait: float
) -> tuple[int, float]:
    """Time the proposals, and drop the contacts that a thin crowd rejects. Returns how many are left, and the time."""
    proposals, proposers = batch.proposals, batch.proposers
    pool_of, chances = rules.channels.pool, state.lists.chances
    fill_uniforms(state.streams, batch.shares, count)
    waits, shares = batch.shares[0], batch.shares[1]
    for k in range(count):
        waits[k] = -mean_wait * logarithm(1 - waits[k])
    size = unsigned(0)
    for k in range(count):
        time += waits[k]
        who, channel, here = proposers[k], proposals[k].channel, proposals[k].bin
        pool = pool_of[channel]
        # Each is written, and then written over unless it stands, which spares a branch.
        proposers[size] = who
        proposals[size].time = time
        proposals[size].channel = channel
        proposals[size].bin = here
        size += unsigned(pool == NONE or who < 0 or shares[k] < chances[unsigned(pool), here])
    return integer(size), time


@separate
def _plan_candidates(rules: Rules, state: State, batch: Batch, size: int) -> int:
    """Give each contact its range of candidates, and each of those its pool and its row. Returns their number."""
    proposals, proposers, candidates = batch.proposals, batch.proposers, batch.candidates
    pool_of, powers, people = rules.channels.pool, rules.pools.power, state.people
    offsets = rules.bins.around.shape[1]
    count = unsigned(0)
    for k in range(size):
        proposal = proposals[k]
        proposal.first = count
        who, pool = proposers[k], pool_of[proposal.channel]
        _prefetch_individual(people, who)
        if pool == NONE or who < 0:
            prefetch(people.buckets.slots, who)
        else:
            for _ in range(1 if powers[unsigned(pool)] == 1 else _AT_ONCE):
                candidates[count].pool = pool
                candidates[count].row = proposal.bin * offsets
                count += unsigned(1)
        proposal.end = count
    return integer(count)


@separate
def _draw_candidates(rules: Rules, state: State, batch: Batch, count: int) -> None:
    lists, candidates, places = state.lists, batch.candidates, batch.places
    running, around, bounds = lists.flat_running, rules.bins.around, rules.bins.bounds
    offsets = around.shape[1]
    fill_uniforms(state.streams, batch.shares, count)
    for_bin, for_slot = batch.shares[0], batch.shares[1]

    # This is `pick` for them all together, so that the steps of their bisections overlap.
    for j in range(count):
        places[j] = candidates[j].pool * around.size + candidates[j].row
        for_bin[j] *= running[unsigned(places[j] + offsets - 1)]
    size = offsets
    while size > 1:
        half = size >> 1
        middles = running[half - 1 :]
        for j in range(count):
            places[j] = either(middles[unsigned(places[j])] <= for_bin[j], places[j] + half, places[j])
        size -= half

    slot_ranges, listed, kernels = lists.slot_ranges, lists.listed, rules.pools.kernel
    for j in range(count):
        candidate = candidates[j]
        pool = candidate.pool
        place = places[j] - pool * around.size
        slots = slot_ranges[pool, unsigned(around.flat[unsigned(place)])]
        # The whole part is the slot, and the fraction is uniform again.
        among_slots = for_slot[j] * slots.count
        slot = candidate.slot = slots.first + integer(among_slots)
        bound = bounds[unsigned(kernels[pool]), unsigned(place - candidate.row)]
        candidate.level = (among_slots - np.floor(among_slots)) * bound
        prefetch(listed, slot)
    for j in range(count):
        _prefetch_individual(state.people, listed[unsigned(candidates[j].slot)])


@inlined
def _prefetch_individual(people: People, who: int) -> None:
    place = people.places[unsigned(max(who, 0))]
    prefetch(place, 0)
    prefetch(place, len(place) - 1)
    prefetch(people.buckets.bucket_of, who)


@separate
def change_seats(batch: Batch, first: int, end: int, people: People, who: int, to: int) -> bool:
    """For the proposals in this range, someone leaves its seat and takes one in the bucket `to`, if any is spare."""
    seat = batch.seats_taken[to]
    taken = NONE
    if to != vacant_bucket(people):
        if seat == batch.seat_counts[to]:
            return False
        batch.seats_taken[to] += 1
        if batch.seat_counts[to] - seat <= _MOST_SPARE_SEATS:
            taken = _spare_seat(batch, to, seat)
    proposers = batch.proposers[first:end]
    for k in range(len(proposers)):
        if proposers[k] == who:
            proposers[k] = NONE
        elif proposers[k] == taken != NONE:
            proposers[k] = who
    return True
