"""Proposed events, drawn in batches some way ahead.

A large population does not fit in the processor's cache, and following one proposal at a time would mean waiting for
memory at every turn. So a batch is drawn in stages, and what the next stage will touch is fetched meanwhile.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import Buckets
from femsir.particles.contacts import pick
from femsir.particles.free.cell_lists import slot_at
from femsir.particles.free.rules import NONE, Channels, Rules
from femsir.particles.free.state import People, State, bin_at, head_count, vacant_bucket
from femsir.runtime.intrinsics import either, prefetch
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import fill_exponential, fill_uniform, streams
from femsir.runtime.records import record

_BATCH_SIZE = 64
_AT_ONCE = 4  # candidates that are drawn ahead for a contact that may need many


@record
class Batch(NamedTuple):
    """The next proposals, and the first candidates of those that are contacts.

    A proposal names a seat in its bucket, out of a few more than are taken, and is void if that is empty when its time
    comes. So the batch holds whatever happens meanwhile, until a bucket outgrows its seats or the rates change.

    Attributes:
        seat_counts: (bucket,)
        running: (channel,) the running sum of the rates of all seats.
        times, channels, seats: (proposal,) when it comes, on which channel, and from which place among the members.
        proposers, bins: (proposal,) who had that seat when the batch was drawn, or NONE; and that one's bin.
        starts: (proposal + 1,) where its candidates begin. One that its bin's thin crowd rejects has none.
        drawn_for, offsets, slots: (candidate,) its proposal, the offset of its bin, and its slot in the cell lists.
        shares, streams: uniform numbers, and the generators that make them side by side.
    """

    seat_counts: Array
    running: Array
    times: Array
    channels: Array
    seats: Array
    proposers: Array
    bins: Array
    starts: Array
    drawn_for: Array
    offsets: Array
    slots: Array
    shares: Array
    streams: Array


def new_batch(rules: Rules, rng: np.random.Generator) -> Batch:
    proposals = _BATCH_SIZE + 1
    candidates = _AT_ONCE * proposals
    return Batch(
        seat_counts=np.empty(len(rules.pools.roles), np.int64),
        running=np.empty(len(rules.channels.family)),
        times=np.empty(proposals),
        channels=np.empty(proposals, np.int64),
        seats=np.empty(proposals, np.int64),
        proposers=np.empty(proposals, np.int64),
        bins=np.empty(proposals, np.int64),
        starts=np.empty(proposals, np.int64),
        drawn_for=np.empty(candidates, np.int64),
        offsets=np.empty(candidates, np.int64),
        slots=np.empty(candidates, np.int64),
        shares=np.empty(candidates),
        streams=streams(rng, candidates),
    )


@subroutine
def draw_batch(rules: Rules, state: State, batch: Batch, rng: Array, time: float) -> int:
    """Draw the proposals after `time`, and return their number. If there can be none, one is due at infinity."""
    channels = rules.channels
    total_rate = 0.0
    proposers = 0
    for bucket in range(len(batch.seat_counts)):
        members = head_count(state.people, bucket)
        if channels.timed[bucket] == channels.starts[bucket]:  # it proposes nothing here
            batch.seat_counts[bucket] = len(state.people.places)
        elif bucket == vacant_bucket(state.people):  # one of them proposes all the arrivals
            batch.seat_counts[bucket] = 1
        else:
            batch.seat_counts[bucket] = members + min(members >> 3, _BATCH_SIZE)
            proposers += members
        for channel in range(channels.starts[bucket], channels.starts[bucket + 1]):
            if channel < channels.timed[bucket]:
                total_rate += state.rates[channel] * batch.seat_counts[bucket]
            batch.running[channel] = total_rate
    if total_rate == 0:
        batch.times[0] = np.inf
        return 1

    # A batch for a few individuals is short, since it is soon outgrown.
    count = max(min(proposers >> 3, _BATCH_SIZE), 1)
    mean_wait = 1 / total_rate
    fill_exponential(rng, batch.times[:count])
    for k in range(count):
        time += mean_wait * batch.times[k]
        batch.times[k] = time
    _draw_proposers(rules, state.people, batch, count)
    _draw_candidates(rules, state, batch, count)
    return count


@inlined
def _draw_proposers(rules: Rules, people: People, batch: Batch, count: int) -> None:
    fill_uniform(batch.streams, batch.shares[: 2 * count])
    for k in range(count):
        channel = pick(batch.running, batch.shares[k])
        bucket = unsigned(rules.channels.bucket[unsigned(channel)])
        seat = integer(batch.shares[unsigned(count + k)] * batch.seat_counts[bucket])
        batch.channels[k] = channel
        batch.seats[k] = people.buckets.starts[bucket] + seat
        prefetch(people.buckets.members, batch.seats[k])
    for k in range(count):
        batch.proposers[k] = proposer(rules.channels, people.buckets, batch, k)
        _prefetch_individual(people, batch.proposers[k])


@inlined
def _draw_candidates(rules: Rules, state: State, batch: Batch, count: int) -> None:
    lists = state.lists
    pool_of = rules.channels.pool
    drawn = 0
    fill_uniform(batch.streams, batch.shares[:count])
    for k in range(count):
        batch.starts[k] = drawn
        batch.bins[k] = bin_at(rules.bins, state.people, max(batch.proposers[k], 0))
        for extra in range(_AT_ONCE):
            batch.drawn_for[unsigned(drawn + extra)] = k
        pool = pool_of[unsigned(batch.channels[k])]
        if pool != NONE:
            stands = batch.shares[k] < lists.chances[unsigned(pool), unsigned(batch.bins[k])]
            wanted = either(rules.pools.power[unsigned(pool)] == 1, 1, _AT_ONCE)
            drawn += either(stands & (batch.proposers[k] != NONE), wanted, 0)
    batch.starts[count] = drawn

    fill_uniform(batch.streams, batch.shares[:drawn])
    for j in range(drawn):
        k = unsigned(batch.drawn_for[j])
        pool = pool_of[unsigned(batch.channels[k])]
        batch.offsets[j] = pick(lists.running[unsigned(pool), unsigned(batch.bins[k])], batch.shares[j])
    fill_uniform(batch.streams, batch.shares[:drawn])
    for j in range(drawn):
        k = unsigned(batch.drawn_for[j])
        pool = pool_of[unsigned(batch.channels[k])]
        there = rules.bins.around[unsigned(batch.bins[k]), unsigned(batch.offsets[j])]
        batch.slots[j] = slot_at(rules.pools, lists.starts, pool, there, batch.shares[j])
        prefetch(lists.listed, batch.slots[j])
    for j in range(drawn):
        _prefetch_individual(state.people, lists.listed[unsigned(batch.slots[j])])


@inlined
def _prefetch_individual(people: People, who: int) -> None:
    place = people.places[unsigned(max(who, 0))]
    prefetch(place, 0)
    prefetch(place, len(place) - 1)
    prefetch(people.buckets.bucket_of, who)


@inlined
def proposer(channels: Channels, buckets: Buckets, batch: Batch, k: int) -> int:
    """Who now has the seat that proposal k names, or NONE.

    Seats are taken modulo their number, so that most members keep theirs when the start of the bucket moves.
    """
    bucket = unsigned(channels.bucket[unsigned(batch.channels[unsigned(k)])])
    first = buckets.starts[bucket]
    end = buckets.starts[bucket + unsigned(1)]
    seat = batch.seats[unsigned(k)]
    if not 0 <= seat - first < batch.seat_counts[bucket]:
        seat = first + (seat - first) % batch.seat_counts[bucket]
    return integer(buckets.members[unsigned(seat)]) if seat < end else NONE


@inlined
def forget(batch: Batch, who: int) -> None:
    """A newcomer has this number. What was drawn ahead for its last bearer, who was elsewhere, does not apply."""
    for k in range(len(batch.proposers)):
        batch.proposers[k] = either(batch.proposers[k] == who, NONE, batch.proposers[k])
