"""The model's data on a mesh: initial densities, weights, rates and kernel products."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import BoundKernel
from femsir.compiled.pair_kernels import PairKernel
from femsir.errors import InputError, warn
from femsir.expressions.fields import Field
from femsir.space.domains.domain import Domain
from femsir.space.fem.projection import project, sampling
from femsir.space.fem.quadrature import Boxes, partition
from femsir.space.kernels.convolution import Carrier, Convolution, carrier_step
from femsir.space.kernels.pairwise import PairProduct
from femsir.space.kernels.radial import Radial

# Terms of a sum, each as a row of the state, a factor and a weight.
Observable = list[tuple[int, float, Field]]


class Start:
    """The initial densities as given, resolved once for all the views.

    Attributes:
        partitions: for each density that varies in space, boxes that resolve it.
        total: the whole population before it is scaled to 1.
        shares: each compartment's part of it.
    """

    def __init__(self, domain: Domain, fields: Sequence[Field]) -> None:
        self.domain, self.fields = domain, fields
        self.partitions: dict[Field, tuple[Boxes, Array]] = {}
        masses = []
        for field in fields:
            if not field.in_space:
                masses.append(field.at() * domain.measure)
                continue
            self.partitions[field] = partition(domain, field)
            boxes = self.partitions[field][0]
            masses.append(float(boxes.mass.sum() if field.nodal is None else domain.weights @ field.nodal))
        self.total = float(np.sum(masses))
        if self.total == 0:
            raise InputError("compartments: every initial density is zero on the domain; give one an initial value.")
        self.shares = np.array(masses) / self.total
        for field, mass in zip(fields, masses, strict=True):
            if mass == 0 and field.in_space and field.nodal is None and field.conditions != ():
                warn(f"{field.key} is zero all over the domain. If it names a set, that is outside or too small.")


class Nodal:
    """The data on the model's own domain, or on the same cells at order 1."""

    def __init__(self, domain: Domain, start: Start, rows: int) -> None:
        self.domain, self._start, self._rows = domain, start, rows
        self._carrier = lru_cache(4)(partial(Carrier, domain))
        self._convolutions: dict[tuple[BoundKernel, bytes], Convolution] = {}
        self._products: dict[PairKernel, PairProduct] = {}
        self._values: dict[Field, Array] = {}

    @cached_property
    def initial(self) -> Array:
        """Densities as (compartment, node), with a total mass of 1."""
        densities = np.array([self.values(field) for field in self._start.fields])
        masses = densities @ self.domain.weights
        return densities * np.divide(self._start.shares, masses, out=masses, where=masses > 0)[:, None]

    def values(self, field: Field) -> Array:
        """A field that is constant in time."""
        if not field.in_space:
            return np.full(len(self.domain.nodes), field.at())
        if field.nodal is not None and self.domain is self._start.domain:
            return field.nodal
        if field not in self._values:
            self._values[field] = project(self.domain, field, self._start.partitions.get(field))
        return self._values[field]

    def weights(self, observable: Observable) -> Array:
        """An observable's weights as (row, node)."""
        weights = np.zeros((self._rows, len(self.domain.nodes)))
        for row, factor, field in observable:
            weights[row] += factor * self.values(field)
        return weights

    def rate(self, field: Field, marks: Array) -> "NodalRate":
        """A rate over a run. `marks` are its start, its end and the switches between."""
        return NodalRate(self, field, marks)

    def convolution(self, kernel: BoundKernel | PairKernel, time: float) -> Convolution | PairProduct:
        if isinstance(kernel, PairKernel):
            if kernel not in self._products:
                self._products[kernel] = kernel.product(self.domain)
            return self._products[kernel]
        key = (kernel, kernel.signature(time))
        convolution = self._convolutions.pop(key, None)
        if convolution is None:
            convolution = self.convolution_with(kernel.radial(time))
        self._convolutions[key] = convolution
        if len(self._convolutions) > 16:
            self._convolutions.pop(next(iter(self._convolutions)), None)
        return convolution

    def convolution_with(self, radial: Radial) -> Convolution:
        return Convolution(self.domain, radial, self._carrier(carrier_step(self.domain, radial)))


def transposed(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The product with K(y, x) in place of K(x, y)."""
    return product.transposed if isinstance(product, PairProduct) else product


class NodalRate:
    """A rate at the nodes, as a function of time."""

    def __init__(self, nodal: Nodal, field: Field, marks: Array) -> None:
        self.field, self._count = field, len(nodal.domain.nodes)
        self._fixed = None if field.in_time else nodal.values(field)
        if field.in_time and field.in_space:
            middles = (marks[1:] + marks[:-1]) / 2 if len(marks) > 1 else marks
            times = np.union1d(middles[:: len(middles) // 6 + 1], marks[-1] * np.array([0.2137, 0.8291]))
            examples: list[Callable[[Array], Array]] = [partial(field, time=t) for t in times]
            self._points, self._matrix = sampling(nodal.domain, examples)

    def __call__(self, time: float) -> Array:
        if self._fixed is not None:
            return self._fixed
        if not self.field.in_space:
            return np.full(self._count, self.field.at(time))
        return self._matrix @ self.field(self._points, time)

    def at_node(self, node: int, time: float) -> float:
        if not (self.field.in_time and self.field.in_space):
            return self.field.at(time) if self._fixed is None else float(self._fixed[node])
        row = slice(*self._matrix.indptr[node : node + 2])
        return float(self._matrix.data[row] @ self.field(self._points[self._matrix.indices[row]], time))
