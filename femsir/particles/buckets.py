"""Items in numbered groups, with a uniform draw from a group and a change of group in constant time."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined


class Groups(NamedTuple):
    """The members of group g are ``members[starts[g]:starts[g + 1]]``, and item i is at ``slots[i]``."""

    members: Array
    slots: Array
    starts: Array
    group_of: Array


def consecutive(sizes: Array) -> Groups:
    """Groups of these sizes, filled with the items in order."""
    members = np.arange(sizes.sum(), dtype=np.int32)
    group_of = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
    return Groups(members, members.copy(), np.append(0, sizes.cumsum()), group_of)


@inlined
def regroup(groups: Groups, item: int, target: int) -> None:
    """Move an item, with one swap for each boundary between groups that it crosses."""
    members, slots, starts, group_of = groups
    group = np.int64(group_of[item])
    while group != target:
        if group < target:
            group += 1
            starts[group] -= 1
            edge = starts[group]
        else:
            edge = starts[group]
            starts[group] += 1
            group -= 1
        other, slot = members[edge], slots[item]
        members[slot], slots[other] = other, slot
        members[edge], slots[item] = item, edge
    group_of[item] = target
