"""The variances of a model with memory, at one step of age.

An individual's state now includes its age and marks, and so does ψ. Itô's formula turns the sum of all the noises,
those of drawing the marks among them, into means over the population that need ψ only linearly:

    Var = Var₀(ψ(0)) − E[ψ(0)²] + Σ_outputs E[φ² + 2 φ ψ] + 2 ∫₀ᵀ E[ψ · g] dt + Σ_events ∫₀ᵀ ∫ flux · (w² + 2 w ψ_to).

Here ψ is what is still to come, w is the weight of an event's counters, and ψ(0) and ψ_to are averaged over the marks.
The feedback g is what an individual adds in unit time through the others' hazards and drifts, and by its offspring.
Nothing else is needed for an open population: ψ_to is 0 for the dead, and a newcomer's −ψ_to² cancels the noise of its
birth or arrival.
"""

import numpy as np

from femsir.adjoint.age.adjoint import AgeAdjoint, ticks_backward
from femsir.adjoint.age.observations import Observation, observed_squares
from femsir.adjoint.covariances import Covariances, gram, symmetric
from femsir.adjoint.equation import Stage
from femsir.adjoint.variance import initial_covariance
from femsir.arrays import Array
from femsir.limit.age.bins import AgeBins
from femsir.limit.age.profiles import at_ages
from femsir.limit.age.scheme import CohortScheme, CohortState, HalfStep, Tick
from femsir.limit.terms.events import LinearisedEvents
from femsir.runtime.progress import progress_bar
from femsir.runtime.resources import check_memory

# For some ticks, the weights and the time of each output that is read then, the latest first.
Schedule = dict[int, list[tuple[Array, float]]]


def add_covariances(
    scheme: CohortScheme,
    start: str,
    due: Schedule,
    covariances: Covariances,
    tolerance: float,
    mean_weight: float,
    progress: bool,
) -> None:
    """Sweep back from the last tick that is due. `mean_weight` is as in `AdjointNorm`."""
    system = scheme.system
    last = max(due)
    adjoint = AgeAdjoint(scheme, last, system.stepper(tolerance, scheme.step))
    gains = _Gains(adjoint)

    def observations(tick: Tick | None) -> list[Observation]:
        outputs = due.get(tick.clock if tick else 0, [])
        for weights, _ in outputs:
            covariances.begin(weights.shape[2])
        return [Observation(scheme, tick, weights, time) for weights, time in outputs]

    with progress_bar(f"fluctuations, Δ={scheme.step:.2g}", last, progress) as advance:
        for tick in ticks_backward(scheme, last):
            covariances.add(gains.across_tick(tick, observations(tick)))
            if tick.clock in due:
                weighted = adjoint.weighted(tick.late[-1].after, mean_weight)
                adjoint.mix(covariances.compress(weighted, tolerance / 30))
                check_memory(6 * adjoint.nbytes, "Use fewer observables, output times or cells.")
            for half in reversed(tick.late):
                covariances.add(gains.across_half(half, youngest=-1))
            covariances.add(gains.across_motion(tick))
            for half in reversed(tick.early):
                covariances.add(gains.across_half(half, youngest=0))
            advance(1)

    psi, gain = gains.at_start(observations(None))
    masses = system.weights * system.initial
    covariances.add(gain - gram(psi, masses[..., None] * psi), initial_covariance(system, start, psi))


class _Gains:
    """Takes the adjoint back across each part of a step, and returns what that adds to E[ψ²] between the columns."""

    def __init__(self, adjoint: AgeAdjoint) -> None:
        self._adjoint = adjoint
        self._scheme = adjoint.scheme
        self._weights = adjoint.scheme.system.weights[:, None]
        self._counted_strata = np.flatnonzero(self._scheme.exits[self._scheme.counter_rows].any(axis=0))

    def _nothing(self) -> Array:
        return np.zeros((self._adjoint.columns, self._adjoint.columns))

    def _counts(self, amounts: Array, count: Array, destination: Array) -> Array:
        """∫ amounts · (w² + 2 w ψ_to)."""
        return symmetric(gram(self._weights * amounts[:, None] * count, count + 2 * destination))

    def _counted_endings(self, endings: Array, entering: Array) -> Array:
        """The part of so many ends of durations, as (stratum, node)."""
        gain = self._nothing()
        counters = self._scheme.counter_rows
        for k in self._counted_strata:
            exits = self._scheme.exits[:, k]
            count = np.tensordot(exits[counters], entering[counters], 1)
            gain += self._counts(endings[k], count, np.tensordot(exits, entering, 1) - count)
        return gain

    def across_tick(self, tick: Tick, observations: list[Observation]) -> Array:
        """Durations end here, and the observations see half of each side."""
        adjoint = self._adjoint
        before = tick.late[-1].after
        old = slice(adjoint.columns)
        new = slice(adjoint.columns, None)
        if observations:
            sums = adjoint.sums(tick.aged)
            weights = np.dstack([observation.weights for observation in observations])
            adjoint.append_columns(weights.shape[2])
            adjoint.observe(weights / 2, new)

        entering = adjoint.entering(0)
        leaving = np.tensordot(self._scheme.exits, entering, (0, 0))
        gain = self._counted_endings(tick.aged.endings - before.endings, entering)
        gain[new, new] *= 2  # half of those who leave are seen to, and not half of each
        adjoint.cross_tick(leaving)

        if observations:
            sums = self._weights * (sums + adjoint.sums(before)[..., old]) / 2
            gain += observed_squares(observations, sums, leaving[..., old], self._staying()[..., old])
            adjoint.initial[..., new] = np.dstack([observation.initial_correction for observation in observations])
            adjoint.observe(weights / 2, new)
        return gain

    def _staying(self) -> Array:
        """For each stratum, the mean ψ of the initial members who are still there."""
        adjoint = self._adjoint
        means = []
        for k, stratum in enumerate(self._scheme.strata):
            survival = float(at_ages(stratum.profiles.survival, adjoint.clock))
            means.append((adjoint.at_age(k, adjoint.clock) + adjoint.initial[k]) / max(survival, 1e-9))
        return np.array(means)

    def across_half(self, half: HalfStep, youngest: int) -> Array:
        """E[ψ] is taken by the trapezoidal rule, and the feedback and the counts at every stage of the steps."""
        adjoint = self._adjoint
        gain = self._counted_transfers(half)
        has_endings = len(self._counted_strata) and not half.reactions.transfers
        entering = adjoint.entering(youngest) if has_endings else None
        sums = adjoint.sums(half.after)

        feedback, counts = adjoint.cross_half(half, youngest, self)

        sums += adjoint.sums(half.before)
        gain += symmetric(gram(self._weights * sums, feedback[: len(sums)])) + counts
        if entering is not None:
            entering = (entering + adjoint.entering(youngest)) / 2
            gain += self._counted_endings(half.after.endings - half.before.endings, entering)
        return gain

    def integrands(self, stage: Stage) -> tuple[Array, ...]:
        """The feedback, and the part of the counted events."""
        gain = self._nothing()
        for term in stage.terms:
            assert isinstance(term, LinearisedEvents)
            for nodal in term.events:
                event = nodal.event
                if event.counters:
                    count = stage.psi[list(event.counters)].sum(axis=0)
                    destination = nodal.fluxes[0].changes.total(stage.psi) - count
                    if event.leaves:
                        destination += stage.psi[event.origin]
                    gain += self._counts(term.fluxes[event], count, destination)
        return stage.feedback, gain

    def relative_error(self, integrals: tuple[Array, ...], errors: tuple[Array, ...], psi_square: float) -> float:
        return 0.0  # halving the step of age controls it

    def _counted_transfers(self, half: HalfStep) -> Array:
        """2 w ψ_to for what the transferred have to come after the half step, which `integrands` does not see."""
        adjoint = self._adjoint
        gain = self._nothing()
        for event, pairs in half.reactions.transfers.items():
            if event.counters:
                count = adjoint.counted[np.subtract(event.counters, self._scheme.counter_rows.start)].sum(axis=0)
                sums = (adjoint.cohort_sum(to, half.before.cohorts[origin]) for origin, to in pairs)
                to_come = sum(sums, np.zeros(()))
                transferred = 1 - half.spared(event.origin)[:, None]
                gain += 2 * symmetric(gram(self._weights * transferred * count, to_come))
        return gain

    def across_motion(self, tick: Tick) -> Array:
        """The feedback through the pulls comes in two halves, at the two ends of the step."""
        if not self._scheme.system.compiled.mobility.pulls:
            self._adjoint.cross_motion(tick)
            return self._nothing()
        start, end = tick.motion_times(self._scheme.step)
        gain = self._across_pulls(end, tick.late[0].before)
        self._adjoint.cross_motion(tick)
        return gain + self._across_pulls(start, tick.early[-1].after)

    def _across_pulls(self, time: float, state: CohortState) -> Array:
        sums = self._adjoint.sums(state)[: len(state.density)]
        change = self._adjoint.cross_pulls(time, state)
        sums += state.density[..., None] * change / 2
        return 2 * symmetric(gram(self._weights * sums, change))

    def at_start(self, observations: list[Observation]) -> tuple[Array, Array]:
        """The initial members' ψ, averaged over their marks and with the observations at time 0; and the gain."""
        adjoint = self._adjoint
        scheme = self._scheme
        initial = scheme.system.initial
        old = slice(adjoint.columns)
        new = slice(adjoint.columns, None)
        adjoint.append_columns(sum(observation.weights.shape[2] for observation in observations))
        entering = adjoint.entering(0)
        gain = self._counted_endings(scheme.start.endings, entering)
        psi = entering[: len(initial)].copy()
        for row, k in scheme.entries.items():
            psi[row] += adjoint.initial[k]
        if not observations:
            return psi, gain

        initial_members = [AgeBins(bins.fields[:, :1], bins.first[:1], bins.last[:1]) for bins in scheme.start.cohorts]
        sums = adjoint.sums(scheme.start._replace(cohorts=initial_members))
        sums[: len(initial)] = initial[..., None] * psi
        for row, k in scheme.entries.items():  # the corrections add the mean infectivity
            stratum = scheme.strata[k]
            if stratum.infectivity_row is not None:
                sums[stratum.infectivity_row] -= stratum.infectivity[0] * sums[row]
        leaving = np.tensordot(scheme.exits, entering, (0, 0))
        gain += observed_squares(
            observations, self._weights * sums[..., old], leaving[..., old], psi[scheme.rows, :, old]
        )

        psi[..., new] = np.dstack([observation.weights[: len(initial)] for observation in observations])
        corrections = np.dstack([observation.initial_correction for observation in observations])
        for row, k in scheme.entries.items():
            psi[row, :, new] += corrections[k]
        return psi, gain
