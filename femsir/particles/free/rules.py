"""What all runs of the free engine share: a model as tables for compiled code.

Individuals are kept in one bucket for each density row, and one more of *vacant* places, whose number is that of the
rows. So a death is a move into that bucket, and a birth or an arrival a move out of it.
"""

from typing import Any, NamedTuple

from femsir.arrays import Array
from femsir.particles.contacts import Bins
from femsir.particles.envelopes import EnvelopeTable
from femsir.particles.formulas import Programs
from femsir.particles.free.motion.brownian import Motion
from femsir.runtime.records import record

NONE = -1  # in place of any index

# What sorting into the cell lists does with a row's members.
SKIPPED, UPDATED, LISTED = range(3)


@record
class Outcomes(NamedTuple):
    """What can happen to someone: the model's events, and then the ends of its stays. The arrays are (outcome,).

    Attributes:
        origin, to: buckets.
        is_birth: whether someone new enters `to`, while the individual stays where it is.
        is_infection, keeps_clock: as the event says.
        is_logged: whether any counter counts it.
        rate: an event's rate, by its number among the `Functions`.
        source: an arrival's number among the `Newcomers`, or NONE.
        of_stay: (bucket,) the outcome that ends a row's duration, or NONE.
    """

    origin: Array
    to: Array
    is_birth: Array
    is_infection: Array
    keeps_clock: Array
    is_logged: Array
    rate: Array
    source: Array
    of_stay: Array


@record
class Channels(NamedTuple):
    """The ways in which someone proposes events, sorted by the proposer's bucket.

    A channel proposes a *family* of events. For an infection those are the ones that a contact can cause, depending on
    the partner's group, so that one contact serves them all. Any other event is a family by itself.

    Attributes:
        starts: (bucket + 1,) where each bucket's channels begin.
        timed: (bucket,) where those begin that follow the event queue, because infectivity varies. They are its last.
        bucket, family: (channel,)
        weight: (channel,) a case's constant infectivity times its mixing, N for an arrival, and otherwise 1.
        pool: (channel,) where a contact looks for its partner; NONE if the event happens to the proposer.
        family_of: (event,)
        event_of: (family, bucket) the event that happens to a member of a bucket, or NONE.
    """

    starts: Array
    timed: Array
    bucket: Array
    family: Array
    weight: Array
    pool: Array
    family_of: Array
    event_of: Array


@record
class Pools(NamedTuple):
    """The sets in which contacts look for partners: everyone or, with a mixing matrix, one group.

    Attributes:
        kernel: (pool,) the kernel's number.
        power: (pool,) 1 − exponent.
        first_list, end_list: (pool,) the range of each bin's lists that it draws from.
        lists: how many each bin has: one, or one for each group.
        list_of, roles: (bucket,) the list for its members, and whether they are SKIPPED, only UPDATED or LISTED.
        are_open: whether anyone enters or leaves a list between two sorts.
    """

    kernel: Array
    power: Array
    first_list: Array
    end_list: Array
    lists: int
    list_of: Array
    roles: Array
    are_open: bool


@record
class Feedback(NamedTuple):
    """The rates that read totals. A total is a sum of *terms*: a factor times a weight summed over a row, over N.

    Attributes:
        programs: each event's formula.
        has_formula: (event,)
        input_starts, inputs: each formula's inputs. Those below the number of envelopes name one, and the rest totals.
        total, row, factor: (term,)
        weight: (term,) the weight's envelope; NONE if it is the same everywhere, and so part of the factor.
        is_moving: (term,) whether its sum changes as the row's members move, and not only at events.
        changes: (outcome, term) how many the term's row gains.
    """

    programs: Programs
    has_formula: Array
    input_starts: Array
    inputs: Array
    total: Array
    row: Array
    factor: Array
    weight: Array
    is_moving: Array
    changes: Array


@record
class Functions(NamedTuple):
    """The model's functions of place and time: the events' rates, those in `Feedback`, and last the kernels.

    Attributes:
        table: their envelopes.
        lower, upper: (function,) bounds on all but the kernels, over the whole domain and the present epoch.
        site_low, site_scale, site_shape: (axis,) in a box, the grid of the envelopes' sites. In a mesh they are empty,
            and the sites are the cells.
        rings: (kernel,) its envelope's sites per unit distance.
        squared_reaches: (pool,) of its kernel.
    """

    table: EnvelopeTable
    lower: Array
    upper: Array
    site_low: Array
    site_scale: Array
    site_shape: Array
    rings: Array
    squared_reaches: Array


@record
class Rules(NamedTuple):
    """All of the above.

    Attributes:
        population: N, the initial population. A density is a head count over N, however many are alive.
        feedback: None if no rate reads a total. The loops are then compiled without that part, which saves time.
        window: for how long the cell lists may be used before everyone is sorted again.
        zones: each cell's zone, in which first infections are noted; empty in a box, which is one zone.
        can_grow: whether there are births or arrivals.
        passes_misses: whether `partners.pass_misses` is of use: in a box, with no clocks, and a pool of the power 1.
    """

    population: int
    motion: Motion
    outcomes: Outcomes
    channels: Channels
    pools: Pools
    feedback: Any  # a `Feedback`; or None, for which numba leaves out all the code that reads it
    functions: Functions
    bins: Bins
    window: float
    zones: Array
    can_grow: bool
    passes_misses: bool
