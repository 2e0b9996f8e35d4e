"""How far apart two solves of one model are, in each of the quantities that an accuracy bounds."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.observables import by_interval
from femsir.errors import InputError, collected_warnings
from femsir.limit.accuracy.jumps import jumping_rows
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
        self._progress = progress
        names = list(model.observations.named)
        with collected_warnings() as self.warnings:
            self._operator = model.observation_operator(names)
            self.trajectory = Trajectory(System(model, times, tolerance), times)
            totals = np.array([self._operator @ state.ravel() for state in self.trajectory.integrate(progress)])
        self._is_incidence = model.observations.are_incidences(*names)
        self.series = by_interval(totals, self._is_incidence)

    def with_tolerance(self, tolerance: float) -> "Trial":
        return Trial(self.model, self.trajectory.times, tolerance, self._progress)

    def worst(self, errors: Array) -> str:
        """The quantity with the largest error, in words. They are in the order of `differences`."""
        observables = [f"the observable {name}" for name in self.model.observations.named]
        densities = [f"the density of {name}" for name in self.model.layout.names]
        return (observables + 2 * densities)[errors.argmax()]

    @property
    def is_detail(self) -> Array:
        """For each of the `differences`."""
        rows = self.model.layout.densities
        return np.repeat([False, True], [self.series.shape[1] + rows, rows])

    def differences(self, other: "Trial", accuracy: float) -> Array:
        """The largest relative differences over time.

        First come the observables and the densities. Last is the detail of each density that the other's mesh could
        not show. That falls more slowly with the spacing than an error in a front's speed, under which it may hide.
        """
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
        """In L², by the quadrature of this solve's nodes. As (the difference, the lost detail) × row."""
        domain = self.model.domain
        other_domain = other.model.domain
        rows = self.model.layout.densities
        to_ours = to_theirs = sparse.eye_array(len(domain.nodes), format="csr")
        if other_domain is not domain:
            to_ours = other_domain.interpolation(domain.sample_points)
            to_theirs = domain.interpolation(other_domain.sample_points)

        largest = np.zeros((2, rows))
        peaks = np.full(rows, 1e-300)
        for frame, time in enumerate(self.trajectory.times):
            ours = self.trajectory.states[frame][:rows].T  # (node, row)
            theirs = to_ours @ other.trajectory.states[frame][:rows].T
            blurred = to_ours @ (to_theirs @ ours)
            norms = np.sqrt(domain.weights @ ours**2)
            gaps = np.sqrt([domain.weights @ (ours - theirs) ** 2, domain.weights @ (ours - blurred) ** 2])
            peaks = np.maximum(peaks, np.maximum(norms, gaps[0]))
            if time == 0 and other_domain is not domain:  # no mesh shows a jump, and this one is the user's own
                gaps[:, jumping_rows(self.model, accuracy)] = 0
            largest = np.maximum(largest, gaps / np.maximum(norms, _FADED_DENSITY * peaks))
        return largest.ravel()


def out_of_reach(accuracy: float, best: float, reason: str, hint: str = "") -> InputError:
    return InputError(
        f"accuracy: {accuracy:g} is out of reach, since {reason}. The best that can be had is about "
        f"{2 * max(best, accuracy):.1g}.{hint} Ask for less, or leave accuracy out and set the mesh yourself."
    )
