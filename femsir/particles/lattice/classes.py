"""Drawing an entry in proportion to its rate, in a time that does not grow with their number.

This is composition and rejection (Slepoy, Thompson and Plimpton, 2008). Entries are kept in classes whose rates lie
within a factor of about two, so one is drawn by choosing among a few classes and then uniformly, with rejection.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import Buckets, consecutive_buckets, move_to_bucket
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.records import record

_CLASSES = 128
# An entry stays in its class down to this share of the limit, so that it does not go to and fro.
_SLACK = 0.4
MANY = 1e18  # more than any head count, and less than the largest integer


@record
class Classes(NamedTuple):
    """The entries, by their rates: head count × the rate of each member. Class 0 has those at rest.

    Attributes:
        limits: (class,) the largest rate in each.
        ranges: (entry, 2) the least and the most head count with which each stays in its class.
    """

    buckets: Buckets
    limits: Array
    ranges: Array


def make_classes(entries: int) -> Classes:
    sizes = np.zeros(_CLASSES, int)
    sizes[0] = entries
    return Classes(consecutive_buckets(sizes), np.empty(_CLASSES), np.empty((entries, 2), np.int64))


@subroutine
def set_limits(limits: Array, each: Array, negligible: float) -> None:
    """Make the lowest class fit the slowest individual, unless its rate is `negligible`."""
    slowest = np.inf
    fastest = 0.0
    for rate in each:
        if rate > 0:
            slowest = min(slowest, rate)
            fastest = max(fastest, rate)
    lowest = max(slowest, min(negligible, fastest), 1e-12 * fastest, 1e-200) if fastest > 0 else negligible
    limits[0] = 0.0
    limits[1] = 2 ** np.ceil(np.log2(lowest))
    for k in range(2, _CLASSES):
        limits[k] = 2 * limits[k - 1]


@inlined
def has_room(classes: Classes, each: float) -> bool:
    """Whether there is a class for any number of individuals with this rate."""
    return each * MANY <= classes.limits[_CLASSES - 1]


@inlined
def reclassify(classes: Classes, entry: int, count: int, each: float) -> bool:
    """Keep an entry in a class that suits its new head count. Returns whether that is another."""
    if classes.ranges[unsigned(entry), 0] <= count <= classes.ranges[unsigned(entry), 1]:
        return False
    return classify(classes, entry, count, each)


@inlined
def classify(classes: Classes, entry: int, count: int, each: float) -> bool:
    """Put an entry in the class of its rate. Returns whether that is another."""
    limits = classes.limits
    old = integer(classes.buckets.bucket_of[entry])
    new = old
    while count * each > limits[new]:
        new += 1
    while new > 0 and count * each <= limits[new - 1]:
        new -= 1
    move_to_bucket(classes.buckets, entry, new)
    room = min(limits[new] / each, MANY) if each > 0 else MANY
    classes.ranges[entry, 0] = min(integer(_SLACK * room) + 1, count) if each > 0 else 0
    classes.ranges[entry, 1] = integer(room)
    return new != old


@inlined
def draw_entries(classes: Classes, uniforms: Array, places: Array, entries: Array, levels: Array) -> float:
    """Choose entries in proportion to their classes' limits, each with a uniform level below its limit.

    `places` is a working array. Returns the sum of the limits, which is the rate of such proposals.
    """
    members = classes.buckets.members
    starts = classes.buckets.starts
    class_of = classes.buckets.bucket_of
    limits = classes.limits
    if starts[1] == len(members):
        return 0.0
    lowest = integer(class_of[members[starts[1]]])
    highest = integer(class_of[members[-1]])
    total = 0.0
    for c in range(lowest, highest + 1):
        total += (starts[c + 1] - starts[c]) * limits[c]

    # Each class overwrites the draws that lie beyond those before it, in a loop that uses vector instructions.
    before = 0.0
    for c in range(lowest, highest + 1):
        start = starts[c]
        size = starts[c + 1] - start
        limit = limits[c]
        threshold = before / total
        scale = total / limit
        last_place = (start + size) * (1 - 1e-15)
        for k in range(len(uniforms) if size else 0):
            if uniforms[k] >= threshold:
                places[k] = min(start + (uniforms[k] - threshold) * scale, last_place)
                levels[k] = limit
        before += size * limit

    # A place's whole part is the member, and its fraction is uniform again.
    for k in range(len(uniforms)):
        slot = integer(places[k])
        entries[k] = members[unsigned(slot)]
        levels[k] *= places[k] - slot
    return total
