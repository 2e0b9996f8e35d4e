"""The free engine's runs: setting one up, and seeing to whatever its compiled loop cannot do for itself."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.errors import InputError, warn
from femsir.expressions.switches import merged
from femsir.particles.buckets import consecutive_buckets
from femsir.particles.engine import Engine, Frame, evenly
from femsir.particles.envelopes import Callback, Epochs
from femsir.particles.event_queue import UNUSED
from femsir.particles.free.bounds import make_rules
from femsir.particles.free.channels import sources_of, totals_of
from femsir.particles.free.event_loop import advance
from femsir.particles.free.motion.step_size import StepLimits, Stepper
from femsir.particles.free.observer import Observer, members_of, weighted_sum
from femsir.particles.free.proposals import new_batch
from femsir.particles.free.refusals import moving_total, refusal
from femsir.particles.free.rules import NONE, Rules
from femsir.particles.free.state import Newcomers, People, State, new_state, with_vacancies
from femsir.particles.free.totals import Totals, new_totals
from femsir.particles.start import DensitySampler, Placement
from femsir.particles.timetable import Timetable
from femsir.runtime.random_numbers import take_over

MAX_POPULATION = 2_000_000_000
BYTES_PER_INDIVIDUAL = 64

# Enlarging the arrays by half holds the old and the new at once, and open cell lists take more.
_BYTES_WHILE_GROWING = 3 * BYTES_PER_INDIVIDUAL
_LEAST_VACANCIES = 32
_LEAST_NEWCOMERS = 64  # drawn ahead at a time
_MOST_NEWCOMERS = 2**16
_SLOW_FROM = 30_000  # individuals, if a rate reads a moving total


class FreeEngine(Engine):
    """Runs of individuals at continuous positions.

    Attributes:
        samplers: of each arrival's places.
    """

    def __init__(self, model: CompiledModel, times: Array, placement: Placement, population: int) -> None:
        if reason := refusal(model):
            raise InputError(reason)
        super().__init__(model, times, placement, population)
        if population >= _SLOW_FROM and (key := moving_total(model)):
            warn(
                f"{key} reads a total that weighs moving individuals by their place. The free engine sums it anew for "
                'each event, so its time grows like N². engine = "mesh" is much faster.'
            )
        until = float(times[-1])
        breakpoints = merged([until], model.switches(until))
        self._rules, envelopes, width = make_rules(model, breakpoints, population)
        self.callback = Callback(envelopes)
        self.epochs = Epochs(envelopes[: len(self._rules.functions.upper)], until)
        self.observer = Observer(model)
        self.samplers = [DensitySampler(model.start, source) for source in sources_of(model)]
        takes_steps = model.mobility.drifting or model.mobility.general
        self._step_limits = StepLimits(model, self._rules, breakpoints, width) if takes_steps else None

    def rules_at(self, time: float) -> Rules:
        """The rules, with the bounds of the epoch that holds this time."""
        if len(self.epochs.starts) == 1:
            return self._rules
        lower = self.epochs.lower_bounds(time, 1).ravel()
        upper = self.epochs.upper_bounds(time, 1).ravel()
        return self._rules._replace(functions=self._rules.functions._replace(lower=lower, upper=upper))

    def check_growth(self, head_count: int, time: float) -> None:
        self._check_growth(head_count, time, _BYTES_WHILE_GROWING)

    def _frames(self, rng: np.random.Generator, shown: int) -> Iterator[Frame]:
        state = self._initial_state(rng)
        holders = {stay.compartment: members_of(state.people, stay.compartment).members for stay in self.model.stays}
        timetable = self._timetable({row: members.astype(np.int64) for row, members in holders.items()}, rng)
        run = _Run(self, state, timetable, rng)
        del state, holders  # so that a population that grows does not keep its first arrays
        stepper = Stepper(self._step_limits, run, self.callback.halt) if self._step_limits else None

        strays = 0.0
        for start, end in pairwise([0.0, *self.times]):
            intervals = stepper.intervals(start, end) if stepper else [(start, end)]
            events = sum(self._advance(timetable, early, late, run.leg) for early, late in intervals)
            self.callback.check()
            head_counts = run.counted + self.observer.present(run.state.people, timetable, end)
            points, rows = _shown(run.state, shown)
            yield Frame(
                head_counts / self.population, events, points, rows, self.observer.first_infections(run.state.log)
            )
            if len(points) and self.model.domain.unbounded:
                strays = max(strays, np.mean((self.model.domain.nearest(points) != points).any(axis=1)))
        self._report_strays(strays)

    def _initial_state(self, rng: np.random.Generator) -> State:
        rules, population = self._rules, self.population
        vacancies = _LEAST_VACANCIES + population // 8 if rules.can_grow else 0
        places = np.zeros((population + vacancies, self.model.domain.dimension + 1))
        cells = np.zeros(len(places), np.int32)
        head_counts = self.placement.in_space(rng, places[:, :-1], cells)
        buckets = consecutive_buckets(np.append(head_counts, vacancies))
        return new_state(rules, places, cells, buckets, with_memory=bool(self.model.stays), rng=rng)

    def initial_totals(self, people: People) -> Totals | None:
        feedback = self._rules.feedback
        if feedback is None:
            return None
        sums = np.zeros(len(feedback.row))
        terms = (term for total in totals_of(self.model) for term in total)
        for k, (row, _, weight) in enumerate(terms):
            if row < self.model.layout.densities:  # a counter starts at 0
                sample = members_of(people, row)
                is_weighted = weight.in_space and not feedback.is_moving[k]
                sums[k] = weighted_sum(sample, weight) if is_weighted else len(sample.members)
        return new_totals(feedback, sums, self.population)

    def _report_strays(self, share: float) -> None:
        in_space = any(field.in_space for event in self.model.events for field in event.fields)
        if share > 1e-3 and (self.model.mobility.pulls or in_space):
            warn(
                f"{100 * share:.2g}% of the free individuals go beyond the bounds of the open domain, where rates and "
                "attractions are only approximate. Widen domain.bounds."
            )


def _shown(state: State, most: int) -> tuple[Array, Array]:
    """The positions and the rows of an even sample of the living. In a closed population they are always the same."""
    people = state.people
    buckets = people.buckets
    living = int(buckets.starts[-2])
    sample: Array | slice = slice(None)
    if most < living or living < len(people.places):
        sample = evenly(living, most)
    if most and living < len(people.places):
        vacant = len(buckets.starts) - 2
        sample = np.flatnonzero(buckets.bucket_of != vacant)[sample]
    coordinates = [column[sample] for column in people.places.T[:-1]]  # numpy is slow to copy short rows
    return np.stack(coordinates, axis=1), buckets.bucket_of[sample].copy()


class _Run:
    """One run.

    Attributes:
        counted: (observable,) the part of each that comes from the events so far.
        stream: its random numbers for compiled code.
    """

    def __init__(self, engine: FreeEngine, state: State, timetable: Timetable, rng: np.random.Generator) -> None:
        self.state = state
        self.counted = engine.observer.counted(state.log)
        self._engine = engine
        self._timetable = timetable
        self._totals = engine.initial_totals(state.people)
        self._rng = rng
        self.stream = take_over(rng)
        self._batch = new_batch(engine.rules_at(0.0))

    def leg(self, time: float, end: float) -> tuple[float, int]:
        """Run the compiled loop once, towards `end`. Returns the time reached and the number of events."""
        engine = self._engine
        rules = engine.rules_at(time)
        if rules.can_grow:
            self._keep_vacancies(rules, time)
            self._keep_newcomers()
        state, queue = self.state, self._timetable.queue
        held = np.flatnonzero(queue.holder != UNUSED)
        state.people.tickets[queue.holder[held]] = held

        callback = engine.callback
        reached = advance(
            rules, state, self._totals, self._batch, queue, self.stream, callback.ask, callback.halt, time, end
        )
        self._check_formulas()
        self.counted += engine.observer.counted(state.log)
        return reached

    def _keep_vacancies(self, rules: Rules, time: float) -> None:
        living, everyone = self.state.people.buckets.starts[-2:].tolist()
        if living == everyone:
            self._engine.check_growth(living, time)
            extra = min(_LEAST_VACANCIES + living // 2, MAX_POPULATION - living)
            if extra <= 0:
                raise InputError(f'the population has grown to {living:,} by t = {time:.4g}. Use engine = "leap".')
            self.state = with_vacancies(rules, self.state, extra)

    def _keep_newcomers(self) -> None:
        """Draw more when any arrival has used up its places. Those that were never looked at may be dropped."""
        used = self.state.newcomers
        count = used.cells.shape[1]
        if (used.taken == count).any():
            count = min(max(4 * count, _LEAST_NEWCOMERS), _MOST_NEWCOMERS)
            points, cells = zip(*(sampler.draw(self._rng, count) for sampler in self._engine.samplers), strict=True)
            newcomers = Newcomers(np.array(points), np.array(cells, np.int32), np.zeros_like(used.taken))
            self.state = self.state._replace(newcomers=newcomers)

    def _check_formulas(self) -> None:
        if self._totals is None:
            return
        event, value, time = self._totals.failure
        key = moving_total(self._engine.model) if self._totals.sums_left[0] < 0 or value == np.inf else None
        if key:
            raise InputError(
                f"{key} reads a total that weighs moving individuals by their place, and depends on it too steeply for "
                'the free engine to bound it. Use engine = "mesh".'
            )
        if event == NONE:
            return
        remedy = "max(0, ...) cuts it off at zero" if value < 0 else "keep its divisors away from zero"
        raise InputError(
            f"{self._engine.model.events[int(event)].rate.key}: the value reaches {value:.4g} at t = {time:.4g} in a "
            f"run. A rate must be finite and cannot be negative; {remedy}."
        )
