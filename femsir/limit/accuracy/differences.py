"""How far apart two solves of one model are, in each of the quantities that an accuracy bounds."""

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.observables import by_interval
from femsir.errors import collected_warnings
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory

# Below these shares nothing is measured against its own size, since round-off would then count as error.
_FADED_DENSITY = 1e-4  # of the largest norm that a compartment has had
_REMOTE_OBSERVABLE = 1e-6  # of what an observable would be with its largest weight everywhere
_CANCELLED_OBSERVABLE = 1e-4  # of what it would be if its weights had one sign


class Trial:
    """One solve.

    Attributes:
        series: the observables, as (time, observable).
        warnings: those that the solve gave, which are kept back until it is chosen.
    """

    def __init__(self, model: CompiledModel, times: Array, tolerance: float, progress: bool) -> None:
        self.model = model
        self.tolerance = tolerance
        names = list(model.observations.named)
        with collected_warnings() as self.warnings:
            self._operator = model.observation_operator(names)
            self.trajectory = Trajectory(System(model, times, tolerance), times)
            totals = np.array([self._operator @ state.ravel() for state in self.trajectory.integrate(progress)])
        self._is_incidence = model.observations.are_incidences(*names)
        self.series = by_interval(totals, self._is_incidence)

    def quantities(self) -> list[str]:
        """What `differences` compares, in words."""
        observables = [f"the observable {name}" for name in self.model.observations.named]
        return observables + [f"the density of {name}" for name in self.model.layout.names]

    def differences(self, other: "Trial", accuracy: float) -> Array:
        """The largest relative difference over time, in each observable and then in each density."""
        gaps = np.abs(self.series - other.series).max(axis=0)
        return np.concatenate([gaps / self._series_sizes(gaps, accuracy), self._density_differences(other, accuracy)])

    def _series_sizes(self, gaps: Array, accuracy: float) -> Array:
        """What each observable's error is a share of: its largest magnitude, unless that is as good as zero."""
        weights = self.model.domain.weights
        magnitudes = abs(self._operator)
        unsigned = np.zeros(len(gaps))
        largest_total = 0.0
        for state in self.trajectory.states:
            unsigned = np.maximum(unsigned, magnitudes @ np.abs(state).ravel())
            largest_total = np.maximum(largest_total, np.abs(state) @ weights)  # by row

        everywhere = np.outer(largest_total, 1 / weights).ravel()
        if_everywhere = magnitudes.multiply(everywhere).max(axis=1).toarray().ravel()
        sizes = np.abs(self.series).max(axis=0)
        has_cancelled = (sizes < 3 * gaps) & ~self._is_incidence
        sizes = np.maximum(sizes, has_cancelled * unsigned * min(_CANCELLED_OBSERVABLE / accuracy, 1))
        return np.maximum(sizes, _REMOTE_OBSERVABLE * if_everywhere) + 1e-300

    def _density_differences(self, other: "Trial", accuracy: float) -> Array:
        """In L², by the quadrature of this solve's nodes."""
        domain = self.model.domain
        rows = self.model.layout.densities
        is_same_mesh = other.model.domain is domain
        transfer = None if is_same_mesh else other.model.domain.interpolation(domain.sample_points)

        largest = np.zeros(rows)
        peaks = np.full(rows, 1e-300)
        for time, ours, theirs in zip(
            self.trajectory.times, self.trajectory.states, other.trajectory.states, strict=True
        ):
            densities = ours[:rows]
            others = theirs[:rows] if transfer is None else (transfer @ theirs[:rows].T).T
            norms = np.sqrt(densities**2 @ domain.weights)
            gaps = np.sqrt((densities - others) ** 2 @ domain.weights)
            peaks = np.maximum(peaks, np.maximum(norms, gaps))
            if time == 0 and not is_same_mesh:  # no mesh shows a jump, and this one is the user's own
                gaps[self.model.start.jumping_rows(accuracy)] = 0
            largest = np.maximum(largest, gaps / np.maximum(norms, _FADED_DENSITY * peaks))
        return largest
