"""Measuring a run of the free engine: its observables, and when each region had its first infection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.events.formulas import ObservedRow
from femsir.expressions.fields import Field
from femsir.particles.free.channels import changes_of
from femsir.particles.free.state import Log, People
from femsir.particles.timetable import Timetable
from femsir.space.domains.domain import Domain

_BATCH = 2**16


class Sample(NamedTuple):
    """Some of the rows of `places` (individual, axis and more) and `cells`, each counting for its amount or for 1."""

    places: Array
    cells: Array
    members: Array
    amounts: Array | None = None


def members_of(people: People, row: int) -> Sample:
    buckets = people.buckets
    return Sample(people.places, people.cells, buckets.members[buckets.starts[row] : buckets.starts[row + 1]])


def weighted_sum(sample: Sample, weight: Field) -> float:
    """Σ amount · weight(position)."""
    if not weight.in_space:
        return weight.at() * (len(sample.members) if sample.amounts is None else sample.amounts.sum())
    total = 0.0
    for first in range(0, len(sample.members), _BATCH):
        batch = slice(first, first + _BATCH)
        members = sample.members[batch]
        points = sample.places.take(members, axis=0)[:, : len(weight.axes)]
        values = weight(points, cells=sample.cells[members] if weight.finder else None)
        total += values.sum() if sample.amounts is None else values @ sample.amounts[batch]
    return total


class _RowWeights:
    """All that the observables take from one row of the state.

    A map may have hundreds of observables, one for each region. Weights that are constant in each cell are therefore
    applied together, to the head counts of the cells.
    """

    def __init__(self, domain: Domain, terms: Sequence[tuple[int, ObservedRow]], observables: int) -> None:
        self._uniform = np.zeros(observables)
        self._others = []
        cells = np.arange(len(domain.volumes))
        by_cell = []
        for observable, (_, factor, weight) in terms:
            if not weight.in_space:
                self._uniform[observable] += factor * weight.at()
            elif weight.by_cell and domain.element.simplex:
                values = factor * weight(domain.origins, cells=cells)
                used = np.flatnonzero(values)
                by_cell.append((values[used], np.full(len(used), observable), used))
            else:
                self._others.append((observable, factor, weight))
        self._by_cell = None
        if by_cell:
            entries, rows, columns = map(np.concatenate, zip(*by_cell, strict=True))
            self._by_cell = sparse.csr_array((entries, (rows, columns)), shape=(observables, len(cells)))

    def __call__(self, sample: Sample) -> Array:
        """The sample's part of each observable, in head counts."""
        parts = self._uniform * (len(sample.members) if sample.amounts is None else sample.amounts.sum())
        if self._by_cell is not None:
            parts += self._by_cell @ np.bincount(sample.cells[sample.members], sample.amounts, self._by_cell.shape[1])
        for observable, factor, weight in self._others:
            parts[observable] += factor * weighted_sum(sample, weight)
        return parts


class Observer:
    """Measures any run of one model. Its results are head counts, as (observable,)."""

    def __init__(self, model: CompiledModel) -> None:
        layout, domain = model.layout, model.domain
        observables = list(model.observations.named.values())
        terms: dict[int, list[tuple[int, ObservedRow]]] = {}
        for number, observable in enumerate(observables):
            for term in observable:
                terms.setdefault(term.row, []).append((number, term))
        weights = {row: _RowWeights(domain, own, len(observables)) for row, own in terms.items()}
        first_counter = layout.counter_rows.start
        self._densities = {row: weights[row] for row in weights if row < layout.densities}
        self._infectivities = {row: weights[row] for row in weights if layout.densities <= row < first_counter}
        self._counters = {row: weights[row] for row in weights if row >= first_counter}
        self._count = len(observables)
        self._changes = changes_of(model)
        self._region_zones = [np.unique(domain.zones[cells]) for cells in domain.regions.values()]

    def present(self, people: People, timetable: Timetable, time: float) -> Array:
        """The part that comes from those who are alive, who must be up to date."""
        parts = np.zeros(self._count)
        for row, weights in self._densities.items():
            parts += weights(members_of(people, row))
        for row, weights in self._infectivities.items():
            parts += weights(Sample(people.places, people.cells, *timetable.infectivity(row, time)))
        return parts

    def counted(self, log: Log) -> Array:
        """The part that comes from the events in a log, which is then emptied."""
        parts = np.zeros(self._count)
        entries = log.entries[: log.length[0]]
        if len(entries):
            cells, outcomes = entries[:, -2:].T.astype(np.int64)
            for row, weights in self._counters.items():
                parts += weights(Sample(entries, cells, np.flatnonzero(self._changes[outcomes, row])))
        log.length[0] = 0
        return parts

    def first_infections(self, log: Log) -> Array:
        """Their times in each region; NaN where there has been none."""
        times = np.array([log.first_infections[zones].min(initial=np.inf) for zones in self._region_zones], float)
        return np.where(np.isfinite(times), times, np.nan)
