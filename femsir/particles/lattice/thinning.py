"""What becomes of a proposal that is not a hop: which event it is, whom it befalls, and whether it is accepted."""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import gives_up, late_success, pick
from femsir.particles.envelopes import NOWHERE, bounds_at, exact_value, exceeds
from femsir.particles.formulas import enclose
from femsir.particles.lattice.bounds import load, load_bound
from femsir.particles.lattice.neighbourhoods import ASKED, CONVOLUTION, Neighbourhoods
from femsir.particles.lattice.pairs import pair_weight
from femsir.particles.lattice.rules import DENSITY, FIELD, LOCAL, NO_FORMULA, NO_SOURCE, Channels, Rules
from femsir.particles.lattice.state import CAP, FLOOR, VALUE, State, note_fault
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.random_numbers import uniform

REJECTED = -1


@inlined
def accepted_event(
    rules: Rules,
    kernels: Neighbourhoods,
    state: State,
    rng: Array,
    ask: Any,
    node: int,
    row: int,
    level: float,
    queued: bool,
    time: float,
) -> tuple[int, int]:
    """The event that an individual's proposal leads to, or REJECTED, and the node at which it happens.

    Args:
        level: uniform, up to the rate at which the individual proposes.
        queued: whether this is one of the contacts on its ticket.
    """
    channels = rules.channels
    bounds = state.bounds
    event, channel = _at_level(rules, state, node, row, level, queued)
    if event != REJECTED:
        bound = bounds.hazards[unsigned(node), unsigned(event)]
    elif channel == REJECTED:
        return REJECTED, node
    else:
        force = unsigned(channels.force[channel])
        if channels.kernel[channel] == LOCAL:
            bound = bounds.force_hazards[unsigned(node), force]
            if not _load_stands(channels, channel, state.sums, state.sums, node, rules.volumes[node], uniform(rng)):
                return REJECTED, node
        else:
            bound = bounds.force_peaks[force]
            node = _contact(rules, kernels, state, rng, ask, channel, node)
            if node == REJECTED:
                return REJECTED, node
        event = _exposed(rules, state, channel, node, uniform(rng))
        if event == REJECTED:
            return REJECTED, node
    return (event if _hazard_exceeds(rules, state, ask, event, node, time, uniform(rng) * bound) else REJECTED), node


@inlined
def _at_level(rules: Rules, state: State, node: int, row: int, level: float, queued: bool) -> tuple[int, int]:
    """The individual's own event, or else the channel of its contact, at this level of the sum of their bounds."""
    events = rules.events
    channels = rules.channels
    here = unsigned(node)
    if queued:
        first, last = channels.first_queued[row], channels.first_route[row + 1]
    else:
        first, last = channels.first_route[row], channels.first_queued[row]
        for slot in range(unsigned(events.first_own[row]), unsigned(events.first_own[row + 1])):
            level -= state.bounds.hazards[here, unsigned(events.own[slot])]
            if level < 0:
                return events.own[slot], REJECTED
    for route in range(unsigned(first), unsigned(last)):
        channel = channels.route_channel[route]
        level -= channels.route_weight[route] * state.bounds.contacts[here, unsigned(channel)]
        if level < 0:
            return REJECTED, channel
    return REJECTED, REJECTED


@inlined
def _load_stands(
    channels: Channels, channel: int, sums: Array, windows: Array, node: int, volume: float, share: float
) -> bool:
    """Whether a node's load is above this share of its bound in the `windows`."""
    pool = sums[unsigned(node), unsigned(channels.pool[channel]), VALUE]
    crowd = sums[unsigned(node), unsigned(channels.crowd[channel]), VALUE]
    present = load(channels.target_exponent[channel], pool, crowd, volume)
    return share * load_bound(channels, channel, windows, node, volume) < present


@inlined
def _exposed(rules: Rules, state: State, channel: int, node: int, share: float) -> int:
    """Choose a member of the channel's pool at a node. Returns the event that would infect it, or REJECTED."""
    channels = rules.channels
    level = share * state.sums[unsigned(node), unsigned(channels.pool[channel]), VALUE]
    for slot in range(unsigned(channels.first_exposed[channel]), unsigned(channels.first_exposed[channel + 1])):
        event = channels.exposed_event[slot]
        level -= channels.exposure[slot] * state.counts[unsigned(node * rules.rows + rules.events.origin[event])]
        if level < 0:
            return event
    return REJECTED


@inlined
def _contact(rules: Rules, kernels: Neighbourhoods, state: State, rng: Array, ask: Any, channel: int, case: int) -> int:
    """The node that a contact from the node `case` reaches, or REJECTED. `contacts` explains the method."""
    channels = rules.channels
    kernel = channels.kernel[channel]
    power = channels.source_power[channel]
    home = kernels.bin_of[kernel, case]
    first = kernels.first_neighbour[home]
    offset = kernels.first_neighbour[kernels.first_bin[kernel]]
    around = state.bounds.around[channel, first - offset : kernels.first_neighbour[home + 1] - offset]
    for flips in range(1, kernels.patience[home] + 1):
        slot = first + pick(around, uniform(rng))
        b = kernels.neighbour[slot]
        within = state.bounds.within[channel, kernels.first_listed[b] : kernels.last_listed[b]]
        node = integer(kernels.listed[kernel, kernels.first_listed[b] + pick(within, uniform(rng))])
        volume = rules.volumes[node]
        stands = _load_stands(channels, channel, state.sums, state.kernel_windows, node, volume, uniform(rng))
        if stands and uniform(rng) * kernels.bound[slot] < _kernel_value(rules, kernels, ask, kernel, slot, case, node):
            return node
        if gives_up(rng, power, flips):
            return REJECTED
    node, crowd = _search_neighbours(rules, kernels, state.sums, channels.pool[channel], rng, ask, kernel, case)
    heads = crowd / rules.population / around[len(around) - 1]
    return node if uniform(rng) < late_success(heads, power, kernels.patience[home]) else REJECTED


@separate
def _search_neighbours(
    rules: Rules, kernels: Neighbourhoods, sums: Array, pool: int, rng: Array, ask: Any, kernel: int, case: int
) -> tuple[int, float]:
    """One node drawn in proportion to kernel × pool, and the sum of that over all the nodes in reach."""
    home = kernels.bin_of[kernel, case]
    chosen = REJECTED
    total = 0.0
    for slot in range(kernels.first_neighbour[home], kernels.first_neighbour[home + 1]):
        b = kernels.neighbour[slot]
        for node in kernels.listed[kernel, kernels.first_listed[b] : kernels.last_listed[b]]:
            if sums[node, pool, VALUE] > 0:
                weight = _kernel_value(rules, kernels, ask, kernel, slot, case, node) * sums[node, pool, VALUE]
                total += weight
                if uniform(rng) * total < weight:
                    chosen = node
    return chosen, total


@inlined
def _kernel_value(
    rules: Rules, kernels: Neighbourhoods, ask: Any, kernel: int, slot: int, case: int, node: int
) -> float:
    if kernels.kind[kernel] == CONVOLUTION:
        return pair_weight(kernels.pairs, kernels.number[kernel], case, node)
    if kernels.kind[kernel] == ASKED:
        points = kernels.points
        target = (points[node, 0], points[node, 1], points[node, 2])
        source = (points[case, 0], points[case, 1], points[case, 2])
        return exact_value(rules.envelopes, ask, kernels.number[kernel], 0.0, case, target, source, kernels.bound[slot])
    return kernels.bound[slot]


@inlined
def _hazard_exceeds(rules: Rules, state: State, ask: Any, event: int, node: int, time: float, level: float) -> bool:
    events = rules.events
    if events.source[event] != NO_SOURCE:
        level /= rules.sources[events.source[event], node]
    if events.formula[event] == NO_FORMULA:
        return exceeds(rules.envelopes, ask, events.rate[event], time, node, NOWHERE, NOWHERE, level)
    return _formula_exceeds(rules, state, ask, event, node, time, level)


@inlined
def _formula_exceeds(rules: Rules, state: State, ask: Any, event: int, node: int, time: float, level: float) -> bool:
    """As `envelopes.exceeds`, for a rate times a formula: by their bounds first, and then by their exact values."""
    formula = rules.events.formula[event]
    value = 0.0
    for attempt in range(2):
        exactly = attempt > 0
        rate_low, rate_high = _field_range(rules, ask, rules.events.rate[event], node, time, exactly)
        if rate_high == 0:
            return False
        _read_inputs(rules, state, ask, formula, node, time, exactly)
        low, high = enclose(rules.formulas.programs, formula, state.lows, state.highs, state.stack)
        value = rate_high * high
        if -rules.round_off <= rate_low * low and value < np.inf and not rate_low * low <= level < value:
            return level < value
    if not -rules.round_off <= value < np.inf:
        note_fault(state, event, node, time, value)
        return False
    return level < value


@inlined
def _field_range(rules: Rules, ask: Any, index: int, node: int, time: float, exactly: bool) -> tuple[float, float]:
    low, high = bounds_at(rules.envelopes, index, time, node)
    if exactly and low < high:
        low = high = ask(index, time, node, *NOWHERE, *NOWHERE)
    return low, high


@inlined
def _read_inputs(rules: Rules, state: State, ask: Any, formula: int, node: int, time: float, exactly: bool) -> None:
    """Set `lows` and `highs` to bounds on a formula's inputs now. They are equal if it is done `exactly`."""
    formulas = rules.formulas
    first = formulas.first_input[formula]
    for k in range(formulas.first_input[formula + 1] - first):
        index = formulas.index[first + k]
        if formulas.kind[first + k] == FIELD:
            low, high = _field_range(rules, ask, index, node, time, exactly)
        elif formulas.kind[first + k] == DENSITY:
            low = high = state.sums[node, index, VALUE] / rules.volumes[node]
        else:
            low = state.age_ranges[index, FLOOR]
            high = state.age_ranges[index, CAP]
            if exactly and low < high:
                low = high = ask(rules.totals.first_envelope + index, time, state.key, *NOWHERE, *NOWHERE)
            low = (state.totals[index, VALUE] + low) / rules.population
            high = (state.totals[index, VALUE] + high) / rules.population
        state.lows[k] = low
        state.highs[k] = high
