"""The force of infection, in one channel or in one for each group.

With F a channel's infectivity and B its crowd, that is K(F / Wᵉ) with W = Kᵀ B at the source, or (K F) / Bᵉ at the
target. Both are outer(inner(F) / Wᵉ), with the kernel on one side of the division and nothing on the other.

F and B are taken from the positive part of the state. Ahead of a front the state is unstable, and the slight
undershoots of order 2 would otherwise grow into a negative epidemic.
"""

from functools import cached_property, partial

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Discretisation, Product, transposed
from femsir.compiled.events import Force
from femsir.limit.terms.rows import add_matrix_product
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows
from femsir.space.kernels.convolution import Convolution

# At the target, the force grows without bound where cases are near and almost nobody lives, and so does the stiffness.
# B is therefore taken as at least this share of K F, which delays those few infections by 1/250 of 1/rate.
_LEAST_CROWD = 0.004

# Off a grid, a product by FFT costs as much as one with a dense matrix of about so many rows.
_MOST_DENSE_NODES = 1800

# A kernel product on (node, column); None stands for no kernel.
OptionalProduct = Product | None


class ForceOfInfection:
    """One infection's force, as a function of time and state.

    Args:
        rows: of the states that it will be given. Any beyond the model's own do not count.
        typical: the infectivity of a typical member of each of the model's rows.
        reuses_crowd: whether to keep W while B stays the same, as when nobody moves. It is then for one thread.

    Attributes:
        weights: of the rows in each channel's F and then in each channel's B, as (2 · channel, row).
        least_crowd: for each channel, the least B that counts, as a share of K F.
    """

    def __init__(
        self, force: Force, discretisation: Discretisation, rows: int, typical: Array, reuses_crowd: bool
    ) -> None:
        self.force = force
        channels = len(force.cases)
        self.weights = np.zeros((2 * channels, rows))
        self.weights[:channels, : force.cases.shape[1]] = force.cases
        self.weights[channels:, : force.crowd.shape[1]] = force.crowd
        typical_case = np.maximum((force.cases * typical).max(axis=1), 1e-300)
        self.least_crowd = _LEAST_CROWD / typical_case if force.at_target else np.zeros(channels)
        self._discretisation = discretisation
        self._reuses_crowd = reuses_crowd
        self._fft_columns = 0
        self._matrix: Array | None = None
        self._last: tuple[OptionalProduct, Array, Array] | None = None

    def at(self, time: float, state: Array) -> "LinearisedForce":
        kernel = self.force.kernel
        return LinearisedForce(self, self._discretisation.convolution(kernel, time) if kernel else None, state)

    def for_adjoint(self, product: OptionalProduct, columns: int) -> OptionalProduct:
        """The product for blocks of so many columns. On a small mesh, a matrix takes over once making it has paid."""
        kernel = self.force.kernel
        if not isinstance(product, Convolution) or product.grid.is_domain or (kernel and kernel.in_time):
            return product
        nodes = len(self._discretisation.domain.nodes)
        if nodes > _MOST_DENSE_NODES or columns < 4:
            return product
        if self._matrix is None:
            self._fft_columns += columns
            if self._fft_columns < nodes:
                return product
            self._matrix = np.hstack(
                [product(block) for block in np.array_split(np.eye(nodes), nodes // 32 + 1, axis=1)]
            )
        return partial(np.matmul, self._matrix)

    def crowd_in_reach(self, product: OptionalProduct, crowd: Array) -> Array:
        """W = Kᵀ B, as (channel, node)."""
        if product is None:
            return crowd
        if self._last is not None:
            last_product, last_crowd, in_reach = self._last
            if last_product is product and (np.abs(crowd - last_crowd) <= 1e-13 * crowd).all():
                return in_reach
        in_reach = _applied(product, crowd, transpose=True)
        if self._reuses_crowd:
            self._last = product, crowd, in_reach
        return in_reach


class LinearisedForce:
    """The force at one state. `channels` is its value, as (channel, node)."""

    def __init__(self, term: ForceOfInfection, product: OptionalProduct, state: Array) -> None:
        self.term = term
        self._exponent = term.force.exponent
        self.inner = product if term.force.at_target else None
        self.outer = None if term.force.at_target else product

        channels = len(term.least_crowd)
        nodes = state.shape[1]
        sums = np.empty((2 * channels, nodes))
        by_rows(_positive_sums, nodes, 2 * state.size, term.weights, state, sums)
        self._cases = _applied(self.inner, sums[:channels])
        self._crowd = term.crowd_in_reach(self.outer, sums[channels:]) if self._exponent else sums[channels:]

        self._scale, quotient = np.empty((2, channels, nodes))  # 1 / Wᵉ, and the cases times that
        arguments = (self._cases, self._crowd, term.least_crowd, self._exponent, self._scale, quotient)
        by_rows(_divide, nodes, 5 * quotient.size, *arguments)
        self.channels = _applied(self.outer, quotient)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of cases / max(crowd, least · cases)ᵉ by the cases and the crowd, as (channel, node, 1)."""
        is_capped = self._crowd < self.term.least_crowd[:, None] * self._cases
        feels_crowd = ~is_capped & (self._scale > 0) & (self._exponent > 0)
        prevalence = np.divide(self._cases, self._crowd, out=np.zeros(is_capped.shape), where=feels_crowd)
        by_cases = self._scale * (1 - self._exponent * is_capped)
        by_crowd = -self._exponent * self._scale * prevalence
        return by_cases[..., None], by_crowd[..., None]

    def tangent(self, perturbation: Array) -> Array:
        """What a perturbation of the state adds to the channels, as (channel, node, column)."""
        by_cases, by_crowd = self.slopes
        sums = np.zeros((len(self.term.weights), *perturbation.shape[1:]))
        add_matrix_product(self.term.weights, perturbation, sums)
        cases, crowd = np.split(sums, 2)
        change = by_cases * _applied(self.inner, cases)
        if self._exponent:
            change += by_crowd * _applied(self.outer, crowd, transpose=True)
        return _applied(self.outer, change)

    def add_adjoint(self, gain: Array, out: Array) -> None:
        """The adjoint of `tangent`, given what a unit of each channel is worth, as (channel, node, column)."""
        by_cases, by_crowd = self.slopes
        case_weights, crowd_weights = np.split(self.term.weights, 2)
        inner = self.term.for_adjoint(self.inner, gain.size // gain.shape[1])
        outer = self.term.for_adjoint(self.outer, gain.size // gain.shape[1])
        gain = _applied(outer, gain, transpose=True)
        add_matrix_product(case_weights.T.copy(), _applied(inner, gain * by_cases, transpose=True), out)
        if self._exponent:
            add_matrix_product(crowd_weights.T.copy(), _applied(outer, gain * by_crowd), out)


def _applied(product: OptionalProduct, fields: Array, transpose: bool = False) -> Array:
    """One kernel product for all the fields, which are (channel, node) or (channel, node, column)."""
    if product is None:
        return fields
    if transpose:
        product = transposed(product)
    if len(fields) == 1:
        return product(fields[0])[None]
    by_node = fields.swapaxes(0, 1)
    result = product(np.ascontiguousarray(by_node).reshape(len(by_node), -1))
    return np.ascontiguousarray(result.reshape(by_node.shape).swapaxes(0, 1))


@compiled
def _positive_sums(first: int, last: int, weights: Array, state: Array, out: Array) -> None:
    for k in range(len(weights)):
        total = out[k, first:last]
        for node in range(len(total)):
            total[node] = 0.0
        for row in range(weights.shape[1]):
            weight = weights[k, row]
            if weight != 0:
                values = state[row, first:last]
                for node in range(len(total)):
                    total[node] += weight * max(values[node], 0.0)


@compiled
def _divide(
    first: int, last: int, cases: Array, crowds: Array, least: Array, exponent: float, scales: Array, out: Array
) -> None:
    for channel in range(len(out)):
        ill = cases[channel, first:last]
        crowd = crowds[channel, first:last]
        scale = scales[channel, first:last]
        quotient = out[channel, first:last]
        least_share = least[channel]
        for node in range(len(scale)):
            divisor = max(crowd[node], least_share * ill[node])
            scale[node] = 1.0 if exponent == 0 else 0.0 if divisor < 1e-200 else 1 / divisor
        if 0 < exponent < 1:
            for node in range(len(scale)):
                scale[node] **= exponent
        for node in range(len(scale)):
            quotient[node] = scale[node] * ill[node]
