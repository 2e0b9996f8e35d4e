"""The error of the time steps, measured by solving on one mesh with two tolerances.

It is the same on all meshes that resolve the solution, so the coarsest of those is used. One that does not may have
quite another epidemic on it.
"""

import numpy as np

from femsir.arrays import Array
from femsir.limit.accuracy.differences import Trial, out_of_reach
from femsir.model.run import LEAST_TOLERANCE

# Differences between two meshes: the coarser is resolved below the first, and the finer is not above the second.
RESOLVED, UNRESOLVED = 0.05, 0.3

_SHARE = 0.35  # of the accuracy, that the time steps may take
_TIGHTENING = 8.0  # of the tolerance, between two solves
_MOST_GUESSES = 2


def first_tolerance(accuracy: float) -> float:
    return max(accuracy / 32, _TIGHTENING * LEAST_TOLERANCE)


class SteppingError:
    """What is known of it, as a search goes up its ladder.

    Attributes:
        errors: of each quantity, at the tolerance of the solve that `settled` last gave.
        is_measured: whether they are more than a first assumption.
    """

    def __init__(self, accuracy: float) -> None:
        self._accuracy = accuracy
        self._guesses = 0
        self._is_final = False
        self.errors = np.array(_SHARE * accuracy)
        self.is_measured = False

    def settled(self, coarser: Trial, finer: Trial, difference: float) -> Trial:
        """The finer of two solves, made again if their tolerance turns out to be too loose."""
        if self._is_final:
            return finer
        if difference <= RESOLVED:
            self._is_final = True
            if self.is_measured:
                return finer
            tolerance = self._measured(coarser).tolerance
            return finer if tolerance == finer.tolerance else finer.with_tolerance(tolerance)
        if difference <= UNRESOLVED and self._guesses < _MOST_GUESSES:
            self._guesses += 1  # that this mesh is resolved, which the next will show
            return self._measured(finer)
        return finer

    def _measured(self, trial: Trial) -> Trial:
        trial, self.errors = _within(trial, self._accuracy)
        self.is_measured = True
        return trial


def _within(loose: Trial, accuracy: float) -> tuple[Trial, Array]:
    """The loosest solve on this mesh whose time steps keep to their share of the accuracy, and its errors."""
    allowed = _SHARE * accuracy
    while True:
        tight = loose.with_tolerance(max(loose.tolerance / _TIGHTENING, LEAST_TOLERANCE))
        differences = tight.differences(loose, accuracy)
        # Where something else limits the steps, such as the outputs, a tighter tolerance changes little.
        gain = min((max(tight.trajectory.steps, 1) / max(loose.trajectory.steps, 1)) ** 4, _TIGHTENING)
        if gain >= 2:
            loose_errors = differences / (1 - 1 / gain)
            if loose_errors.max() <= allowed:
                return loose, loose_errors
            if loose_errors.max() / gain <= allowed:
                return tight, loose_errors / gain
        elif tight.tolerance <= max(accuracy / 1000, LEAST_TOLERANCE) and differences.max() <= allowed / 2:
            return tight, differences + min(100 * tight.tolerance, allowed / 2)
        if tight.tolerance == LEAST_TOLERANCE:
            reason = f"the time steps cannot bring {tight.worst(differences)} closer"
            raise out_of_reach(accuracy, differences.max() / _SHARE, reason)
        loose = tight
