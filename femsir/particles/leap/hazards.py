"""The hazards of a model's events, and its observables, for a batch of runs.

No sum here mixes two runs, or is taken in an order that depends on how many there are.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.discretisation import Discretisation, Product, transposed
from femsir.compiled.events import Event, RateFormula
from femsir.compiled.events.event import Force
from femsir.compiled.events.formulas import Observable
from femsir.compiled.kernels import AnyKernel
from femsir.compiled.layout import NOBODY
from femsir.errors import InputError
from femsir.expressions.fields import Field
from femsir.particles.leap.products import apply_to_runs

# A row of the model's state, by its number, in individuals and as (run, node).
Rows = Callable[[int], Array]
# For each channel of a force: the head counts of its crowd, the kernel's product, and the divisor that they gave.
Divisors = dict[tuple[Force, int], tuple[Array, Product | None, Array]]


class Observer:
    """Takes the rows of a state to observables, as shares of the population."""

    def __init__(self, lattice: Discretisation, observables: Sequence[Observable], population: int) -> None:
        self._population = population
        self._count = len(observables)
        weights = [sparse.csr_array(lattice.weights(observable)) for observable in observables]  # (row, node)
        read = sorted({term.row for observable in observables for term in observable})
        self._by_row = {row: sparse.vstack([each[[row]] for each in weights], format="csr") for row in read}

    def __call__(self, rows: Rows) -> Array:
        """(observable, run)."""
        totals = np.zeros((self._count, len(rows(0))))
        for row, weights in self._by_row.items():
            totals += weights @ rows(row).T
        return totals / self._population


class Hazards:
    """Evaluates the rates and the forces of infection at the nodes of the order-1 mesh.

    Attributes:
        volumes: (node,), the head count that makes a density of 1.
    """

    def __init__(self, model: CompiledModel, population: int, breakpoints: Array) -> None:
        self._lattice = lattice = model.lattice
        self.volumes = population * lattice.domain.weights
        self._fields = {field: lattice.rate(field, breakpoints) for event in model.events for field in event.fields}
        formulas = {formula for event in model.events if (formula := formula_of(event))}
        self._totals = {formula: Observer(lattice, formula.totals, population) for formula in formulas}
        self._arrivals = {event: self.volumes * lattice.source(event) for event in model.events if event.source}
        kernels = {event.force.kernel for event in model.events if event.force}
        self._product = lru_cache(4 * len(kernels))(lattice.convolution)

    def exposed(self, event: Event, rows: Rows) -> Array:
        """The head counts that an event's hazard applies to. For an arrival, N spread like the newcomers."""
        return self._arrivals[event][None] if event.origin == NOBODY else rows(event.origin)

    def rate(self, event: Event, time: float, rows: Rows, random_fields: Array) -> Array:
        """The hazard without the force of infection, as (run, node). An axis on which it is constant has length 1."""
        formula = formula_of(event)
        if formula is None:
            return self._field(event.rate, time)
        values = np.atleast_2d(formula.evaluate(self.inputs(formula, time, rows, random_fields)))
        if not (values.min() >= 0 and values.max() < np.inf):
            values = self._checked(formula, values, self.exposed(event, rows), time, event.origin == NOBODY)
        return values if event.random_formula else values * self._field(event.rate, time)

    def inputs(self, formula: RateFormula, time: float, rows: Rows, random_fields: Array) -> list[Array]:
        return [
            *(self._field(field, time) for field in formula.fields),
            *(weighted_sum(weights, rows) / self.volumes for weights in formula.densities),
            *(self._totals[formula](rows)[:, :, None] if formula.totals else ()),
            *(random_fields[index] for index in formula.random),
        ]

    def _field(self, field: Field, time: float) -> Array:
        values = self._fields[field](time)
        return values[None] if field.in_space else values[None, :1]

    def _checked(self, formula: RateFormula, values: Array, exposed: Array, time: float, is_arrival: bool) -> Array:
        """Refuse a rate that is wrong for anyone. Where nobody is, it may well be 0/0, and counts as 0."""
        values, exposed = np.broadcast_arrays(values, exposed)
        is_finite = np.isfinite(values)
        round_off = 1e-12 * max(np.abs(values[is_finite]).max(initial=0), 1)
        is_wrong = (exposed > 0) & ~(is_finite & (values >= -round_off))
        if is_arrival:
            is_wrong &= ~np.isnan(values)
        if is_wrong.any():
            run, node = np.argwhere(is_wrong)[0]
            value = values[run, node]
            place = self._lattice.domain.nodes[node].round(6).tolist()
            remedy = "max(0, ...) cuts it off at zero" if value < 0 else "keep its divisors away from zero"
            raise InputError(
                f"{formula.key}: the value is {value:.4g} at {place}, t = {time:.4g}, in a run. "
                f"A rate must be finite and cannot be negative; {remedy}."
            )
        return np.where(is_finite & (values > 0), values, 0.0)

    def channels(self, force: Force, time: float, rows: Rows, divisors: Divisors) -> list[Array]:
        """Each channel of a force, as (run, node). `divisors` are used again for as long as their crowds stay put."""
        product = self._product_at(force.kernel, time) if force.kernel else None
        channels = []
        for channel, weights in enumerate(force.cases):
            density = weighted_sum(weights, rows) / self.volumes
            if force.exponent == 0:
                channels.append(_spread(force, product, density))
                continue
            crowd = weighted_sum(force.crowd[channel], rows)
            known = divisors.get((force, channel))
            if known is None or known[1] is not product or not np.array_equal(known[0], crowd):
                known = divisors[force, channel] = (crowd, product, self._divisor(force, product, crowd))
            if force.at_target:
                channels.append(_spread(force, product, density) / known[2])
            else:
                channels.append(_spread(force, product, density / known[2]))
        return channels

    def _divisor(self, force: Force, product: Product | None, crowd: Array) -> Array:
        """Infinite where the crowd is empty, so that such a term counts as 0."""
        density = crowd / self.volumes
        if product and not force.at_target:
            density = _spread(force, transposed(product), density)
        return np.where(density > 0, density**force.exponent, np.inf)

    def _product_at(self, kernel: AnyKernel, time: float) -> Product:
        return self._product(kernel, time if kernel.in_time else 0.0)


def _spread(force: Force, product: Product | None, densities: Array) -> Array:
    """The product of a force's kernel with each run's density. Without a kernel, the densities themselves."""
    return apply_to_runs(product, densities, force.kernel.in_time) if force.kernel and product else densities


def formula_of(event: Event) -> RateFormula | None:
    """The part of an event's hazard that differs between runs, apart from any force of infection."""
    return event.random_formula or event.formula


def weighted_sum(weights: Array, rows: Rows) -> Array:
    """Σ weights[row] · rows(row), as a new array of (run, node)."""
    used = np.flatnonzero(weights).tolist()
    if not used:
        return np.zeros(rows(0).shape)
    total = weights[used[0]] * rows(used[0])
    for row in used[1:]:
        total += rows(row) if weights[row] == 1 else weights[row] * rows(row)
    return total
