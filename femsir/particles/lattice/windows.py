"""Windows for the head counts that rates depend on.

A rate that depends on the state is bounded for all the states in a window around the present one, as in the rejection
method of Thanh, Priami and Zunino. The bound is renewed only when the state leaves the window. For what is read
at one node that is quick. Kernels and totals need every node's bounds anew, so their windows are wider.
"""

import numpy as np

from femsir.arrays import Array
from femsir.particles.lattice.hops import HopTable
from femsir.particles.lattice.rules import Sums, Totals
from femsir.particles.lattice.state import CAP, FLOOR, VALUE, State
from femsir.runtime.jit import inlined, subroutine, unsigned

# Whose bounds must be renewed, in rising order.
NONE, ONE_NODE, ALL_NODES = range(3)


@subroutine
def recount(sums: Sums, totals: Totals, state: State) -> None:
    """Work out the sums and the totals afresh, which clears their round-off."""
    rows = sums.weights.shape[1]
    for node in range(len(state.sums)):
        for s in range(len(sums.weights)):
            state.sums[node, s, VALUE] = 0.0
        for row in range(rows):
            add_to_sums(sums, state.sums, node, row, state.counts[node * rows + row])
    for k in range(len(state.totals)):
        total = 0.0
        for entry in range(len(state.counts)):
            total += totals.of_entries[entry, k] * state.counts[entry]
        for node, counter in np.ndindex(state.counted.shape):
            total += totals.of_counters[node, counter, k] * state.counted[node, counter]
        state.totals[k, VALUE] = total


@inlined
def add_to_sums(sums: Sums, values: Array, node: int, row: int, change: int) -> None:
    for term in range(unsigned(sums.first_term[unsigned(row)]), unsigned(sums.first_term[unsigned(row + 1)])):
        values[unsigned(node), unsigned(sums.term_sum[term]), VALUE] += change * sums.term_weight[term]


@inlined
def outgrown(sums: Sums, state: State, node: int, row: int) -> int:
    """Whose bounds must be renewed, now that this row's head count has changed at this node."""
    here = unsigned(node)
    extent = ONE_NODE if state.bounds.singular[here] else NONE
    for term in range(unsigned(sums.first_term[unsigned(row)]), unsigned(sums.first_term[unsigned(row + 1)])):
        s = unsigned(sums.term_sum[term])
        value = state.sums[here, s, VALUE]
        if not state.sums[here, s, FLOOR] <= value <= state.sums[here, s, CAP]:
            if not state.kernel_windows[here, s, FLOOR] <= value <= state.kernel_windows[here, s, CAP]:
                return ALL_NODES
            extent = ONE_NODE
    return extent


@inlined
def totals_hold(totals: Array) -> bool:
    for k in range(len(totals)):  # noqa: SIM110 - numba has no generator expressions
        if not totals[k, FLOOR] <= totals[k, VALUE] <= totals[k, CAP]:
            return False
    return True


@subroutine
def set_kernel_windows(sums: Sums, hops: HopTable, volumes: Array, values: Array, windows: Array, anew: bool) -> None:
    """Leave room at each node for chance, and for its neighbours' density to flow in.

    Unless they are made `anew`, the windows only widen, so that they are left less and less often.
    """
    for node in range(len(volumes)):
        for s in range(len(sums.weights)):
            value = values[node, s, VALUE]
            floor = -np.inf
            if sums.kernel_floor[s]:  # the root of a Poisson count has the deviation 1/2, whatever its mean
                floor = np.ceil(0.9 * max(np.sqrt(value) - (1.75 if sums.moves[s] else 1.25), 0.0) ** 2)
            cap = value if sums.kernel_cap[s] else np.inf
            if sums.kernel_cap[s] and sums.may_rise[s]:
                for edge in range(hops.first_edge[node], hops.first_edge[node + 1]):
                    other = hops.heads[edge]
                    cap = max(cap, values[other, s, VALUE] * min(volumes[node] / volumes[other], 2.0))
                cap = np.floor(1.1 * cap + 4 * np.sqrt(cap) + 3)
            windows[node, s, FLOOR] = floor if anew else min(floor, windows[node, s, FLOOR])
            windows[node, s, CAP] = cap if anew else max(cap, windows[node, s, CAP])


@inlined
def set_local_windows(sums: Sums, state: State, node: int, shut: bool) -> None:
    """The windows at one node. Those that formulas read can be `shut`, to hold nothing but the present value."""
    for s in range(len(sums.weights)):
        value = state.sums[node, s, VALUE]
        floor = state.kernel_windows[node, s, FLOOR]
        cap = state.kernel_windows[node, s, CAP]
        if sums.in_formula[s]:
            # This never reaches 0 from above, so a formula may divide by a density.
            slack = 0.0 if shut else np.floor(min(value / 4, value / 20 + 4 * np.sqrt(value)))
            floor = max(floor, value - slack)
            cap = min(cap, value + slack)
        if sums.local_floor[s]:
            floor = max(floor, value - 1.5 * np.sqrt(value))
        if sums.local_cap[s]:
            cap = min(cap, 1.05 * value + 3 * np.sqrt(abs(value)) + 2 if sums.may_rise[s] else value)
        state.sums[node, s, FLOOR] = floor
        state.sums[node, s, CAP] = cap


@subroutine
def set_total_windows(totals: Totals, values: Array, width: float) -> None:
    """At a `width` of 1, a total may move by a tenth and by 16 people."""
    for k in range(len(values)):
        slack = width * (0.1 * abs(values[k, VALUE]) + 16 * totals.largest_weight[k])
        values[k, FLOOR] = max(values[k, VALUE] - slack, totals.least[k])
        values[k, CAP] = values[k, VALUE] + slack
