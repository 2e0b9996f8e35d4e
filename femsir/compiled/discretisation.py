"""A model's data at the nodes of one mesh: initial densities, weights, rates and kernel products."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, lru_cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.events import Event, RateFormula
from femsir.compiled.events.formulas import Observable
from femsir.compiled.kernels import AnyKernel, PairKernel, RadialKernel
from femsir.compiled.layout import NOBODY, Layout
from femsir.compiled.start import Start
from femsir.errors import InputError
from femsir.expressions.fields import Field
from femsir.space.domains.domain import Domain
from femsir.space.fem.projection import project, sampling
from femsir.space.kernels.convolution import Convolution, FFTGrid, fft_grid_step
from femsir.space.kernels.radial import Radial

# The product of a kernel with nodal values, which may have several columns.
Product = Callable[[Array], Array]

_CONVOLUTIONS_KEPT = 16


class MeshCache:
    """Whatever has been put on one mesh. Models that differ only in their parameters share it."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.values: WeakKeyDictionary[Field, Array] = WeakKeyDictionary()
        self._fft_grid = lru_cache(4)(partial(FFTGrid, domain))
        self._convolutions: dict[tuple[RadialKernel, bytes], Convolution] = {}
        self._pair_products: WeakKeyDictionary[PairKernel, Product] = WeakKeyDictionary()

    def product(self, kernel: AnyKernel, time: float) -> Product:
        if isinstance(kernel, PairKernel):
            if kernel not in self._pair_products:
                self._pair_products[kernel] = kernel.product(self.domain)
            return self._pair_products[kernel]
        key = (kernel, kernel.signature(time))
        convolution = self._convolutions.pop(key, None) or self.convolution(kernel.radial(time))
        self._convolutions[key] = convolution  # last, as the most recently used
        if len(self._convolutions) > _CONVOLUTIONS_KEPT:
            self._convolutions.pop(next(iter(self._convolutions)), None)
        return convolution

    def convolution(self, radial: Radial) -> Convolution:
        return Convolution(self.domain, radial, self._fft_grid(fft_grid_step(self.domain, radial)))


class Discretisation:
    """The data on the model's own domain, on its cells at another order, or on an auxiliary grid."""

    def __init__(self, domain: Domain, start: Start, layout: Layout, cache: MeshCache | None = None) -> None:
        self.domain = domain
        self.layout = layout
        self._start = start
        self._group_populations: dict[int, Array] = {}
        self._cache = cache or MeshCache(domain)

    @cached_property
    def given(self) -> Array:
        """The model's initial densities as (density row, node), as shares of the population."""
        densities = np.array([self.values(field) for field in self._start.fields])
        masses = densities @ self.domain.weights
        scales = np.divide(self._start.shares, masses, out=np.zeros_like(masses), where=masses > 0)
        return densities * scales[:, None]

    @cached_property
    def initial(self) -> Array:
        """Where the limit starts: the `given` densities, unless this was made by `started_from`."""
        return self.given

    def started_from(self, densities: Array) -> "Discretisation":
        """A twin with another start. Its ``initial()`` and B₀ are still the given ones."""
        twin = copy(self)
        twin.initial = densities
        return twin

    def initial_population(self, row: int) -> Array:
        """B₀ at the nodes: the initial population of a density row's group. A group's rows share the array."""
        group = self.layout.group_of(row)
        if group not in self._group_populations:
            self._group_populations[group] = self.given[self.layout.rows_in_group(group)].sum(axis=0)
        return self._group_populations[group]

    def inhabited_cells(self) -> Array:
        """Whether anyone lives in each cell at time 0."""
        return self._start.cell_people() > 0

    def source(self, event: Event) -> Array:
        """Where an arrival's newcomers are placed, as a density of mass 1."""
        assert event.source is not None
        values = self.values(event.source)
        return values / (self.domain.weights @ values)

    def values(self, field: Field) -> Array:
        """A field that is constant in time."""
        if not field.in_space:
            return np.full(len(self.domain.nodes), field.at())
        if field.nodal is not None and self.domain is self._start.domain:
            return field.nodal
        if field in self._start.sums:
            return self.given[list(self._start.sums[field])].sum(axis=0)
        if field not in self._cache.values:
            self._cache.values[field] = project(self.domain, field, self._start.partitions.get(field))
        return self._cache.values[field]

    def weights(self, observable: Observable) -> Array:
        """An observable's weights as (row, node)."""
        weights = np.zeros((self.layout.size, len(self.domain.nodes)))
        for row, factor, field in observable:
            weights[row] += factor * self.values(field)
        return weights

    def observation_operator(self, observables: Sequence[Observable]) -> sparse.csr_array:
        """The matrix of (observable, row · node) that takes the flattened state to these observables."""
        rows = [self.weights(observable) * self.domain.weights for observable in observables]
        empty = sparse.csr_array((0, self.layout.size * len(self.domain.nodes)))
        return sparse.vstack([empty, *(sparse.csr_array(row.reshape(1, -1)) for row in rows)], format="csr")

    def rate(self, field: Field, breakpoints: Array) -> "NodalRate":
        """A field over a run. The `breakpoints` are the run's start, its end and the switches between."""
        return NodalRate(self, field, breakpoints)

    def formula(self, event: Event, breakpoints: Array) -> "NodalFormula":
        """The formula of an event that has one, over a run."""
        assert event.formula is not None
        return NodalFormula(self, event.formula, event.origin, breakpoints)

    def convolution(self, kernel: AnyKernel, time: float) -> Product:
        return self._cache.product(kernel, time)

    def convolution_with(self, radial: Radial) -> Convolution:
        return self._cache.convolution(radial)


def transposed(product: Product) -> Product:
    """The product with K(y, x) in place of K(x, y). A function of the distance is its own."""
    return getattr(product, "transposed", product)


class NodalRate:
    """A field at the nodes, as a function of time."""

    def __init__(self, discretisation: Discretisation, field: Field, breakpoints: Array) -> None:
        self.field = field
        self._node_count = len(discretisation.domain.nodes)
        self._steady = None if field.in_time else discretisation.values(field)
        if field.in_time and field.in_space:
            # Where the field is rough is judged between a few of its switches, and at two times that are not round.
            middles = (breakpoints[1:] + breakpoints[:-1]) / 2 if len(breakpoints) > 1 else breakpoints
            times = np.union1d(middles[:: len(middles) // 6 + 1], breakpoints[-1] * np.array([0.2137, 0.8291]))
            examples: list[Callable[[Array], Array]] = [partial(field, time=time) for time in times]
            self._points, self._matrix = sampling(discretisation.domain, examples)

    def __call__(self, time: float) -> Array:
        if self._steady is not None:
            return self._steady
        if not self.field.in_space:
            return np.full(self._node_count, self.field.at(time))
        return self._matrix @ self.field(self._points, time)

    def at_node(self, node: int, time: float) -> float:
        if self._steady is not None:
            return float(self._steady[node])
        if not self.field.in_space:
            return self.field.at(time)
        entries = slice(*self._matrix.indptr[node : node + 2])
        return float(self._matrix.data[entries] @ self.field(self._points[self._matrix.indices[entries]], time))


class FormulaSlopes(NamedTuple):
    """A formula's derivatives by its `densities` and by its `totals`, each as (input, node)."""

    by_density: Array
    by_total: Array


class NodalFormula:
    """A rate that reads the state, at the nodes. States are (row, node), and may have further rows below the model's.

    A trial state of a time step may make the rate negative, and where nobody lives it may be 0/0. It then counts as 0.
    Only `check` refuses, and it is for states that have been accepted.

    Attributes:
        fields: the formula's fields at the nodes.
        totals: the observation operator of its totals.
    """

    def __init__(self, discretisation: Discretisation, formula: RateFormula, origin: int, breakpoints: Array) -> None:
        self.formula = formula
        self.fields = [discretisation.rate(field, breakpoints) for field in formula.fields]
        self.totals = discretisation.observation_operator(formula.totals)
        self._origin = origin
        self._layout = discretisation.layout
        self._nodes = discretisation.domain.nodes

    def inputs(self, time: float, state: Array) -> list[Array]:
        densities = np.maximum(self.formula.densities @ state[: self._layout.densities], 0)
        totals = self.totals @ state[: self._layout.size].ravel()
        return [*(field(time) for field in self.fields), *densities, *totals]

    def value(self, inputs: Sequence[Array]) -> Array:
        values = self._at_nodes(self.formula.evaluate(inputs))
        return np.where(np.isfinite(values) & (values > 0), values, 0.0)

    def slopes(self, inputs: Sequence[Array]) -> FormulaSlopes:
        slopes = np.array([self._at_nodes(self.formula.evaluate(inputs, slope)) for slope in self.formula.slopes])
        values = self._at_nodes(self.formula.evaluate(inputs))
        slopes[~(np.isfinite(slopes) & np.isfinite(values) & (values >= 0))] = 0
        return FormulaSlopes(*np.split(slopes, [len(self.formula.densities)]))

    def check(self, time: float, state: Array) -> None:
        """Refuse a rate that is negative or not finite for anyone, by more than the error of the state explains."""
        inputs = self.inputs(time, state)
        values = self._at_nodes(self.formula.evaluate(inputs))
        people = np.ones(len(values)) if self._origin == NOBODY else state[self._origin]
        inhabited = people > 1e-9 * max(np.abs(state[: self._layout.densities]).max(), 1e-100)
        if (values[inhabited] >= 0).all() and np.isfinite(values[inhabited]).all():
            return
        slopes = np.vstack([self._at_nodes(self.formula.evaluate(inputs, slope)) for slope in self.formula.slopes])
        sizes = [np.abs(value).max() for value in inputs[len(self.fields) :]]
        slack = 1e-3 * np.dot(sizes, np.abs(np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)))
        wrong = inhabited & ~(np.isfinite(values) & (values >= -slack))
        if wrong.any():
            node = int(np.argmin(np.where(wrong, np.nan_to_num(values, nan=-np.inf), np.inf)))
            remedy = "max(0, ...) cuts it off at zero" if values[node] < 0 else "keep its divisors away from zero"
            raise InputError(
                f"{self.formula.key}: the value is {values[node]:.4g} at {self._nodes[node].round(6).tolist()}, "
                f"t = {time:.4g}. A rate must be finite and cannot be negative; {remedy}."
            )

    def _at_nodes(self, values: Array) -> Array:
        return np.broadcast_to(values, len(self._nodes))
