"""The adjoint of the cohort scheme: what an individual will add to the observables, for every age and mark at once.

In a stratum, ψ = Σ over the steps to come of (presence then · a + infectivity then · b). Only presence and infectivity
depend on the individual, so it is enough to keep the fields a and b of each step, carried back by motion, by competing
rates and by transfers. These *coefficients* are filed in `AgeBins` whose clock runs backward.
"""

from collections.abc import Iterator

import numpy as np

from femsir.adjoint.checkpoints import recomputed_backward
from femsir.adjoint.equation import AdjointEquation, Quadrature
from femsir.adjoint.norm import AdjointNorm, population_weights
from femsir.arrays import Array
from femsir.limit.age.bins import AgeBins
from femsir.limit.age.profiles import Profiles, at_ages
from femsir.limit.age.scheme import CohortScheme, CohortState, HalfStep, Tick
from femsir.limit.stepper import Stepper


def ticks_backward(scheme: CohortScheme, count: int) -> Iterator[Tick]:
    """So many ticks, from the last to the first."""

    def run(first: Tick | None, last: Tick | None) -> Iterator[Tick]:
        return scheme.run(first, last.clock if last else count)

    def size(tick: Tick) -> float:
        halves = [*tick.early, *tick.late]
        steps = sum(len(steps) for half in halves for steps in half.steps) + sum(map(len, tick.moves))
        cohorts = sum(bins.fields.nbytes for bins in tick.aged.cohorts)
        return (3 + len(halves)) * cohorts + (3 * len(halves) + 5 * steps) * tick.aged.density.nbytes

    for ticks in recomputed_backward(run, size, lambda tick: tick._replace(early=[], moves=[], late=[])):
        while ticks:
            yield ticks.pop()


class AgeAdjoint:
    """ψ during the step after tick number `clock`. Every array has the columns of ψ as its last axis.

    Attributes:
        counted: ψ in the counters' rows, as (counter, node, column).
        initial: what the scheme's `initial_corrections` add to ψ of an initial member, as (stratum, node, column).
    """

    def __init__(self, scheme: CohortScheme, clock: int, stepper: Stepper) -> None:
        self.scheme = scheme
        self.clock = clock
        self._stepper = stepper
        self._strata = scheme.strata
        densities, nodes = scheme.system.initial.shape
        self._norm = AdjointNorm(scheme.system.weights, densities)
        self._plain = np.zeros((densities, nodes, 0))  # only its rows without memory mean anything
        self.counted = np.zeros((len(scheme.start.counters), nodes, 0))
        self.initial = np.zeros((len(self._strata), nodes, 0))
        now = np.array([-clock])
        # For each stratum, as (node, step, a or one b for each curve, column).
        self._coefficients = [
            AgeBins(np.zeros((nodes, 1, 1 + len(stratum.loadings), 0)), now, now) for stratum in self._strata
        ]

    @property
    def columns(self) -> int:
        return self._plain.shape[2]

    @property
    def nbytes(self) -> int:
        return self._plain.nbytes + sum(bins.fields.nbytes for bins in self._coefficients)

    # Reading ψ.

    def _futures(self, k: int, ages: Array, infectious: bool = False) -> Array:
        """For members of stratum k at these ages, the means of what the coefficients multiply, as (age, coefficient).

        If `infectious`, each member counts as much as its present infectivity.
        """
        stratum = self._strata[k]
        later = ages[:, None] + self._coefficients[k].ages(-self.clock)  # (age, step)
        if infectious:
            present_age = _nearest_index(ages[:, None], stratum.products.shape[1])
            later_age = _nearest_index(later, stratum.products.shape[2])
            means = np.moveaxis(stratum.products[:, present_age, later_age], 0, -1)
        else:
            means = _means_at(stratum.profiles, later)
        return means.reshape(len(ages), -1)

    def _flat(self, k: int) -> Array:
        """A stratum's coefficients, as (node, coefficient, column)."""
        fields = self._coefficients[k].fields
        return fields.reshape(len(fields), fields.shape[1] * fields.shape[2], fields.shape[3])

    def at_age(self, k: int, age: int, profiles: Profiles | None = None) -> Array:
        """The mean ψ of those who entered stratum k so many steps ago, counting it as 0 if they have left.

        With other `profiles`, it is that of a few individuals who drew their marks from another law.
        """
        later = age + self._coefficients[k].ages(-self.clock)
        return _means_at(profiles or self._strata[k].profiles, later).ravel() @ self._flat(k)

    def entering(self, age: int) -> Array:
        """The mean ψ of someone who enters each row now and joins the cohort of this age, as (row, node, column)."""
        values = self._without_memory()
        for row, k in self.scheme.entries.items():
            values[row] = self.at_age(k, age)
        return np.tensordot(self.scheme.onward, values, (0, 0))

    def _without_memory(self) -> Array:
        """ψ in the plain rows and the counters, and 0 in the model's other rows."""
        values = np.zeros((len(self.scheme.onward), *self._plain.shape[1:]))
        values[self.scheme.plain_rows] = self._plain[self.scheme.plain_rows]
        values[self.scheme.counter_rows] = self.counted
        return values

    def cohort_sum(self, k: int, cohorts: AgeBins, infectious: bool = False) -> Array:
        """The sum of ψ (or, if `infectious`, of λ ψ) over some cohorts if they are in stratum k, as (node, column)."""
        multipliers = cohorts.fields @ self._futures(k, cohorts.ages(self.clock), infectious)
        initial_members = cohorts.fields[:, :1]
        if infectious:
            initial_members = initial_members * at_ages(self._strata[k].infectivity, self.clock)
        return (multipliers[:, None] @ self._flat(k))[:, 0] + initial_members * self.initial[k]

    def sums(self, state: CohortState) -> Array:
        """The sum of ψ over the members of each density row, and of λ ψ in each row of infectivity."""
        sums = np.zeros((len(self.scheme.onward), *self._plain.shape[1:]))
        for row in self.scheme.plain_rows:
            np.multiply(state.density[row, :, None], self._plain[row], out=sums[row])
        for k, (stratum, cohorts) in enumerate(zip(self._strata, state.cohorts, strict=True)):
            sums[stratum.row] += self.cohort_sum(k, cohorts)
            if stratum.infectivity_row is not None:
                sums[stratum.infectivity_row] += self.cohort_sum(k, cohorts, infectious=True)
        return sums

    def kinds(self, state: CohortState) -> dict[int, tuple[Array, Array]]:
        """For each density row, fields as (node, kind) and as (node, kind, column), whose products add up to `sums`.

        The first move like densities, and the second like ψ.
        """
        kinds = {row: (state.density[row, :, None], self._plain[row, :, None]) for row in self.scheme.plain_rows}
        for row in self.scheme.entries:
            multipliers = []
            values = []
            for k in np.flatnonzero(np.equal(self.scheme.rows, row)).tolist():
                cohorts = state.cohorts[k]
                multipliers += [cohorts.fields @ self._futures(k, cohorts.ages(self.clock)), cohorts.fields[:, :1]]
                values += [self._flat(k), self.initial[k, :, None]]
            kinds[row] = np.hstack(multipliers), np.hstack(values)
        return kinds

    def weighted(self, state: CohortState, mean_weight: float) -> Array:
        """Rows whose plain norm is the size of each column over the population; see `AdjointNorm`."""
        weights = self.scheme.system.weights
        total = (state.density @ weights).sum()
        discount = np.zeros(self.columns)
        if mean_weight < 1 and total > 0:
            discount = (1 - mean_weight) * (weights @ self.sums(state)[: len(state.density)].sum(axis=0)) / total

        plain = self.scheme.plain_rows
        parts = [np.sqrt(population_weights(weights, state.density))[plain, :, None] * (self._plain[plain] - discount)]
        parts.append(np.sqrt(weights * np.abs(state.counters))[..., None] * self.counted)
        for k, (stratum, cohorts) in enumerate(zip(self._strata, state.cohorts, strict=True)):
            ages = cohorts.ages(self.clock)
            roots = np.sqrt(weights[:, None] * (np.abs(cohorts.fields) + 1e-12 * state.density.max()))[..., None]
            by_age = self._futures(k, ages) @ self._flat(k)  # (node, cohort, column)
            parts.append(roots * (by_age - np.outer(at_ages(stratum.profiles.survival, ages), discount)))
            parts.append(roots[:, 0] * self.initial[k])
            if stratum.square.any():
                by_age = self._futures(k, ages, infectious=True) @ self._flat(k)
                by_age -= np.outer(at_ages(stratum.infectivity, ages), discount)
                parts.append(roots * by_age / np.sqrt(stratum.square.max()))
        return np.concatenate([part.reshape(-1, self.columns) for part in parts])

    # Changing the columns.

    def mix(self, matrix: Array) -> None:
        """Replace the columns by these combinations of them."""

        def mixed(fields: Array) -> Array:
            rows = fields.reshape(int(np.prod(fields.shape[:-1])), len(matrix))
            return (rows @ matrix).reshape(*fields.shape[:-1], matrix.shape[1])

        self._plain = mixed(self._plain)
        self.counted = mixed(self.counted)
        self.initial = mixed(self.initial)
        self._coefficients = [bins.with_fields(mixed(bins.fields)) for bins in self._coefficients]

    def append_columns(self, count: int) -> None:
        """Of zeros."""
        if count:
            self.mix(np.eye(self.columns, self.columns + count))

    def observe(self, weights: Array, columns: slice) -> None:
        """Add weights on the model's rows at the present time, as (row, node, column), to some columns."""
        self._plain[..., columns] += weights[: len(self._plain)]
        self.counted[..., columns] += weights[self.scheme.counter_rows]
        self._add_to_present_step(weights, columns)

    def _add_to_present_step(self, weights: Array, columns: slice = slice(None)) -> None:
        for stratum, bins in zip(self._strata, self._coefficients, strict=True):
            present = bins.fields[:, -1, :, columns]
            present[:, 0] += weights[stratum.row]
            if stratum.infectivity_row is not None:
                present[:, 1:] += stratum.loadings[:, None] * weights[stratum.infectivity_row, :, None]

    # Going back through the parts of a step.

    def cross_tick(self, leaving: Array) -> None:
        """Back across a tick, given ψ of someone whose duration has just ended, as (stratum, node, column)."""
        self.clock -= 1
        for k, stratum in enumerate(self._strata):
            bins = self._coefficients[k].with_new_bin(-self.clock)
            if stratum.stay.duration:  # whoever is present before the tick and not after it has moved on
                bins.fields[:, -1, 0] += leaving[k]
                bins.fields[:, -2, 0] -= leaving[k]
            # The youngest cohort's age is −1, so a step matters for one tick longer than its distance says.
            slack = 10 * self.scheme.slack
            self._coefficients[k] = bins.coarsened(-self.clock - 1, stratum.profiles, slack, are_densities=False)

    def cross_half(self, half: HalfStep, youngest: int, quadrature: Quadrature) -> list[Array]:
        """Back across half a step of events, in which newcomers join the cohort of age `youngest`.

        Returns the quadrature's integrals. It sees ψ on the rows of the half step's reactions.
        """
        reactions = half.reactions
        entering = self._without_memory() if reactions.transfers else self.entering(youngest)
        psi = np.zeros((reactions.size, *entering.shape[1:]))
        psi[: len(entering)] = entering
        # Sparing a row's members keeps them in their cohorts, where they would else be newcomers or be transferred.
        for k, (row, cohorts) in enumerate(zip(self.scheme.rows, half.before.cohorts, strict=True)):
            if row in reactions.spared_rows:
                psi[reactions.spared_rows[row]] += self.cohort_sum(k, cohorts)
        for row, spared_row in reactions.spared_rows.items():
            psi[spared_row] -= half.before.density[row, :, None] * entering[row]
        for event, pairs in reactions.transfers.items():
            for origin, destination in pairs:
                psi[reactions.spared_rows[event.origin]] -= self.cohort_sum(destination, half.before.cohorts[origin])

        integrals = []
        for steps in reversed(half.steps):
            for step in AdjointEquation(reactions, steps, self._norm, quadrature).steps(self._stepper, psi):
                psi = step.after
                integrals.append(step.integrals)

        self._plain = psi[: len(self._plain)].copy()
        self.counted = psi[self.scheme.counter_rows]
        self._thin(half)
        for row in self.scheme.entries:
            psi[row] -= half.spared(row)[:, None] * entering[row]
        self._add_to_present_step(psi)
        return [sum(parts[1:], parts[0]) for parts in zip(*integrals, strict=True)]

    def _thin(self, half: HalfStep) -> None:
        """What is to come counts for those who are spared, and that of their new stratum for the transferred."""
        destinations = dict(pair for pairs in half.reactions.transfers.values() for pair in pairs)
        for k, row in enumerate(self.scheme.rows):
            if row not in half.reactions.spared_rows:
                continue
            spared = half.spared(row)[:, None]
            fields = self._coefficients[k].fields
            fields *= spared[..., None, None]
            self.initial[k] *= spared
            if k in destinations:
                fields += (1 - spared)[..., None, None] * self._coefficients[destinations[k]].fields
                self.initial[k] += (1 - spared) * self.initial[destinations[k]]

    def cross_motion(self, tick: Tick) -> None:
        """Back across a step of motion, with the pulls held fixed."""
        blocks = [(row, self._plain[row]) for row in self.scheme.plain_rows]
        for row, bins, initial in zip(self.scheme.rows, self._coefficients, self.initial, strict=True):
            blocks += [(row, bins.fields.reshape(len(bins.fields), -1)), (row, initial)]
        moved = iter(self.scheme.motion.backward(blocks, self.clock, tick.moves))
        for row in self.scheme.plain_rows:
            self._plain[row] = next(moved)
        for k, bins in enumerate(self._coefficients):
            self._coefficients[k] = bins.with_fields(next(moved).reshape(bins.fields.shape))
            self.initial[k] = next(moved)

    def cross_pulls(self, time: float, state: CohortState) -> Array:
        """Add half a step of the feedback through the pulls. Returns what that adds to ψ in each density row."""
        drift = self.scheme.system.drift
        assert drift is not None

        # Taylor's series to second order.
        linearised = drift.at(time, state.density)
        first, second = np.zeros((2, *self._plain.shape))
        linearised.add_feedback(self._plain, first, self.kinds(state))
        linearised.add_feedback(first, second)
        span = self.scheme.step / 2
        change = span * first + span**2 / 2 * second
        self._plain = self._plain + change
        for row, bins in zip(self.scheme.rows, self._coefficients, strict=True):
            bins.fields[:, -1, 0] += change[row]
        return change


def _nearest_index(ages: Array, length: int) -> Array:
    return np.clip(np.rint(ages), 0, length - 1).astype(int)


def _means_at(profiles: Profiles, ages: Array) -> Array:
    """The mean presence and each curve's mean infectivity, along a new last axis."""
    return np.stack([at_ages(profile, ages) for profile in (profiles.survival, *profiles.infectivity)], axis=-1)
