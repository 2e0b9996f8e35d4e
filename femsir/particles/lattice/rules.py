"""A model's events as flat arrays, which is how the mesh engine's compiled code reads them. `binding` fills them in.

Where each item has a list, the lists are joined into one array, and ``first_…[item]`` says where each begins.
"""

from typing import NamedTuple

from femsir.arrays import Array
from femsir.particles.envelopes import EnvelopeTable
from femsir.particles.formulas import Programs
from femsir.runtime.records import record

NO_FORMULA = NO_SOURCE = NOT_PLAIN = LOCAL = -1
# What an input of a formula is.
FIELD, DENSITY, TOTAL = range(3)


@record
class Events(NamedTuple):
    """First the events that happen at a rate, and then the ends of the durations.

    Attributes:
        leaver, to: (event,) the row that loses an individual and the row that gains one, or NOBODY.
        keeps_clock, infects: (event,)
        first_counter, counters: each event's counters.
        origin: (event with a rate,) the row whose members have that rate.
        rate, formula, source: (event with a rate,) its numbers among the envelopes, the `Formulas` and the `sources`.
        first_own, own: for each row, the events that befall its members with no contact.
        ending: (row,) the event that ends its duration.
    """

    leaver: Array
    to: Array
    keeps_clock: Array
    infects: Array
    first_counter: Array
    counters: Array
    origin: Array
    rate: Array
    formula: Array
    source: Array
    first_own: Array
    own: Array
    ending: Array


@record
class Channels(NamedTuple):
    """The channels of all the forces of infection, those with a kernel first.

    Infections are proposed by the cases. A case makes a contact through a channel, which reaches a node in proportion
    to kernel × load. The *load* is the head count of the channel's *pool* there, over a power of the density of its
    *crowd*. The contact meets one member of the pool, and infects it if it is among the channel's exposed.

    Attributes:
        kernel: (channel,) its number, or LOCAL.
        force: (channel,)
        pool, crowd: (channel,) their numbers among the `Sums`.
        target_exponent: (channel,) the power in the load: e if it is normalised at the target, otherwise 0.
        source_power: (channel,) a case makes contacts at Σ kernel × load to this: 1 − e at the source, otherwise 1.
        first_exposed, exposed_event, exposure: each channel's events, and the weights of their origins in its pool.
        first_route, route_channel, route_weight: each row's channels, and the weights of its members in them.
        first_queued: (row,) from here on its routes are taken by the contacts on tickets, since its infectivity varies.
        first_event, events: each force's events.
        headroom: (force,) the factor by which its hazard may grow at one node before all the bounds are renewed.
    """

    kernel: Array
    force: Array
    pool: Array
    crowd: Array
    target_exponent: Array
    source_power: Array
    first_exposed: Array
    exposed_event: Array
    exposure: Array
    first_route: Array
    route_channel: Array
    route_weight: Array
    first_queued: Array
    first_event: Array
    events: Array
    headroom: Array


@record
class Sums(NamedTuple):
    """The weighted head counts that are kept at each node: pools, crowds, and the densities that formulas read.

    Attributes:
        weights: (sum, row)
        first_term, term_sum, term_weight: the same, as the sums that each row is in.
        moves, may_rise: (sum,) whether hops change it, and whether any hop or event can raise it.
        in_formula: (sum,) whether a formula reads it.
        local_floor, local_cap, kernel_floor, kernel_cap: (sum,) whether a channel needs that bound on it.
    """

    weights: Array
    first_term: Array
    term_sum: Array
    term_weight: Array
    moves: Array
    may_rise: Array
    in_formula: Array
    local_floor: Array
    local_cap: Array
    kernel_floor: Array
    kernel_cap: Array


@record
class Totals(NamedTuple):
    """The observables that formulas read.

    Attributes:
        of_entries, of_counters: (entry, total) and (node, counter, total) the weight of one individual or event.
        largest_weight: (total,) in absolute value.
        least: (total,) 0, or −∞ if a weight is negative.
        first_envelope: from this number on, Python can be asked what the infectivities that vary add to each.
    """

    of_entries: Array
    of_counters: Array
    largest_weight: Array
    least: Array
    first_envelope: int


@record
class Formulas(NamedTuple):
    """The rates that read the state.

    Attributes:
        first_input, kind, index: each one's inputs. A FIELD has its number among the envelopes, a DENSITY among the
            `Sums`, and a TOTAL among the `Totals`.
    """

    programs: Programs
    first_input: Array
    kind: Array
    index: Array  # type: ignore[assignment]


@record
class Rules(NamedTuple):
    """What all the runs of a model share.

    Attributes:
        rows: the density rows, and one more if people arrive. That has one member at each node, who brings them in.
        counters: how many there are.
        population: N, by which head counts become shares.
        most_individuals: a run stops if it comes to have more.
        round_off: a rate may be negative by so little.
        volumes: (node,) N times its weight, so that a head count divided by it is a density.
        sources: (source, node) how many people an arrival brings there, for each unit of its rate.
        plain_sum: (row,) the one sum that its hops change, or NOT_PLAIN if they do more than that.
        lower, upper: (envelope, node) bounds on the rates and the formulas' fields in the present epoch.
    """

    rows: int
    counters: int
    population: float
    most_individuals: int
    round_off: float
    events: Events
    channels: Channels
    sums: Sums
    totals: Totals
    formulas: Formulas
    envelopes: EnvelopeTable
    volumes: Array
    sources: Array
    plain_sum: Array
    lower: Array
    upper: Array
