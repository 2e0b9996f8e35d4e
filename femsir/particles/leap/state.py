"""A batch of runs at one time, as plain arrays that can be read, copied and mixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femsir.arrays import Array


@dataclass
class Cohorts:
    """The members of a row with memory, by when they entered it, oldest first.

    Attributes:
        entered: (cohort,), the mean time of entry.
        spreads: (cohort,), how far on either side of it the true times lie.
        counts: (cohort, stratum, run, node).
    """

    entered: Array
    spreads: Array
    counts: Array

    @property
    def flat(self) -> Array:
        """A view of the counts as (cohort and stratum, run, node)."""
        return self.counts.reshape(-1, *self.counts.shape[2:])

    def places(self, entered: Array, spreads: Array) -> Array:
        """The indices of these cohorts. Those that are missing are added, empty."""
        # Complex numbers sort by their real parts and then by their imaginary ones.
        held = self.entered + 1j * self.spreads
        wanted = entered + 1j * spreads
        merged = np.union1d(held, wanted)
        if len(merged) > len(held):
            counts = np.zeros((len(merged), *self.counts.shape[1:]), np.int64)
            counts[np.searchsorted(merged, held)] = self.counts
            self.entered = merged.real
            self.spreads = merged.imag
            self.counts = counts
        return np.searchsorted(merged, wanted)

    def receive(self, source: "Cohorts", movers: Array) -> None:
        """Add members of another row's cohorts, given like its `flat` counts, who keep their ages and strata."""
        places = self.places(source.entered, source.spreads)
        self.counts[places] += movers.reshape(source.counts.shape)

    def drop_extinct(self) -> None:
        """Forget the oldest cohorts, as far as no run has a member in them."""
        first = 0
        while first < len(self.counts) and not self.counts[first].any():
            first += 1
        self.entered = self.entered[first:]
        self.spreads = self.spreads[first:]
        self.counts = self.counts[first:]


@dataclass
class State:
    """Runs that have all reached one time. Nodes are those of the order-1 mesh.

    Attributes:
        counts: (density row, run, node), the head counts.
        counters: (counter, run, node), how often what each counter counts has happened.
        random_fields: (field, run, node), the values of the model's random fields.
        arrival_times: (run, region), of the first infection; NaN until there is one.
        events: (run,), the transitions and hops so far. They are floats, since they can outgrow an integer.
        streams: (run, 4), the state of each run's random numbers.
        cohorts: for each row with memory, its members by age. They are in `counts` too.
    """

    time: float
    counts: Array
    counters: Array
    random_fields: Array
    arrival_times: Array
    events: Array
    streams: Array
    cohorts: dict[int, Cohorts]

    def __len__(self) -> int:
        return len(self.events)

    def select(self, runs: Array) -> "State":
        """A copy of the runs with these indices. A run that is taken twice will go on alike in both copies."""
        return self._mapped(lambda values: values.take(runs, axis=-2), runs)

    def resampled(self, parents: Array) -> "State":
        """A copy in which each run has, at each node, what the run ``parents[run, node]`` has there.

        Every run keeps its own random numbers, events and arrival times.
        """
        nodes = np.arange(self.counts.shape[-1])
        return self._mapped(lambda values: np.ascontiguousarray(values[..., parents, nodes]), np.arange(len(self)))

    def _mapped(self, at_nodes: Callable[[Array], Array], runs: Array) -> "State":
        """With a function applied to every array that ends in (run, node), and the others taken from these runs."""
        return State(
            self.time,
            at_nodes(self.counts),
            at_nodes(self.counters),
            at_nodes(self.random_fields),
            self.arrival_times[runs],
            self.events[runs],
            self.streams[runs],
            {row: Cohorts(held.entered, held.spreads, at_nodes(held.counts)) for row, held in self.cohorts.items()},
        )

    def assign(self, runs: Array, other: "State") -> None:
        """Overwrite the runs with these indices by all those of `other`."""
        self.counts[:, runs] = other.counts
        self.counters[:, runs] = other.counters
        self.random_fields[:, runs] = other.random_fields
        self.arrival_times[runs] = other.arrival_times
        self.events[runs] = other.events
        self.streams[runs] = other.streams
        for row, held in self.cohorts.items():
            given = other.cohorts[row]
            places = held.places(given.entered, given.spreads)
            strata = np.arange(held.counts.shape[1])
            held.counts[:, :, runs] = 0
            held.counts[np.ix_(places, strata, runs)] = given.counts
