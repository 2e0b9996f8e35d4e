"""`solve` and its result."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model, checked_model
from femsir.compiled.observables import by_interval
from femsir.compiled.resolution import check_mesh
from femsir.errors import InputError, located
from femsir.limit.accuracy.search import search
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory
from femsir.model.description import Weights
from femsir.model.run import frame_at, output_times, overridden
from femsir.results.base import Result, Tables
from femsir.results.builders import field_table, series_table
from femsir.runtime.threads import using_workers


class Limit(Result):
    """The epidemic in an infinite population. Made by `solve`. Its tables are "limit" and "fields".

    Attributes:
        model: what was solved. If an accuracy was asked for, its `domain` is the mesh that was chosen.
        times: the output times.
        tolerance: that of the time steps.
        accuracy, error: the largest relative error that was asked for, and the estimate that was reached; or None.
        series: each observable over time, as a share of the initial population.
        fields: each compartment's density, as (time, node); with groups, also each part such as "I.child". Large ones
            are read from a temporary file on use.
        steps: how many time steps were taken.
        trajectory: the whole state, for the views that are computed about the limit.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected=1, susceptible=99)
        >>> limit = fs.solve(model, times=[0, 5])
        >>> print(limit.series["I"].round(3), limit.observe({"I": "x < 0.5"}).round(3))
        [0.01 0.15] [0.005 0.075]
        >>> print(limit.evaluate([0.3], time=5)["I"].round(3), limit.fields["I"].shape)
        [0.15] (2, 16)
        >>> sorted(limit.frame(1))
        ['I', 'R', 'S', 'force_of_infection', 'infectivity']
        >>> limit.to_pyvista(time=5).n_points
        17
    """

    def __init__(
        self,
        trajectory: Trajectory,
        model: Model,
        states: Iterable[Array],
        watch: Watch | None = None,
        accuracy: float | None = None,
        error: float | None = None,
    ) -> None:
        """`states` are the trajectory's, which may be computed as they are asked for."""
        self.model = model
        self.accuracy = accuracy
        self.error = error
        self.trajectory = trajectory
        self.times = trajectory.times
        self.tolerance = trajectory.system.tolerance
        self.steps = 0
        values = np.empty((len(model.observables), len(self.times)))
        self.series = dict(zip(model.observables, values, strict=True))

        operator = model.compiled.observation_operator(model.observables)
        is_incidence = model.compiled.observations.are_incidences(*model.observables)
        earlier = 0.0
        for frame, state in enumerate(states):
            totals = operator @ state.ravel()
            values[:, frame] = totals - is_incidence * earlier
            earlier = totals
            self.steps = self.trajectory.steps
            if watch:
                watch(self, frame)

    @cached_property
    def fields(self) -> dict[str, Array]:
        """Each compartment's density, as (time, node)."""
        return self.model.compiled.layout.named_densities(self.trajectory.states.array.swapaxes(0, 1))

    def observe(self, weights: str | Weights) -> Array:
        """Σ ∫ weight · u over time.

        Args:
            weights: a field for each compartment, such as ``{"I": "x < 0.5"}``; or the name of an observable.
        """
        compiled = self.model.compiled
        operator = compiled.observation_operator([weights])
        totals = np.array([operator @ state.ravel() for state in self.trajectory.states])
        return by_interval(totals, compiled.observations.are_incidences(weights))[:, 0]

    def evaluate(self, points: Any, time: float | None = None) -> dict[str, Array]:
        """Each compartment's density at some points.

        Args:
            points: their coordinates, a row for each.
            time: one of the output times; by default the last.
        """
        layout = self.model.compiled.layout
        densities = self.trajectory.states[frame_at(self.times, time)][: layout.densities]
        return layout.named_densities(self.model.domain.interpolate(densities, points))

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the fields that `write_results` writes.

        Args:
            time: one of the output times; by default the last.
        """
        return self.model.domain.to_pyvista(self.frame(frame_at(self.times, time)))

    def frame(self, index: int) -> dict[str, Array]:
        """The nodal fields that are written for one output: the densities, the infectivity and the force.

        Args:
            index: the output's place among the `times`.
        """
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

    def _tables(self) -> Tables:
        population = self.model.run.population
        return {
            "limit": lambda: series_table(self.model, self.times, self.series, population, lambda: self.fields),
            "fields": lambda: field_table(self.model, self.times, self.fields, population),
        }

    def _remarks(self) -> str:
        if self.error is None:
            return ""
        return f"Solved to an accuracy of {self.accuracy:g}, with an estimated error of {self.error:.2g}."

    def __repr__(self) -> str:
        return f"<Limit of {', '.join(self.series)} at {len(self.times)} times up to {self.times[-1]:g}>"


# Is called with the unfinished limit and the number of each frame, as soon as that frame is known.
Watch = Callable[[Limit, int], None]


def solve(
    model: Model,
    times: Iterable[float] | None = None,
    *,
    tolerance: float | None = None,
    accuracy: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Limit:
    """Solve for the deterministic limit, from time 0.

    Args:
        model: the epidemic. Its `run` gives the defaults for `times`, `tolerance` and `accuracy`.
        times: when to keep the state.
        tolerance: the relative error allowed in each compartment in one time step. If it is given, the model's own mesh
            is used, whatever accuracy its `run` asks for.
        accuracy: the largest relative error of each observable and each density. The mesh, the order and the tolerance
            are then chosen to reach it.
        workers: how many cores to use; by default all.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=8), infection_rate=2, recovery_rate=1, infected=1e-6)
        >>> print(fs.solve(model, times=[60]).series["R"].round(3))
        [0.797]
    """
    with using_workers(workers):
        return solve_watched(model, times, tolerance, accuracy, progress, None)


def solve_watched(
    model: Model,
    times: Iterable[float] | None,
    tolerance: float | None,
    accuracy: float | None,
    progress: bool,
    watch: Watch | None,
) -> Limit:
    compiled = checked_model(model).compiled
    with located(compiled.file):
        if tolerance is not None and accuracy is not None:
            raise InputError("give either accuracy or tolerance: an accuracy chooses the tolerance.")
        run = overridden(model.run, tolerance=tolerance, accuracy=accuracy)
        outputs = output_times(run, times)
        if run.accuracy is None or tolerance is not None:
            trajectory = Trajectory(System(compiled, outputs, run.tolerance), outputs)
            check_mesh(compiled, outputs[-1])
            return Limit(trajectory, model, trajectory.integrate(progress), watch)

        trajectory, error = search(compiled.as_given, outputs, run.accuracy, progress)
        return Limit(trajectory, Model.of(trajectory.system.compiled), trajectory.states, watch, run.accuracy, error)
