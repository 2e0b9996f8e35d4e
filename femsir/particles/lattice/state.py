"""One run of the mesh engine: its head counts, and its working arrays."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.formulas import new_stack
from femsir.particles.lattice.classes import Classes, make_classes
from femsir.particles.lattice.neighbourhoods import Neighbourhoods
from femsir.particles.lattice.rules import LOCAL, Rules
from femsir.runtime.jit import inlined
from femsir.runtime.records import record

# The last axis of a quantity that is kept with its window.
FLOOR, CAP, VALUE = range(3)
NO_FAULT = -1

# Where the hops from an entry are looked up.
_EXITS = np.dtype(
    [
        ("first_edge", np.uint32),  # among the `Aliases`
        ("degree", np.uint32),
        ("sum", np.uint32),  # the one that a plain hop changes, among the `flat_sums`
    ],
    align=True,
)


@record
class Bounds(NamedTuple):
    """Upper bounds on rates, which hold while every sum and total stays in its window.

    Attributes:
        hazards: (node, event) on one individual's rate, apart from any force of infection.
        force_hazards: (node, force) the largest of those among each force's events.
        force_peaks: (force,) and at any node.
        contacts: (node, channel) on the rate of a case's contacts, for each unit of its infectivity.
        each: (entry,) the rate at which one member proposes hops, events and contacts.
        plain: (entry,) the part of that which is plain hops.
        exits: (entry,) see `_EXITS`.
        singular: (node,) whether a formula has no bound there, for a row that is empty. Any change must be looked at.
        within: (kernel channel, listed node) the running sum of the nodes' loads inside each bin.
        loads: (bin,) a working array.
        around: (kernel channel, neighbour) for each bin, the running sum of kernel × load over its neighbours.
    """

    hazards: Array
    force_hazards: Array
    force_peaks: Array
    contacts: Array
    each: Array
    plain: Array
    exits: Array
    singular: Array
    within: Array
    loads: Array
    around: Array


@record
class State(NamedTuple):
    """What an event changes.

    Attributes:
        counts: (entry,) head counts.
        head_count: (1,) their sum.
        counted: (node, counter) the events so far.
        first_infections: (node,) when each had its first; infinite if it has had none.
        sums: (node, sum, 3) the FLOOR, CAP and VALUE of each of the `Sums`.
        flat_sums: a flat view of them.
        kernel_windows: (node, sum, 2) the wider FLOOR and CAP for which the kernels' tables hold.
        totals: (total, 3) likewise for the `Totals`, in people, without any infectivity that varies with age.
        age_ranges: (total, 2) the FLOOR and CAP of what that adds.
        lows, highs, stack: working arrays for a formula's inputs and its evaluation.
        fault: (4,) the event, node, time and value of a rate that is negative or has no bound; at first NO_FAULT.
        key: tells Python which run calls back.
    """

    counts: Array
    head_count: Array
    counted: Array
    first_infections: Array
    sums: Array
    flat_sums: Array
    kernel_windows: Array
    totals: Array
    age_ranges: Array
    bounds: Bounds
    classes: Classes
    lows: Array
    highs: Array
    stack: Array
    fault: Array
    key: int


def make_state(rules: Rules, kernels: list[Neighbourhoods], head_counts: Array, key: int) -> State:
    """At time 0, for `head_counts` as (density row, node), and with room for any of the `kernels`."""
    rows, nodes = head_counts.shape
    counts = np.ones((nodes, rules.rows), np.int64)  # the row from which people arrive always has one member
    counts[:, :rows] = head_counts.T
    sums = len(rules.sums.weights)
    totals = rules.totals.of_entries.shape[1]
    forces = len(rules.channels.first_event) - 1
    kernel_channels = np.count_nonzero(rules.channels.kernel != LOCAL)
    bounds = Bounds(
        hazards=np.empty((nodes, len(rules.events.rate))),
        force_hazards=np.empty((nodes, forces)),
        force_peaks=np.empty(forces),
        contacts=np.empty((nodes, len(rules.channels.kernel))),
        each=np.empty(counts.size),
        plain=np.empty(counts.size),
        exits=np.empty(counts.size, _EXITS),
        singular=np.zeros(nodes, bool),
        within=np.empty((kernel_channels, nodes)),
        loads=np.empty(max(len(kernel.patience) for kernel in kernels)),
        around=np.empty((kernel_channels, max(kernel.most_neighbours for kernel in kernels))),
    )
    inputs = len(rules.formulas.kind)
    sum_table = np.empty((nodes, sums, 3))
    return State(
        counts=counts.ravel(),
        head_count=np.array([head_counts.sum()]),
        counted=np.zeros((nodes, rules.counters)),
        first_infections=np.full(nodes, np.inf),
        sums=sum_table,
        flat_sums=sum_table.ravel(),
        kernel_windows=np.empty((nodes, sums, 2)),
        totals=np.empty((totals, 3)),
        age_ranges=np.zeros((totals, 2)),
        bounds=bounds,
        classes=make_classes(counts.size),
        lows=np.empty(inputs),
        highs=np.empty(inputs),
        stack=new_stack(rules.formulas.programs),
        fault=np.full(4, float(NO_FAULT)),
        key=key,
    )


@inlined
def note_fault(state: State, event: int, node: int, time: float, value: float) -> None:
    state.fault[0] = event
    state.fault[1] = node
    state.fault[2] = time
    state.fault[3] = value


@inlined
def has_fault(state: State) -> bool:
    return state.fault[0] != NO_FAULT
