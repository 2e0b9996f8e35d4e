"""`solve` and its result."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.events import Contagion
from femsir.compiled.model import Model, checked_model
from femsir.compiled.observables import Weights, by_interval
from femsir.compiled.resolution import check_resolution
from femsir.errors import located
from femsir.expressions.switches import inside
from femsir.limit.age.richardson import solve_with_memory
from femsir.limit.system import System
from femsir.limit.terms.transition import LinearisedTransition
from femsir.limit.trajectory import Trajectory
from femsir.model.run import frame_at, output_times, overridden
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory
from femsir.runtime.spool import Spool
from femsir.runtime.threads import using_workers


class Checkpoints:
    """What the adjoint needs to retrace a Markov run: the state and the step size at each mark."""

    def __init__(self, states: Spool) -> None:
        self.states = states
        self.sizes: list[float] = []

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, mark: int) -> tuple[Array, float]:
        return self.states[range(len(self))[mark]], self.sizes[mark]


class Limit:
    """The epidemic in an infinite population. Made by `solve`.

    Attributes:
        model: what was solved.
        times: the output times.
        series: each observable over time, as a share of the population.
        fields: each compartment's density, as (time, node). Large ones are read from a temporary file on use.
        steps: how many time steps were taken.
    """

    def __init__(self, system: System, times: Array, progress: bool, watch: "Watch | None" = None) -> None:
        self.model, self.times, self._system, self.steps = system.model, times, system, 0
        observers = self._observers(*self.model.observables)
        values, earlier = np.empty((len(self.model.observables), len(times))), 0.0
        per_interval = self.model._per_interval(*self.model.observables)
        self.series = dict(zip(self.model.observables, values, strict=True))
        for frame, state in enumerate((self._with_memory if self.model._stays else self._markov)(progress)):
            totals = observers @ state.ravel()
            values[:, frame], earlier = totals - per_interval * earlier, totals
            if watch:
                watch(self, frame)
        system.escape.report()

    def _markov(self, progress: bool) -> Iterator[Array]:
        """Each output, once it is stored."""
        system, state, frame = self._system, self._system.first, 0
        states, stepper = Spool(len(system.marks), state.shape), system.stepper(system.tolerance)
        self._checkpoints = Checkpoints(states)
        self._states = states if len(states) == len(self.times) else Spool(len(self.times), state.shape)
        with progress_bar("limit", self.times[-1], progress) as advance:
            for mark, (start, end) in enumerate(pairwise([0.0, *system.marks])):
                if mark:
                    self._checkpoints.sizes.append(stepper.size)
                    for step in system.steps(stepper, start, end, states[mark - 1]):
                        self.steps += 1
                        advance(step.end - step.start)
                    state = step.after[..., 0]
                states[mark] = state
                if end == self.times[frame]:
                    if self._states is not states:
                        self._states[frame] = state
                    frame += 1
                    yield state

    def _with_memory(self, progress: bool) -> Iterator[Array]:
        self._states, self._step_of_age = solve_with_memory(self.model, self._system, self.times, progress)
        self.steps = round(self.times[-1] / self._step_of_age)
        return iter(self._states)

    @property
    def trajectory(self) -> Trajectory:
        """The stored states, for the views that are computed about the limit."""
        return Trajectory(self._system, self.times, self._states, getattr(self, "_step_of_age", 0.0))

    @property
    def tolerance(self) -> float:
        return self._system.tolerance

    def frame(self, index: int) -> dict[str, Array]:
        """The nodal fields that are written for one output."""
        return self._frame(index)

    @cached_property
    def _outputs(self) -> Array:
        """The state as (time, row, node)."""
        return self._states.array

    @cached_property
    def fields(self) -> dict[str, Array]:
        return {name: self._outputs[:, c] for c, name in enumerate(self.model._names)}

    def _observers(self, *observables: str | Weights) -> sparse.csr_array:
        """A row for each observable, to multiply the flattened state by."""
        model = self.model
        rows = (model._nodal.weights(model._observable(what)) * model.domain.weights for what in observables)
        return sparse.vstack([sparse.csr_array(row.reshape(1, -1)) for row in rows], format="csr")

    def observe(self, weights: str | Weights) -> Array:
        """Σ ∫ weight · u over time, for weights such as ``{"I": "x < 0.5"}``."""
        observer = self._observers(weights)
        totals = np.array([observer @ state.ravel() for state in self._states])
        return by_interval(totals, self.model._per_interval(weights))[:, 0]

    def evaluate(self, points: Any, time: float | None = None) -> dict[str, Array]:
        """Each compartment's density at points (a row each), at an output time: by default the last."""
        names = self.model._names
        values = self.model.domain.interpolate(self._states[frame_at(self.times, time)][: len(names)], points)
        return dict(zip(names, values, strict=True))

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the fields that `write_results` writes, at an output time: by default the last."""
        return self.model.domain.to_pyvista(self._frame(frame_at(self.times, time)))

    def _frame(self, frame: int) -> dict[str, Array]:
        """The nodal fields that are written for one output."""
        density, marks = self._states[frame], self._system.marks
        interval = max(min(int(np.searchsorted(marks, self.times[frame])), len(marks) - 2), 0)
        time = inside(self.times[frame], marks[interval], marks[min(interval + 1, len(marks) - 1)])
        terms = self._system.terms_at(time, density.copy())
        forces = [t.hazard for t in terms if isinstance(t, LinearisedTransition) and isinstance(t.flow, Contagion)]
        fields = dict(zip(self.model._names, density, strict=False))
        infectivity = np.max([c.infectivity for c in self.model._contagions] or [np.zeros(len(density))], axis=0)
        fields["infectivity"] = infectivity @ density
        fields["force_of_infection"] = sum(forces, np.zeros(density.shape[1]))
        if len(forces) > 1:
            fields |= {f"force_of_infection_{k}": force for k, force in enumerate(forces)}
        return fields

    def __repr__(self) -> str:
        return f"<Limit of {', '.join(self.series)} at {len(self.times)} times up to {self.times[-1]:g}>"


# Is called with the unfinished limit and the number of each frame, as soon as that frame is known.
Watch = Callable[[Limit, int], None]


def solve(
    model: Model,
    times: Iterable[float] | None = None,
    *,
    tolerance: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Limit:
    """Solve for the deterministic limit, from time 0.

    Args:
        model: the epidemic. Its `run` gives the defaults for `times` and `tolerance`.
        times: when to keep the state.
        tolerance: the relative error allowed in each compartment in one time step.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.
    """
    with using_workers(workers):
        return solve_watched(model, times, tolerance, progress, None)


def solve_watched(
    model: Model, times: Iterable[float] | None, tolerance: float | None, progress: bool, watch: Watch | None
) -> Limit:
    with located(checked_model(model)._file):
        run = overridden(model.run, tolerance=tolerance)
        outputs = output_times(run, times)
        check_memory(8 * 30 * model._rows * len(model.domain.nodes), "Use fewer cells.")
        system = System(model, outputs, run.tolerance)
        check_resolution(model, model._nodal, system.rates, outputs[-1])
        return Limit(system, outputs, progress, watch)
