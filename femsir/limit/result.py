"""`solve` and its result."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compute import check_memory, using_workers
from femsir.errors import located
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

    def __init__(
        self, model: Model, times: Array, system: System, states: Array, sizes: list[float], steps: int
    ) -> None:
        self.model, self.times, self.steps = model, times, steps
        # The state and the step size at every mark let the adjoint retrace the run an interval at a time.
        self._system, self._states, self._sizes = system, states, sizes
        self._marks = np.searchsorted(system.marks, times)
        states.flags.writeable = False
        self._outputs = states if len(times) == len(states) else states[self._marks]
        self.fields = {name: self._outputs[:, c] for c, name in enumerate(model._names)}
        self.series = {name: self.observe(name) for name in model.observables}

    def observe(self, weights: str | Weights) -> Array:
        """Σ ∫ weight · u over time, for weights such as ``{"I": "x < 0.5"}``."""
        nodal = self.model._nodal.weights(self.model._observable(weights))
        return np.einsum("tcn,cn->t", self._outputs, nodal * self.model.domain.weights)

    def evaluate(self, points: Any, time: float | None = None) -> dict[str, Array]:
        """Each compartment's density at points (a row each), at an output time: by default the last."""
        values = self.model.domain.interpolate(self._outputs[frame_at(self.times, time)], points)
        return dict(zip(self.fields, values, strict=True))

    def to_pyvista(self, time: float | None = None) -> Any:
        """A pyvista grid of the densities and the force of infection at an output time: by default the last."""
        return self.model.domain.to_pyvista(self._frame(frame_at(self.times, time)))

    def _frame(self, frame: int) -> dict[str, Array]:
        """The nodal fields that are written for one output."""
        density, marks = self._outputs[frame], self._system.marks
        interval = max(min(self._marks[frame], len(marks) - 2), 0)
        time = inside(self.times[frame], marks[interval], marks[min(interval + 1, len(marks) - 1)])
        terms = self._system.terms_at(time, density.copy())
        forces = [term.hazard for term in terms if isinstance(term.flow, Contagion)]
        fields = dict(zip(self.fields, density, strict=True))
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

        states = np.empty((len(system.marks), *shape))
        states[0] = system.initial
        stepper, sizes, steps = system.stepper(run.tolerance), [], 0
        with progress_bar("limit", outputs[-1], progress) as advance:
            for interval in range(len(states) - 1):
                sizes.append(stepper.size)
                for step in system.advance(stepper, interval, states[interval]):
                    steps += 1
                    advance(step.end - step.start)
                states[interval + 1] = step.after[..., 0]
        return Limit(model, outputs, system, states, sizes, steps)
