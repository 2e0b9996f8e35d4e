"""The stages joined into a multitype branching process, whose types are a new case's row and place.

Its next-generation operator (Diekmann, Heesterbeek and Metz) is used in its adjoint form, which has the same
spectrum: given the value of a new case of each type, it sums the values of a new case's offspring. Discounting each
offspring by exp(−r · its parent's age) makes the spectral radius 1 exactly when r is the growth rate (Euler and Lotka).
"""

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from femsir.analysis.branching.age_stage import AgeStage, ProfileCache
from femsir.analysis.branching.frozen import FrozenLimit
from femsir.analysis.branching.markov_stage import MarkovStage
from femsir.analysis.branching.solvers import discount_for_radius_one, largest_fixed_point, perron_root
from femsir.analysis.branching.stage import Stage
from femsir.arrays import Array
from femsir.compiled.cases import reachable
from femsir.compiled.stays import Stay
from femsir.limit.trajectory import Cohorts

# Cases are taken to end at this share of the typical rate at least, so that every sum is finite. A sum that is then
# above _ENDLESS is reported as infinite.
_LEAST_REMOVAL = 1e-11
_ENDLESS = 1e8


class BranchingProcess:
    """Values are arrays of (density row, node), which are 0 in the rows from which nobody is ever infected.

    Args:
        parts: into how many parts each step of the coarse grids of ages is cut.

    Attributes:
        typical_rate: the scale of the growth rate.
    """

    def __init__(self, frozen: FrozenLimit, parts: int, cache: ProfileCache) -> None:
        self._frozen = frozen
        self._stages, self._cyclic = _last_first([*_markov_stages(frozen), *_age_stages(frozen, parts, cache)])
        self._types = sorted(frozen.new_case_rows & frozen.infecting_rows)
        self._shape = frozen.densities.shape
        self._eigenvector = np.ones(len(self._types) * frozen.node_count)

        rates = [stage.leaving.mean() for stage in self._stages]
        rates += [1 / stay.typical_duration for row, stay in frozen.stays.items() if row in frozen.infecting_rows]
        self.typical_rate = float(np.mean([rate for rate in rates if rate > 0] or [1 / frozen.run_length]))
        self._least_removal = _LEAST_REMOVAL * self.typical_rate

    def reproduction_number(self) -> float:
        radius = self._spectral_radius(self._least_removal)
        return radius if radius < _ENDLESS else np.inf

    def growth_rate(self, reproduction_number: float) -> float:
        """With no new infections it is the rate at which the last cases disappear."""
        if not self._stages:
            return 0.0

        def radius(discount: float) -> float:
            return self._spectral_radius(discount) if self._is_summable(discount) else np.inf

        return discount_for_radius_one(radius, reproduction_number, self.typical_rate)

    def offspring(self) -> Array:
        """A new case's expected number of direct cases."""
        counts = self._newcomers(self._frozen.rewards(np.ones(self._shape)), self._least_removal)
        return np.where(counts < _ENDLESS, np.maximum(counts, 0), np.inf)

    def survival(self, guess: Array | None = None) -> Array:
        """The chance that the line of a new case never dies out, if the reproduction number is above 1.

        Args:
            guess: the same from coarser steps of age.
        """
        chances = np.ones(self._shape) if guess is None else np.maximum(guess, 1e-4)

        def one_generation(of_offspring: Array) -> Array:
            nonlocal chances
            chances = self._newcomers(self._surviving_births(self._spread(of_offspring)), self._least_removal, True)
            return chances[self._types].ravel()

        largest_fixed_point(one_generation, chances[self._types].ravel())
        return np.clip(chances, 0, 1)

    def survival_of_present_cases(self, survival: Array, cohorts: Sequence[Cohorts]) -> float:
        """The mean chance of survival over the lines of the present cases, each at its own age."""
        frozen = self._frozen
        rows = [row for row in frozen.case_rows if row not in frozen.stays]
        cases = frozen.densities[rows].sum(axis=0)
        cases += sum(each.densities.sum(axis=1) for each in cohorts if each.stay.compartment in frozen.case_rows)

        surviving = (frozen.densities[rows] * survival[rows]).sum(axis=0) @ frozen.weights
        rewards = self._surviving_births(survival)
        for stage in self._stages:
            if isinstance(stage, AgeStage):
                surviving += stage.surviving_lines(rewards, survival, cohorts, frozen.weights)
        return float(surviving / (cases @ frozen.weights or 1))

    def _surviving_births(self, survival: Array) -> Array:
        """The rate of offspring whose lines survive."""
        return np.maximum(self._frozen.rewards(survival), 0)

    def _spread(self, of_types: Array) -> Array:
        """Values, from a vector that holds those of the types."""
        values = np.zeros(self._shape)
        values[self._types] = of_types.reshape(len(self._types), -1)
        return values

    def _spectral_radius(self, discount: float) -> float:
        if not self._types:
            return 0.0

        def next_generation(of_types: Array) -> Array:
            rewards = self._frozen.rewards(self._spread(of_types))
            return self._newcomers(rewards, discount)[self._types].ravel()

        radius, self._eigenvector = perron_root(next_generation, self._eigenvector + 0.02)
        return radius

    def _is_summable(self, discount: float) -> bool:
        """Whether cases end faster than a negative discount grows. If not, their discounted time turns negative."""
        if discount > 0:
            return True
        if any(discount <= stage.least_discount for stage in self._stages if isinstance(stage, AgeStage)):
            return False
        rewards = np.zeros((self._frozen.row_count, self._frozen.node_count))
        rows = sorted(self._frozen.infecting_rows)
        rewards[rows] = 1
        try:
            return bool((self._newcomers(rewards, discount)[rows] > 0).all())
        except RuntimeError:  # a matrix is exactly singular
            return False

    def _newcomers(self, rewards: Array, discount: float, saturating: bool = False) -> Array:
        """The value of a newcomer to each row; see `Stage`."""

        def sweep(later: Array) -> Array:
            values = later.reshape(self._shape).copy()
            for stage in self._stages:
                values[stage.entries] = stage.newcomers(rewards, values, discount, saturating)
            return values.ravel()

        first_pass = sweep(np.zeros(self._shape))
        if not self._cyclic:
            return first_pass.reshape(self._shape)
        # A case can return to an earlier stage, so the values are the fixed point of the sweep, which is affine.
        unit = np.abs(first_pass).max() or 1.0

        def residual(scaled: Array) -> Array:
            return scaled - (sweep(unit * scaled) - first_pass) / unit

        operator = LinearOperator((first_pass.size, first_pass.size), residual, dtype=float)
        return unit * gmres(operator, first_pass / unit, rtol=1e-10, restart=40, maxiter=10)[0].reshape(self._shape)


def _markov_stages(frozen: FrozenLimit) -> Iterator[Stage]:
    """Rows with no memory share a stage if each leads to the other."""
    rows = frozen.infecting_rows - frozen.stays.keys()
    links = {(jump.origin, jump.to) for jump in frozen.jumps if {jump.origin, jump.to} <= rows}
    later = {row: reachable({row}, links) for row in rows}
    for members in sorted({tuple(sorted(other for other in later[row] if row in later[other])) for row in rows}):
        yield MarkovStage(frozen, members)


def _age_stages(frozen: FrozenLimit, parts: int, cache: ProfileCache) -> Iterator[Stage]:
    """Rows with memory share a stage if a change of group, which keeps a case's clock, joins them: one for each law."""
    links = {(jump.origin, jump.to) for jump in frozen.jumps if jump.keeps_clock}
    links |= {(to, origin) for origin, to in links}
    rows = frozen.infecting_rows & frozen.stays.keys()
    for members in sorted({tuple(sorted(reachable({row}, links))) for row in rows}):
        by_law: dict[bytes, list[int]] = {}
        for row in members:
            by_law.setdefault(_quantiles_of_marks(frozen.stays[row]).tobytes(), []).append(row)
        for entries in by_law.values():
            yield AgeStage(frozen, members, entries, parts, cache)


def _quantiles_of_marks(stay: Stay) -> Array:
    """They tell the laws of two stays apart."""
    levels = (np.arange(64) + 0.5) / 64
    return np.array([law.quantile(levels) for law in (stay.duration, *stay.traits) if law])


def _last_first(stages: list[Stage]) -> tuple[list[Stage], bool]:
    """Each stage after those that it leads to; and whether a cycle makes that impossible."""
    leads_to = {stage: [other for other in stages if stage.destinations & set(other.entries)] for stage in stages}
    try:
        return list(TopologicalSorter(leads_to).static_order()), False
    except CycleError:
        return stages[::-1], True
