"""Proposals for the mesh engine, drawn some way ahead.

While no entry changes its class, when and where the next proposals come does not depend on what becomes of those
before them. Drawn together and without branches, their waits for memory overlap.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.lattice.state import Crowd, Rules
from femsir.runtime.intrinsics import either
from femsir.runtime.jit import inlined, integer, unsigned
from femsir.runtime.random_numbers import fill_exponential, fill_uniform, streams

LONGEST = 64
_STOCK = 256


class Plan(NamedTuple):
    """The next proposals, and the random numbers for them.

    Attributes:
        times, entries: when each comes, and from which entry.
        ranks: it stands if its entry then has more members than this.
        nodes, targets: the entry's node, and the node to hop to; −1 for a transition.
        levels: for a transition, a level in the sum of its channels' rates.
        places: for each, a point among the members of all the classes.
        stock: an exponential and two uniform numbers for each proposal.
        used: how many of those have been looked at. The others serve again when a plan is dropped.
    """

    times: Array
    entries: Array
    ranks: Array
    nodes: Array
    targets: Array
    levels: Array
    places: Array
    stock: Array
    used: Array
    states: Array


def make_plan(rng: np.random.Generator) -> Plan:
    columns = (np.empty(LONGEST, kind) for kind in (float, int, int, int, int, float, float))
    return Plan._make([*columns, np.empty((3, _STOCK)), np.array([_STOCK]), streams(rng, _STOCK)])


@inlined
def draw_plan(rules: Rules, crowd: Crowd, plan: Plan, rng: Array, time: float, wanted: int) -> int:
    """Returns the number of proposals, which may be less than is wanted."""
    if plan.used[0] >= _STOCK:
        fill_exponential(rng, plan.stock[0])
        fill_uniform(plan.states, plan.stock[1])
        fill_uniform(plan.states, plan.stock[2])
        plan.used[0] = 0
    first, count = plan.used[0], min(wanted, _STOCK - plan.used[0])
    total = _draw_entries(crowd, plan, plan.stock[1, first : first + count])
    if total == 0:
        plan.times[0] = np.inf
        return 1
    waits, mean = plan.stock[0, first : first + count], 1 / total
    for k in range(len(waits)):
        plan.times[k] = time = time + mean * waits[k]
    _draw_hops(rules, crowd, plan, plan.stock[2, first : first + count])
    return count


@inlined
def _draw_entries(crowd: Crowd, plan: Plan, shares: Array) -> float:
    """Choose entries in proportion to their classes' limits, with a level below each limit. Returns the total rate."""
    members, starts, limits = crowd.classes.members, crowd.classes.starts, crowd.limits
    if starts[1] == len(members):
        return 0.0
    lowest, highest = integer(crowd.classes.group_of[members[starts[1]]]), integer(crowd.classes.group_of[members[-1]])
    total = before = 0.0
    for group in range(lowest, highest + 1):
        total += (starts[group + 1] - starts[group]) * limits[group]
    places, levels = plan.places, plan.levels
    for group in range(lowest, highest + 1):
        start, limit, size = starts[group], limits[group], starts[group + 1] - starts[group]
        least, scale, most = before / total, total / limit, (start + size) * (1 - 1e-15)
        for k in range(len(shares) if size else 0):
            if shares[k] >= least:
                places[k] = min(start + (shares[k] - least) * scale, most)
                levels[k] = limit
        before += size * limit
    for k in range(len(shares)):
        slot = integer(places[k])
        plan.entries[k], levels[k] = members[unsigned(slot)], (places[k] - slot) * levels[k]
    return total


@inlined
def _draw_hops(rules: Rules, crowd: Crowd, plan: Plan, shares: Array) -> None:
    width = len(rules.diffusion)
    per_width = 1 / width
    for k in range(len(shares)):
        plan.nodes[k] = integer((plan.entries[k] + 0.5) * per_width)
    for k in range(len(shares)):
        entry, node = plan.entries[k], plan.nodes[k]
        c, each = unsigned(entry - node * width), crowd.each[unsigned(entry)]
        factor, sums, level = rules.diffusion[c], rules.hops[unsigned(rules.hop_row[c])], shares[k] * each
        first, last = unsigned(rules.first_hop[unsigned(node)]), unsigned(rules.first_hop[unsigned(node + 1)])
        hop, hopping = first, 0.0
        for edge in range(first, last):
            hopping = factor * sums[edge]
            hop += unsigned(level >= hopping)
        plan.ranks[k], plan.levels[k] = integer(min(plan.levels[k] / each, 1e18)), level - hopping
        plan.targets[k] = either(hop < last, rules.targets[hop], -1)
