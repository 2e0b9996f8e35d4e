"""Variances from projections on ever finer bases. One is kept only when two levels in a row agree on it."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from femsir.adjoint.reduced.levels import Level, Levels
from femsir.adjoint.reduced.linearisation import NotReducible
from femsir.adjoint.reduced.resolutions import RESOLUTIONS
from femsir.adjoint.reduced.stepper import Stepper
from femsir.adjoint.reduced.sweep import Sweep
from femsir.arrays import Array
from femsir.limit.trajectory import Trajectory
from femsir.runtime.progress import progress_bar

# Two levels agree on a standard deviation if they differ by less than this part of it. Where it is less than a small
# share of the observable's largest, that stands in for it.
_AGREEMENT = 0.007
_SMALL_SHARE = 0.03
_NEGLIGIBLE = 1e-7  # √N times a standard deviation that stands in for all smaller ones
_GAIN_OF_A_LEVEL = 5  # by which it may be hoped to divide the error

_LEAST_NODES_FOR_A_FUNCTION = 1.5
_MOST_FUNCTIONS = 4000
_MOST_COEFFICIENTS = 40_000  # in one column
_OBSERVABLES_IN_A_SWEEP = 200
_FLOPS_AT_A_NODE = 2000  # a dense product does so many while the full sweep treats one value at one stage


class ReducedVariances:
    """The variances of some observables of a Markov model.

    Args:
        operator: takes the state, flattened, to the observables. It may lack the last rows of the state.
        are_incidences: for each observable, whether it is counted from the output before.
    """

    def __init__(
        self, trajectory: Trajectory, start: str, operator: sparse.csr_array, are_incidences: Array, progress: bool
    ) -> None:
        self._trajectory = trajectory
        self._start = start
        self._are_incidences = are_incidences
        self._progress = progress
        node_weights = trajectory.system.weights
        nodes = len(node_weights)
        rows = operator.shape[1] // nodes
        per_volume = operator @ sparse.diags_array(np.tile(1 / node_weights, rows))
        self._scales = abs(per_volume).max(axis=1).toarray().ravel()  # single precision wants weights near 1
        self._scales[self._scales == 0] = 1
        scaled = sparse.csr_array((sparse.diags_array(1 / self._scales) @ per_volume).T)  # (row · node, observable)
        by_row = [scaled[row * nodes : (row + 1) * nodes] for row in range(rows)]
        weights = {row: part for row, part in enumerate(by_row) if part.nnz}
        self._levels = Levels(trajectory, weights)
        self._usable_levels = len(RESOLUTIONS) if weights and trajectory.steps else 0

    def __call__(self, observables: Sequence[int], times: Array) -> Array:
        """N times the variances, as (time, observable). NaN marks what needs the full sweep.

        The times rise. They may lie between the outputs, unless an observable is an incidence.
        """
        batches = np.array_split(np.asarray(observables), math.ceil(len(observables) / _OBSERVABLES_IN_A_SWEEP))
        with np.errstate(all="ignore"):  # what overflows fails the comparison
            return np.hstack([self._refined(batch, times) * self._scales[batch] ** 2 for batch in batches])

    def _refined(self, observables: Array, times: Array) -> Array:
        variances = np.full((len(times), len(observables)), np.nan)
        pending = np.arange(len(observables))
        stops = self._stops(observables, times)
        coarse = None
        stepper = Stepper(RESOLUTIONS[0].step, None)
        for index in range(1, self._usable_levels):
            try:
                levels = self._levels.get([index - 1, index], self._most_functions(len(pending), len(times)))
                if coarse is None:
                    coarse = self._on_level(levels[0], stepper, observables[pending], times, stops)
                stepper = Stepper(RESOLUTIONS[index].step, stepper)
                fine = self._on_level(levels[1], stepper, observables[pending], times, stops)
            except (NotReducible, np.linalg.LinAlgError):
                break
            differences = _differences(coarse, fine)
            agreed = differences <= _AGREEMENT
            variances[:, pending[agreed]] = fine[:, agreed]
            levels_left = self._usable_levels - 1 - index
            hopeful = ~agreed & (differences <= _AGREEMENT * _GAIN_OF_A_LEVEL**levels_left)
            pending = pending[hopeful]
            coarse = fine[:, hopeful]
            if not len(pending):
                break
        return variances

    def _most_functions(self, observables: int, times: int) -> int:
        """The largest basis on which a level takes less than a third of the full sweep's time, by rough counts."""
        system = self._trajectory.system
        rows, nodes = system.initial_state.shape
        moving_rows = len(system.diffusion.rows)
        stages = 3 * self._trajectory.steps
        columns = observables * min(times, 5)
        full = _FLOPS_AT_A_NODE * stages * columns * rows * nodes

        sizes = np.arange(1.0, min(nodes / _LEAST_NODES_FOR_A_FUNCTION, _MOST_FUNCTIONS, _MOST_COEFFICIENTS // rows))
        products = 2 * stages * sizes**2 * columns * (2 + moving_rows)
        projecting = _FLOPS_AT_A_NODE * sizes * nodes * (1 if moving_rows else 0.1)
        inverting = 30 * sizes**3 if moving_rows else 0
        return int(np.count_nonzero(products + projecting + inverting < full / 3))

    def _stops(self, observables: Array, times: Array) -> Array:
        """The times, and the outputs from which incidences are counted."""
        if not self._are_incidences[observables].any():
            return times
        frames = np.searchsorted(self._trajectory.times, times)
        return np.union1d(times, self._trajectory.times[frames[frames > 0] - 1])

    def _on_level(self, level: Level, stepper: Stepper, observables: Array, times: Array, stops: Array) -> Array:
        trajectory = self._trajectory
        are_incidences = self._are_incidences[observables]
        truncation = level.resolution.truncation * min(4 / math.sqrt(len(stops)), 1)
        sweep = Sweep(trajectory, level.basis, level.probes[..., observables], are_incidences, stepper, truncation)
        with progress_bar("fluctuations", times[-1], self._progress) as advance:
            for earlier, stop in reversed(list(pairwise([0.0, *stops]))):
                sweep.reach_output(level.at(stop).masses(), is_wanted=stop in times)
                for equation in reversed(level.between(earlier, stop)):
                    sweep.cross(equation)
                    advance(equation.end - equation.start)
        return sweep.variances(self._start)


def _differences(coarse: Array, fine: Array) -> Array:
    """The largest relative one in each observable's standard deviation, given variances as (time, observable)."""
    coarse_deviations, deviations = (np.sign(values) * np.sqrt(np.abs(values)) for values in (coarse, fine))
    sizes = np.maximum(deviations, _SMALL_SHARE * deviations.max(axis=0))
    return (np.abs(coarse_deviations - deviations) / (np.abs(sizes) + _NEGLIGIBLE)).max(axis=0)
