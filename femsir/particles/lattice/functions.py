"""The functions that the mesh engine evaluates at its nodes: fields of place and time, and observables."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.discretisation import NodalRate
from femsir.compiled.observables import Observable
from femsir.particles.envelopes import Envelope, Epochs, enveloped
from femsir.particles.timetable import Timetable


class Functions:
    """The functions that compiled code knows by number. The model's fields come first.

    Attributes:
        number: each field's.
        rates: each field at the nodes.
    """

    def __init__(self, model: CompiledModel, breakpoints: Array) -> None:
        fields = [event.rate for event in model.events]
        fields += [field for event in model.events if event.formula for field in event.formula.fields]
        fields += [diffusion.time_factor for diffusion in model.mobility.diffusions if diffusion.time_factor]
        self.rates = {field: model.lattice.rate(field, breakpoints) for field in dict.fromkeys(fields)}
        self.number = {field: k for k, field in enumerate(self.rates)}
        self.envelopes = [_envelope(rate, breakpoints) for rate in self.rates.values()]
        self.epochs = Epochs(list(self.envelopes), float(breakpoints[-1]))

    def add(self, envelope: Envelope) -> int:
        """Returns its number."""
        self.envelopes.append(envelope)
        return len(self.envelopes) - 1


def _envelope(rate: NodalRate, breakpoints: Array) -> Envelope:
    field = rate.field

    def extremes(time: float) -> tuple[Array, Array]:
        values = rate(time) if field.in_space else np.array([field.at(time)])
        return values, values

    def exact(time: float, node: int, points: Array) -> float:
        return rate.at_node(node, time)

    return enveloped(field.key, extremes, exact, breakpoints if field.in_time else None, field.signed)


class Observer:
    """Observables in people, as sums over the mesh engine's own arrays.

    Args:
        rows: the number of entries at each node.

    Attributes:
        of_entries, of_counters: the weights as (observable, entry) and (observable, node · counter).
        of_infectivity: as (observable, node), for each row of the state with an observed infectivity that varies.
    """

    def __init__(self, model: CompiledModel, observables: Sequence[Observable], rows: int) -> None:
        layout = model.layout
        node_weights = model.lattice.domain.weights
        nodes = len(node_weights)
        operator = model.lattice.observation_operator(observables).tocoo()
        row, node = np.divmod(operator.col.astype(np.int64), nodes)
        weights = operator.data / node_weights[node]

        def part(first: int, count: int, width: int) -> sparse.csr_array:
            """For so many rows of the state, laid out with `width` places at each node."""
            kept = (row >= first) & (row < first + count)
            places = node[kept] * width + row[kept] - first
            return sparse.csr_array((weights[kept], (operator.row[kept], places)), (len(observables), nodes * width))

        self._rows = rows
        self.of_entries = part(0, layout.densities, rows)
        self.of_counters = part(layout.counter_rows.start, layout.counters, layout.counters)
        self.of_infectivity = {stay.row: part(stay.row, 1, 1) for stay in model.stays if stay.row in row}

    def values(self, counts: Array, counted: Array, timetable: Timetable, time: float) -> Array:
        values = self.of_entries @ counts
        if self.of_counters.nnz:
            values += self.of_counters @ counted.ravel()
        return values + self.of_ages(timetable, time) if self.of_infectivity else values

    def of_ages(self, timetable: Timetable, time: float) -> Array:
        """What the infectivities that vary add to each observable."""
        values = np.zeros(self.of_entries.shape[0])
        for row, weights in self.of_infectivity.items():
            entries, infectivities = timetable.infectivity(row, time)
            values += weights @ np.bincount(entries // self._rows, infectivities, weights.shape[1])
        return values

    def age_ranges(self, timetable: Timetable) -> Array:
        """(observable, 2): bounds on `of_ages`, for as long as the timetable's queue lasts."""
        ranges = np.zeros((self.of_entries.shape[0], 2))
        for row, weights in self.of_infectivity.items():
            most = timetable.most_infectivity(row)
            ranges[:, 0] += most * np.minimum(weights.min(axis=1).toarray().ravel(), 0)
            ranges[:, 1] += most * np.maximum(weights.max(axis=1).toarray().ravel(), 0)
        return ranges
