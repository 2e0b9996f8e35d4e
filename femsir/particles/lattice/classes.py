"""Drawing an entry in proportion to its rate, in a time that does not grow with their number.

This is composition and rejection (Slepoy, Thompson and Plimpton). Entries are kept in classes whose rates lie
within a factor of about two, so one is drawn by choosing among a few classes and then uniformly, with rejection.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import Buckets, consecutive_buckets, move_to_bucket
from femsir.runtime.intrinsics import scaled
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.records import record

_CLASSES = 128
# An entry stays in its class down to this share of the limit, so that it does not go to and fro.
_SLACK = 0.4
# The slowest classes are not left downwards at all, if that can waste no more than this share of the plain hops.
_WASTE = 0.25
MANY = 1e18  # more than any head count, and less than the largest integer
_GUESS_BITS = 10

LEVEL_BITS = 62  # a level below a class's limit is a whole number, in units of the limit over 2 to this power
_STANDING = np.dtype(
    [
        ("least", np.int64),  # the head counts with which an entry stays in its class
        ("most", np.int64),
        ("each", np.int64),  # the rate of one member, as a level
        ("plain", np.int64),  # the part of that which is plain hops
    ],
    align=True,
)
_SPAN = np.dtype(
    [
        ("begin", np.int64),  # a class's part of the sum of all entries' limits, as levels below that sum
        ("end", np.int64),
        ("first", np.uint64),  # its entries among the members
        ("size", np.uint64),
    ],
    align=True,
)


@record
class Classes(NamedTuple):
    """The entries, by their rates: head count × the rate of each member. Class 0 has those at rest.

    Attributes:
        limits: (class,) the largest rate in each.
        sticky: (1,) the limit up to which classes are not left downwards.
        standings: (entry,) see `_STANDING`.
        spans: (class,) see `_SPAN`. `weigh_classes` sets them.
        highest: (1,) the highest class whose span is not empty.
        guesses: for equal parts of all the spans, the class that was last found there.
    """

    buckets: Buckets
    limits: Array
    sticky: Array
    standings: Array
    spans: Array
    highest: Array
    guesses: Array


def make_classes(entries: int) -> Classes:
    sizes = np.zeros(_CLASSES, int)
    sizes[0] = entries
    return Classes(
        buckets=consecutive_buckets(sizes),
        limits=np.empty(_CLASSES),
        sticky=np.zeros(1),
        standings=np.empty(entries, _STANDING),
        spans=np.zeros(_CLASSES, _SPAN),
        highest=np.zeros(1, np.int64),
        guesses=np.zeros(2**_GUESS_BITS, np.uint8),
    )


@subroutine
def set_limits(classes: Classes, counts: Array, each: Array, plain: Array, negligible: float) -> None:
    """Make the lowest class fit the slowest individual, unless its rate is `negligible`. See `classify` for rates."""
    hops = 0.0
    for entry in range(len(counts)):
        hops += counts[entry] * plain[entry]
    classes.sticky[0] = _WASTE * hops / len(counts)
    limits = classes.limits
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
def fits(classes: Classes, entry: int, count: int) -> bool:
    """Whether an entry's class still suits this head count."""
    standing = classes.standings[unsigned(entry)]
    return standing.least <= count <= standing.most


@subroutine
def classify(classes: Classes, entry: int, count: int, each: float, plain: float) -> bool:
    """Put an entry in the class of its rate. Returns whether that is another.

    One member has the rate `each`, of which `plain` is for plain hops.
    """
    limits = classes.limits
    old = integer(classes.buckets.bucket_of[entry])
    new = old
    while count * each > limits[new]:
        new += 1
    while new > 0 and count * each <= limits[new - 1]:
        new -= 1
    move_to_bucket(classes.buckets, entry, new)
    room = min(limits[new] / each, MANY) if each > 0 else MANY
    standing = classes.standings[entry]
    standing.least = min(integer(_SLACK * room) + 1, count) if limits[new] > classes.sticky[0] else 0
    standing.most = integer(room)
    standing.each = _as_level(each / limits[new]) if new else 0
    standing.plain = _as_level(plain / limits[new]) if new else 0
    return new != old


@inlined
def _as_level(share: float) -> int:
    return integer(share * 2.0**LEVEL_BITS)


@subroutine
def weigh_classes(classes: Classes) -> float:
    """Prepare `draw_entry`, after any entry has changed its class. Returns the rate of all proposals."""
    starts, limits = classes.buckets.starts, classes.limits
    highest = integer(classes.buckets.bucket_of[classes.buckets.members[-1]])
    in_use = range(1, max(highest, classes.highest[0]) + 1)
    total = 0.0
    for c in in_use:
        total += (starts[c + 1] - starts[c]) * limits[c]
    below = 0.0
    begin = 0
    for c in in_use:
        span = classes.spans[c]
        span.first = starts[c]
        span.size = starts[c + 1] - starts[c]
        below += (starts[c + 1] - starts[c]) * limits[c]
        span.begin = begin
        begin = span.end = _as_level(below / total if c < highest else 1.0)
    classes.highest[0] = highest
    return total


@inlined
def draw_entry(
    spans: Array, guesses: Array, members: Array, for_class: np.uint64, for_member: np.uint64
) -> tuple[np.uint32, int]:
    """From twice 64 random bits, an entry in proportion to its class's limit, and a uniform level below that limit."""
    level = integer(for_class >> unsigned(64 - LEVEL_BITS))
    part = for_class >> unsigned(64 - _GUESS_BITS)
    span = spans[guesses[part]]
    if not span.begin <= level < span.end:
        c = unsigned(1)
        while level >= spans[c].end:
            c += unsigned(1)
        guesses[part] = c
        span = spans[c]
    place, fraction = scaled(for_member, span.size)
    return np.uint32(members[span.first + place]), integer(fraction >> unsigned(64 - LEVEL_BITS))
