"""Going backward through a run that is too long to keep, by redoing it from checkpoints."""

from collections.abc import Callable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_SPARE_MEMORY = 2e8  # bytes, at each level of checkpoints
_FEWEST, _MOST = 12, 2000  # items, at each level


def retraced(
    run: Callable[[Item | None, Item | None], Iterator[Item]],
    size: Callable[[Item], float],
    light: Callable[[Item], Item],
    first: Item | None = None,
    last: Item | None = None,
) -> Iterator[list[Item]]:
    """The items of a run in consecutive lists, the last list first.

    If they do not all fit in memory, only evenly spaced ones are kept, and each stretch between two of those is
    retraced in the same way. So the memory grows like the logarithm of the length, and so does the work for an item.

    Args:
        run: gives the items after one and up to another. None stands for the start and for the end.
        size: an item's bytes.
        light: an item with only what `run` needs of it.
    """
    kept: list[Item] = []
    stride = 1
    for count, item in enumerate(run(first, last), 1):
        room = min(max(_SPARE_MEMORY / size(item), _FEWEST), _MOST)
        if len(kept) >= room * (1 if stride == 1 else 3):
            kept, stride = [light(other) for other in kept[1::2]], 2 * stride
        if count % stride == 0:
            kept.append(item if stride == 1 else light(item))
    if stride == 1:
        yield kept
        return
    del item
    if count % stride == 0:
        kept.pop()
    while kept:
        yield from retraced(run, size, light, kept[-1], last)
        last = kept.pop()
    yield from retraced(run, size, light, first, last)
