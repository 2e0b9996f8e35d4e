"""What the two engines have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.particles.envelopes import Epochs, Oracle
from femsir.particles.start import Placement
from femsir.particles.timetable import Timetable, stages_of

# Runs the event loop from one time towards another. Returns the time reached and the number of events.
Leg = Callable[[float, float], tuple[float, int]]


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
    arrivals: Array = np.empty(0)


class Engine(ABC):
    """Holds what all the runs of a model share. Several threads may run it at once."""

    oracle: Oracle
    _epochs: Epochs

    def __init__(self, model: Model, times: Array, placement: Placement, population: int) -> None:
        self._model, self._times, self._placement, self._population = model, times, placement, population
        self._stages = stages_of(model, times[-1])

    def stop(self, failure: BaseException) -> None:
        """Halt all the runs, which then raise this."""
        self.oracle.stop(failure)

    def _timetable(self, holders: list[Array], rng: np.random.Generator) -> Timetable:
        by_row = {stay.compartment: given for stay, given in zip(self._model._stays, holders, strict=True)}
        return Timetable(self._stages, len(self._model._names), self._times[-1], by_row, rng, 1)

    def _advance(self, timetable: Timetable, start: float, end: float, leg: Leg) -> int:
        """Run from `start` to `end` by legs, each with a new agenda. Returns the number of events."""
        events, time = 0, start
        # Many durations may end together at the very end, and use up the agenda.
        while start < end and (time < end or timetable.is_due(end)) and not self.oracle.halt[0]:
            stop = min(end, self._epochs.end_of(time))
            if self._model._stays:
                timetable.renew(time, stop)
            time, count = leg(time, stop)
            events += count
        return events

    def frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        """One run, showing this many of its individuals."""
        per_interval, before = self._model._per_interval(*self._model.observables), np.zeros(1)
        for frame in self._frames(rng, shown):
            self.oracle.check()
            yield frame._replace(shares=frame.shares - per_interval * before)
            before = frame.shares

    @abstractmethod
    def _frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        """As `frames`, with incidences counted from time 0."""


def evenly(population: int, count: int) -> Array:
    """`count` evenly spaced ranks in the population."""
    return ((np.arange(count) + 0.5) * (population / max(count, 1))).astype(np.int64)
