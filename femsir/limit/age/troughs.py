"""Whether an epidemic grows back from the tail of a fitted law, where the fit has few right digits.

When infection stops for several durations, that tail is all that is left of the last wave, and it seeds the next.
"""

import numpy as np

from femsir.arrays import Array
from femsir.compiled.cases import case_rows
from femsir.compiled.compiled_model import CompiledModel
from femsir.limit.age.exponential_sums import table_ages
from femsir.limit.age.phases import PhaseSystem

_MOST_TIMES = 500  # that are compared with one another
_DEPTH = 100  # a trough is so many times lower than an earlier total
_NOTHING = 1e-200


class Troughs:
    """Watches the total of each stay that cases pass through: of its infectivity, or else of its members."""

    def __init__(self, system: PhaseSystem) -> None:
        cases = case_rows(system.compiled)
        self._system = system
        self._stays = [phased for row, phased in system.stays.items() if row in cases]
        self._rows = [phased.rows[1 if phased.stay.infectivity else 0] for phased in self._stays]
        self._totals: dict[float, Array] = {}
        self.watch(0.0, system.initial_state)

    def watch(self, time: float, state: Array) -> None:
        """The state is (row, node), and the times rise."""
        self._totals[time] = np.maximum(state[self._rows] @ self._system.weights, _NOTHING)

    def error(self) -> float:
        """About how far off a total may be after a trough, relative to its peak."""
        stride = len(self._totals) // _MOST_TIMES + 1
        times = np.array(list(self._totals))[::stride]
        totals = np.array(list(self._totals.values()))[::stride]  # (time, stay)
        ages = table_ages(max(self._totals))
        gaps = times[:, None] - times  # (time, earlier time)
        worst = 0.0
        for phased, total in zip(self._stays, totals.T, strict=True):
            errors = np.maximum.accumulate(np.abs(phased.law.errors[::-1]))[::-1]  # from each age on
            inherited = np.interp(gaps, ages[: len(errors)], errors) * total
            is_far_above = (gaps > 0) & (total > _DEPTH * total[:, None])
            relative = np.where(is_far_above, inherited, 0).max(axis=1) / total
            if not _may_come_back(self._system.compiled):
                relative = np.minimum(relative, 1)
            elif relative[total == _NOTHING].any():  # the fit has left nobody, so no wave would show
                return np.inf
            to_come = np.maximum.accumulate(total[::-1])[::-1]
            worst = max(worst, (relative * to_come).max() / total.max())
        return worst


def _may_come_back(compiled: CompiledModel) -> bool:
    """Whether an epidemic that has faded may grow again: because rates change, or the susceptible are renewed."""
    susceptible = {event.origin for event in compiled.infections}
    sources = [event.to for event in compiled.events if not event.keeps_clock] + [stay.to for stay in compiled.stays]
    return compiled.in_time or any(event.formula for event in compiled.events) or bool(susceptible & set(sources))
