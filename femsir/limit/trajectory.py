"""Integrating a system, and what is kept of that for the views that are computed about the limit."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.layout import NOBODY
from femsir.compiled.stays import Stay
from femsir.limit.age.phases import phase_system
from femsir.limit.age.profiles import at_ages
from femsir.limit.age.richardson import OVER_THE_RUN, scheme_for, solve_with_memory
from femsir.limit.age.troughs import Troughs
from femsir.limit.stepper import Step
from femsir.limit.system import System
from femsir.limit.terms.events import LinearisedEvents
from femsir.runtime.progress import progress_bar
from femsir.runtime.spool import Spool

_SAMPLED_FRAMES = 20
_TIGHTER_STEPS = 0.3  # with phases, so that they are as accurate as cohorts at the same tolerance
# Error bars need fewer digits than the limit, and each phase costs them a row, so they have a solve of their own.
_LOOSER_FIT = 30
_LOOSEST_FIT = 1e-3
_LOOSER_STEPS = 5


class Cohorts(NamedTuple):
    """Some of the members of one stay at one time, by age.

    Attributes:
        stay: where they are.
        law: where they drew their marks. It is another stay only if they have changed group since.
        ages: as (cohort,).
        densities: of those who are still there, as (node, cohort).
    """

    stay: Stay
    law: Stay
    ages: Array
    densities: Array


class Trajectory:
    """The limit's states, and what is needed to compute those in between again. `integrate` fills it in.

    Attributes:
        system: the equations.
        times: the output times.
        states: the state at each of those, as (row, node). `states.array` is all of them, as (time, row, node).
        steps: how many time steps were taken.
        phased: for a model whose stays are followed by phases, the trajectory of that Markov system.
        step_sizes: for a Markov model, the size of step that was tried first after each of the system's breakpoints.
    """

    states: Spool

    def __init__(self, system: System, times: Array) -> None:
        self.system = system
        self.times = times
        self.steps = 0
        self.phased: Trajectory | None = None
        self.step_sizes: list[float] = []

    def integrate(self, progress: bool) -> Iterator[Array]:
        """The state at each output time, as soon as it is stored."""
        if not self.system.compiled.stays:
            yield from self._integrate_markov(progress)
        else:
            tolerance = self.system.tolerance
            self.phased = self._by_phases(tolerance, _TIGHTER_STEPS * tolerance, is_retraced=False, progress=progress)
            if self.phased:
                self.states = self._without_phases(self.phased.states)
                self.steps = self.phased.steps
            else:
                self.states, self.age_step = solve_with_memory(self.system, self.times, progress)
                self.steps = round(self.times[-1] / self.age_step)
            yield from self.states
        self.system.escape.report()

    @cached_property
    def age_step(self) -> float:
        """The finest step of age that cohorts need; 0 for a Markov model. After phases, that takes another solve."""
        return solve_with_memory(self.system, self.times, progress=False)[1] if self.system.compiled.stays else 0.0

    @cached_property
    def markov(self) -> "Trajectory | None":
        """That of a Markov system with the same fluctuations, if there is one. It may have further rows."""
        if not self.system.compiled.stays:
            return self
        if self.phased is None or self.system.compiled.layout.infectivities:  # their noise needs more than their means
            return None
        tolerance = self.system.tolerance
        goal = max(min(_LOOSER_FIT * tolerance, _LOOSEST_FIT), tolerance)
        rough = self._by_phases(goal, max(_LOOSER_STEPS / _LOOSER_FIT * goal, tolerance), is_retraced=True)
        return rough or self._by_phases(tolerance, tolerance, is_retraced=True)

    def _integrate_markov(self, progress: bool, watch: Callable[[Step], None] | None = None) -> Iterator[Array]:
        system = self.system
        state = system.initial_state
        stepper = system.stepper(system.tolerance)
        self._restarts = Spool(len(system.breakpoints), state.shape)
        are_outputs = len(system.breakpoints) == len(self.times)
        self.states = self._restarts if are_outputs else Spool(len(self.times), state.shape)
        frame = 0
        with progress_bar("limit", self.times[-1], progress) as advance:
            for index, (start, end) in enumerate(pairwise([0.0, *system.breakpoints])):
                if index:
                    self.step_sizes.append(stepper.size)
                    for step in system.steps(stepper, start, end, state):
                        self.steps += 1
                        advance(step.end - step.start)
                        if watch:
                            watch(step)
                    state = step.after[..., 0]
                self._restarts[index] = state
                if end == self.times[frame]:
                    if not are_outputs:
                        self.states[frame] = state
                    frame += 1
                    yield state

    def _by_phases(
        self, goal: float, tolerance: float, is_retraced: bool, progress: bool = False
    ) -> "Trajectory | None":
        """None if the stays have no phases, or if those turn out not to be accurate enough. See `phase_system`."""
        system = phase_system(self.system, self.times, goal, tolerance, is_retraced)
        if system is None:
            return None
        troughs = Troughs(system)
        phased = Trajectory(system, self.times)
        for _ in phased._integrate_markov(progress, lambda step: troughs.watch(step.end, step.after[..., 0])):
            pass
        return phased if troughs.error() <= OVER_THE_RUN * goal else None

    def _without_phases(self, with_phases: Spool) -> Spool:
        """The model's rows. Where no density can be negative, the errors of a fit make no count or infectivity so."""
        system = self.system
        layout = system.compiled.layout
        states = Spool(len(self.times), system.initial_state.shape)
        least = np.zeros_like(system.initial_state)
        for frame, phased_state in enumerate(with_phases):
            state = phased_state[: layout.size]
            if len(system.positivity.rows) == layout.densities:
                np.maximum(state, least, out=state)
                least[layout.counter_rows] = state[layout.counter_rows]
            states[frame] = state
        return states

    def restart(self, index: int) -> Array:
        """A Markov model's state at one of the system's breakpoints."""
        return self._restarts[index]

    def events_at(self, frame: int) -> list[LinearisedEvents]:
        """The events' terms at an output."""
        terms = self.system.terms_at(self.system.time_at(self.times[frame]), self.states[frame])
        return [term for term in terms if isinstance(term, LinearisedEvents)]

    @property
    def sampled_frames(self) -> range:
        """A few outputs, for estimates that need not be precise."""
        return range(0, len(self.times), len(self.times) // _SAMPLED_FRAMES + 1)

    @cached_property
    def turnover(self) -> float:
        """Roughly how many are born, arrive or die in the whole run, as a share of the population.

        It is 0 only in a closed population.
        """
        system = self.system
        if system.is_closed:
            return 0.0
        totals = [system.initial.sum(axis=0) @ system.weights]
        flux = 0.0
        for frame in self.sampled_frames:
            totals.append(self.states[frame][: len(system.initial)].sum(axis=0) @ system.weights)
            for term in self.events_at(frame):
                for event, density in term.fluxes.items():
                    if event.to == NOBODY or not event.leaves:
                        flux += density @ system.weights / len(self.sampled_frames)
        changes = max(flux * self.times[-1], np.abs(np.diff(totals)).sum())
        return max(float(changes / max(totals)), 1e-300)

    def cohorts(self) -> Iterator[list[Cohorts]]:
        """The members of all the stays at each output time. They take about as long to compute as the limit did."""
        system = self.system
        members = [(stay, system.initial[stay.compartment, :, None]) for stay in system.compiled.stays]
        clocks = np.rint(self.times / (self.age_step or np.inf)).astype(int)
        for _ in clocks[clocks == 0]:
            yield [Cohorts(stay, stay, np.zeros(1), densities) for stay, densities in members]
        if not clocks.any():
            return

        # The profiles look beyond the run, or cohorts that differ only in what is still to come would be merged.
        longest = max((stay.typical_duration for stay in system.compiled.stays if stay.duration), default=0)
        beyond = min(int(2 * longest / self.age_step), 100_000)
        scheme = scheme_for(system, self.age_step, 2 * clocks[-1] + beyond)
        for tick in scheme.run(None, clocks[-1]):
            for time in self.times[clocks == tick.clock]:
                found = []
                # As in an output, half is taken just before the durations end at this tick, and half just after.
                for state, clock in ((tick.late[-1].after, tick.clock - 1), (tick.aged, tick.clock)):
                    for stratum, bins in zip(scheme.strata, state.cohorts, strict=True):
                        survival = at_ages(stratum.profiles.survival, bins.ages(clock))
                        ages = bins.ages(tick.clock) * self.age_step
                        ages[0] = time
                        survival[0] = stratum.exactly(time)[0]
                        found.append(Cohorts(stratum.stay, stratum.profiles.law, ages, bins.fields * survival / 2))
                yield found
