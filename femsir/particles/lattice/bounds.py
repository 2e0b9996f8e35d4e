"""The rates at which the mesh engine proposes events: upper bounds, for as long as the `windows` hold."""

import numpy as np

from femsir.arrays import Array
from femsir.particles.formulas import enclose
from femsir.particles.lattice.classes import classify, has_room, set_limits
from femsir.particles.lattice.hops import HopTable, hop_rate
from femsir.particles.lattice.neighbourhoods import Neighbourhoods
from femsir.particles.lattice.rules import DENSITY, FIELD, LOCAL, NO_FORMULA, NO_SOURCE, NOT_PLAIN, Channels, Rules
from femsir.particles.lattice.state import CAP, FLOOR, NO_FAULT, VALUE, Bounds, State, note_fault
from femsir.particles.lattice.windows import recount, set_kernel_windows, set_local_windows, set_total_windows
from femsir.runtime.jit import inlined, integer, separate, subroutine

# A formula's bound is too loose if it is this many times the present value, and would also waste so many proposals
# for each individual before the engine next stops.
_LOOSE_FACTOR = 4
_LOOSE_PROPOSALS = 256
# The totals' windows are narrowed so many times to tighten a bound, and are then shut.
_NARROWINGS = 8


@subroutine
def bound_all(
    rules: Rules,
    hops: HopTable,
    kernels: Neighbourhoods,
    state: State,
    demand: Array,
    time: float,
    until: float,
    anew: bool,
) -> None:
    """Renew every window and every bound, or else note a fault. See `set_kernel_windows` for `anew`."""
    bounds = state.bounds
    nodes = len(rules.volumes)
    recount(rules.sums, rules.totals, state)
    set_kernel_windows(rules.sums, hops, rules.volumes, state.sums, state.kernel_windows, anew)
    for narrowing in range(_NARROWINGS + 1):
        set_total_windows(rules.totals, state.totals, 0.25**narrowing if narrowing < _NARROWINGS else 0.0)
        event, node, value = _bound_hazards(rules, state, integer(0), nodes, until - time)
        if event == NO_FAULT:
            break
    else:
        note_fault(state, event, node, time, value)
        return

    for force in range(len(bounds.force_peaks)):
        peak = 0.0
        for node in range(nodes):
            peak = max(peak, bounds.force_hazards[node, force])
        bounds.force_peaks[force] = peak * rules.channels.headroom[force]
    for channel in range(len(bounds.within)):
        _tabulate(rules, kernels, bounds, state.kernel_windows, channel)
    for row in range(len(demand)):
        demand[row] = 0.0
    _bound_entries(rules, hops, state, demand, integer(0), nodes)
    set_limits(state.classes, state.counts, bounds.each, bounds.plain, 1 / max(until - time, 1e-100))
    _classify(rules.rows, state, integer(0), nodes)


@subroutine
def bound_node(rules: Rules, hops: HopTable, state: State, demand: Array, node: int, span: float) -> bool:
    """Renew one node's windows and bounds, for this span of time. Returns False if `bound_all` is needed."""
    bounds = state.bounds
    if _bound_hazards(rules, state, node, node + 1, span)[0] != NO_FAULT:
        return False
    for channel in range(len(bounds.within)):
        force = rules.channels.force[channel]
        if bounds.force_hazards[node, force] > bounds.force_peaks[force]:
            return False
    _bound_entries(rules, hops, state, demand, node, node + 1)
    for entry in range(node * rules.rows, (node + 1) * rules.rows):
        if not has_room(state.classes, bounds.each[entry]):
            return False
    _classify(rules.rows, state, node, node + 1)
    return True


@subroutine
def _bound_hazards(rules: Rules, state: State, first: int, last: int, span: float) -> tuple[int, int, float]:
    """Set these nodes' windows and `hazards`. Returns the event, node and bound of one that fails, if any does."""
    channels = rules.channels
    bounds = state.bounds
    for node in range(first, last):
        failed = NO_FAULT
        for attempt in range(2):
            set_local_windows(rules.sums, state, node, attempt > 0)
            failed = _try_hazards(rules, state, node, span)
            if failed == NO_FAULT:
                break
        if failed != NO_FAULT:
            return failed, node, bounds.hazards[node, failed]
        for force in range(len(bounds.force_peaks)):
            largest = 0.0
            for event in channels.events[channels.first_event[force] : channels.first_event[force + 1]]:
                largest = max(largest, bounds.hazards[node, event])
            bounds.force_hazards[node, force] = largest
    return NO_FAULT, first, 0.0


@inlined
def _try_hazards(rules: Rules, state: State, node: int, span: float) -> int:
    """Bound each event in the present windows. Returns one whose bound is negative, infinite or loose, or NO_FAULT."""
    events = rules.events
    hazards = state.bounds.hazards
    state.bounds.singular[node] = False
    for event in range(len(events.rate)):
        rate = rules.upper[events.rate[event], node]
        if events.source[event] != NO_SOURCE:
            rate *= rules.sources[events.source[event], node]
        hazard = rate
        formula = events.formula[event]
        if formula != NO_FORMULA and rate > 0:
            hazard = rate * _formula_bound(rules, state, formula, node, integer(FLOOR), integer(CAP))
            sound = -rules.round_off <= hazard < np.inf
            if sound and hazard * span > _LOOSE_PROPOSALS:
                sound = hazard <= _LOOSE_FACTOR * rate * _formula_bound(
                    rules, state, formula, node, integer(VALUE), integer(VALUE)
                )
            if not sound and state.counts[node * rules.rows + events.origin[event]] > 0:
                hazards[node, event] = hazard
                return event
            if not sound:
                state.bounds.singular[node] = True
                hazard = 0.0
        hazards[node, event] = max(hazard, 0.0)
    return NO_FAULT


@separate
def _formula_bound(rules: Rules, state: State, formula: int, node: int, low: int, high: int) -> float:
    """A formula's upper bound in this epoch, while what it reads lies between the columns `low` and `high`."""
    formulas = rules.formulas
    first = formulas.first_input[formula]
    for k in range(formulas.first_input[formula + 1] - first):
        index = formulas.index[first + k]
        if formulas.kind[first + k] == FIELD:
            state.lows[k] = rules.lower[index, node]
            state.highs[k] = rules.upper[index, node]
        elif formulas.kind[first + k] == DENSITY:
            state.lows[k] = state.sums[node, index, low] / rules.volumes[node]
            state.highs[k] = state.sums[node, index, high] / rules.volumes[node]
        else:
            state.lows[k] = (state.totals[index, low] + state.age_ranges[index, FLOOR]) / rules.population
            state.highs[k] = (state.totals[index, high] + state.age_ranges[index, CAP]) / rules.population
    return enclose(formulas.programs, formula, state.lows, state.highs, state.stack)[1]


@inlined
def load(exponent: float, pool: float, crowd: float, volume: float) -> float:
    """A node's weight among a case's contacts: the head count of its pool, over a power of its crowd's density."""
    if exponent == 0:
        return pool
    if crowd <= 0:
        return 0.0
    return pool * volume / crowd if exponent == 1 else pool * (volume / crowd) ** exponent


@inlined
def load_bound(channels: Channels, channel: int, windows: Array, node: int, volume: float) -> float:
    exponent = channels.target_exponent[channel]
    pool = windows[node, channels.pool[channel], CAP]
    if channels.pool[channel] != channels.crowd[channel]:
        return load(exponent, pool, max(windows[node, channels.crowd[channel], FLOOR], 1.0), volume)
    return volume if exponent == 1 else load(exponent, pool, pool, volume)


@inlined
def _tabulate(rules: Rules, kernels: Neighbourhoods, bounds: Bounds, windows: Array, channel: int) -> None:
    """The running sums by which a case's contact is drawn, and from them the bound on the rate of its contacts."""
    channels = rules.channels
    kernel = channels.kernel[channel]
    listed = kernels.listed[kernel]
    bins = range(kernels.first_bin[kernel], kernels.first_bin[kernel + 1])
    for b in bins:
        total = 0.0
        for slot in range(kernels.first_listed[b], kernels.last_listed[b]):
            total += load_bound(channels, channel, windows, listed[slot], rules.volumes[listed[slot]])
            bounds.within[channel, slot] = total
        bounds.loads[b] = total / rules.population

    peak = bounds.force_peaks[channels.force[channel]]
    offset = kernels.first_neighbour[kernels.first_bin[kernel]]
    for b in bins:
        total = 0.0
        for slot in range(kernels.first_neighbour[b], kernels.first_neighbour[b + 1]):
            total += kernels.bound[slot] * bounds.loads[kernels.neighbour[slot]]
            bounds.around[channel, slot - offset] = total
        rate = peak * total ** channels.source_power[channel] if total > 0 else 0.0
        for slot in range(kernels.first_listed[b], kernels.last_listed[b]):
            bounds.contacts[listed[slot], channel] = rate


@subroutine
def _bound_entries(rules: Rules, hops: HopTable, state: State, demand: Array, first: int, last: int) -> None:
    """Add up what one member of each entry proposes. The `demand` rises to the contacts that tickets must supply."""
    events = rules.events
    channels = rules.channels
    bounds = state.bounds
    for node in range(first, last):
        volume = rules.volumes[node]
        for channel in range(len(channels.kernel)):
            if channels.kernel[channel] == LOCAL:
                hazard = bounds.force_hazards[node, channels.force[channel]]
                bounds.contacts[node, channel] = (
                    hazard * load_bound(channels, channel, state.sums, node, volume) / volume
                )
        for row in range(rules.rows):
            rate = hop_rate(hops, node, row)
            _note_hops(hops, state, node, row, rate)
            for event in events.own[events.first_own[row] : events.first_own[row + 1]]:
                rate += bounds.hazards[node, event]
            queued = 0.0
            for route in range(channels.first_route[row], channels.first_route[row + 1]):
                contacts = channels.route_weight[route] * bounds.contacts[node, channels.route_channel[route]]
                if route < channels.first_queued[row]:
                    rate += contacts
                else:
                    queued += contacts
            bounds.each[node * rules.rows + row] = rate
            demand[row] = max(demand[row], queued)


@inlined
def _note_hops(hops: HopTable, state: State, node: int, row: int, rate: float) -> None:
    entry = node * len(hops.factor) + row
    state.bounds.plain[entry] = 0.0 if hops.plain_sum[row] == NOT_PLAIN else rate
    exits = state.bounds.exits[entry]
    exits.sum = 3 * (node * state.sums.shape[1] + max(hops.plain_sum[row], 0))
    if rate > 0:
        exits.first_edge = hops.aliases.first_edges[hops.pattern[row], node]
        exits.degree = hops.first_edge[node + 1] - hops.first_edge[node]
    else:
        exits.first_edge = len(hops.aliases.edges) - 1
        exits.degree = 1


@subroutine
def _classify(rows: int, state: State, first: int, last: int) -> None:
    for node in range(first, last):
        for entry in range(node * rows, (node + 1) * rows):
            classify(state.classes, entry, state.counts[entry], state.bounds.each[entry], state.bounds.plain[entry])
            if state.bounds.singular[node]:  # this keeps its hops out of the quick loop
                state.classes.standings[entry].least = state.counts[entry]
                state.classes.standings[entry].most = state.counts[entry]
