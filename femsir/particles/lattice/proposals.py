"""The mesh engine's proposals, and the short loops that serve nearly all of them: hops that change no bound.

While no entry changes its class or its bound, where the next proposals come from and lead to does not depend on what
becomes of those before them. So they are drawn ahead, in stages without branches, whose waits for memory overlap.

Meanwhile they come at one rate, and a plain hop does not need its time. So they are only counted, and the time of the
n-th is one gamma number.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.lattice.aliases import step_along
from femsir.particles.lattice.classes import Classes, draw_entry
from femsir.particles.lattice.hops import HopTable
from femsir.particles.lattice.state import CAP, FLOOR, VALUE, State
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.random_numbers import exponential, gamma, streams
from femsir.runtime.records import record
from femsir.runtime.vector_draws import fill_bits

NO_PROPOSAL = -1

_STOCK = 200
_MOST_AHEAD = 64
_MOST_COUNTED = 10_000  # before the event loop looks whether it is to halt
# A Poisson count is below half its mean less this with a chance under exp(−50), by Chernoff's bound. That is far less
# than a random number in double precision can resolve.
_SHORTFALL = 50

_USED, _DRAWN, _AHEAD = range(3)
_PROPOSAL = np.dtype(
    [
        ("level", np.int64),  # it stands if this is below its entry's rate. The hops have the lowest levels.
        ("source", np.uint32),  # the entries that a hop would join
        ("destination", np.uint32),
        ("tail", np.uint32),  # and their sums, among the `flat_sums`
        ("head", np.uint32),
    ],
    align=True,
)


@record
class Proposals(NamedTuple):
    """A stock of proposals, and the random numbers that they are made of.

    Attributes:
        bits: (3, proposal) for its class, its entry and its edge.
        drawn: (proposal,) see `_PROPOSAL`.
        progress: (3,) how many are _USED, how many are _DRAWN, and how many to draw _AHEAD next time.
        streams: the states of the generators of the random numbers.
    """

    bits: Array
    drawn: Array
    progress: Array
    streams: Array


def make_proposals(rng: np.random.Generator) -> Proposals:
    progress = np.array([_STOCK, _STOCK, 1])
    return Proposals(np.empty((3, _STOCK), np.uint64), np.empty(_STOCK, _PROPOSAL), progress, streams(rng, _STOCK))


@inlined
def drop_ahead(proposals: Proposals) -> None:
    """A class or a bound has changed. The random numbers that were not used serve again, fewer at a time."""
    progress = proposals.progress
    progress[_DRAWN] = progress[_USED]
    progress[_AHEAD] -= progress[_AHEAD] >> 2


@inlined
def hop_ahead(
    hops: HopTable, state: State, proposals: Proposals, rng: Array, rate: float, time: float, stop: float
) -> tuple[float, int, int]:
    """Make plain hops for a while, but not beyond `stop` or the first proposal that needs more than that.

    Returns the time reached, the number of hops, and that proposal or NO_PROPOSAL. `rate` is that of all proposals.
    """
    surely_before_stop = integer(min(rate * (stop - time) / 2 - _SHORTFALL, _MOST_COUNTED))
    one_by_one = surely_before_stop < 2
    if one_by_one:
        time += exponential(rng) / rate
        if not time < stop:
            return stop, 0, NO_PROPOSAL

    progress = proposals.progress
    allowed = max(surely_before_stop, 1)
    count = made = 0
    found = NO_PROPOSAL
    while count < allowed and found == NO_PROPOSAL:
        if progress[_USED] == progress[_DRAWN]:
            _draw_ahead(hops, state, proposals)
        first = progress[_USED]
        end = min(first + allowed - count, progress[_DRAWN])
        reached, hopped = _plain_hops(state, proposals.drawn, first, end)
        if reached < end:
            found = reached
        progress[_USED] = min(reached + 1, end)
        count += progress[_USED] - first
        made += hopped
    if not one_by_one:
        time = min(time + gamma(rng, count) / rate, stop)
    return time, made, found


@separate
def _draw_ahead(hops: HopTable, state: State, proposals: Proposals) -> None:
    progress = proposals.progress
    if progress[_USED] == _STOCK:
        fill_bits(proposals.streams, proposals.bits)
        progress[_USED] = 0
    first = progress[_USED]
    end = progress[_DRAWN] = min(first + progress[_AHEAD], _STOCK)
    progress[_AHEAD] = min(progress[_AHEAD] + 1 + (progress[_AHEAD] >> 4), _MOST_AHEAD)
    bits, drawn = proposals.bits, proposals.drawn[first:end]
    _draw_sources(state.classes, bits[0, first:], bits[1, first:], drawn)
    _draw_destinations(hops, state, bits[2, first:], drawn)


@separate
def _draw_sources(classes: Classes, for_class: Array, for_member: Array, drawn: Array) -> None:
    spans, guesses, members = classes.spans, classes.guesses, classes.buckets.members
    for k in range(len(drawn)):
        drawn[k].source, drawn[k].level = draw_entry(spans, guesses, members, for_class[k], for_member[k])


@separate
def _draw_destinations(hops: HopTable, state: State, bits: Array, drawn: Array) -> None:
    all_exits, edges = state.bounds.exits, hops.aliases.edges
    rows = len(hops.factor)
    node_stride = 3 * state.sums.shape[1]
    for k in range(len(drawn)):
        proposal = drawn[k]
        source = proposal.source
        exits = all_exits[source]
        tail = exits.sum
        step = step_along(edges, exits.first_edge, exits.degree, bits[k])
        proposal.destination = integer(source) + step * rows
        proposal.tail = tail
        proposal.head = integer(tail) + step * node_stride


@separate
def _plain_hops(state: State, drawn: Array, first: int, end: int) -> tuple[int, int]:
    """Follow the proposals for as long as they are void or plain. Returns the first that is not, and the hops made.

    Whether a hop stands cannot be foreseen, so one that does not is made by nobody, in place of a branch.
    """
    counts, standings = state.counts, state.classes.standings
    sums = state.flat_sums
    made = 0
    for k in range(unsigned(first), unsigned(end)):
        proposal = drawn[k]
        source, destination = proposal.source, proposal.destination
        standing = standings[source]
        moved = integer(proposal.level < counts[source] * standing.plain)
        if integer(proposal.level < counts[source] * standing.each) != moved:
            return integer(k), made
        left = counts[source] - moved
        joined = counts[destination] + moved
        if left < standing.least or joined > standings[destination].most:
            return integer(k), made
        tail, head = integer(proposal.tail), integer(proposal.head)
        sum_left = sums[unsigned(tail + VALUE)] - moved
        sum_joined = sums[unsigned(head + VALUE)] + moved
        if sum_left < sums[unsigned(tail + FLOOR)] or sum_joined > sums[unsigned(head + CAP)]:
            return integer(k), made
        counts[destination] = joined
        counts[source] = left
        sums[unsigned(tail + VALUE)] = sum_left
        sums[unsigned(head + VALUE)] = sum_joined
        made += moved
    return end, made
