"""Starting a batch of runs, and advancing it in time."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.expressions.switches import merged
from femsir.particles.leap.cohorts import Step, memories_of
from femsir.particles.leap.hazards import Divisors, Hazards, Observer
from femsir.particles.leap.motion import Motion
from femsir.particles.leap.random_fields import FieldSampler
from femsir.particles.leap.reactions import Reactions
from femsir.particles.leap.state import State
from femsir.particles.leap.step_sizes import StepSizes, refinement_for
from femsir.particles.start import Placement
from femsir.runtime.random_numbers import take_over


class Stepper:
    """What all the leaping runs of one model share, up to the time `until`. Several threads may use it at once.

    For example, to follow a hundred runs from week to week::

        stepper = Stepper(model.compiled, population, until=70)
        state = stepper.start(placement, [generator(seed, run) for run in range(100)])
        for time in range(7, 71, 7):
            stepper.advance(state, time)
            shares = stepper.observe(state)

    Attributes:
        breakpoints: 0, `until`, and the times between at which a rate jumps or bends. No step straddles one.
    """

    def __init__(self, model: CompiledModel, population: int, until: float) -> None:
        self._model = model
        self.breakpoints = merged([until], model.switches(until))
        horizon = until or 1.0
        refinement = refinement_for(model.run.tolerance)
        hazards = Hazards(model, population, self.breakpoints)
        self._motion = Motion(model, hazards.volumes, self.breakpoints, refinement)
        self.step_sizes = StepSizes(model, hazards, self._motion, horizon)
        self.memories = memories_of(model, horizon, self.step_sizes.initial.step, refinement)
        self._reactions = Reactions(model, hazards, self.memories)
        self._samplers = [FieldSampler(field, model.lattice.domain) for field in model.random_fields]
        self._observer = Observer(model.lattice, list(model.observations.named.values()), population)

    def start(self, placement: Placement, generators: Sequence[np.random.Generator]) -> State:
        """One run at time 0 for each of the generators."""
        counts = np.stack([placement.on_nodes(rng) for rng in generators], axis=1)
        _, runs, nodes = counts.shape
        state = State(
            time=0.0,
            counts=counts,
            counters=np.zeros((self._model.layout.counters, runs, nodes), np.int64),
            random_fields=np.zeros((len(self._samplers), runs, nodes)),
            arrival_times=np.full((runs, len(self._model.domain.regions)), np.nan),
            events=np.zeros(runs),
            streams=np.array([take_over(rng) for rng in generators]),
            cohorts={},
        )
        for values, sampler in zip(state.random_fields, self._samplers, strict=True):
            values[:] = sampler.draw(state.streams)
        for _, memory in sorted(self.memories.items()):
            memory.begin(state)
        return state

    def observe(self, state: State) -> Array:
        """The model's observables as (run, observable), in shares of the population. Incidences count from time 0."""
        return self._observer(self._reactions.rows(state)).T

    def advance(self, state: State, until: float, check: Callable[[], None] = lambda: None) -> None:
        """Change the state into that at a later time. `check` is called before each step, and may raise to stop."""
        if until > self.breakpoints[-1] * (1 + 1e-9):
            raise ValueError(f"this stepper ends at t = {self.breakpoints[-1]:g}, before {until:g}.")
        if until <= state.time:
            return
        margin = 1e-9 * until
        between = self.breakpoints[(self.breakpoints > state.time + margin) & (self.breakpoints < until - margin)]
        divisors: Divisors = {}
        for start, end in pairwise([state.time, *between.tolist(), float(until)]):
            cycles, steps, hops_per_sweep = self.step_sizes.schedule(start, end)
            times = np.linspace(start, end, cycles * steps + 1).tolist()
            for index, step in enumerate(pairwise(times)):
                check()
                if self._motion.rows and index % steps == steps // 2:  # the middle of a cycle
                    cycle = (times[index - steps // 2], times[index + steps // 2])
                    self._motion.advance(state, *cycle, hops_per_sweep)
                self._step_each_run(state, *step, divisors)

    def _step_each_run(self, state: State, start: float, end: float, divisors: Divisors) -> None:
        """Take a step, in as many parts as each run's own rates ask for."""
        halvings = np.zeros(len(state), int)
        if self.step_sizes.vary_by_run:
            rows = self._reactions.rows(state)
            halvings = self.step_sizes.halvings(rows, state.random_fields, (start + end) / 2, end - start)
        if not halvings.any():
            self._step(state, Step(start, end), divisors)
            return
        for count in np.unique(halvings).tolist():
            runs = np.flatnonzero(halvings == count)
            chosen = state.select(runs)
            for early, late in pairwise(np.linspace(start, end, 2**count + 1).tolist()):
                self._step(chosen, Step(early, late), divisors)
            state.assign(runs, chosen)
        state.time = end

    def _step(self, state: State, step: Step, divisors: Divisors) -> None:
        """The random fields are held at their values in the middle of the step."""
        self._advance_random_fields(state, step.length / 2)
        self._reactions.advance(state, step, divisors)
        self._advance_random_fields(state, step.length / 2)
        state.time = step.end

    def _advance_random_fields(self, state: State, length: float) -> None:
        for values, sampler in zip(state.random_fields, self._samplers, strict=True):
            sampler.advance(values, state.streams, length)
