"""One pass of the filter through the data, at one value of the parameters."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.distributions import Distribution
from femsir.errors import InputError, positive
from femsir.expressions.switches import inside
from femsir.inference.filtering import initial, stepping, updates
from femsir.inference.filtering.schedule import Leg, Table
from femsir.inference.filtering.workspace import new_workspace
from femsir.inference.reduction.builder import ReducedModel, Reducer
from femsir.model.data import NOISES

# Rates that vary in time are taken as parabolas, on this many parts of a period, or on one if the state is large.
_PARTS_OF_A_PERIOD = 3
# A step times the fastest rate of change. Small states can afford short steps.
_CAREFUL = 0.4
_BOLD = 1.1
SMALL_STATE = 40
_LARGE_STATE = 300


class Progress(NamedTuple):
    """The filter after some legs.

    Attributes:
        moments: the state's mean, and then its covariance row after row.
        log_chances: for each row so far, the logarithm of each count's chance given all before it.
    """

    legs: int
    moments: Array
    log_chances: tuple[Array, ...]


def observable_name(table: Table) -> str:
    """The name under which a table's observable is added to the model's."""
    return f"data.{table.name}"


class Filter:
    """For one compiled model, whose observables include those of the tables.

    Args:
        memberships: for each table, whether a patch counts towards a series, as (series, patch).
    """

    def __init__(
        self, model: CompiledModel, reducer: Reducer, tables: Sequence[Table], memberships: Sequence[Array]
    ) -> None:
        self.tables = tables
        self._memberships = memberships
        self._period = reducer.period
        scope = model.scope
        observed = {table.name: model.observations.terms(observable_name(table)) for table in tables}
        delays = {table.name: _delay(table, model) for table in tables}
        self.reduced = reduced = ReducedModel(model, reducer, observed, delays)
        self.work = new_workspace(reduced.network, len(reduced.fields), reduced.size, reduced.uncertain)
        self._reporting = [scope.field(f"data.{table.name}.reporting", table.data.reporting) for table in tables]
        self._people = reduced.entries(np.concatenate(reduced.stages.of_row))  # (stage, patch)
        self._rows = []
        for table, membership in zip(tables, memberships, strict=True):
            in_series = np.zeros((len(membership), reduced.size))
            in_series[:, reduced.entries(slice(None))] = membership[:, None]
            weights = (in_series * reduced.state_weights(observed[table.name], table.name))[:, : reduced.uncertain]
            noise = NOISES.index(str(table.data.noise))
            self._rows.append(updates.Row(np.empty(0), weights.copy(), np.empty(0), noise, _spread(table, model)))

    def split(self, packed: Array) -> tuple[Array, Array]:
        """The mean and the covariance, as views of the moments."""
        size = self.reduced.size
        return packed[:size], packed[size:].reshape(self.reduced.uncertain, -1)

    def start(self) -> Progress:
        reduced = self.reduced
        mean, covariance = initial.initial_moments(reduced)
        if initial.lacks_first_cases(reduced.model):
            index = int(np.argmin([table.stamps[0] for table in self.tables]))
            table = self.tables[index]
            reporting = self.measurement(index, table.ends[0]).reporting
            reported = initial.first_reports(table, self._memberships[index], reporting, reduced.patches.people)
            initial.add_first_cases(reduced, reported, mean, covariance)
        return Progress(0, np.append(mean, covariance), ())

    def measurement(self, index: int, end: float, values: Array | None = None) -> updates.Row:
        """The row of a table whose period ends at this time."""
        table = self.tables[index]
        field = self._reporting[index]
        membership = self._memberships[index]
        if field.expression.uses:
            middle = end - table.period / 2 if table.is_incidence else end
            people = self.reduced.patches.people
            shares = self.reduced.patches.table(field, np.array([middle]))[0]
            reporting = membership @ (shares * people) / (membership @ people)
        else:
            reporting = np.full(len(membership), field.expression.evaluate({}))
        values = np.full(len(membership), np.nan) if values is None else values
        return self._rows[index]._replace(values=values, reporting=reporting)

    def counter_entries(self, index: int) -> Array:
        """Where a table's counters are in the state."""
        stages = list(self.reduced.stages.counters[self.tables[index].name].values())
        return self.reduced.entries(stages).ravel()

    def parts(self, start: float, end: float, switches: Array) -> list[tuple[float, float]]:
        """An interval, cut where a rate switches, and into parts on which smooth rates are nearly parabolas."""
        if not self.reduced.model.in_time:
            return [(start, end)] if end > start else []
        gap = 1e-6 * self._period
        marks = [start, *switches[(switches > start + gap) & (switches < end - gap)], end]
        parts: list[tuple[float, float]] = []
        for early, late in pairwise(marks):
            per_period = _PARTS_OF_A_PERIOD if self.reduced.uncertain <= _LARGE_STATE else 1
            count = int(np.ceil(per_period * (late - early) / self._period - 1e-6))
            parts += pairwise(np.linspace(early, late, count + 1).tolist())
        return parts

    def switches(self, until: float) -> Array:
        """They are rounded, so that they do not depend on how far ahead they were sought."""
        found = self.reduced.model.switches(until) if self.reduced.model.in_time else []
        return np.unique(np.round(np.array(found) / self._period, 7) * self._period)

    def run(self, legs: Sequence[Leg], progress: Progress | None = None) -> Progress:
        """Go through the legs, from the start or from where an earlier pass stopped."""
        progress = progress or self.start()
        packed = progress.moments.copy()
        log_chances = list(progress.log_chances)
        for leg in self.arrive(legs[progress.legs :], packed):
            log_chances += self.condition(leg, packed)
        return Progress(len(legs), packed, tuple(log_chances))

    def arrive(self, legs: Sequence[Leg], packed: Array) -> Iterator[Leg]:
        """Advance the moments in place, pausing at the end of each leg for the caller to `condition` them."""
        if not legs:
            return
        reduced = self.reduced
        mean, covariance = self.split(packed)
        switches = self.switches(legs[-1].end)
        parts = [self.parts(leg.start, leg.end, switches) for leg in legs]
        times = [
            inside(t, early, late) for own in parts for early, late in own for t in (early, (early + late) / 2, late)
        ]
        tables = iter(reduced.field_table(np.array(times)).reshape(-1, 3, *self.work.fields.shape))
        counters = [self.counter_entries(index) for index in range(len(self.tables))]
        boldness = _CAREFUL if reduced.uncertain <= SMALL_STATE else _BOLD
        for leg, own in zip(legs, parts, strict=True):
            for index in leg.emptied:
                mean[counters[index]] = covariance[counters[index]] = covariance[:, counters[index]] = 0
            for early, late in own:
                couplings = reduced.couplings((early + late) / 2)
                table = np.ascontiguousarray(next(tables))
                if not stepping.advance(reduced.network, couplings, table, late - early, boldness, packed, self.work):
                    raise InputError(
                        f"near t = {early:g} the rates are thousands of times faster than the data's period. "
                        "Check the units of the parameters, and the values that they start from."
                    )
            yield leg

    def condition(self, leg: Leg, packed: Array) -> list[Array]:
        """Update the moments by the rows at a leg's end. Returns the logarithms of their counts' chances."""
        mean, covariance = self.split(packed)
        random = slice(self.reduced.first_random, self.reduced.uncertain)
        means_before = mean[random].copy()
        variances_before = covariance.diagonal()[random].copy()
        crowds = mean[self._people].sum(axis=0)
        log_chances = []
        for index, row in leg.rows:
            measurement = self.measurement(index, leg.end, self.tables[index].values[row])
            log_chances.append(np.empty(len(measurement.values)))
            updates.condition(measurement, random.start, mean, covariance, self.work.gradient, log_chances[-1])
        # Only now, since a normal law's mean may rightly be negative between two series of one time.
        np.maximum(mean[: random.start], 0, out=mean[: random.start])
        self._restore_crowds(crowds, mean)
        if leg.rows and len(means_before):
            self._return_to_logarithms(means_before, variances_before, mean, covariance)
        return log_chances

    def _restore_crowds(self, crowds: Array, mean: Array) -> None:
        """Whoever an update takes from the other stages goes to those with no covariance, such as the recovered."""
        others = self._people[self._people[:, 0] >= self.reduced.uncertain]
        if len(others):
            shares = mean[others] + 1e-9
            missing = crowds - mean[self._people].sum(axis=0)
            mean[others] = np.maximum(mean[others] + missing * shares / shares.sum(axis=0), 0)

    def _return_to_logarithms(self, means: Array, variances: Array, mean: Array, covariance: Array) -> None:
        """Counts are linear in the factor exp(κz) that a random field z puts on a rate, and not in z.

        So the regression is read as one for that factor, and z gets the moments that go with a lognormal one. Without
        this a single surprising count would multiply a rate by hundreds.
        """
        random = slice(self.reduced.first_random, self.reduced.uncertain)
        elasticity = self._elasticities
        growth = np.maximum(1 + elasticity * (mean[random] - means), 0.2)
        regressed = np.maximum(covariance.diagonal()[random], 1e-300)
        after = np.minimum(regressed / growth**2, np.maximum(self.reduced.random_covariance.diagonal(), variances))
        scales = np.sqrt(after / regressed)
        covariance[random] *= scales[:, None]
        covariance[:, random] *= scales
        mean[random] = means + np.log(growth) / elasticity + elasticity * (variances - after) / 2

    @cached_property
    def _elasticities(self) -> Array:
        """κ at each site of the random fields: the steepest slope of a rate's logarithm by it, at 0."""
        model = self.reduced.model
        by_field = np.full(len(model.random_fields), 1e-6)
        for formula in filter(None, (event.random_formula for event in model.events)):
            ordinary = [self.reduced.patches.table(field, np.zeros(1)).mean() for field in formula.fields]
            ordinary += [1e-3] * (len(formula.densities) + len(formula.totals))
            for index, nudge in zip(formula.random, 1e-4 * np.eye(len(formula.random)), strict=True):
                above, below = (formula.evaluate([*ordinary, *side]) for side in (nudge, -nudge))
                slope = np.log(above / below) / 2e-4 if min(above, below) > 0 else 1.0
                by_field[index] = max(by_field[index], slope, key=abs)
        elasticities = np.empty(len(self.reduced.random_covariance))
        elasticities[self.reduced.network.rates.random_entries - self.reduced.first_random] = by_field[:, None]
        return elasticities


def _delay(table: Table, model: CompiledModel) -> Distribution | None:
    key = f"data.{table.name}.delay"
    if table.data.delay is None:
        return None
    terms = model.observations.terms(observable_name(table))
    if any(term.row < model.layout.counter_rows.start for term in terms):
        raise InputError(f"{key}: only an incidence or a cumulative count can be delayed. Add a compartment instead.")
    law = model.scope.memo.remembered(key, lambda: Distribution(key, table.data.delay, model.scope))
    if law.lowest < 0 or law.survival(0) == 0:
        raise InputError(f"{key}: a delay must be positive. Use a law such as gamma or lognormal, or leave it out.")
    return law


def _spread(table: Table, model: CompiledModel) -> float:
    for name in ("dispersion", "sd"):
        if (given := getattr(table.data, name)) is not None:
            key = f"data.{table.name}.{name}"
            return positive(key, model.scope.number(key, given))
    return 0.0
