"""`solve` and its result."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compute import check_memory, using_workers
from femsir.errors import located
from femsir.limit.refinement import solve_with_memory
from femsir.limit.system import System
from femsir.model.bound import Contagion
from femsir.model.model import Model, Weights, checked_model
from femsir.model.resolution import check_resolution
from femsir.model.run import frame_at, output_times, overridden
from femsir.model.switches import inside
from femsir.progress import progress_bar


class Limit:
    """The epidemic in an infinite population. Made by `solve`.

    Attributes:
        model: what was solved.
        times: the output times.
        series: each observable over time, as a share of the population.
        fields: each compartment's density, as (time, node).
        steps: how many time steps were taken.
    """

    def __init__(self, system: System, times: Array, progress: bool) -> None:
        self.model, self.times, self._system = system.model, times, system
        # What the adjoint needs to retrace the run: the state and step size at each mark, or the step of age.
        self._checkpoints: list[tuple[Array, float]] = []
        if self.model._stays:
            self._outputs, self._step_of_age = solve_with_memory(self.model, system, times, progress)
            self.steps = round(times[-1] / self._step_of_age)
        else:
            self._outputs, self.steps = self._solve(progress)
        self._outputs.flags.writeable = False
        self.fields = {name: self._outputs[:, c] for c, name in enumerate(self.model._names)}
        self.series = {name: self.observe(name) for name in self.model.observables}

    def _solve(self, progress: bool) -> tuple[Array, int]:
        system, steps = self._system, 0
        states = np.empty((len(system.marks), *system.initial.shape))
        states[0], stepper = system.initial, system.stepper(system.tolerance)
        with progress_bar("limit", self.times[-1], progress) as advance:
            for k, (start, end) in enumerate(pairwise(system.marks)):
                self._checkpoints.append((states[k], stepper.size))
                for step in system.steps(stepper, start, end, states[k]):
                    steps += 1
                    advance(step.end - step.start)
                states[k + 1] = step.after[..., 0]
        return states if len(self.times) == len(states) else states[np.searchsorted(system.marks, self.times)], steps

    def observe(self, weights: str | Weights) -> Array:
        """Σ ∫ weight · u over time, for weights such as ``{"I": "x < 0.5"}``."""
        nodal = self.model._nodal.weights(self.model._observable(weights))
        return np.einsum("tcn,cn->t", self._outputs, nodal * self.model.domain.weights)

    def evaluate(self, points: Any, time: float | None = None) -> dict[str, Array]:
        """Each compartment's density at points (a row each), at an output time: by default the last."""
        values = self.model.domain.interpolate(self._outputs[frame_at(self.times, time), : len(self.fields)], points)
        return dict(zip(self.fields, values, strict=True))

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the fields that `write_results` writes, at an output time: by default the last."""
        return self.model.domain.to_pyvista(self._frame(frame_at(self.times, time)))

    def _frame(self, frame: int) -> dict[str, Array]:
        """The nodal fields that are written for one output."""
        density, marks = self._outputs[frame], self._system.marks
        interval = max(min(int(np.searchsorted(marks, self.times[frame])), len(marks) - 2), 0)
        time = inside(self.times[frame], marks[interval], marks[min(interval + 1, len(marks) - 1)])
        terms = self._system.terms_at(time, density.copy())
        forces = [term.hazard for term in terms if isinstance(term.flow, Contagion)]
        fields = {name: values[frame] for name, values in self.fields.items()}
        infectivity = np.max([c.infectivity for c in self.model._contagions] or [np.zeros(len(density))], axis=0)
        fields["infectivity"] = infectivity @ density
        fields["force_of_infection"] = sum(forces, np.zeros(density.shape[1]))
        if len(forces) > 1:
            fields |= {f"force_of_infection_{k}": force for k, force in enumerate(forces)}
        return fields

    def __repr__(self) -> str:
        return f"<Limit of {', '.join(self.series)} at {len(self.times)} times up to {self.times[-1]:g}>"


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
    with located(checked_model(model)._file), using_workers(workers):
        run = overridden(model.run, tolerance=tolerance)
        outputs = output_times(run, times)
        shape = (len(model._names), len(model.domain.nodes))
        check_memory(8 * (len(outputs) + 30) * shape[0] * shape[1], "Use fewer output times or fewer cells.")
        system = System(model, outputs, run.tolerance)
        check_resolution(model, model._nodal, system.rates, outputs[-1])
        return Limit(system, outputs, progress)
