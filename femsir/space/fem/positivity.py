"""Correcting densities without changing their mass."""

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import summing


def remove_undershoots(weights: Array, before: Array, after: Array, positive: bool) -> None:
    """Give each column of `after` its mass in `before`, having cut off its negative values if it is `positive`."""
    if positive:
        np.maximum(after, 0, out=after)
    sizes = np.abs(after)
    lost = weights @ (before - after)
    after += sizes * (lost / (weights @ sizes + 1e-300))


@summing
def restore_mass(weights: Array, before: Array, after: Array) -> None:
    """Give `after` the integral of `before`, changing each value in proportion to its size."""
    lost = 0.0
    size = 0.0
    for node in range(len(weights)):
        lost += weights[node] * (before[node] - after[node])
        size += weights[node] * abs(after[node])
    if size > 0:
        share = lost / size
        for node in range(len(weights)):
            after[node] += abs(after[node]) * share
