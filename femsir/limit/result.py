"""`solve` and its result."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.compiled.observables import by_interval
from femsir.compiled.resolution import check_mesh
from femsir.errors import located
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory
from femsir.model.description import Weights
from femsir.model.run import frame_at, output_times, overridden
from femsir.runtime.threads import using_workers


class Limit:
    """The epidemic in an infinite population. Made by `solve`.

    Attributes:
        model: what was solved.
        times: the output times.
        tolerance: that of the time steps.
        series: each observable over time, as a share of the initial population.
        fields: each compartment's density, as (time, node); with groups, also each part such as "I.child". Large ones
            are read from a temporary file on use.
        steps: how many time steps were taken.
        trajectory: the whole state, for the views that are computed about the limit.
    """

    def __init__(self, model: Model, trajectory: Trajectory, progress: bool, watch: "Watch | None" = None) -> None:
        self.model = model
        self.trajectory = trajectory
        self.times = trajectory.times
        self.tolerance = trajectory.system.tolerance
        self.steps = 0
        values = np.empty((len(model.observables), len(self.times)))
        self.series = dict(zip(model.observables, values, strict=True))

        operator = model.compiled.observation_operator(model.observables)
        is_incidence = model.compiled.observations.are_incidences(*model.observables)
        earlier = 0.0
        for frame, state in enumerate(trajectory.integrate(progress)):
            totals = operator @ state.ravel()
            values[:, frame] = totals - is_incidence * earlier
            earlier = totals
            self.steps = trajectory.steps
            if watch:
                watch(self, frame)

    @cached_property
    def fields(self) -> dict[str, Array]:
        return self.model.compiled.layout.named_densities(self.trajectory.states.array.swapaxes(0, 1))

    def observe(self, weights: str | Weights) -> Array:
        """Σ ∫ weight · u over time, for weights such as ``{"I": "x < 0.5"}``."""
        compiled = self.model.compiled
        operator = compiled.observation_operator([weights])
        totals = np.array([operator @ state.ravel() for state in self.trajectory.states])
        return by_interval(totals, compiled.observations.are_incidences(weights))[:, 0]

    def evaluate(self, points: Any, time: float | None = None) -> dict[str, Array]:
        """Each compartment's density at points (a row each), at an output time: by default the last."""
        layout = self.model.compiled.layout
        densities = self.trajectory.states[frame_at(self.times, time)][: layout.densities]
        return layout.named_densities(self.model.domain.interpolate(densities, points))

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the fields that `write_results` writes, at an output time: by default the last."""
        return self.model.domain.to_pyvista(self.frame(frame_at(self.times, time)))

    def frame(self, index: int) -> dict[str, Array]:
        """The nodal fields that are written for one output: the densities, the infectivity and the force."""
        compiled = self.model.compiled
        state = self.trajectory.states[index]
        fields = compiled.layout.named_densities(state)

        is_infectious = np.zeros(compiled.layout.densities, bool)
        for event in compiled.infections:
            assert event.force is not None
            is_infectious |= event.force.by.any(axis=0)
        fields["infectivity"] = is_infectious @ compiled.observations.infectivity_weights @ state

        forces = self._forces(index, state)
        fields["force_of_infection"] = sum(forces, np.zeros(state.shape[1]))
        if len(forces) > 1:
            fields |= {f"force_of_infection_{k}": force for k, force in enumerate(forces)}
        return fields

    def _forces(self, index: int, state: Array) -> list[Array]:
        """The hazard of each infection. With groups it is the mean over the susceptible at each place, if any."""
        hazards = {event: hazard for term in self.trajectory.events_at(index) for event, hazard in term.hazards.items()}
        infections = self.model.compiled.infections
        forces = []
        for key in dict.fromkeys(event.key for event in infections):
            events = [event for event in infections if event.key == key]
            susceptible = np.maximum(state[[event.origin for event in events]], 1e-200)
            shares = susceptible / susceptible.sum(axis=0)
            forces.append((shares * [hazards[event] for event in events]).sum(axis=0))
        return forces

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

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected=1e-6)
        >>> print(fs.solve(model, times=[60]).series["R"].round(3))
        [0.797]
    """
    with using_workers(workers):
        return solve_watched(model, times, tolerance, progress, None)


def solve_watched(
    model: Model, times: Iterable[float] | None, tolerance: float | None, progress: bool, watch: Watch | None
) -> Limit:
    compiled = checked_model(model).compiled
    with located(compiled.file):
        run = overridden(model.run, tolerance=tolerance)
        outputs = output_times(run, times)
        system = System(compiled, outputs, run.tolerance)
        check_mesh(compiled, outputs[-1])
        return Limit(model, Trajectory(system, outputs), progress, watch)
