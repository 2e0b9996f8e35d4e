"""A batch of runs at one time, as plain arrays that can be read, copied and mixed."""

from collections.abc import Callable
from dataclasses import dataclass, field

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
        events: (run,), the transitions and hops so far.
        streams: (run, 4), the state of each run's random numbers.
        cohorts: the members of the rows with memory, whom `counts` includes. They are listed by their row, and by the
            number of the law that gave them their durations and traits, which a change of group leaves alone.
    """

    time: float
    counts: Array
    counters: Array
    random_fields: Array
    arrival_times: Array
    events: Array
    streams: Array
    cohorts: dict[tuple[int, int], Cohorts] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.events)

    def cohorts_of(self, row: int) -> list[tuple[int, Cohorts]]:
        """The cohorts in a row with the numbers of their laws, in an order that the other runs do not affect."""
        return [(law, self.cohorts[held, law]) for held, law in sorted(self.cohorts) if held == row]

    def holding(self, row: int, law: int, strata: int) -> Cohorts:
        """The cohorts of one law in one row, which are made if there are none yet."""
        if (row, law) not in self.cohorts:
            nobody = np.zeros((0, strata, *self.counts.shape[1:]), np.int64)
            self.cohorts[row, law] = Cohorts(np.empty(0), np.empty(0), nobody)
        return self.cohorts[row, law]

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
            {key: Cohorts(held.entered, held.spreads, at_nodes(held.counts)) for key, held in self.cohorts.items()},
        )

    def assign(self, runs: Array, other: "State") -> None:
        """Overwrite the runs with these indices by all those of `other`."""
        self.counts[:, runs] = other.counts
        self.counters[:, runs] = other.counters
        self.random_fields[:, runs] = other.random_fields
        self.arrival_times[runs] = other.arrival_times
        self.events[runs] = other.events
        self.streams[runs] = other.streams
        for held in self.cohorts.values():
            held.counts[:, :, runs] = 0
        for (row, law), given in other.cohorts.items():
            strata = given.counts.shape[1]
            held = self.holding(row, law, strata)
            places = held.places(given.entered, given.spreads)
            held.counts[np.ix_(places, np.arange(strata), runs)] = given.counts
