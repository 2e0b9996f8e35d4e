"""The leap engine as `simulate` uses it: batches of runs, observed at the output times."""

from collections.abc import Iterator, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.resolution import Escape, check_mesh
from femsir.particles.engine import Frame, evenly
from femsir.particles.leap.state import State
from femsir.particles.leap.stepper import Stepper
from femsir.particles.start import Placement
from femsir.runtime.resources import check_memory
from femsir.runtime.threads import workers

# A picture shows no more than this many individuals, all of whom stand on nodes.
MOST_SHOWN = 20_000

# A batch is large enough to hide the interpreter's work, and small enough to stay in the processor's caches.
_MOST_RUNS = 500
_MOST_IN_A_ROW = 32_768  # runs times nodes
_MOST_COUNTS = 2_000_000  # in all the rows and cohorts


class LeapEngine:
    """Holds what all the runs of a model share. Several threads may run it at once.

    Attributes:
        batch_size: how many runs are best made together.
    """

    def __init__(self, model: CompiledModel, times: Array, placement: Placement, population: int) -> None:
        self._times = times
        self._placement = placement
        self._population = population
        self._domain = model.lattice.domain
        self._incidences = model.observations.are_incidences(*model.observations.named)
        self._failure: BaseException | None = None
        until = float(times[-1])
        self._stepper = Stepper(model, population, until)
        check_mesh(model.at_order(1), until)

        nodes = len(self._domain.nodes)
        step = self._stepper.step_sizes.initial.step
        rows = model.layout.size + sum(memory.usual_size(step, until) for memory in self._stepper.memories.values())
        self.batch_size = int(max(min(_MOST_RUNS, _MOST_IN_A_ROW / nodes, _MOST_COUNTS / (rows * nodes)), 1))
        copies = 3 * workers() * self.batch_size
        check_memory(8 * copies * rows * nodes, "Use fewer cells or workers, or a larger run.tolerance.")

    def frames(self, generators: Sequence[np.random.Generator], shown: int) -> Iterator[list[Frame]]:
        """At each output time, a frame for each generator's run. The first shows up to this many individuals."""
        state = self._stepper.start(self._placement, generators)
        escape = Escape(self._domain)
        nobody = self._individuals(state, 0)
        shares_before = np.zeros(1)
        events_before = np.zeros(1, np.int64)
        for time in self._times:
            self._stepper.advance(state, time, self._check)
            totals = self._stepper.observe(state)
            shares = np.where(self._incidences, totals - shares_before, totals)
            events_so_far = np.minimum(state.events, 2.0**62).astype(np.int64)
            events = events_so_far - events_before
            arrival_times = state.arrival_times.copy()
            frames = [Frame(shares[run], events[run], *nobody, arrival_times[run]) for run in range(len(state))]
            if shown:
                frames[0] = Frame(shares[0], events[0], *self._individuals(state, shown), arrival_times[0])
                escape.watch(state.counts[:, 0] / (self._population * self._domain.weights))
            yield frames
            shares_before = totals
            events_before = events_so_far
        escape.report(least=3 / self._population)

    def stop(self, failure: BaseException) -> None:
        """Halt all the runs, which then raise this."""
        self._failure = failure

    def _check(self) -> None:
        if self._failure:
            raise self._failure

    def _individuals(self, state: State, shown: int) -> tuple[Array, Array]:
        """The places and the rows of an even sample from the first run."""
        running_totals = state.counts[:, 0].cumsum()
        ranks = evenly(int(running_totals[-1]), shown)
        rows, nodes = np.divmod(np.searchsorted(running_totals, ranks, "right"), len(self._domain.nodes))
        return self._domain.nodes[nodes], rows
