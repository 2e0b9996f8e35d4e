"""How long the steps may be.

The error of the splitting comes from products of two rates, so the steps follow from the model's fastest *paces*: the
rates at which cases infect, rows empty and rates themselves change. Hops never shorten a step by being fast. All
lengths go with the cube root of the tolerance, as the error of one step goes with its cube.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events import Event
from femsir.compiled.kernels import RadialKernel
from femsir.compiled.layout import NOBODY
from femsir.errors import InputError
from femsir.particles.leap.hazards import Hazards, Rows, formula_of, weighted_sum
from femsir.particles.leap.motion import Motion
from femsir.particles.leap.reactions import changes_own_rates

# At the default tolerance, the most that a step may be times
_GROWTH = 0.25  # the rate at which cases make cases, or parents offspring
_COUPLING = 0.1  # the geometric mean of the two fastest paces
_DIRECT_COUPLING = 0.15  # the same where cases are infectious at once, and so the splitting is nearly exact
_VARIATION = 0.15  # the pace at which a rate varies in time
_LEAST_STEPS = 32  # in a whole run

# Where hops do the spreading: the most that a cycle may be times the pace of infection, and the usual hops in a sweep.
# Where kernels do it, both may be larger, up to the second figure.
_CYCLE = (0.4, 2.0)
_HOPS_PER_SWEEP = (1 / 6, 1 / 2)

# A pace that is more than so many times the next acts at once, and shortens the step no further.
_INSTANT = 400
# A run whose own rates ask for a step so many times shorter than the schedule's halves its step, up to so many times.
_SLACK = 1.3
_MOST_HALVINGS = 10
_MOST_STEPS = 10_000_000
_SAMPLES_IN_TIME = 512  # in a whole run, of rates that vary in time

# The size of a rate for each run, from its values and the head counts that it applies to, as (run, node).
Norm = Callable[[Array, Array], Array]


class Schedule(NamedTuple):
    """A stretch of time is cut into `cycles`, each of so many equal `steps`. Individuals hop once in a cycle."""

    cycles: int
    steps: int
    hops_per_sweep: float


class Limits(NamedTuple):
    """The longest step, the longest cycle and the most hops in a sweep that the rates at one time allow."""

    step: float
    cycle: float
    hops_per_sweep: float


def refinement_for(tolerance: float) -> float:
    """How much shorter the steps are than at the default tolerance."""
    return (1e-5 / tolerance) ** (1 / 3)


class StepSizes:
    """The steps that all runs share, which suit the initial densities, and how far a run must cut them for its own.

    Attributes:
        vary_by_run: whether a run's own state can make its rates faster.
    """

    def __init__(self, model: CompiledModel, hazards: Hazards, motion: Motion, until: float) -> None:
        self._model = model
        self._hazards = hazards
        self._motion = motion
        self._until = until
        self._refinement = refinement_for(model.run.tolerance)
        self._initial_counts = np.zeros((model.layout.size, 1, len(hazards.volumes)))
        self._initial_counts[: model.layout.densities, 0] = model.lattice.given * hazards.volumes
        self._everyone = self._initial_counts.sum(axis=0)
        self._no_random_fields = np.zeros((len(model.random_fields), *self._everyone.shape))
        is_direct = all(changes_own_rates(model, [event]) for event in model.infections)
        self._coupling = _DIRECT_COUPLING if is_direct and not model.stays else _COUPLING
        self._crowding = not model.is_closed and any(e.force and e.force.exponent < 1 for e in model.events)
        self.vary_by_run = self._crowding or any(formula_of(event) for event in model.events)
        self.schedule = lru_cache(4096)(self._schedule)
        self._contacts = lru_cache(len(model.infections))(self._contacts_at)

    @cached_property
    def initial(self) -> Limits:
        """Those at time 0."""
        return self._limits_at(0.0)

    def halvings(self, rows: Rows, random_fields: Array, time: float, length: float) -> Array:
        """How often each run must halve a step of this length."""
        longest = self._longest_step(*self._paces(rows, random_fields, time, _root_mean_square))
        wanted = np.ceil(np.log2(np.maximum(length / (_SLACK * longest), 1)))
        return np.minimum(wanted, _MOST_HALVINGS).astype(int)

    def _schedule(self, start: float, end: float) -> Schedule:
        """For a stretch of time within which no rate jumps."""
        length = end - start
        step, cycle, hops_per_sweep = self.initial
        if self._model.in_time:
            count = max(math.ceil(_SAMPLES_IN_TIME * length / self._until), 3)
            times = start + length * (np.arange(count) + 0.5) / count
            step, cycle, hops_per_sweep = np.min([self._limits_at(time) for time in times], axis=0).tolist()
            if variation := self._variation(times):
                step = min(step, _VARIATION / (self._refinement * variation))
                cycle = min(cycle, 2 * _VARIATION / (self._refinement * variation))
        if length > _MOST_STEPS * step or self._until > _MOST_STEPS * self.initial.step:
            raise InputError(
                f"the leap engine would need more than {_MOST_STEPS:,} steps, since rates near t = {start:.4g} allow "
                f"steps of only {step:.3g}. Check the units of the rates, raise run.tolerance, or stop sooner."
            )
        if not self._motion.rows:
            return Schedule(1, _pieces(length, step), hops_per_sweep)
        cycles = _pieces(length, cycle)
        return Schedule(cycles, 2 * _pieces(length / cycles / 2, step), hops_per_sweep)

    def _limits_at(self, time: float) -> Limits:
        """At the initial densities."""
        growth, others = self._paces(self._initial_counts.__getitem__, self._no_random_fields, time, _largest)
        step = float(self._longest_step(growth, others)[0])
        pace = float(growth[0] or others.max())
        leeway = 1.0
        if self._motion.rows and pace > 0 and (width := self._shortest_kernel):
            # Errors in the hops count only as far as hops carry anyone across a kernel, and they go with a square.
            crossing_rate = self._motion.usual_hop_rate(time) * (self._model.domain.spacing / width) ** 2
            leeway = max(math.sqrt(pace / (crossing_rate + 1e-300)), 1)
        cycle = min(leeway * _CYCLE[0], _CYCLE[1]) / (self._refinement * pace) if pace > 0 else 2 * step
        hops_per_sweep = min(leeway * _HOPS_PER_SWEEP[0], _HOPS_PER_SWEEP[1]) / self._refinement
        return Limits(step, min(cycle, self._motion.longest_cycle(time)), hops_per_sweep)

    @cached_property
    def _shortest_kernel(self) -> float | None:
        """Its width, if every infection has a kernel that reaches beyond a cell and nobody drifts."""
        kernels = [event.force.kernel for event in self._model.events if event.force]
        steady = {kernel for kernel in kernels if isinstance(kernel, RadialKernel) and not kernel.in_time}
        if None in kernels or not steady or self._model.mobility.drifting:
            return None
        width = min(kernel.radial(0.0).width for kernel in steady)
        return width if width >= self._model.domain.spacing else None

    def _longest_step(self, growth: Array, others: Array) -> Array:
        """For each run, from its pace of growth (run,) and its other paces (pace, run)."""
        second, fastest = np.sort(np.vstack([growth, others]), axis=0)[-2:]
        coupling = np.sqrt(np.minimum(fastest, _INSTANT * second) * second)
        frequency = np.maximum(growth / _GROWTH, coupling / self._coupling)
        memory_times = [field.in_time for field in self._model.random_fields if field.in_time]
        least = max([_LEAST_STEPS / self._until, *(1 / (_GROWTH * time) for time in memory_times)])
        return 1 / (self._refinement * np.maximum(frequency, least))

    def _paces(self, rows: Rows, random_fields: Array, time: float, norm: Norm) -> tuple[Array, Array]:
        """The rate of growth by infections, births and feedback, as (run,), and the others, as (pace, run)."""
        layout = self._model.layout
        zeros = partial(np.zeros, len(rows(0)))
        everyone = weighted_sum(np.ones(layout.densities), rows)
        growth: dict[Hashable, Array] = defaultdict(zeros)  # by transition, the largest among its rows
        leaving: dict[int, Array] = defaultdict(zeros)  # by row
        for event in self._model.events:
            rate = norm(self._hazards.rate(event, time, rows, random_fields), everyone)
            pace = self._feedback(event, rows, random_fields, time, norm)
            if event.force:
                crowding = everyone.sum(axis=1) / self._everyone.sum()
                contacts = self._contacts(event, time if event.force.kernel and event.force.kernel.in_time else 0.0)
                pace = rate * contacts * crowding ** (1 - event.force.exponent)
            elif event.leaves:
                leaving[event.origin] += rate
            elif event.origin != NOBODY:
                pace = pace + rate
            growth[event.key] = np.maximum(growth[event.key], pace)

        others = np.zeros((len(layout.compartments), len(rows(0))))
        for row, pace in leaving.items():
            others[layout.compartment_of(row)] = np.maximum(others[layout.compartment_of(row)], pace)
        # A pace that is listed twice must be resolved by itself: that of a duration, or of a row that arrivals feed.
        fed = {layout.compartment_of(event.to) for event in self._model.events if event.origin == NOBODY}
        shortest = min((stay.typical_duration for stay in self._model.stays), default=np.inf)
        repeated = [*others[sorted(fed)], zeros() + 1 / shortest, zeros() + 1 / shortest]
        return sum(growth.values(), zeros()), np.vstack([others, *repeated])

    def _feedback(self, event: Event, rows: Rows, random_fields: Array, time: float, norm: Norm) -> Array | float:
        """How fast a rate that reads the state can grow by that: its flux's derivative by what it reads."""
        formula = formula_of(event)
        if formula is None or event.force:
            return 0.0
        inputs = self._hazards.inputs(formula, time, rows, random_fields)
        exposed = self._hazards.exposed(event, rows)
        pace: Array | float = 0.0
        for index, slope in enumerate(formula.slopes):
            by_input = np.abs(np.nan_to_num(formula.evaluate(inputs, slope), posinf=0, neginf=0)) * exposed
            if index < len(formula.densities):
                pace = pace + norm(by_input / self._hazards.volumes, exposed)
            else:
                pace = pace + by_input.sum(axis=1) / self._everyone.sum()
        return pace

    def _contacts_at(self, event: Event, time: float) -> float:
        """About how many others a case infects in unit time at a rate of 1: the force if everyone were a case."""
        model = self._model
        force = event.force
        assert force is not None
        assert event.exposure is not None
        infectiousness = force.by.max(axis=0) * model.typical_infectivity(self._until)
        counts = np.zeros_like(self._initial_counts)
        for group in range(model.layout.group_count):
            members = model.layout.rows_in_group(group)
            row = members[int(infectiousness[members].argmax())]
            people = self._initial_counts[members].sum(axis=0)
            counts[row] = people if people.any() else self._everyone  # the group may be born later
        for stay in model.stays:
            if stay.infectivity:
                counts[stay.row] = counts[stay.compartment] * model.typical_infectivity(self._until)[stay.compartment]
        channels = self._hazards.channels(force, time, counts.__getitem__, {})
        hazard = weighted_sum(event.exposure, channels.__getitem__)[0]
        people = self._everyone[0]
        if force.exponent == 1:
            return float(np.average(hazard, weights=people))
        # Otherwise crowded places are faster than the rest.
        return float(np.quantile(hazard, 0.999, weights=people, method="inverted_cdf"))

    def _variation(self, times: Array) -> float:
        """The largest √(|f''| / |f|) among the functions of time, from their values at these evenly spaced times."""
        mobility = self._model.mobility
        domain = self._model.lattice.domain
        points = domain.sample_points[:: len(domain.nodes) // 256 + 1]
        fields = [field for event in self._model.events for field in event.fields]
        fields += [*mobility.fields, *mobility.diffusion_fields]
        kernels = [*(event.force.kernel for event in self._model.events if event.force), *mobility.kernels]
        distances = np.geomspace(1e-3, 1, 16) * domain.diameter
        functions = [partial(field, points) for field in set(fields) if field.in_time]
        functions += [partial(kernel, distances) for kernel in set(kernels) if kernel and kernel.in_time]

        pace = 0.0
        for function in functions:
            values = np.array([function(time) for time in times])
            if size := np.abs(values).max():
                curvature = np.abs(np.diff(values, 2, axis=0)).max() / (times[1] - times[0]) ** 2
                pace = max(pace, math.sqrt(curvature / size))
        return pace


def _pieces(length: float, longest: float) -> int:
    return max(math.ceil(length / longest * (1 - 1e-9)), 1)


def _largest(values: Array, people: Array) -> Array:
    """The largest value wherever more than next to nobody lives."""
    return (values * (people > 1e-6 * people.max())).max(axis=1)


def _root_mean_square(values: Array, people: Array) -> Array:
    """Over the individuals. A largest value would follow the noise of the smallest cell."""
    return np.sqrt((values**2 * people).sum(axis=1) / np.maximum(people.sum(axis=1), 1e-300))
