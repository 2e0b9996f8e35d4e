"""The adjoint of `Ageing`: what an individual will add to the observables, for every age and mark at once.

In a compartment with memory, ψ = Σ over the steps to come of (presence then · a + infectivity then · b). Only
presence and infectivity depend on the individual, so it is enough to keep the fields a and b for each step,
carried back by motion and by competing rates. They are filed as a `History` whose clock runs backward.
"""

import numpy as np

from femsir.adjoint.age_observations import Reading, squares
from femsir.adjoint.backward import Backward, measure
from femsir.adjoint.covariances import gram, symmetric
from femsir.arrays import Array
from femsir.expressions.switches import inside
from femsir.limit.age.ageing import Ageing, Half, State, Tick
from femsir.limit.age.cohorts import History
from femsir.limit.age.profiles import at
from femsir.limit.stepper import Course, Step, Stepper


class Outlook:
    """ψ during one step of age, for several observables. Every array has them as its last axis."""

    def __init__(self, ageing: Ageing, clock: int, stepper: Stepper) -> None:
        self._ageing, self._clock, self._stepper = ageing, clock, stepper
        self._stays, self._profiles = ageing.stays, ageing.profiles
        count, nodes = ageing.system.initial.shape
        self._plain = np.zeros((count, nodes, 0))  # ψ in the compartments without memory
        self._counted = np.zeros((len(ageing.model._tallies), nodes, 0))  # the weights of the tallies
        self._is_plain = ~np.isin(np.arange(count), [stay.compartment for stay in self._stays])
        now = np.array([-clock])
        # Each stay's fields are (node, step, a or b, observable).
        self._futures = [History(np.zeros((nodes, 1, 1 + (s.row >= 0), 0)), now, now) for s in self._stays]
        self._initial = np.zeros((len(self._stays), nodes, 0))  # what `Ageing.corrections` adds

    @property
    def size(self) -> int:
        return self._plain.nbytes + sum(future.fields.nbytes for future in self._futures)

    def mix(self, matrix: Array) -> None:
        """Replace the observables by these combinations of them."""

        def mixed(fields: Array) -> Array:
            rows = fields.reshape(int(np.prod(fields.shape[:-1])), len(matrix))
            return (rows @ matrix).reshape(*fields.shape[:-1], matrix.shape[1])

        self._plain, self._initial, self._counted = mixed(self._plain), mixed(self._initial), mixed(self._counted)
        self._futures = [future._replace(fields=mixed(future.fields)) for future in self._futures]

    def _kernel(self, k: int, ages: Array, infectious: bool = False) -> Array:
        """For members of stay k at these ages, the means of their presence and infectivity in the steps to come.

        If `infectious`, each member counts as much as its present infectivity.
        """
        profiles = self._profiles[k]
        later = ages[:, None] + self._futures[k].ages(-self._clock)
        if infectious:
            table = profiles.products
            rows, columns = (
                np.clip(np.rint(a), 0, n - 1).astype(int)
                for a, n in zip((ages[:, None], later), table.shape[1:], strict=True)
            )
            return np.moveaxis(table[:, rows, columns], 0, -1).reshape(len(ages), -1)
        kinds = [profiles.survival, *([profiles.infectivity] if profiles.stay.infectivity else [])]
        return np.stack([at(profile, later) for profile in kinds], axis=-1).reshape(len(ages), -1)

    def _flat(self, k: int) -> Array:
        fields = self._futures[k].fields
        return fields.reshape(len(fields), fields.shape[1] * fields.shape[2], fields.shape[3])

    def _entering(self, age: int) -> Array:
        """The mean ψ of someone who enters each row now, and so joins the cohort of this age."""
        values = np.zeros((len(self._ageing.onward), *self._plain.shape[1:]))
        values[: len(self._plain)], values[self._ageing.tally_rows] = self._plain, self._counted
        for k, stay in enumerate(self._stays):
            values[stay.compartment] = self._kernel(k, np.array([age]))[0] @ self._flat(k)
        return np.tensordot(self._ageing.onward, values, (0, 0))

    def _tallied(self, counts: Array, entering: Array) -> Array:
        """∫ flux · (w² + 2 w ψ_to), for so many of each counted transition."""
        arrived = entering[[to for _, to in self._ageing.model._tallies]]
        weighted = (counts * self._ageing.system.weights)[..., None] * self._counted
        return symmetric(gram(weighted, self._counted + 2 * arrived))

    def _means(self, state: State) -> Array:
        """Density times mean ψ, for each row of the limit; in a row of infectivity, that weighs the mean."""
        means = np.zeros((self._ageing.model._rows, *self._plain.shape[1:]))
        means[: len(self._plain)] = state.density[..., None] * self._plain
        for k, (stay, cohorts) in enumerate(zip(self._stays, state.cohorts, strict=True)):
            ages, corrected = cohorts.ages(self._clock), cohorts.fields[:, :1] * self._initial[k]
            for row in [stay.compartment, *([stay.row] if stay.infectivity else [])]:
                weights = cohorts.fields @ self._kernel(k, ages, row == stay.row)
                factor = at(self._profiles[k].infectivity, self._clock) if row == stay.row else 1
                means[row] = (weights[:, None] @ self._flat(k))[:, 0] + factor * corrected
        return means

    def weighted(self, state: State) -> Array:
        """Rows whose plain norm is the size of each observable's ψ over the population."""
        weights = self._ageing.system.weights
        parts = [np.sqrt(measure(weights, state.density))[self._is_plain, :, None] * self._plain[self._is_plain]]
        parts.append(np.sqrt(weights * np.abs(state.tallies))[..., None] * self._counted)
        for k, (stay, cohorts) in enumerate(zip(self._stays, state.cohorts, strict=True)):
            ages = cohorts.ages(self._clock)
            roots = np.sqrt(weights[:, None] * (np.abs(cohorts.fields) + 1e-12 * state.density.max()))[..., None]
            parts += [roots * (self._kernel(k, ages) @ self._flat(k)), roots[:, 0] * self._initial[k]]
            if stay.infectivity and self._profiles[k].square.any():
                parts.append(
                    roots * (self._kernel(k, ages, True) @ self._flat(k)) / np.sqrt(self._profiles[k].square.max())
                )
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    def _widen(self, readings: list[Reading]) -> Array:
        """Make room for the readings' observables. Returns their weights."""
        weights = np.dstack([np.empty((*self._ageing.system.first.shape, 0)), *(r.weights for r in readings)])
        if readings:
            self.mix(np.eye(self._plain.shape[2], self._plain.shape[2] + weights.shape[2]))
        return weights

    def _observe_half(self, weights: Array, columns: slice) -> None:
        self._plain[..., columns] += weights[: len(self._plain)] / 2
        self._counted[..., columns] += weights[self._ageing.tally_rows] / 2
        for stay, future in zip(self._stays, self._futures, strict=True):
            rows = [stay.compartment, stay.row][: future.fields.shape[2]]
            future.fields[:, -1, :, columns] += weights[rows].transpose(1, 0, 2) / 2

    def _staying(self) -> Array:
        """For each stay, the mean ψ of the initial members who are still there."""
        age = np.array([self._clock])
        totals = [self._kernel(k, age)[0] @ self._flat(k) + self._initial[k] for k in range(len(self._stays))]
        return np.array([t / max(at(p.survival, age)[0], 1e-9) for t, p in zip(totals, self._profiles, strict=True)])

    def cross_tick(self, tick: Tick, readings: list[Reading]) -> Array:
        """Go back across a tick, where durations end and readings see half of each side. Returns the gain in E[ψ²]."""
        before, old = tick.halves[1].after, self._plain.shape[2]
        means = self._means(tick.aged) if readings else np.zeros(0)
        weights, new = self._widen(readings), slice(old, None)
        self._observe_half(weights, new)
        entering, slack = self._entering(0), 10 * self._ageing.slack
        leaving = np.tensordot(self._ageing.exits, entering, (0, 0))
        gain = self._tallied(tick.aged.tallies - before.tallies, entering)
        gain[new, new] *= 2  # half of those who leave are seen to, and not half of each
        self._clock -= 1
        for k, stay in enumerate(self._stays):
            future = self._futures[k].opened(-self._clock)
            if stay.duration:  # whoever is present before the tick and not after it has entered the next compartment
                future.fields[:, -1, 0] += leaving[k]
                future.fields[:, -2, 0] -= leaving[k]
            # The youngest cohort's age is −1, so a step matters for one tick longer than its distance says.
            self._futures[k] = future.tidied(-self._clock - 1, self._profiles[k], slack, keep=0, conserving=False)
        if readings:
            means = (means + self._means(before)[..., :old]) / 2
            gain += squares(readings, means, leaving[..., :old], self._staying()[..., :old])
            self._initial[..., new] = np.dstack([reading.worth for reading in readings])
            self._observe_half(weights, new)
        return gain

    def cross_half(self, half: Half, youngest: int) -> Array:
        """Go back across half a step of the transitions. Returns the gain in E[ψ²]."""
        transitions, count = self._ageing.transitions, len(self._plain)
        means, entering = self._means(half.after), self._entering(youngest)
        ended = half.steps[-1][-1].after[..., 0]
        tests = np.zeros((len(ended), *self._plain.shape[1:]))
        tests[: len(entering)] = entering
        if transitions.spared_rows:
            members = self._means(half.before)
            for stay, row in transitions.spared_rows.items():
                c = stay.compartment
                tests[row] = members[c] - half.before.density[c, :, None] * entering[c]

        feedback = np.zeros_like(tests)
        for steps in reversed(half.steps):
            for step in Backward(transitions, steps).steps(self._stepper, tests):
                tests = step.after
                feedback += step.integral

        self._plain = tests[:count]
        for k, (stay, future) in enumerate(zip(self._stays, self._futures, strict=True)):
            spared, c = transitions.spared(ended, stay)[:, None], stay.compartment
            if stay in transitions.spared_rows:
                future.fields[...] *= spared[..., None, None]
                self._initial[k] *= spared
            future.fields[:, -1, 0] += tests[c] - spared * entering[c]
            if stay.infectivity:
                future.fields[:, -1, 0] -= transitions.fresh[stay] * tests[stay.row]
                future.fields[:, -1, 1] += tests[stay.row]

        means += self._means(half.before)
        for stay, fresh in transitions.fresh.items():
            means[stay.row] -= fresh * means[stay.compartment]
        product = gram(means * transitions.weights[:, None], feedback[: len(means)])
        counts = half.after.tallies - half.before.tallies
        return symmetric(product) + self._tallied(counts, (entering + tests[: len(entering)]) / 2)

    def move(self, tick: Tick) -> Array:
        """Go back across a step of motion. Returns its part of 2 ∫ E[ψ · g] dt."""
        gained = self._steer(tick.halves[1].before, tick.moves, -1)
        plain = np.flatnonzero(self._is_plain).tolist()
        blocks = [(c, self._plain[c]) for c in plain]
        for k, stay in enumerate(self._stays):
            fields = self._futures[k].fields
            blocks += [(stay.compartment, fields.reshape(len(fields), -1)), (stay.compartment, self._initial[k])]
        moved = iter(self._ageing.carriage.backward(blocks, tick.moves))
        for c in plain:
            self._plain[c] = next(moved)
        for k, future in enumerate(self._futures):
            self._futures[k] = future._replace(fields=next(moved).reshape(future.fields.shape))
            self._initial[k] = next(moved)
        return gained + self._steer(tick.halves[0].after, tick.moves, 0)

    def _steer(self, state: State, moves: list[list[Step]], end: int) -> Array:
        """Add half a step of the feedback through the pulls, at one end of the moves. Returns the gain in E[ψ²]."""
        system, half = self._ageing.system, self._ageing.step / 2
        if not (system.drift and system.model._mobility.pulls):
            return np.zeros(2 * self._plain.shape[2:])
        course = Course(moves[end])
        drift = system.drift.at(inside(course.end if end else course.start, course.start, course.end), state.density)
        grouped = {}
        for k, (stay, cohorts) in enumerate(zip(self._stays, state.cohorts, strict=True)):
            weights = cohorts.fields @ self._kernel(k, cohorts.ages(self._clock))
            values = np.hstack([self._flat(k), self._initial[k, :, None]])
            grouped[stay.compartment] = np.hstack([weights, cohorts.fields[:, :1]]), values
        first, second = np.zeros((2, *self._plain.shape))
        drift.add_feedback(self._plain, first, grouped)
        drift.add_feedback(first, second)
        change = half * first + half**2 / 2 * second
        means = self._means(state)[: len(change)] + state.density[..., None] * change / 2
        self._plain = self._plain + change
        for stay, future in zip(self._stays, self._futures, strict=True):
            future.fields[:, -1, 0] += change[stay.compartment]
        product = gram(means * system.weights[:, None], change)
        return product + product.T

    def at_start(self, readings: list[Reading]) -> tuple[Array, Array]:
        """The initial members' ψ, averaged over their marks, with the readings at the start; and the gain in E[ψ²]."""
        start, old, homes = self._ageing.start(), self._plain.shape[2], self._ageing.homes
        weights = self._widen(readings)
        entering = self._entering(0)
        values, gain = entering[: len(self._plain)].copy(), self._tallied(start.tallies, entering)
        values[homes] += self._initial
        if readings:
            first = [History(h.fields[:, :1], h.first[:1], h.last[:1]) for h in start.cohorts]
            means = self._means(start._replace(cohorts=first))
            means[: len(values)] = self._ageing.system.initial[..., None] * values
            for stay, fresh in self._ageing.transitions.fresh.items():  # the readings add the mean infectivity
                means[stay.row] -= fresh * means[stay.compartment]
            leaving = np.tensordot(self._ageing.exits, entering, (0, 0))
            gain += squares(readings, means[..., :old], leaving[..., :old], values[homes, :, :old])
            values[..., old:] = weights[: len(values)]
            values[homes, :, old:] += np.dstack([reading.worth for reading in readings])
        return values, gain
