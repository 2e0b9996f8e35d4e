"""Items in numbered buckets, with a uniform draw from a bucket and a move to the next one in constant time."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined
from femsir.runtime.records import record


@record
class Buckets(NamedTuple):
    """A permutation of the items 0, 1, 2, ... that keeps each bucket's members together.

    Attributes:
        members: (slot,) the items. Bucket b holds ``members[starts[b]:starts[b + 1]]``.
        slots: (item,) where each item is among the members.
        starts: (bucket + 1,)
        bucket_of: (item,)
    """

    members: Array
    slots: Array
    starts: Array
    bucket_of: Array


def consecutive_buckets(sizes: Array) -> Buckets:
    """Buckets of these sizes, filled with the items in order."""
    members = np.arange(sizes.sum(), dtype=np.int32)
    bucket_of = np.repeat(np.arange(len(sizes), dtype=np.int16), sizes)
    starts = np.append(0, sizes.cumsum())
    return Buckets(members, members.copy(), starts, bucket_of)


def enlarged(buckets: Buckets, extra: int) -> Buckets:
    """A copy with so many new items in the last bucket."""
    count = len(buckets.members)
    items = np.arange(count, count + extra, dtype=np.int32)
    starts = buckets.starts.copy()
    starts[-1] += extra
    last_bucket = np.full(extra, len(starts) - 2, np.int16)
    return Buckets(
        np.append(buckets.members, items),
        np.append(buckets.slots, items),
        starts,
        np.append(buckets.bucket_of, last_bucket),
    )


@inlined
def move_to_bucket(buckets: Buckets, item: int, target: int) -> None:
    """Move an item, with one swap for each boundary between buckets that it crosses."""
    members, slots, starts, bucket_of = buckets.members, buckets.slots, buckets.starts, buckets.bucket_of
    bucket = np.int64(bucket_of[item])
    while bucket != target:
        if bucket < target:
            bucket += 1
            starts[bucket] -= 1
            boundary = starts[bucket]
        else:
            boundary = starts[bucket]
            starts[bucket] += 1
            bucket -= 1
        displaced = members[boundary]
        members[slots[item]] = displaced
        slots[displaced] = slots[item]
        members[boundary] = item
        slots[item] = boundary
    bucket_of[item] = target
