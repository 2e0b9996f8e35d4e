"""Going backward through a run that is too long to keep, by redoing it from checkpoints.

This is multilevel checkpointing, after Griewank, for a run whose length is not known beforehand.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

# At each level of checkpoints:
_SPARE_MEMORY = 2e8  # bytes
_FEWEST_ITEMS = 12
_MOST_ITEMS = 2000


def recomputed_backward(
    run: Callable[[Item | None, Item | None], Iterator[Item]],
    size: Callable[[Item], float],
    as_checkpoint: Callable[[Item], Item],
    first: Item | None = None,
    last: Item | None = None,
) -> Iterator[list[Item]]:
    """The items of a run in consecutive lists, the last list first.

    If they do not all fit in memory, only evenly spaced ones are kept, and each stretch between two of those is
    treated in the same way. So the memory grows like the logarithm of the length, and so does the work for an item.

    Args:
        run: gives the items after one and up to another. None stands for the start and for the end.
        size: an item's bytes.
        as_checkpoint: an item with only what `run` needs of it.
    """
    kept: list[Item] = []
    stride = 1
    for count, item in enumerate(run(first, last), 1):
        room = min(max(_SPARE_MEMORY / size(item), _FEWEST_ITEMS), _MOST_ITEMS)
        if len(kept) >= (room if stride == 1 else 3 * room):  # a checkpoint is smaller than a whole item
            kept = [as_checkpoint(other) for other in kept[1::2]]
            stride *= 2
        if count % stride == 0:
            kept.append(item if stride == 1 else as_checkpoint(item))
    if stride == 1:
        yield kept
        return

    del item
    if count % stride == 0:
        kept.pop()  # nothing comes after it
    while kept:
        yield from recomputed_backward(run, size, as_checkpoint, kept[-1], last)
        last = kept.pop()
    yield from recomputed_backward(run, size, as_checkpoint, first, last)
