"""One run of the free engine: its individuals, and the working arrays of its compiled loops."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import Buckets, enlarged
from femsir.particles.contacts import Bins, bin_of
from femsir.particles.free.motion.brownian import Motion, Vector, catch_up, coordinates
from femsir.particles.free.rules import Functions, Rules
from femsir.runtime.jit import inlined, separate, unsigned
from femsir.runtime.random_numbers import streams
from femsir.runtime.records import record

CHUNK = 256  # individuals who are moved together
LEAST_SPARE_SLOTS = 3  # an open list has these, and a quarter as many again as its members
_STREAMS = 136
_SLOT_RANGE = np.dtype([("first", np.int64), ("count", np.int64)], align=True)


@record
class People(NamedTuple):
    """The individuals, vacant ones included.

    Attributes:
        places: (individual, axis + 1) its position, and last the reading of its row's clock when it was there.
        cells: (individual,) in a mesh, the cell of that position.
        tickets: (individual,) its ticket in the event queue, if it has memory.
    """

    places: Array
    cells: Array
    buckets: Buckets
    tickets: Array


@record
class CellLists(NamedTuple):
    """Those whom a contact can reach, by the bin that they were in at the last sort. A *key* is bin × lists + list.

    Attributes:
        listed: (slot,) individuals, or NONE in a spare slot.
        starts, filled: (key + 1,) where each list's slots begin, and its first one that has not been used.
        slot_ranges: (pool, bin) the `first` of the pool's slots there, and their `count`.
        bin_of: (individual,) its bin at the last sort, or at its last event if that was later.
        slot_of: (individual,) where it was last listed. It is kept only if the pools are open.
        running: (pool, bin, offset) see `contacts.tabulate`.
        flat_running: a flat view of that.
        largest: (pool,) the largest of those sums, to the pool's power.
        chances: (pool, bin) the bin's own sum to that power, as a share of the largest.
        loads, sorting, chunk, scratch, readings: working arrays of the sort.
    """

    listed: Array
    starts: Array
    filled: Array
    slot_ranges: Array
    bin_of: Array
    slot_of: Array
    running: Array
    flat_running: Array
    largest: Array
    chances: Array
    loads: Array
    sorting: Array
    chunk: Array
    scratch: Array
    readings: Array


@record
class Newcomers(NamedTuple):
    """Where the next arrivals will land, drawn ahead for each source.

    Attributes:
        points, cells: (source, draw, axis) and (source, draw).
        taken: (source,) how many have been used.
    """

    points: Array
    cells: Array
    taken: Array


@record
class Log(NamedTuple):
    """What has happened.

    Attributes:
        entries: (entry, axis + 2) the position, the cell and the number of each outcome that is counted.
        length: (1,) how many entries are filled.
        first_infections: (zone,) their times; infinite until there is one.
    """

    entries: Array
    length: Array
    first_infections: Array


@record
class State(NamedTuple):
    """All of the above.

    Attributes:
        event_bounds, family_bounds: (event,) and (family,) bounds on their rates.
        rates: (channel,) the rate at which one individual proposes on it.
        streams: the generators of the numbers that are drawn many at once.
    """

    people: People
    lists: CellLists
    newcomers: Newcomers
    log: Log
    event_bounds: Array
    family_bounds: Array
    rates: Array
    streams: Array


def new_state(
    rules: Rules, places: Array, cells: Array, buckets: Buckets, with_memory: bool, rng: np.random.Generator
) -> State:
    """The state at time 0. Its newcomers are still to be drawn."""
    count, columns = places.shape
    source_count = int(rules.outcomes.source.max(initial=-1)) + 1
    log_length = min(count + 1000, 2**20) if rules.outcomes.is_logged.any() else 0
    return State(
        people=People(places, cells, buckets, tickets=np.empty(count if with_memory else 0, np.int64)),
        lists=_new_lists(rules, count),
        newcomers=Newcomers(
            points=np.empty((source_count, 0, columns - 1)),
            cells=np.empty((source_count, 0), np.int32),
            taken=np.zeros(source_count, np.int64),
        ),
        log=Log(
            entries=np.empty((log_length, columns + 1)),
            length=np.zeros(1, np.int64),
            first_infections=np.full(rules.zones.max(initial=0) + 1, np.inf),
        ),
        event_bounds=np.empty(len(rules.channels.family_of)),
        family_bounds=np.empty(len(rules.channels.event_of)),
        rates=np.empty(len(rules.channels.family)),
        streams=streams(rng, _STREAMS),
    )


def _new_lists(rules: Rules, count: int) -> CellLists:
    pools = rules.pools
    pool_count = len(pools.kernel)
    bin_count = len(rules.bins.around)
    keys = bin_count * pools.lists
    if pool_count == 0:
        count = 0
    spare_slots = count // 4 + LEAST_SPARE_SLOTS * keys if pools.are_open else 0
    running = np.empty((pool_count, *rules.bins.around.shape))
    return CellLists(
        listed=np.empty(count + spare_slots, np.int32),
        starts=np.empty(keys + 1, np.int64),
        filled=np.empty(keys + 1, np.int64),
        slot_ranges=np.empty((pool_count, bin_count), _SLOT_RANGE),
        bin_of=np.zeros(count, np.uint32),
        slot_of=np.zeros(count if pools.are_open else 0, np.int64),
        running=running,
        flat_running=running.ravel(),
        largest=np.empty(pool_count),
        chances=np.empty((pool_count, bin_count)),
        loads=np.empty(bin_count),
        sorting=np.empty((2, count), np.int32),
        chunk=np.empty((2, CHUNK), np.int32),
        scratch=np.empty((6, CHUNK + 8)),
        readings=np.empty(len(pools.roles)),
    )


def with_vacancies(rules: Rules, state: State, extra: int) -> State:
    """The state with so many more vacant places. Its cell lists are still to be sorted."""
    people = state.people
    count = len(people.places) + extra
    people = People(
        places=np.pad(people.places, [(0, extra), (0, 0)]),
        cells=np.pad(people.cells, (0, extra)),
        buckets=enlarged(people.buckets, extra),
        tickets=np.pad(people.tickets, (0, extra if len(people.tickets) else 0)),
    )
    return state._replace(people=people, lists=_new_lists(rules, count))


@inlined
def bucket_of(people: People, who: int) -> int:
    return unsigned(np.uint16(people.buckets.bucket_of[unsigned(who)]))


@inlined
def head_count(people: People, bucket: int) -> int:
    return people.buckets.starts[unsigned(bucket + 1)] - people.buckets.starts[unsigned(bucket)]


@inlined
def vacant_bucket(people: People) -> int:
    return len(people.buckets.starts) - 2


@separate
def update(motion: Motion, people: People, rng: Array, who: int, time: float) -> None:
    """Bring someone's position up to date."""
    catch_up(motion, rng, people.places[unsigned(who)], people.cells, who, bucket_of(people, who), time)


@inlined
def position_of(people: People, who: int) -> Vector:
    return coordinates(people.places[unsigned(who)], people.places.shape[1] - 1)


@inlined
def bin_at(bins: Bins, people: People, who: int) -> int:
    """The bin of someone's last known position."""
    return bin_of(bins.low, bins.scale, bins.shape, people.places[unsigned(who)])


@inlined
def site_at(functions: Functions, people: People, who: int) -> int:
    """The envelopes' site of someone's last known position."""
    if len(functions.site_shape) == 0:
        return people.cells[who]
    return bin_of(functions.site_low, functions.site_scale, functions.site_shape, people.places[who])
