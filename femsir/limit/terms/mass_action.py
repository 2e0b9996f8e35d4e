"""The value of all the events whose hazard at a node depends on that node alone, in one pass over the mesh.

These are progressions, births, deaths, arrivals and infections without a kernel, unless their rate reads the state.
The result is that of `LinearisedEvents.add_value`, which keeps every intermediate field for the linearisation.
"""

import operator
from collections.abc import Sequence

import numpy as np

from femsir.arrays import Array
from femsir.limit.terms.events import EventTerm
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows

_CHUNK = 256  # nodes, whose values stay in the processor's nearest cache
_NO_ROW = -1


def is_mass_action(term: EventTerm) -> bool:
    return bool(term.events) and not term.formulas and not (term.force and term.force.force.kernel)


class MassAction:
    """Some terms that are `is_mass_action`, as tables, for a state of this `shape`: (row, node)."""

    def __init__(self, terms: Sequence[EventTerm], shape: tuple[int, int]) -> None:
        rows, nodes = shape
        forces = [term.force for term in terms if term.force]
        channel_ends = np.cumsum([len(term.force.least_crowd) if term.force else 0 for term in terms], dtype=int)
        channels = int(channel_ends.max(initial=0))
        fluxes = [(term, nodal, flux) for term in terms for nodal in term.events for flux in nodal.fluxes]

        # Each channel's weights of the rows in its cases and in its crowd, its least crowd, and its exponent.
        self._weights = np.concatenate([np.zeros((2, 0, rows)), *(f.weights.reshape(2, -1, rows) for f in forces)], 1)
        self._least = np.array([least for force in forces for least in force.least_crowd], float)
        self._exponents = np.array([force.force.exponent for force in forces for _ in force.least_crowd], float)

        # Each flux's rate, origin, exposure to each channel, and change to each row. A source counts as part of a rate.
        rates = {(nodal.rate, id(flux.source)): (nodal.rate, flux.source) for _, nodal, flux in fluxes}
        self._rates = list(rates.values())
        self._rate_of = np.array([list(rates).index((nodal.rate, id(flux.source))) for _, nodal, flux in fluxes], int)
        self._origins = np.array([flux.origin.rows[0] if flux.source is None else _NO_ROW for *_, flux in fluxes], int)
        self._is_infection = np.array([term.force is not None for term, *_ in fluxes], bool)
        self._exposures = np.zeros((len(fluxes), channels))
        self._changes = np.zeros((len(fluxes), rows))
        for k, (term, nodal, flux) in enumerate(fluxes):
            np.add.at(self._changes[k], flux.changes.rows, flux.changes.amounts)
            if term.force:
                end = channel_ends[terms.index(term)]
                self._exposures[k, end - len(term.force.least_crowd) : end] = nodal.event.exposure

        self._scratch_shape = (channels + 1, nodes)
        self._latest: tuple[list[Array], Array] = ([], np.empty((0, nodes)))

    def _nodal_rates(self, time: float) -> Array:
        """As (rate, node). Steady rates give the same arrays every time, and are put together only once."""
        values = [rate(time) for rate, _ in self._rates]
        latest_values, table = self._latest
        if len(values) != len(latest_values) or any(map(operator.is_not, values, latest_values)):
            sources = [source for _, source in self._rates]
            pairs = zip(values, sources, strict=True)
            table = np.array([value if source is None else value * source[0] for value, source in pairs], float)
            self._latest = (values, table)
        return table

    def write_value(self, time: float, state: Array, out: Array) -> None:
        """Set `out` to the rate of change. Both arrays are contiguous, as (row, node)."""
        rates = self._nodal_rates(time)
        forces = (self._weights, self._least, self._exponents)
        fluxes = (rates, self._rate_of, self._origins, self._is_infection, self._exposures, self._changes)
        work = 3 * (state.size + state.shape[1] * len(self._origins))
        by_rows(_write_value, state.shape[1], work, *forces, *fluxes, state, np.empty(self._scratch_shape), out)


@compiled
def _write_value(
    first: int,
    last: int,
    weights: Array,
    least: Array,
    exponents: Array,
    rates: Array,
    rate_of: Array,
    origins: Array,
    is_infection: Array,
    exposures: Array,
    changes: Array,
    state: Array,
    scratch: Array,
    out: Array,
) -> None:
    for low in range(first, last, _CHUNK):
        start = unsigned(low)
        chunk = range(unsigned(min(_CHUNK, last - low)))
        crowd = flux = scratch[-1][first:]

        for channel in range(len(least)):
            force = scratch[channel][first:]
            for i in chunk:
                force[i] = crowd[i] = 0.0
            for row in range(len(state)):
                in_cases = weights[0, channel, row]
                in_crowd = weights[1, channel, row]
                if in_cases != 0 or in_crowd != 0:
                    for i in chunk:
                        present = max(state[row, start + i], 0.0)
                        force[i] += in_cases * present
                        crowd[i] += in_crowd * present
            least_share = least[channel]
            exponent = exponents[channel]
            if exponent == 1:
                for i in chunk:
                    divisor = max(crowd[i], least_share * force[i])
                    force[i] = 0.0 if divisor < 1e-200 else force[i] / divisor
            elif exponent > 0:
                for i in chunk:
                    divisor = max(crowd[i], least_share * force[i])
                    force[i] = 0.0 if divisor < 1e-200 else force[i] / divisor**exponent

        for row in range(len(out)):
            for i in chunk:
                out[row, start + i] = 0.0
        for k in range(len(origins)):
            hazard = 0.0 if is_infection[k] else 1.0
            for i in chunk:
                flux[i] = hazard
            for channel in range(len(least)):
                exposure = exposures[k, channel]
                force = scratch[channel][first:]
                if exposure != 0:
                    for i in chunk:
                        flux[i] += exposure * force[i]
            rate = rates[rate_of[k]]
            density = state[origins[k]]
            has_origin = origins[k] != _NO_ROW
            for i in chunk:
                flux[i] *= rate[start + i] * (density[start + i] if has_origin else 1.0)
            for row in range(len(out)):
                amount = changes[k, row]
                if amount != 0:
                    for i in chunk:
                        out[row, start + i] += amount * flux[i]
