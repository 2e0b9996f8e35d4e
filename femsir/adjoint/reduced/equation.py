"""The Galerkin projection of the adjoint equation and of its noise.

Its coefficients come from the limit on the whole mesh. They are projected at a few times, the *knots*, and
interpolated between those.

The noise of diffusion, ∫ 2u ∇ψᵀD∇ψ, has a sharp layer in time after each output, and needs gradients. So it is
integrated by parts. With f the rate at which the events change u, its integral over a stretch of time is

    [∫ u ψ²] + ∫∫ (2 u ψ Jᵀψ − f ψ²).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from femsir.adjoint.covariances import gram
from femsir.adjoint.reduced.basis import SINGLE, Basis, RowMatrices, in_single
from femsir.adjoint.reduced.linearisation import Feedback, Linearisation, NotReducible
from femsir.adjoint.reduced.motion import Motion
from femsir.adjoint.reduced.stiff import Stiff, StiffDiffusion, StiffRates
from femsir.arrays import Array
from femsir.compiled.discretisation import Product
from femsir.limit.terms.pointwise import Part, Pointwise

KNOTS_IN_A_FIT = 4
_KEPT_KERNELS = 8
_LEAST_MASS = 1e-12  # as in `population_weights`


class _Fields(NamedTuple):
    """A pointwise operator's fields, as a range of all those at a knot, and its matrices."""

    which: slice
    matrices: RowMatrices


class _Path(NamedTuple):
    """A `Feedback`, on the basis.

    Attributes:
        is_onward: whether it goes on from the one before.
        is_passive: whether nothing in the equation reads what it adds to ψ. Its kernel is then applied once in a
            step, to the integral of its gain. This is so for the crowd of a closed population that stays in place.
    """

    gain: _Fields
    effect: _Fields
    is_onward: bool
    is_passive: bool


def _operators(sample: Linearisation, motion: Motion) -> Iterator[tuple[Pointwise, bool]]:
    """Each pointwise operator of the equation, and whether its factors are densities.

    They are the masses, the noise, the `squares` of those who move, the local rates, and each path's gain and effect.
    """
    state = sample.state
    own_row = [np.diag(unit) for unit in np.eye(len(state))]
    present = np.abs(state)
    yield [Part(*pair) for pair in zip(present + _LEAST_MASS * present.max(), own_row, strict=True)], True
    yield sample.noise + [Part(sample.change[row], -square) for row, square in motion.squares.items()], True
    yield [Part(state[row], square) for row, square in motion.squares.items()], True
    yield sample.local, False
    for path in sample.paths():
        yield path.gain, True
        yield path.effect, False


def nodal_fields(sample: Linearisation, motion: Motion, density: Array) -> Array:
    """The fields that a `Projection` needs at a knot, as (field, node). Densities become shares of ρ."""
    fields = []
    for parts, are_densities in _operators(sample, motion):
        for factor, _ in parts:
            fields.append(factor / density if are_densities else np.broadcast_to(factor, density.shape))
    return in_single(np.array(fields, SINGLE))


def _numbered(operators: Sequence[list[Array]]) -> dict[int, _Fields]:
    """Those operators that have any matrices, by their place in the list."""
    fields = {}
    first = 0
    for place, matrices in enumerate(operators):
        if matrices:
            fields[place] = _Fields(slice(first, first + len(matrices)), RowMatrices(matrices))
        first += len(matrices)
    return fields


def _is_passive(path: Feedback, sample: Linearisation) -> bool:
    if path.onward or any(np.ndim(part.factor) for part in path.effect):
        return False
    readers = [*sample.local, *sample.noise, *(part for first in sample.feedbacks for part in first.gain)]
    return all(np.abs(reader.matrix @ part.matrix).max() < 1e-12 for reader in readers for part in path.effect)


class Projection:
    """What stays the same at all times.

    Args:
        sample: the equation at any time.
        typical_step: the limit's. Constant rates that are too fast for it are stepped implicitly, unless diffusion is.
        time_scale: that at which diffusion is matched.

    Attributes:
        stiff: the part that is stepped implicitly, if any.
        noisy_rows: orthonormal sums of rows that span all the jumps, as (sum, row).
    """

    def __init__(
        self, basis: Basis, sample: Linearisation, motion: Motion, typical_step: float, time_scale: float
    ) -> None:
        self.basis = basis
        self._kernels: dict[int, tuple[Product, Array]] = {}
        rows = len(sample.state)
        matrices = [[part.matrix for part in parts] for parts, _ in _operators(sample, motion)]
        masses, noise, squares, local, *along_paths = matrices

        self.stiff: Stiff | None = None
        constant = sum(
            (factor * matrix for factor, matrix in sample.local if not np.ndim(factor)), np.zeros((rows, rows))
        )
        if motion.rows:
            self.stiff = StiffDiffusion(motion.generators(basis, time_scale), motion.kinds)
        elif np.abs(np.linalg.eigvals(constant)).max() * typical_step > 1.25:
            self.stiff = StiffRates(constant)
            local = [matrix * np.ndim(factor) for factor, matrix in sample.local]

        if not noise:
            raise NotReducible
        sizes, directions = np.linalg.eigh(sum(matrix @ matrix / (np.abs(matrix).max() ** 2 or 1) for matrix in noise))
        noisy_rows = directions[:, sizes > 1e-13 * sizes.max()].T
        self.noisy_rows = noisy_rows.astype(SINGLE)
        noise = [noisy_rows @ matrix for matrix in noise]
        squares = [noisy_rows @ matrix for matrix in squares]

        fields = _numbered([masses, noise, squares, local, *along_paths])
        self.masses = fields[0]
        self.noise = fields[1]
        self.squares = fields.get(2)
        self.local = fields.get(3)
        others = [fields[4 + index] for index in range(len(along_paths))]
        are_onward = [all(path is not first for first in sample.feedbacks) for path in sample.paths()]
        are_passive = [not motion.rows and _is_passive(path, sample) for path in sample.paths()]
        self.paths = [_Path(*path) for path in zip(others[::2], others[1::2], are_onward, are_passive, strict=True)]

    def kernel(self, path: Feedback) -> Array:
        if id(path.kernel) not in self._kernels:
            if len(self._kernels) == _KEPT_KERNELS:
                del self._kernels[next(iter(self._kernels))]
            projected = self.basis.kernel(path.kernel)
            self._kernels[id(path.kernel)] = path.kernel, in_single(projected, np.abs(projected).max())
        matrix = self._kernels[id(path.kernel)][1]
        return matrix.T if path.is_transposed else matrix


def lagrange_weights(knots: Array, time: float) -> tuple[slice, Array]:
    """The knots that are nearest to a time, and their weights in the polynomial through them."""
    first = int(np.searchsorted(knots, time)) - KNOTS_IN_A_FIT // 2
    first = min(max(first, 0), len(knots) - KNOTS_IN_A_FIT)
    near = slice(first, first + KNOTS_IN_A_FIT)
    is_other = ~np.eye(KNOTS_IN_A_FIT, dtype=bool)
    numerators = np.where(is_other, time - knots[near], 1).prod(axis=1)
    denominators = np.where(is_other, knots[near, None] - knots[near], 1).prod(axis=1)
    return near, numerators / denominators


class Equation:
    """The projected equation over a stretch of time in which nothing jumps.

    Args:
        knots: at least four rising times, from the start of the stretch to its end.
        multipliers: those of the `nodal_fields` at the knots, as (knot, field, entry).
        paths: the feedbacks, whose kernels stay the same.
    """

    def __init__(self, projection: Projection, knots: Array, multipliers: Array, paths: Sequence[Feedback]) -> None:
        self.start = float(knots[0])
        self.end = float(knots[-1])
        self.intervals = len(knots) - 1.0
        self.stiff = projection.stiff
        self._projection = projection
        self._knots = knots
        self._multipliers = multipliers
        self._kernels = [projection.kernel(path) for path in paths]

    def within(self, start: float, end: float) -> Self:
        """The part of it that lies between two times."""
        part = copy(self)
        part.start = max(start, self.start)
        part.end = min(end, self.end)
        part.intervals = self.intervals * (part.end - part.start) / (self.end - self.start)
        return part

    def at(self, time: float) -> "Instant":
        near, weights = lagrange_weights(self._knots, time)
        multipliers = np.tensordot(weights.astype(SINGLE), self._multipliers[near], 1)
        return Instant(self._projection, multipliers, self._kernels)


class Instant:
    """The projected equation at one time."""

    def __init__(self, projection: Projection, multipliers: Array, kernels: Sequence[Array]) -> None:
        self._projection = projection
        self._multipliers = multipliers
        self._kernels = kernels

    def _operator(self, fields: _Fields) -> Callable[[Array], Array]:
        return self._projection.basis.operator(self._multipliers[fields.which], fields.matrices)

    def masses(self) -> Callable[[Array], Array]:
        """The product with each row's density, whose quadratic form is the norm of ψ."""
        return self._operator(self._projection.masses)

    def slope(self, psi: Array) -> tuple[Array, list[Array]]:
        """Jᵀψ without the stiff part and the passive paths; and the gains of those paths."""
        projection = self._projection
        slope = self._operator(projection.local)(psi) if projection.local else np.zeros_like(psi)
        passive_gains = []
        smoothed = psi
        for path, kernel in zip(projection.paths, self._kernels, strict=True):
            gain = self._operator(path.gain)(smoothed if path.is_onward else psi)
            if path.is_passive:
                passive_gains.append(gain)
            else:
                smoothed = np.tensordot(kernel, gain, 1)
                slope += self._operator(path.effect)(smoothed)
        return slope, passive_gains

    def add_passive(self, gains: Iterable[Array], psi: Array) -> None:
        """Add to ψ what the passive paths make of the integrals of their gains."""
        paths = zip(self._projection.paths, self._kernels, strict=True)
        passive = [(path, kernel) for path, kernel in paths if path.is_passive]
        for (path, kernel), gain in zip(passive, gains, strict=True):
            psi += self._operator(path.effect)(np.tensordot(kernel, gain, 1))

    def noise(self, psi: Array, slope: Array) -> tuple[Array, Array]:
        """Two arrays, the symmetric part of whose `gram` is the integrand of the columns' covariance."""
        projection = self._projection
        noise = self._operator(projection.noise)(psi)
        if projection.squares:
            noise += 2 * self._operator(projection.squares)(slope)
        return projection.noisy_rows @ psi, noise

    def boundary_term(self, psi: Array) -> Array:
        """∫ u ψ ψ over those who move, between the columns."""
        projection = self._projection
        if not projection.squares:
            return np.zeros(2 * psi.shape[2:])
        return gram(projection.noisy_rows @ psi, self._operator(projection.squares)(psi)).astype(float)
