"""A basis whose functions each live on one patch of nodes, and operators projected on it.

The functions are orthonormal in the inner product ∫ ρ f g, with ρ the population's density. Multiplying by a field
then becomes a small block for each patch. Coefficients are arrays of (function, row, column), in single precision.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.discretisation import Product
from femsir.space.kernels.convolution import Convolution

SINGLE = np.float32

_TINY = 1e-18  # smaller numbers are set to zero, so that their products are not subnormal, which is slow
_COLUMNS_AT_ONCE = 32


def in_single(values: Array, scale: float = 1.0) -> Array:
    """In single precision, and without what is tiny against the scale."""
    return np.where(np.abs(values) < _TINY * scale, 0, values).astype(SINGLE, copy=False)


class Patch(NamedTuple):
    """Some `nodes`, and the `values` of their functions there, as (node, function)."""

    nodes: Array
    values: Array


class _Group(NamedTuple):
    """The patches that have `size` functions each, and where their functions and their blocks' entries are."""

    patches: int
    size: int
    functions: slice
    entries: slice


class Basis:
    """The functions of some patches that divide the nodes among them.

    Args:
        weights: the nodes'.
        density: ρ, which is positive.

    Attributes:
        size: how many functions there are.
        one: the coefficients of the constant 1.
    """

    def __init__(self, patches: Sequence[Patch], weights: Array, density: Array) -> None:
        patches = sorted(patches, key=lambda patch: patch.values.shape[1])
        self.density = density
        self._masses = weights * density
        self._order = np.concatenate([patch.nodes for patch in patches])
        in_order = sparse.block_diag([patch.values for patch in patches], format="csr")
        self._functions = sparse.csc_array(in_order[np.argsort(self._order)])  # (node, function)
        self.size = self._functions.shape[1]
        self.one = self.coefficients(np.ones((len(weights), 1)))[:, 0]

        self._pairs = []  # for each patch, mass · fᵢ · fⱼ for i ≤ j, as (node, pair)
        pair_of_entry = []
        pair_count = 0
        for nodes, values in patches:
            weighted = (np.sqrt(self._masses[nodes, None]) * values).astype(SINGLE)
            first, second = np.triu_indices(values.shape[1])
            self._pairs.append(weighted[:, first] * weighted[:, second])
            numbers = np.empty(2 * values.shape[1:], np.int64)
            numbers[first, second] = numbers[second, first] = pair_count + np.arange(len(first))
            pair_of_entry.append(numbers.ravel())
            pair_count += len(first)
        self._pair_of_entry = np.concatenate(pair_of_entry)

        self._groups = []
        functions = entries = slice(0, 0)
        for size, members in groupby(patch.values.shape[1] for patch in patches):
            count = len(list(members))
            functions = slice(functions.stop, functions.stop + count * size)
            entries = slice(entries.stop, entries.stop + count * size**2)
            self._groups.append(_Group(count, size, functions, entries))

    def coefficients(self, values: Array) -> Array:
        """Those of the projection of nodal values, from (node, column) to (function, column)."""
        return self._functions.T @ (self._masses[:, None] * values)

    def sparse_coefficients(self, values: sparse.csr_array) -> Array:
        return (self._functions.T @ (sparse.diags_array(self._masses) @ values)).toarray()

    def multipliers(self, fields: Array) -> Array:
        """The blocks that multiply by each field, from (field, node) to (field, entry of any block)."""
        in_order = fields.take(self._order, axis=1)
        blocks = []
        first = 0
        for pairs in self._pairs:
            blocks.append(in_order[:, first : first + len(pairs)] @ pairs)
            first += len(pairs)
        return in_single(np.hstack(blocks)).take(self._pair_of_entry, axis=1)

    def operator(self, multipliers: Array, matrices: "RowMatrices") -> Callable[[Array], Array]:
        """The projection of Σ field · matrix, given each field's `multipliers`."""
        written, read = matrices.shape
        entries = (matrices.flat @ multipliers).reshape(written, read, -1)
        blocks = []
        for count, size, _, own_entries in self._groups:
            unordered = entries[..., own_entries].reshape(written, read, count, size, size)
            blocks.append(unordered.transpose(2, 3, 0, 4, 1).reshape(count, size * written, size * read))

        def apply(psi: Array) -> Array:
            out = np.empty((self.size, written, psi.shape[2]), SINGLE)
            for (count, size, functions, _), block in zip(self._groups, blocks, strict=True):
                source = psi[functions].reshape(count, size * read, -1)
                np.matmul(block, source, out=out[functions].reshape(count, size * written, -1))
            return out

        return apply

    def row_by_row(self, fields: Array) -> Callable[[Array], Array]:
        """The projection of multiplying each row by its own field. The fields are (row, node)."""
        own_row = RowMatrices([np.diag(unit) for unit in np.eye(len(fields))])
        return self.operator(self.multipliers(in_single(fields)), own_row)

    def kernel(self, product: Product) -> Array:
        """The matrix that takes f to the projection of K(ρ f)."""
        if isinstance(product, Convolution):
            return product.between(sparse.csc_array(sparse.diags_array(self.density) @ self._functions))
        return self.projected(lambda values: product(self.density[:, None] * values))

    def projected(self, operator: Callable[[Array], Array]) -> Array:
        """The matrix of any operator on (node, column)."""
        matrix = np.empty((self.size, self.size))
        for first in range(0, self.size, _COLUMNS_AT_ONCE):
            some = slice(first, first + _COLUMNS_AT_ONCE)
            matrix[:, some] = self.coefficients(operator(self._functions[:, some].toarray(order="C")))
        return matrix


class RowMatrices:
    """The matrices of a pointwise operator's parts, all of one `shape`. They are `flat` as (entry, part)."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.shape = matrices[0].shape
        self.flat = sparse.csr_array(np.reshape(matrices, (len(matrices), -1)).T.astype(SINGLE))
