"""A stage with a duration or a varying infectivity. Values are carried backward in age, from the oldest case to 0.

The unknown is w = P(present) · v for each class of marks. A step of age is half a step of the rates, which is exact
at each node, a whole step of motion, and the other half (Strang). Durations end at the edges between steps, in
such shares that their mean is kept. The error is of second order in the step.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from femsir.analysis.branching.age_profiles import NEGLIGIBLE, AgeProfiles, age_profiles, coarse_edges, subdivided
from femsir.analysis.branching.frozen import FrozenLimit
from femsir.analysis.branching.stage import Stage, sparse_solver
from femsir.arrays import Array
from femsir.compiled.stays import Stay
from femsir.limit.trajectory import Cohorts

# The diagonal of the L-stable two-stage Runge–Kutta method of Alexander.
_DIAGONAL = 1 - 0.5**0.5
_MOST_EXPLICIT_STEPS = 4

# Profiles by the first entry of their stage and the edges of the steps. Frozen times share them.
ProfileCache = dict[tuple[int, bytes], AgeProfiles]


class AgeStage(Stage):
    """One row, or the groups among which a case can change without starting its clock again.

    Args:
        entries: those of the rows whose newcomers draw their marks from the laws that this stage follows.
        parts: into how many parts each step of the coarse grid of ages is cut.

    Attributes:
        least_discount: below this, the ages beyond the grid would matter.
    """

    def __init__(
        self, frozen: FrozenLimit, rows: Sequence[int], entries: Sequence[int], parts: int, cache: ProfileCache
    ) -> None:
        super().__init__(frozen, rows, [jump for jump in frozen.jumps if jump.origin in rows and jump.keeps_clock])
        self.entries = list(entries)
        self._stays: list[Stay] = [frozen.stays[row] for row in rows]
        self._solvers: dict[float, Callable[[Array], Array]] = {}
        self._fastest_decay = float(abs(self.generator).sum(axis=1).max())

        stay = frozen.stays[entries[0]]
        least_hazard = float(self.leaving.min())
        only_infects = not (self.destinations & frozen.infecting_rows or set(rows) & frozen.parent_rows)
        edges = subdivided(coarse_edges(stay, self._span(stay, frozen), least_hazard, only_infects), parts)
        key = (entries[0], edges.tobytes())
        if key not in cache:
            cache[key] = age_profiles(stay, self._stays, edges)
        self._profiles = cache[key]
        self.least_discount = min(-least_hazard, np.log(NEGLIGIBLE) / edges[-1])

    def _span(self, stay: Stay, frozen: FrozenLimit) -> float:
        """A typical length of the stay: its duration, halved while the rates would end it much sooner."""
        span = stay.typical_duration if stay.duration else 2.0**20 * frozen.run_length
        hazard = float(self.leaving.mean())
        if hazard == 0:
            return span if stay.duration else frozen.run_length
        return span / 2 ** max(int(np.log2(span * hazard)), 0)

    @property
    def destinations(self) -> set[int]:
        return super().destinations | {stay.to for stay in self._stays if stay.duration}

    def newcomers(self, rewards: Array, values: Array, discount: float, saturating: bool) -> Array:
        for _, arriving, _ in self._sweep(rewards, values, discount, saturating):
            youngest = arriving
        return youngest[[self.rows.index(row) for row in self.entries]].sum(axis=2)

    def surviving_lines(self, rewards: Array, values: Array, cohorts: Sequence[Cohorts], weights: Array) -> float:
        """Σ density · chance of survival, over the present members, each at its own age."""
        edges, present = self._profiles.edges, self._profiles.present.sum(axis=1)
        # At an edge the values just before and just after the durations end are averaged, except for newcomers.
        around = np.append(1, present) + np.append(present, 0)
        interpolation = CubicSpline(edges, np.eye(len(edges)))
        own = [members for members in cohorts if members.law.compartment in self.entries]
        shares = [interpolation(np.clip(members.ages, 0, edges[-1])) for members in own]  # each (cohort, edge)

        total = 0.0
        for edge, arriving, staying in self._sweep(rewards, values, 0.0, True):
            chances = arriving.sum(axis=2) if edge == 0 else (arriving + staying).sum(axis=2) / (around[edge] or 1)
            for members, share in zip(own, shares, strict=True):
                chance = chances[self.rows.index(members.stay.compartment)]
                total += float(weights @ (chance * (members.densities @ share[:, edge])))
        return total

    def _sweep(
        self, rewards: Array, values: Array, discount: float, saturating: bool
    ) -> Iterator[tuple[int, Array, Array]]:
        """From the last edge to the first: w of those who reach it, and of those who stay on, as (row, node, class)."""
        edges, shares, present, infectivity = self._profiles if saturating else self._profiles.pooled()
        nothing = np.zeros(self.leaving.shape[1])
        after_duration = np.array([values[s.to] if s.duration and s.to >= 0 else nothing for s in self._stays])
        per_infectivity = np.array([rewards[s.row] if s.infectivity else nothing for s in self._stays])[..., None]
        steady_reward = rewards[self.rows][..., None]
        steady_gain = steady_reward + self.onward(values)[..., None]
        steady_loss = self.leaving[..., None] + discount + (steady_reward if saturating else 0)
        varies = per_infectivity.any()

        ending = -np.diff(present, axis=0, prepend=shares[None], append=0)  # (edge, class)
        # Only the classes that reach an edge are carried. Going backward, they become more.
        reaching = np.append(len(shares), np.count_nonzero(present, axis=1).clip(min=1))
        staying = np.zeros((*self.leaving.shape, 1))
        for edge in range(len(edges) - 1, -1, -1):
            count = max(reaching[edge], staying.shape[2])
            if count > staying.shape[2]:
                staying = np.pad(staying, ((0, 0), (0, 0), (0, count - staying.shape[2])))
            arriving = staying + ending[edge, :count] * after_duration[..., None]
            yield edge, arriving, staying
            if edge == 0:
                return

            step = edge - 1
            gain = present[step, :count] * steady_gain
            loss = steady_loss
            if varies:
                varying_reward = per_infectivity * infectivity[step, :, None, :count]
                gain += varying_reward
                if saturating:
                    loss = loss + varying_reward / np.maximum(present[step, :count], 1e-300)
            staying = self._stepped(arriving, gain, loss, edges[edge] - edges[step])

    def _stepped(self, weighted: Array, gain: Array, loss: Array, length: float) -> Array:
        """One step of dw/ds = generator · w − loss · w + gain, where s runs backward in age."""
        if self.generator.nnz == 0:
            return weighted + _integral_of_decay(loss, length) * (gain - loss * weighted)
        half = _integral_of_decay(loss, length / 2)
        weighted = weighted + half * (gain - loss * weighted)
        weighted = self._moved(weighted.reshape(-1, weighted.shape[2]), length).reshape(weighted.shape)
        return weighted + half * (gain - loss * weighted)

    def _moved(self, columns: Array, length: float) -> Array:
        """exp(length · generator) times the columns, to second order: by Heun's method if that is stable and cheap."""
        count = int(length * self._fastest_decay) + 1
        if count <= _MOST_EXPLICIT_STEPS:
            for _ in range(count):
                change = length / count * (self.generator @ columns)
                columns = columns + change + length / count / 2 * (self.generator @ change)
            return columns
        key = float(f"{length:.9e}")
        if key not in self._solvers:
            identity = sparse.eye_array(len(columns))
            self._solvers[key] = sparse_solver(identity - _DIAGONAL * length * self.generator)
        solve = self._solvers[key]
        first = solve(columns)
        return solve(columns + (1 - _DIAGONAL) / _DIAGONAL * (first - columns))


def _integral_of_decay(rates: Array, length: float) -> Array:
    """∫ exp(−rate · s) ds from 0 to the length."""
    rates = rates + 1e-100  # so that a rate of 0 gives the length
    return np.expm1(-length * rates) / -rates
