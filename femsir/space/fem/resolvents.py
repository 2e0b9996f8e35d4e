"""Solving (M + s A) x = M b, where M is the mass matrix and A the stiffness matrix of a diffusion.

The solvers build each value from its neighbours', so a tiny value far from the large ones keeps its relative
accuracy. A solver by FFT would cover it with round-off, from which an epidemic would grow.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from femsir.arrays import Array
from femsir.linalg.multifrontal import Factors, factorised
from femsir.linalg.products import multiply_rows
from femsir.runtime.jit import is_cold, summing
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.positivity import restore_mass

_FACTORISABLE = {1: np.inf, 2: 400_000, 3: 50_000}  # by dimension: the most nodes whose factors fit in memory
_SOLVING_COST = 8  # with factors, in iterations
_KEPT = 6
_FEW = 3  # up to so many columns are solved for one after another, and more of them side by side


class Resolvents:
    """Solvers for the latest few shifts s. Iterations stop at a relative `accuracy`.

    Attributes:
        radius: a bound on the eigenvalues of M⁻¹A.
    """

    def __init__(self, domain: Domain, stiffness: sparse.csr_array, accuracy: float, symmetric: bool) -> None:
        self._domain, self._stiffness, self._accuracy = domain, stiffness, accuracy
        self._kind = Resolvent if symmetric else _SkewResolvent
        self._solvers: dict[float, Resolvent] = {}
        self.radius = _gershgorin(stiffness, domain.weights)
        _rehearse()

    def __call__(self, shift: float, often: bool = False) -> "Resolvent":
        """A function of (b, x), as (node, column), that solves for x from a guess in it. Threads may share it.

        `often` says that it will be used enough to be worth factorising for.
        """
        key = float(f"{shift:.11e}")
        solver = self._solvers.pop(key, None) or self._kind(self._domain, self._stiffness, key, self._accuracy)
        self._solvers[key] = solver
        if len(self._solvers) > _KEPT:
            del self._solvers[next(iter(self._solvers))]
        # Iterations grow like the root of the shift, so a similar shift tells what this one would cost.
        known = max(s.latest * min(np.sqrt(key / other), 1) for other, s in self._solvers.items())
        # Tiny cells and high orders take so many that their errors would reach far ahead of a front.
        foreseen = np.sqrt(1 + key * self.radius) * np.log(2 / self._accuracy) / 2 - _SOLVING_COST
        solver.reconsider(np.inf if often or self._domain.order > 2 else max(known, foreseen))
        return solver


@cache
def _rehearse() -> None:
    """Compile every way of solving the first time, so that another diffusion or tolerance never has to."""
    if is_cold(_iterate):
        line = Grid(np.array([[0.0, 1.0]]), [4], [False], 1)
        factors, column, block = factorised(line.mass, line.dissection), np.ones(5), np.ones((5, 2))
        for kind in (factors, factors.rounded()):
            kind.solve_each(line.weights, column[None], np.array([0]), column[None])
        factors.solve_block(line.weights, block, block)
        restore_mass(line.weights, column, column)
        Resolvent(line, line.stiffness, 1.0, 1.0)._iterate(block, block.copy())


def _gershgorin(matrix: sparse.csr_array, diagonal: Array) -> float:
    """A bound on the eigenvalues of a matrix divided by a positive diagonal one."""
    root = np.sqrt(diagonal)
    return float((abs(matrix) @ (1 / root) / root).max())


class Resolvent:
    """Iterates until that has cost as much as a factorisation would, and factorises then."""

    def __init__(self, domain: Domain, stiffness: sparse.csr_array, shift: float, accuracy: float) -> None:
        self._domain, self._weights, self._accuracy = domain, domain.weights, accuracy
        self._matrix = (domain.mass + shift * stiffness).tocsr()
        self._graph = self._matrix.indptr.astype(np.int64), self._matrix.indices.astype(np.int32, copy=False)
        self._inverse_diagonal = 1 / self._matrix.diagonal()
        # Conjugate gradients cope with a few tiny cells, but amplify round-off up to their accuracy. A grid has
        # no such cells, and Chebyshev's fixed coefficients keep its symmetries exact.
        self._spectrum = (0.0, 0.0)
        if isinstance(domain, Grid):
            least = float((self._weights * self._inverse_diagonal).min())
            self._spectrum = (least, _gershgorin(self._matrix, self._matrix.diagonal()))
        mild = (self._inverse_diagonal * self._weights).min() > 1e-4  # a stiffer step would amplify the rounding
        self._may_round = mild and accuracy > 5e-9 and domain.order > 2
        self._factors: Any = None
        self._costs: list[float] = []

    @property
    def latest(self) -> float:
        """The most that one of the last solves could have saved by using factors, in iterations."""
        return max(self._costs[-8:], default=0)

    @property
    def is_direct(self) -> bool:
        return self._factors is not None

    def reconsider(self, expected: float) -> None:
        if self._factors is not None or len(self._weights) > _FACTORISABLE[self._domain.dimension]:
            return
        factorising = (0, 2 * len(self._weights) ** 0.5, len(self._weights) / 15)[self._domain.dimension - 1]
        if sum(self._costs) + 5 * expected >= factorising:
            self._factors = self._factorised()

    def _factorised(self) -> Any:
        return factorised(self._matrix, self._domain.dissection)

    @cached_property
    def _quick(self) -> Factors:
        """With few columns the time goes into reading the factors, so the large ones of high orders are rounded."""
        return self._factors.rounded() if self._may_round else self._factors

    def __call__(self, right: Array, out: Array) -> None:
        if self._factors is not None and right.shape[1] > _FEW:
            self._factors.solve_block(self._weights, right, out)
        elif right.shape[1] > _FEW:
            self._iterate(right, out)
        else:
            rows = np.ascontiguousarray(out.T)
            self.each(np.ascontiguousarray(right.T), range(len(rows)), rows)
            out[:] = rows.T

    def each(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        """Solve in a few rows of contiguous arrays, as (row, node), keeping the mass of each to round-off."""
        if self._factors is not None:
            self._quick.solve_each(self._weights, right, np.array(chosen), out)
        for row in chosen:
            if self._factors is None:
                self._iterate(right[row, :, None], out[row, :, None])
            restore_mass(self._weights, right[row], out[row])

    def _iterate(self, right: Array, out: Array) -> None:
        matrix = (*self._graph, self._matrix.data)
        load, scratch = self._weights[:, None] * right, np.empty((3, *right.shape))
        count = _iterate(*matrix, self._inverse_diagonal, self._spectrum, load, self._accuracy, scratch, out)
        self._costs.append(max(count - _SOLVING_COST, 0) * (1 + right.shape[1] // 3))


class _SkewResolvent(Resolvent):
    """For a matrix that is not symmetric."""

    def _factorised(self) -> Any:
        return splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})

    def each(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        for row in chosen:
            self(right[row, :, None], out[row, :, None])

    def __call__(self, right: Array, out: Array) -> None:
        load = self._weights[:, None] * right
        products: list[None] = []
        if self._factors is None:
            scale = np.repeat(self._inverse_diagonal, right.shape[1])

            def product(values: Array) -> Array:
                products.append(None)
                return scale * (self._matrix @ values.reshape(right.shape)).ravel()

            # The iteration's tests for a breakdown are absolute, so it is given a residual of size 1.
            residual = scale * load.ravel() - product(out)
            size, goal = np.linalg.norm(residual), self._accuracy * np.linalg.norm(scale * load.ravel())
            if size <= goal:
                return
            operator = LinearOperator(2 * (right.size,), product, dtype=float)
            change, failed = bicgstab(operator, residual / size, rtol=goal / size, maxiter=5000)
            self._costs.append(max(2 * len(products) - _SOLVING_COST, 0) * (1 + right.shape[1] // 3))
            if not failed:
                out += size * change.reshape(right.shape)
                return
            self._factors = self._factorised()
        out[:] = self._factors.solve(load)


@summing
def _iterate(
    starts: Array,
    indices: Array,
    entries: Array,
    inverse_diagonal: Array,
    spectrum: tuple[float, float],
    load: Array,
    accuracy: float,
    scratch: Array,
    x: Array,
) -> int:
    """Improve x in all the columns as one system, with Jacobi's preconditioner. Returns the iterations.

    Given bounds on the spectrum this is Chebyshev's iteration, and given zeros it is conjugate gradients.
    """
    count, columns = load.shape
    residual, direction, product = scratch[0], scratch[1], scratch[2]
    multiply_rows(0, count, starts, indices, entries, x, product)
    for node in range(count):
        for column in range(columns):
            residual[node, column] = load[node, column] - product[node, column]
            direction[node, column] = 0.0
    goal = max(accuracy**2 * _weighted_square(inverse_diagonal, load), 1e-290)
    size, previous, iterations = _weighted_square(inverse_diagonal, residual), 1.0, 0
    middle, half, length = (spectrum[1] + spectrum[0]) / 2, (spectrum[1] - spectrum[0]) / 2, 0.0
    while size > goal:
        turn = (half * length) ** 2 / (2 if iterations == 1 else 4) if middle else size / previous
        if columns == 1:
            for node in range(count):
                direction.flat[node] = inverse_diagonal[node] * residual.flat[node] + turn * direction.flat[node]
        else:
            for node in range(count):
                scale, along, left = inverse_diagonal[node], direction[node], residual[node]
                for column in range(columns):
                    along[column] = scale * left[column] + turn * along[column]
        multiply_rows(0, count, starts, indices, entries, direction, product)
        if middle:
            length = 1 / (middle - turn / length) if iterations else 1 / middle
        else:
            curvature = 0.0
            for k in range(x.size):
                curvature += direction.flat[k] * product.flat[k]
            length = size / curvature
        for k in range(x.size):
            x.flat[k] += length * direction.flat[k]
        for k in range(x.size):
            residual.flat[k] -= length * product.flat[k]
        size, previous, iterations = _weighted_square(inverse_diagonal, residual), size, iterations + 1
    return iterations


@summing
def _weighted_square(weights: Array, block: Array) -> float:
    total = 0.0
    if block.shape[1] == 1:
        for node in range(len(block)):
            total += weights[node] * block.flat[node] ** 2
    else:
        for node in range(len(block)):
            for value in block[node]:
                total += weights[node] * value * value
    return total
