"""What the two engines have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.envelopes import Oracle


class Frame(NamedTuple):
    """One run at one output time.

    Attributes:
        shares: the observables.
        events: the transitions and hops since the last frame.
        points, compartments: of the individuals who are shown.
    """

    shares: Array
    events: int
    points: Array
    compartments: Array


class Engine(ABC):
    """Holds what all the runs of a model share. Several threads may run it at once."""

    oracle: Oracle

    @abstractmethod
    def frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        """One run, showing this many of its individuals."""


def evenly(population: int, count: int) -> Array:
    """`count` evenly spaced ranks in the population."""
    return ((np.arange(count) + 0.5) * (population / max(count, 1))).astype(np.int64)
