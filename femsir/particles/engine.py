"""What the two exact engines have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, warn
from femsir.particles.envelopes import Callback, Epochs
from femsir.particles.marks import families_of
from femsir.particles.start import Placement
from femsir.particles.timetable import Timetable
from femsir.runtime.resources import check_memory
from femsir.runtime.threads import workers

# Runs the event loop from one time towards another. Returns the time reached and the number of events.
Leg = Callable[[float, float], tuple[float, int]]

# A run is given up when its population has grown past this, and also past so many times N. It would hardly ever end.
_MOST_INDIVIDUALS = 10**8
_MOST_GROWTH = 100


class Frame(NamedTuple):
    """One run at one output time.

    Attributes:
        shares: (observable,) as shares of the initial population.
        events: the transitions and hops since the last frame.
        points, compartments: the places and the density rows of the individuals who are shown.
        arrivals: (region,) the time of the first infection there; NaN if there has been none.
    """

    shares: Array
    events: int
    points: Array
    compartments: Array
    arrivals: Array


class Engine(ABC):
    """Holds what all the runs of a model share. Several threads may run it at once.

    Attributes:
        population: N, the number of individuals at time 0.
        most_individuals: to which that may grow.
    """

    callback: Callback
    epochs: Epochs

    def __init__(self, model: CompiledModel, times: Array, placement: Placement, population: int) -> None:
        self.model = model
        self.times = times
        self.placement = placement
        self.population = population
        self.most_individuals = max(_MOST_INDIVIDUALS, _MOST_GROWTH * population)
        self._families = families_of(model, float(times[-1]))
        self._incidences = model.observations.are_incidences(*model.observations.named)
        self._concurrent_runs = workers()
        if keys := dict.fromkeys(event.key for event in model.events if event.random_formula):
            warn(
                f"the exact engines leave out the random fields in the rate of {', '.join(keys)}, and take them as 0. "
                'With engine = "leap" each run draws its own.'
            )

    def frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        """One run, showing at most this many of its individuals."""
        before = np.zeros(len(self._incidences))
        for frame in self._frames(rng, shown):
            self.callback.check()
            yield frame._replace(shares=np.where(self._incidences, frame.shares - before, frame.shares))
            before = frame.shares

    def stop(self, failure: BaseException) -> None:
        """Halt all the runs, which then raise this."""
        self.callback.stop(failure)

    @abstractmethod
    def _frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        """As `frames`, with incidences counted from time 0."""

    def _timetable(self, holders: dict[int, Array], rng: np.random.Generator, rows: int | None = None) -> Timetable:
        """For the first members of each row with memory. By default the engine has only the density `rows`."""
        rows = rows or self.model.layout.densities
        return Timetable(self._families, rows, holders, rng, self._concurrent_runs)

    def _advance(self, timetable: Timetable, start: float, end: float, leg: Leg) -> int:
        """Run from `start` to `end` by legs, each with a new queue. Returns the number of events."""
        events = 0
        time = start
        # Many durations may end together at the very end, and use up the spare tickets.
        while start < end and (time < end or timetable.is_due(end)) and not self.callback.halt[0]:
            stop = min(end, self.epochs.end_of(time))
            if self._families:
                timetable.renew(time, stop)
            time, count = leg(time, stop)
            events += count
        return events

    def _check_growth(self, head_count: int, time: float, bytes_each: int = 0) -> None:
        """Refuse a population that has outgrown the memory, or the reach of an exact engine."""
        if head_count <= self.population:
            return
        grown = f"the population has grown from {self.population:,} to {head_count:,} by t = {time:.4g}"
        remedy = 'Check the rates of birth and arrival, end the run sooner, or use engine = "leap".'
        if head_count > self.most_individuals:
            raise InputError(f"{grown}, which is more than an exact engine can follow one by one. {remedy}")
        check_memory(self._concurrent_runs * bytes_each * head_count, f"That is because {grown}. {remedy}")


def evenly(head_count: int, shown: int) -> Array:
    """Up to `shown` evenly spaced ranks in a population."""
    count = min(head_count, shown)
    return ((np.arange(count) + 0.5) * (head_count / max(count, 1))).astype(np.int64)
