"""Choosing how variances are computed, and keeping those of the model's own observables.

On a map of districts they come from the adjoint on a reduced basis. Whatever that cannot vouch for, and everything on
other domains, comes from the full sweep.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from femsir.adjoint.reduced.variances import ReducedVariances
from femsir.arrays import Array
from femsir.compiled.cases import case_rows
from femsir.limit.result import Limit
from femsir.model.description import Weights

# A full sweep's memory grows with its columns, and some of its work with their square, so many observables take turns.
OBSERVABLES_IN_A_SWEEP = 12

# The reduced basis promises 1%. It is not used on small meshes, nor if the limit's tolerance asks for many digits.
_LEAST_NODES = 2000
_LEAST_TOLERANCE = 1e-6
_LEAST_VARIANCES = 6  # the full sweep gives fewer than this as quickly
# On the reduced basis, all the observables together cost as much as this share of them taken one by one, or more.
_SHARE_ONE_BY_ONE = 0.02

# Takes observables and frames to N times the variances, as (frame, observable).
FullSweep = Callable[[Sequence[str | Weights], Sequence[int]], Array]


class Variances:
    """N times the variances of observables about one limit.

    Someone who asks for several of the model's observables in turn is probably going through them all. They are then
    computed together, which is far quicker.
    """

    def __init__(self, limit: Limit, start: str, progress: bool) -> None:
        self._limit = limit
        self._start = start
        self._progress = progress
        self._names = limit.model.observables
        self._all_frames = range(len(limit.times))
        self._known: dict[str, Array] = {}  # at all frames
        self._asked: set[str] = set()
        self._tried: set[str] = set()  # on the reduced basis

    def __call__(self, observables: Sequence[str | Weights], frames: Sequence[int], full_sweep: FullSweep) -> Array:
        """As (frame, observable)."""
        frames = list(frames)
        names = [name for name in observables if isinstance(name, str) and name in self._names]
        are_named = len(names) == len(observables)
        variances = self._of_named(names, frames) if are_named else self._of_others(observables, frames)

        missing = np.flatnonzero(np.isnan(variances).any(axis=0))
        for some in np.array_split(missing, math.ceil(len(missing) / OBSERVABLES_IN_A_SWEEP)) if len(missing) else ():
            variances[:, some] = full_sweep([observables[index] for index in some], frames)
        if are_named and frames == list(self._all_frames):
            self._known |= zip(names, variances.T.copy(), strict=True)
        return variances

    def of_cases(self, times: Array) -> Array | None:
        """Those of the number of cases at any rising times, if the reduced basis can give them."""
        if not self._may_reduce:
            return None
        variances = self._reduced_named([len(self._names)], times)[:, 0]
        return None if np.isnan(variances).any() else variances

    def _of_named(self, names: list[str], frames: list[int]) -> Array:
        """What is known already or can be had from the reduced basis, and NaN for the rest."""
        self._asked.update(names)
        wanted = names if len(names) * len(frames) >= _LEAST_VARIANCES else []
        if len(self._asked) > 1 + _SHARE_ONE_BY_ONE * len(self._names) and len(self._asked) * len(frames) >= 3:
            wanted = list(self._names)
        wanted = [name for name in dict.fromkeys(wanted) if name not in self._tried and name not in self._known]
        if wanted and self._may_reduce:
            found = self._reduced_named([self._names.index(name) for name in wanted], self._limit.times)
            self._known |= {name: own for name, own in zip(wanted, found.T, strict=True) if not np.isnan(own).any()}
            self._tried.update(wanted)
        unknown = np.full(len(self._all_frames), np.nan)
        return np.stack([self._known.get(name, unknown)[frames] for name in names], axis=1)

    def _of_others(self, observables: Sequence[str | Weights], frames: list[int]) -> Array:
        if len(observables) * len(frames) < _LEAST_VARIANCES or not self._may_reduce:
            return np.full((len(frames), len(observables)), np.nan)
        rising, places = np.unique(frames, return_inverse=True)
        return self._reduced(observables)(range(len(observables)), self._limit.times[rising])[places]

    @cached_property
    def _may_reduce(self) -> bool:
        limit = self._limit
        domain = limit.model.domain
        has_districts = len(domain.regions) > 1 or len(self._names) > OBSERVABLES_IN_A_SWEEP
        if not has_districts or len(domain.nodes) < _LEAST_NODES or limit.tolerance < _LEAST_TOLERANCE:
            return False
        system = limit.trajectory.system
        kernels = {event.force.kernel for event in system.compiled.events if event.force}
        has_steep_fronts = kernels == {None} and system.diffusion.rows  # they need nearly the whole mesh
        return not has_steep_fronts and limit.trajectory.markov is not None

    @cached_property
    def _reduced_named(self) -> ReducedVariances:
        """That of the model's observables, and after them of the number of cases, if it has any."""
        compiled = self._limit.model.compiled
        cases = {compiled.layout.names[row]: 1.0 for row in case_rows(compiled)}
        return self._reduced([*self._names, cases] if cases else self._names)

    def _reduced(self, observables: Sequence[str | Weights]) -> ReducedVariances:
        compiled = self._limit.trajectory.system.compiled
        markov = self._limit.trajectory.markov
        assert markov is not None
        operator = compiled.observation_operator(observables)
        are_incidences = compiled.observations.are_incidences(*observables)
        return ReducedVariances(markov, self._start, operator, are_incidences, self._progress)
