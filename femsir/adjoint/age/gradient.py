"""Derivatives of observables by parameters, for a model with memory.

Rates, motion and the start enter as in a Markov model. A parameter of a law or of an infectivity changes the profiles,
and so the mean ψ of everyone who enters a stratum; the derivative is the sum of those changes over all who do.
"""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest

import numpy as np

from femsir.adjoint.age.adjoint import AgeAdjoint, ticks_backward
from femsir.adjoint.age.observations import Observation
from femsir.adjoint.equation import Stage
from femsir.adjoint.gradient import (
    Gradient,
    RateDerivatives,
    Variation,
    Weights,
    diffusion_change,
    initial_derivatives,
    paired,
    reaction_change,
)
from femsir.arrays import Array
from femsir.limit.age.reactions import Reactions
from femsir.limit.age.richardson import extrapolated, first_step, interpolation_weights, scheme_for
from femsir.limit.age.scheme import CohortScheme, CohortState, HalfStep, Tick
from femsir.limit.age.strata import have_same_profiles
from femsir.limit.system import System
from femsir.limit.trajectory import Trajectory
from femsir.runtime.progress import progress_bar


def memory_gradient(
    trajectory: Trajectory,
    weights: Weights,
    names: Sequence[str],
    variations: Sequence[Variation],
    scales: Array,
    tolerance: float,
    progress: bool,
) -> Gradient:
    """As `markov_gradient`, extrapolated in the step of age. `scales` make the parameters' derivatives comparable."""
    system = trajectory.system
    rates = RateDerivatives(system, names)
    shape = (-1, *weights[max(weights)].shape[1:])

    def unpacked(values: Array) -> Gradient:
        return Gradient(values[: len(scales)], values[len(scales) :].reshape(shape))

    def gap(first: Array, second: Array) -> float:
        def sizes(values: Array) -> Array:
            parameters, maps = unpacked(np.abs(values))
            return np.array([(scales[:, None] * parameters).max(axis=0, initial=0), system.weights @ maps.sum(axis=0)])

        own = sizes(first)
        return float((sizes(first - second) / (own + 1e-6 * own.max(axis=1, keepdims=True) + 1e-12)).max())

    step = min(first_step(system.compiled, trajectory.times), 16 * trajectory.age_step)
    compute = partial(_at_step, trajectory, weights, rates, variations, tolerance, progress)
    return unpacked(extrapolated(compute, gap, 10 * tolerance, step, trajectory.times[-1])[0])


def _at_step(
    trajectory: Trajectory,
    weights: Weights,
    rates: RateDerivatives,
    variations: Sequence[Variation],
    tolerance: float,
    progress: bool,
    step: float,
) -> Array:
    """The gradient's rows and then those of the maps, for one step of age."""
    frames = sorted(weights)
    times = trajectory.times[frames]
    served = interpolation_weights(times, step)
    last = max(served)
    scheme = scheme_for(trajectory.system, step, last)
    adjoint = AgeAdjoint(scheme, last, trajectory.system.stepper(tolerance, step))
    adjoint.append_columns(weights[frames[0]].shape[2])
    sweep = _Sweep(adjoint, rates, variations, last)

    def observations(tick: Tick | None) -> list[Observation]:
        uses = served.get(tick.clock if tick else 0, [])
        return [Observation(scheme, tick, share * weights[frames[output]], times[output]) for output, share in uses]

    with progress_bar(f"sensitivity, Δ={step:.2g}", last, progress) as advance:
        for tick in ticks_backward(scheme, last):
            sweep.across_tick(tick, observations(tick))
            for half in reversed(tick.late):
                sweep.across_half(half, youngest=-1)
            sweep.across_motion(tick)
            for half in reversed(tick.early):
                sweep.across_half(half, youngest=0)
            advance(1)
    sweep.at_start(observations(None))
    maps, steady, gradient = sweep.rate_integrals
    return np.vstack([rates.gradient(steady, gradient), sweep.along_variations, maps.reshape(-1, adjoint.columns)])


class _Sweep:
    """Takes the adjoint back across each part of a step, and adds up that part's derivatives."""

    def __init__(
        self, adjoint: AgeAdjoint, rates: RateDerivatives, variations: Sequence[Variation], ticks: int
    ) -> None:
        self._adjoint = adjoint
        self._scheme = scheme = adjoint.scheme
        self._weights = scheme.system.weights
        self._rates = rates
        self._variations = variations
        self.rate_integrals: list[Array] = []
        self.along_variations = np.zeros((len(variations), adjoint.columns))

        def varied(system: System) -> CohortScheme:
            stays = zip(system.compiled.stays, scheme.system.compiled.stays, strict=True)
            if all(have_same_profiles(ours, theirs) for ours, theirs in stays):
                return CohortScheme(system, scheme.step, scheme.strata)
            return scheme_for(system, scheme.step, ticks)

        self._schemes = {k: (varied(v.lower), varied(v.upper)) for k, v in enumerate(variations) if v.in_events}
        self._other_laws = [k for k, pair in self._schemes.items() if any(s.strata is not scheme.strata for s in pair)]
        self._varied_reactions: dict[int, tuple[Reactions, Reactions]] = {}

    def across_tick(self, tick: Tick, observations: list[Observation]) -> None:
        adjoint = self._adjoint
        everything = slice(None)
        for observation in observations:
            adjoint.observe(observation.weights / 2, everything)
        self._add_entrants(tick.aged.youngest - tick.late[-1].after.youngest, 0)
        adjoint.cross_tick(np.tensordot(self._scheme.exits, adjoint.entering(0), (0, 0)))
        for observation in observations:
            adjoint.initial += observation.initial_correction
            adjoint.observe(observation.weights / 2, everything)

    def _add_entrants(self, densities: Array, age: int) -> None:
        """What other laws would change for those who enter each stratum now, as (stratum, node)."""
        if not self._other_laws:
            return
        adjoint = self._adjoint
        leaving = np.tensordot(self._scheme.exits, adjoint.entering(age), (0, 0))
        for index in self._other_laws:
            lower, upper = self._schemes[index]
            for k in self._scheme.entries.values():
                change = adjoint.at_age(k, age, upper.strata[k].profiles) - adjoint.at_age(
                    k, age, lower.strata[k].profiles
                )
                change += (upper.leaves_at_once[k] - lower.leaves_at_once[k]) * leaving[k]
                self.along_variations[index] += (self._weights * densities[k]) @ change / self._variations[index].width

    def across_half(self, half: HalfStep, youngest: int) -> None:
        if not half.reactions.transfers:
            self._add_entrants(self._scheme.newcomers(half), youngest)
        part = self._scheme.reactions.index(half.reactions)
        self._varied_reactions = {k: (a.reactions[part], b.reactions[part]) for k, (a, b) in self._schemes.items()}
        *rate_integrals, along_variations = self._adjoint.cross_half(half, youngest, self)
        pairs = zip_longest(rate_integrals, self.rate_integrals, fillvalue=np.zeros(()))
        self.rate_integrals = [new + old for new, old in pairs]
        self.along_variations += along_variations

    def integrands(self, stage: Stage) -> tuple[Array, ...]:
        along_variations = np.zeros_like(self.along_variations)
        for k, (lower, upper) in self._varied_reactions.items():
            change = reaction_change(lower, upper, stage)
            along_variations[k] = paired(self._weights, change, stage.psi) / self._variations[k].width
        return (*self._rates.integrands(stage), along_variations)

    def relative_error(self, integrals: tuple[Array, ...], errors: tuple[Array, ...], psi_square: float) -> float:
        return 0.0  # halving the step of age controls it

    def across_motion(self, tick: Tick) -> None:
        """The derivatives of the motion are taken by the trapezoidal rule, between the two halves of the pulls."""
        adjoint = self._adjoint
        pulls = self._scheme.system.compiled.mobility.pulls
        start, end = tick.motion_times(self._scheme.step)
        if pulls:
            adjoint.cross_pulls(end, tick.late[0].before)
        self._add_motion(tick, end, tick.late[0].before)
        adjoint.cross_motion(tick)
        self._add_motion(tick, start, tick.early[-1].after)
        if pulls:
            adjoint.cross_pulls(start, tick.early[-1].after)

    def _add_motion(self, tick: Tick, time: float, state: CohortState) -> None:
        step = self._scheme.step
        moving = [(k, variation) for k, variation in enumerate(self._variations) if variation.in_motion]
        kinds = self._adjoint.kinds(state) if moving else {}
        for k, variation in moving:
            pieces = variation.upper.diffusion.pieces((tick.clock - 1) * step, step)
            sides = [(-1, variation.lower.drift), (1, variation.upper.drift)]
            drifts = [(sign, drift.at(time, state.density)) for sign, drift in sides if drift]
            for row, (densities, psi) in kinds.items():
                densities = np.ascontiguousarray(densities)
                changes = (span * diffusion_change(variation, middle, row, densities) for middle, span in pieces)
                change = sum(changes, np.zeros(densities.shape))
                for sign, drift in drifts:
                    if row in drift.flows:
                        drift.edges.add_transport(sign * step * drift.flows[row], densities, change)
                self.along_variations[k] += np.tensordot(self._weights[:, None] * change, psi, 2) / (
                    2 * variation.width
                )

    def at_start(self, observations: list[Observation]) -> None:
        adjoint = self._adjoint
        scheme = self._scheme
        self._add_entrants(scheme.initial_members(None) + scheme.start.youngest, 0)
        psi = adjoint.entering(0)
        corrections = adjoint.initial.copy()
        for observation in observations:  # an output before the third tick is interpolated from the start too
            psi += observation.weights
            corrections += observation.initial_correction
        for row, k in scheme.entries.items():
            psi[row] += corrections[k]
        self.along_variations += initial_derivatives(self._variations, psi)
