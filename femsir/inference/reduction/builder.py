"""Filling a `Network` from a compiled model, at one value of its parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import linalg

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.distributions import Distribution
from femsir.compiled.edge_flows import EdgeFlows
from femsir.compiled.events import Event, RateFormula
from femsir.compiled.events.formulas import Input, Observable
from femsir.compiled.layout import NOBODY
from femsir.errors import InputError
from femsir.expressions.fields import Field
from femsir.expressions.tree import Constant
from femsir.inference.reduction import couplings
from femsir.inference.reduction.network import (
    DENSITY,
    FIELD,
    RANDOM,
    TOTAL,
    Channels,
    Couplings,
    Network,
    Rates,
    Reactions,
)
from femsir.inference.reduction.patches import Patches
from femsir.inference.reduction.stage_table import StageTable, Step
from femsir.model.run import population_of
from femsir.particles.formulas import compile_trees

MAX_STATE = 4000

# Every patch gets this many infections from nowhere in a period, so that a case where the model has none is possible.
_BACKGROUND = 1e-4
# Hops are slowed to this many in a period, which still mixes the patches between two rows of the data.
_MOST_HOPS = 200
# The reader of the counters that rates name. No table can have this name.
_RATES = "#rates"


class Reducer:
    """Reduces models that differ only in their parameters, and shares the matrices that those leave alone.

    Args:
        period: the time between rows of the data.
    """

    def __init__(self, patches: Patches, period: float) -> None:
        self.patches = patches
        self.period = period
        self.contact_matrix = lru_cache(16)(partial(couplings.contact_matrix, patches))
        self.random_correlation = lru_cache(16)(partial(couplings.random_correlation, patches))
        self._hops: dict[Any, Array] = {}

    def hop_matrix(self, model: CompiledModel, row: int, time: float) -> Array:
        diffusion = model.mobility.diffusions[row]
        key = (diffusion, model.layout.group_of(row), time if diffusion.entries_in_time else 0.0)
        if (matrix := self._hops.get(key)) is None:
            flows = EdgeFlows(model.mobility, model.lattice, np.array([0.0, max(time, self.period)]))
            if not flows.conserves(row):
                flows.check_hop_rates(row, "a fit")
            fastest = _MOST_HOPS / self.period / (diffusion.factor(0.0) or 1.0)
            matrix = couplings.hop_matrix(self.patches, flows, row, time, fastest)
            self._hops = {**dict(list(self._hops.items())[-31:]), key: matrix}
        return matrix


class ReducedModel:
    """One model on the reducer's patches.

    Args:
        observed: the observable of each table, by the table's name.
        delays: the law of each table's delay, or None.

    Attributes:
        size, uncertain: the number of entries in the state, and how many of those have a covariance.
        fields: the functions of place and time that the network reads, in order.
    """

    def __init__(
        self,
        model: CompiledModel,
        reducer: Reducer,
        observed: Mapping[str, Observable],
        delays: Mapping[str, Distribution | None],
    ) -> None:
        self.model = model
        self.patches = reducer.patches
        self.population = population_of(model.run)
        self._reducer = reducer
        self._formulas = {event: event.random_formula or event.formula for event in model.events}
        totals = [total for formula in self._formulas.values() if formula for total in formula.totals]
        read = {**observed, _RATES: [term for total in totals for term in total]}
        read_rows = {reader: [term.row for term in terms] for reader, terms in read.items()}
        self.stages = StageTable(model, 50 * reducer.period, delays, read_rows)
        self._forces = list(dict.fromkeys(event.force for event in model.events if event.force))
        self._sites = [
            reducer.random_correlation(field._replace(sd=1.0, in_time=None)) for field in model.random_fields
        ]
        self._lay_out(read_rows)

        self.fields: list[Field] = [model.scope.field_of("1", Constant(1))]
        moves = self.patches.count > 1
        self._moving = [row for row, kind in enumerate(model.mobility.diffusions) if moves and not kind.is_zero]
        self.network = self._network()

    def _lay_out(self, read_rows: Mapping[str, Sequence[int]]) -> None:
        """Put first the stages that are observed or infectious, or read by a rate, and all that lead to those."""
        rows = np.zeros(self.model.layout.size)
        for force in self._forces:
            rows += force.cases.sum(axis=0)
        for formula in filter(None, self._formulas.values()):
            rows[: self.model.layout.densities] += formula.densities.sum(axis=0)
        matters = self.stages.weights(rows) > 0
        for reader, read in read_rows.items():
            matters |= self.stages.weights(np.isin(np.arange(len(rows)), read), reader) > 0
        while feeding := [
            step.origin
            for step in self.stages.steps
            if step.origin != NOBODY and not matters[step.origin] and matters[list(step.gains)].any()
        ]:
            matters[feeding] = True

        count = self.patches.count
        sites = sum(len(correlation) for _, correlation in self._sites)
        self.first_random = count * int(matters.sum())
        self.uncertain = self.first_random + sites
        self.size = count * len(matters) + sites
        self.offsets = np.empty(len(matters), np.int64)
        self.offsets[matters] = np.arange(0, self.first_random, count)
        self.offsets[~matters] = np.arange(self.uncertain, self.size, count)
        if self.uncertain > MAX_STATE:
            raise InputError(
                f"a fit would follow {matters.sum()} stages in each of {count} patches, and the limit is {MAX_STATE:,} "
                "in all. Merge regions or groups, or use rates in place of durations."
            )

    def entries(self, stages: Any) -> Array:
        """Where these stages are in the state, with a last axis for the patches."""
        return self.offsets[stages][..., None] + np.arange(self.patches.count)

    def state_weights(self, observable: Observable, reader: str) -> Array:
        """Weights of the state that give an observable as a head count."""
        weights = np.zeros(self.size)
        for row, factor, field in observable:
            stage_weights = self.stages.weights(factor * (np.arange(self.model.layout.size) == row), reader)
            weights[self.entries(slice(None))] += np.outer(stage_weights, self.patches.mean_of(field))
        return weights

    @cached_property
    def random_covariance(self) -> Array:
        """Between the sites of all the random fields, in the long run."""
        fields = self.model.random_fields
        blocks = [field.sd**2 * correlation for field, (_, correlation) in zip(fields, self._sites, strict=True)]
        return linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))

    def field_table(self, times: Array) -> Array:
        """The fields as (time, field, patch)."""
        return np.stack([self.patches.table(field, times) for field in self.fields], axis=1)

    def couplings(self, time: float) -> Couplings:
        in_time = any(force.kernel and force.kernel.in_time for force in self._forces)
        in_time |= any(self.model.mobility.diffusions[row].entries_in_time for row in self._moving)
        return self._couplings(time) if in_time else self._steady_couplings

    @cached_property
    def _steady_couplings(self) -> Couplings:
        return self._couplings(0.0)

    def _couplings(self, time: float) -> Couplings:
        shape = (-1, self.patches.count, self.patches.count)
        contacts = []
        for force in self._forces:
            moment = time if force.kernel and force.kernel.in_time else 0.0
            contacts.append(self._reducer.contact_matrix(force.kernel, moment, force.at_target or force.exponent < 1))
        stacked = np.array(contacts, float).reshape(shape)
        hops = np.array([self._reducer.hop_matrix(self.model, row, time) for row in self._moving], float)
        return Couplings(stacked, stacked.transpose(0, 2, 1).copy(), hops.reshape(shape))

    def _field_index(self, field: Field) -> int:
        if field not in self.fields:
            self.fields.append(field)
        return self.fields.index(field)

    def _network(self) -> Network:
        hop_matrices = np.full(self.stages.count, -1)
        hop_fields = np.zeros(self.stages.count, np.int64)
        for index, row in enumerate(self._moving):
            hop_matrices[self.stages.of_row[row]] = index
            if time_factor := self.model.mobility.diffusions[row].time_factor:
                hop_fields[self.stages.of_row[row]] = self._field_index(time_factor)
        decay_rates = [1 / field.in_time if field.in_time else 0.0 for field in self.model.random_fields]
        decay = np.repeat(np.array(decay_rates, float), [len(correlation) for _, correlation in self._sites])
        return Network(
            self._reactions(),
            self._rates(),
            self._channels(),
            self.offsets,
            self.patches.crowding,
            hop_matrices,
            hop_fields,
            self.first_random,
            decay,
            2 * decay[:, None] * self.random_covariance,
        )

    def _reactions(self) -> Reactions:
        """Rate 0 is the constant 1, and rate k + 1 is that of event k."""
        background = []
        if self.model.infections:
            outcomes = self.stages.outcomes(self.model.infections[0].changes)
            rate = _BACKGROUND / self._reducer.period
            background = [Step(NOBODY, False, gains, chance * rate) for gains, chance in outcomes]
        steps = sorted(self.stages.steps + background, key=lambda step: (step.origin, step.leaves, step.gains))
        first_channels = np.cumsum([0, *(len(force.cases) for force in self._forces)])
        gains = np.full((len(steps), max((len(step.gains) for step in steps), default=0)), -1)
        exposures = np.zeros((len(steps), first_channels[-1]))
        for index, step in enumerate(steps):
            gains[index, : len(step.gains)] = self.offsets[list(step.gains)]
            if step.event and step.event.force:
                position = self._forces.index(step.event.force)
                exposures[index, first_channels[position] : first_channels[position + 1]] = step.event.exposure
        return Reactions(
            origins=np.array([-1 if step.origin == NOBODY else self.offsets[step.origin] for step in steps], np.int64),
            leaves=np.array([step.leaves for step in steps], bool),
            gains=gains,
            factors=np.array([step.factor * self._placing(step.event) for step in steps]).reshape(
                -1, self.patches.count
            ),
            rates=np.array([self.model.events.index(step.event) + 1 if step.event else 0 for step in steps], np.int64),
            infects=np.array([bool(step.event and step.event.force) for step in steps], bool),
            exposures=exposures,
        )

    def _placing(self, event: Event | None) -> Array:
        """For an arrival, the head count in each patch for a unit of its rate; otherwise 1."""
        if event is None or event.source is None:
            return np.ones(self.patches.count)
        lattice = self.model.lattice
        return self.population * self.patches.sums(lattice.source(event) * lattice.domain.weights)

    def _rates(self) -> Rates:
        densities: list[Array] = []
        totals: list[Array] = []

        def inputs_of(formula: RateFormula) -> list[tuple[int, int]]:
            inputs = [(FIELD, self._field_index(field)) for field in formula.fields]
            for weights in formula.densities:
                inputs.append((DENSITY, len(densities)))
                densities.append(self.stages.weights(weights) / self.population)
            for total in formula.totals:
                inputs.append((TOTAL, len(totals)))
                totals.append(self.state_weights(total, _RATES) / self.population)
            return inputs + [(RANDOM, index) for index in formula.random]

        trees: list[Any] = [None]
        inputs: list[list[tuple[int, int]]] = [[]]
        for event, formula in self._formulas.items():
            inputs.append(inputs_of(formula) if formula else [(FIELD, self._field_index(event.rate))])
            names = [Input(index).name for index in range(len(inputs[-1]))]
            trees.append((formula.expression if formula else Input(0), names))
        table = np.zeros((2, len(inputs), max(map(len, inputs))), np.int64)
        for rate, pairs in enumerate(inputs):
            table[:, rate, : len(pairs)] = np.transpose(pairs)

        firsts = self.first_random + np.cumsum([0, *(len(correlation) for _, correlation in self._sites)])
        entries = [first + sites for first, (sites, _) in zip(firsts, self._sites, strict=False)]
        return Rates(
            compile_trees(trees),
            kinds=table[0],
            indices=table[1],
            densities=np.array(densities).reshape(-1, self.stages.count),
            totals=np.array(totals).reshape(-1, self.size),
            random_entries=np.array(entries, np.int64).reshape(-1, self.patches.count),
        )

    def _channels(self) -> Channels:
        owners = [index for index, force in enumerate(self._forces) for _ in force.cases]
        cases = [self.stages.weights(weights) for force in self._forces for weights in force.cases]
        crowds = [self.stages.weights(weights) for force in self._forces for weights in force.crowd]
        return Channels(
            cases=np.array(cases).reshape(-1, self.stages.count) / self.population,
            crowds=np.array(crowds).reshape(-1, self.stages.count) / self.population,
            matrices=np.array(owners, np.int64),
            at_target=np.array([self._forces[index].at_target for index in owners], bool),
            exponents=np.array([self._forces[index].exponent for index in owners], float),
        )
