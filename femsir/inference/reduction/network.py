"""A reaction network on patches, in arrays for compiled code, and its fluxes.

A *stage* is a kind of individual, or a counter. The state is one vector: head counts for each stage in each patch, and
the sites of the random fields. Its first entries are those that anything depends on, and only they have a covariance.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.formulas import Programs, evaluate, new_stack
from femsir.runtime.jit import compiled, subroutine
from femsir.runtime.records import record

# The kinds of a rate's inputs.
FIELD, DENSITY, TOTAL, RANDOM = range(4)


@record
class Reactions(NamedTuple):
    """The flux of a reaction in a patch is factor · rate · count of the origin · (exposure @ channels, if it infects).

    Attributes:
        origins: the offset in the state of the origin's stage; −1 for an arrival.
        leaves: whether the origin loses one.
        gains: the offsets of the stages that gain one, as (reaction, gain), padded with −1.
        factors: (reaction, patch)
        rates: the number of its rate.
        exposures: (reaction, channel)
    """

    origins: Array
    leaves: Array
    gains: Array
    factors: Array
    rates: Array
    infects: Array
    exposures: Array


@record
class Rates(NamedTuple):
    """Each rate is a program of a few inputs.

    Attributes:
        kinds, indices: of the inputs, as (rate, input). An index counts fields, densities, totals or random fields.
        densities: weights that give a density from a patch's head counts, as (density, stage).
        totals: weights of the state, as (total, entry).
        random_entries: the entry of the state that each patch reads, as (random field, patch).
    """

    programs: Programs
    kinds: Array
    indices: Array
    densities: Array
    totals: Array
    random_entries: Array


@record
class Channels(NamedTuple):
    """Those of every `Force`, with weights of head counts as (channel, stage).

    Attributes:
        matrices: which of the `Couplings`' contact matrices each has.
    """

    cases: Array
    crowds: Array
    matrices: Array
    at_target: Array
    exponents: Array


@record
class Network(NamedTuple):
    """What stays the same throughout a run.

    Attributes:
        offsets: where each stage's head counts begin in the state.
        crowding: as in `Patches`.
        hop_matrices, hop_fields: each stage's hop matrix, or −1; and the field that multiplies it.
        first_random: where the random fields' sites begin in the state.
        random_decay, random_noise: their Ornstein–Uhlenbeck rates, and the covariance that they gain in unit time.
    """

    reactions: Reactions
    rates: Rates
    channels: Channels
    offsets: Array
    crowding: Array
    hop_matrices: Array
    hop_fields: Array
    first_random: int
    random_decay: Array
    random_noise: Array


@record
class Couplings(NamedTuple):
    """Matrices between patches, which are held constant over a short interval.

    Attributes:
        contacts: as (matrix, the susceptible's patch, the case's patch); `contacts_by_case` is its transpose.
        hops: as (matrix, from, to).
    """

    contacts: Array
    contacts_by_case: Array
    hops: Array


@record
class Scratch(NamedTuple):
    """Room for what one state's fluxes are made from.

    Attributes:
        channels: the value of each, as (channel, patch).
        source_scales, target_scales: what the normalisation multiplies by on each side, likewise.
        inputs, stack: for one rate in one patch.
    """

    channels: Array
    source_scales: Array
    target_scales: Array
    totals: Array
    inputs: Array
    stack: Array


def new_scratch(network: Network) -> Scratch:
    channels, source_scales, target_scales = np.zeros((3, len(network.channels.matrices), len(network.crowding)))
    rates = network.rates
    return Scratch(
        channels,
        source_scales,
        target_scales,
        np.zeros(len(rates.totals)),
        np.zeros(rates.kinds.shape[1]),
        new_stack(rates.programs),
    )


@subroutine
def _weighted(weights: Array, offsets: Array, state: Array, patch: int) -> float:
    total = 0.0
    for stage in range(len(offsets)):
        if weights[stage] != 0:
            total += weights[stage] * max(state[offsets[stage] + patch], 0.0)
    return total


@subroutine
def _divisor(crowd: float, exponent: float) -> float:
    """1 / crowdᵉ, and 0 where there is nobody."""
    if exponent == 0:
        return 1.0
    if crowd < 1e-200:
        return 0.0
    return 1 / crowd if exponent == 1 else crowd**-exponent


@subroutine
def add_multiple(factor: float, values: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * values[k]


@subroutine
def fill(out: Array, value: float) -> None:
    for k in range(len(out)):
        out[k] = value


@subroutine
def prepare(network: Network, couplings: Couplings, state: Array, scratch: Scratch) -> None:
    """Work out what all the reactions share: the totals, and the channels of infection."""
    for total in range(len(scratch.totals)):
        scratch.totals[total] = 0.0
        for entry in range(len(state)):
            scratch.totals[total] += network.rates.totals[total, entry] * state[entry]

    channels = network.channels
    patches = len(network.crowding)
    for channel in range(len(channels.matrices)):
        matrix = channels.matrices[channel]
        exponent = channels.exponents[channel]
        source_scales = scratch.source_scales[channel]
        target_scales = scratch.target_scales[channel]
        at_source = exponent > 0 and not channels.at_target[channel]
        fill(source_scales, 0.0 if at_source else 1.0)
        for patch in range(patches):
            crowd = _weighted(channels.crowds[channel], network.offsets, state, patch)
            target_scales[patch] = 1.0 if at_source else _divisor(network.crowding[patch] * crowd, exponent)
            if at_source:
                add_multiple(crowd, couplings.contacts[matrix, patch], source_scales)

        values = scratch.channels[channel]
        fill(values, 0.0)
        for patch in range(patches):
            if at_source:
                source_scales[patch] = _divisor(source_scales[patch], exponent)
            cases = _weighted(channels.cases[channel], network.offsets, state, patch)
            if cases > 0:
                add_multiple(cases * source_scales[patch], couplings.contacts_by_case[matrix, patch], values)
        for patch in range(patches):
            values[patch] *= target_scales[patch]


@subroutine
def load_inputs(network: Network, fields: Array, state: Array, rate: int, patch: int, scratch: Scratch) -> None:
    """Fill in one rate's inputs, after `prepare`. The `fields` are (field, patch)."""
    rates = network.rates
    for position in range(rates.programs.input_counts[rate]):
        kind = rates.kinds[rate, position]
        index = rates.indices[rate, position]
        if kind == FIELD:
            value = fields[index, patch]
        elif kind == DENSITY:
            value = network.crowding[patch] * _weighted(rates.densities[index], network.offsets, state, patch)
        elif kind == TOTAL:
            value = scratch.totals[index]
        else:
            value = state[rates.random_entries[index, patch]]
        scratch.inputs[position] = value


@subroutine
def rate_at_inputs(network: Network, rate: int, scratch: Scratch) -> float:
    """A rate that is negative or undefined counts as 0."""
    value = evaluate(network.rates.programs, rate, scratch.inputs, scratch.stack)
    return value if 0 < value < np.inf else 0.0


@subroutine
def exposure(network: Network, reaction: int, patch: int, scratch: Scratch) -> float:
    if not network.reactions.infects[reaction]:
        return 1.0
    total = 0.0
    for channel in range(len(scratch.channels)):
        total += network.reactions.exposures[reaction, channel] * scratch.channels[channel, patch]
    return total


@compiled
def fill_hazards(
    network: Network, couplings: Couplings, fields: Array, states: Array, scratch: Scratch, hazards: Array
) -> None:
    """For `states` as (member, entry): the flux for each member of the origin, as (reaction, member, patch).

    It is left at 0 where the origin is empty.
    """
    reactions = network.reactions
    for member in range(len(states)):
        state = states[member]
        prepare(network, couplings, state, scratch)
        for reaction in range(len(reactions.origins)):
            origin = reactions.origins[reaction]
            for patch in range(len(network.crowding)):
                hazard = reactions.factors[reaction, patch] * exposure(network, reaction, patch, scratch)
                if origin >= 0 and state[origin + patch] <= 0:
                    hazard = 0.0
                if hazard > 0:
                    load_inputs(network, fields, state, reactions.rates[reaction], patch, scratch)
                    hazard *= rate_at_inputs(network, reactions.rates[reaction], scratch)
                hazards[reaction, member, patch] = hazard
