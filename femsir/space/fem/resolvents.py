"""Implicit diffusion steps: (M + s A) x = M b, for a diagonal mass matrix M, a stiffness matrix A and a shift s.

A solver iterates until that has cost as much as a factorisation would, and factorises then. Factors build each value
from its neighbours', so a tiny value far from the large ones keeps its relative accuracy. Iterations need more care,
which is in `linalg.tails`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.linalg.multifrontal import Factors, factorised
from femsir.linalg.symmetric import UNKNOWN_SPECTRUM, gershgorin, iterate
from femsir.linalg.tails import LOOSEST_ACCURACY, solve_with_tail
from femsir.linalg.unsymmetric import iterate_unsymmetric, superlu
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.positivity import restore_mass

MAX_ITERATIONS = 20_000  # a solver that needs more factorises, or gives up if its factors would not fit

_FACTORISABLE = {1: np.inf, 2: 400_000, 3: 50_000}  # by dimension: the most nodes whose factors fit in memory
_FEW_NODES = 20_000  # in the plane
_SOLVING_COST = 8  # with factors, in iterations
_PART_COST = 10  # of taking out the part of a system that is its tail, in iterations
_KEPT_SOLVERS = 6
_FEW_COLUMNS = 3  # up to so many are solved for one after another, and more of them side by side


class SymmetricSystem(NamedTuple):
    """A is symmetric and positive semidefinite, and keeps mass.

    Attributes:
        masses: the diagonal of M.
        units: if given, b and x are taken and returned as multiples of these: the system is that of b/units.
    """

    domain: Domain
    stiffness: sparse.csr_array
    masses: Array
    units: Array | None = None


class SkewSystem(NamedTuple):
    """A is any matrix."""

    domain: Domain
    stiffness: sparse.csr_array
    masses: Array


def factors_fit(domain: Domain, multiple: int = 1) -> bool:
    """Whether memory holds the factors of a matrix on the domain, or this `multiple` of them."""
    return multiple * len(domain.nodes) <= _FACTORISABLE[domain.dimension]


class Resolvents:
    """Solvers for the latest few shifts of each of so many `uses`. Iterations stop at a relative `accuracy`.

    Attributes:
        radius: a bound on the eigenvalues of M⁻¹A.
        is_small: whether factors pay within one time step.
    """

    def __init__(self, system: SymmetricSystem | SkewSystem, accuracy: float, uses: int = 1) -> None:
        self._system = system
        self._accuracy = accuracy
        self._kept = _KEPT_SOLVERS * uses
        self._solvers: dict[tuple[float, bytes], Resolvent] = {}  # the most recently used comes last
        self.is_small = system.domain.dimension == 2 and len(system.masses) <= _FEW_NODES
        self.radius = gershgorin(system.stiffness, system.masses)

    def __call__(self, shift: float, often: bool = False, scales: Array | None = None) -> "Resolvent":
        """The solver for this shift, and with M multiplied by `scales` at each node if they are given.

        `often` says that it will be used enough to be worth factorising for.
        """
        shift = float(f"{shift:.11e}")
        key = (shift, b"" if scales is None else scales.astype(np.float64).tobytes())
        solver = self._solvers.pop(key, None) or self._new_solver(shift, scales)
        self._solvers[key] = solver
        if len(self._solvers) > self._kept:
            del self._solvers[next(iter(self._solvers))]
        if not solver.is_direct:
            # High orders take so many iterations that factors always pay.
            must_factorise = often or self._system.domain.order > 2
            solver.reconsider(np.inf if must_factorise else self._expected_saving(shift))
        return solver

    def rates(self) -> sparse.csr_array:
        """The matrix L of which these solve (1 − s L) x = b."""
        system = self._system
        units = system.units if isinstance(system, SymmetricSystem) and system.units is not None else 1.0
        to_units = sparse.diags_array(np.ones(len(system.masses)) / units)
        return sparse.csr_array(sparse.diags_array(-units / system.masses) @ system.stiffness @ to_units)

    def _new_solver(self, shift: float, scales: Array | None) -> "Resolvent":
        system = self._system if scales is None else self._system._replace(masses=self._system.masses * scales)
        if isinstance(system, SkewSystem):
            return _SkewResolvent(system, shift, self._accuracy)
        if system.units is None:
            return _SymmetricResolvent(system, shift, self._accuracy)
        return _RescaledResolvent(system, shift, self._accuracy)

    def _expected_saving(self, shift: float) -> float:
        """How many iterations factors would save in one solve. Their number grows like the root of the shift."""
        by_experience = max(
            solver.latest_saving * min(np.sqrt(shift / other_shift), 1)
            for (other_shift, _), solver in self._solvers.items()
        )
        by_theory = np.sqrt(1 + shift * self.radius) * np.log(2 / self._accuracy) / 2 - _SOLVING_COST
        return max(by_experience, by_theory)


class Resolvent(ABC):
    """The solver for one shift. Threads may share it."""

    def __init__(self, system: SymmetricSystem | SkewSystem, shift: float, accuracy: float) -> None:
        self._domain = system.domain
        self._masses = system.masses
        self._accuracy = min(accuracy, LOOSEST_ACCURACY)
        self._stiffness = system.stiffness
        self._shift = shift
        self._inverse_diagonal = 1 / (system.masses + shift * system.stiffness.diagonal())
        self._factors: Any = None
        self._savings: list[float] = []  # the iterations that factors would have saved in each solve so far

    @abstractmethod
    def __call__(self, right: Array, out: Array) -> None:
        """Solve for b = `right`, as (node, column). `out` holds a first guess, and then x."""

    @abstractmethod
    def each(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        """The same in a few rows of contiguous arrays, as (row, node)."""

    @abstractmethod
    def _factorised(self) -> Any: ...

    @property
    def latest_saving(self) -> float:
        """The most that one of the last solves could have saved by using factors, in iterations."""
        return max(self._savings[-8:], default=0)

    @property
    def is_direct(self) -> bool:
        return self._factors is not None

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self._masses) + self._shift * self._stiffness)

    def reconsider(self, expected: float) -> None:
        """Factorise if the savings so far, and those of five solves that each save the `expected`, would pay for it."""
        if self.is_direct or not factors_fit(self._domain):
            return
        nodes = len(self._masses)
        cost = {1: 0, 2: 2 * nodes**0.5, 3: nodes / 15}[self._domain.dimension]  # in iterations
        if sum(self._savings) + 5 * expected >= cost:
            self._factors = self._factorised()

    @abstractmethod
    def _iterations(self, matrix: sparse.csr_array, load: Array, x: Array) -> int:
        """Improve x, for the system's matrix or a part of it. Returns the products taken, or `MAX_ITERATIONS`."""

    @property
    def _spreads_errors(self) -> bool:
        """Whether the errors of iterations may reach further than the solution does."""
        return True

    def _preconditioner(self, matrix: sparse.csr_array) -> Array:
        return self._inverse_diagonal if matrix is self._matrix else 1 / matrix.diagonal()

    def _iterate(self, right: Array, out: Array) -> None:
        """Solve in all the columns as one system. If that stalls, the solver turns to factors."""
        counts: list[float] = []

        def iteration(matrix: sparse.csr_array, load: Array, x: Array) -> bool:
            iterations = self._iterations(matrix, load, x)
            counts.append(iterations * len(x) / len(out) + (_PART_COST if counts else 0))
            return iterations < MAX_ITERATIONS

        load = self._masses[:, None] * right
        if self._spreads_errors:
            has_converged = solve_with_tail(
                iteration, self._accuracy, self._matrix, 1 / self._inverse_diagonal, load, out
            )
        else:
            has_converged = iteration(self._matrix, load, out)
        self._savings.append(max(sum(counts) - _SOLVING_COST, 0) * (1 + right.shape[1] // 3))
        if has_converged:
            return
        if not factors_fit(self._domain):
            raise InputError(
                f"an implicit step of the motion did not converge in {MAX_ITERATIONS:,} iterations, and the mesh is "
                "too large to factorise. Remove its tiniest cells, use fewer cells, or check the diffusion's size."
            )
        self._factors = self._factorised()
        self._solve_directly(right, out)

    @abstractmethod
    def _solve_directly(self, right: Array, out: Array) -> None:
        """With the factors, for any number of columns."""


class _SymmetricResolvent(Resolvent):
    """By conjugate gradients or Chebyshev's iteration, and then by our multifrontal Cholesky factors."""

    def __init__(self, system: SymmetricSystem, shift: float, accuracy: float) -> None:
        super().__init__(system, shift, accuracy)
        self._least_eigenvalue = float((self._masses * self._inverse_diagonal).min())  # a bound, once preconditioned
        is_mild = self._least_eigenvalue > 1e-4  # a stiffer step would amplify the rounding
        self._may_round = is_mild and accuracy > 5e-9 and self._domain.order > 2

    @cached_property
    def _spectrum(self) -> tuple[float, float]:
        # Conjugate gradients cope with a few tiny cells, but amplify round-off up to their accuracy. A grid has
        # no such cells, and Chebyshev's fixed coefficients keep its symmetries exact.
        if isinstance(self._domain, Grid):
            return self._least_eigenvalue, gershgorin(self._matrix, self._matrix.diagonal())
        return UNKNOWN_SPECTRUM

    def _factorised(self) -> Factors:
        return factorised(self._stiffness, self._domain.dissection, self._shift, self._masses)

    @cached_property
    def _quick_factors(self) -> Factors:
        """With few columns the time goes into reading the factors, so the large ones of high orders are rounded."""
        return self._factors.rounded() if self._may_round else self._factors

    def __call__(self, right: Array, out: Array) -> None:
        if right.shape[1] <= _FEW_COLUMNS:
            rows = np.ascontiguousarray(out.T)
            self._solve_rows(np.ascontiguousarray(right.T), range(len(rows)), rows)
            out[:] = rows.T
        elif self.is_direct:
            self._solve_directly(right, out)
        else:
            self._iterate(right, out)

    def each(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        self._solve_rows(right, chosen, out)

    def _solve_rows(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        """Each row keeps its mass to round-off."""
        if self.is_direct:
            self._quick_factors.solve_each(self._masses, right, np.array(chosen), out)
        else:
            for row in chosen:
                self._iterate(right[row, :, None], out[row, :, None])
        for row in chosen:
            restore_mass(self._masses, right[row], out[row])

    def _solve_directly(self, right: Array, out: Array) -> None:
        self._factors.solve_block(self._masses, right, out)

    def _iterations(self, matrix: sparse.csr_array, load: Array, x: Array) -> int:
        arrays = (matrix.indptr, matrix.indices, matrix.data, self._preconditioner(matrix))
        scratch = np.empty((3, *load.shape))
        return iterate(*arrays, self._spectrum, load, self._accuracy, MAX_ITERATIONS, scratch, x)

    @cached_property
    def _spreads_errors(self) -> bool:
        """Not Chebyshev's, if all nodes are about equally stiff: its steps then go as far as the solution does."""
        is_even = (self._masses * self._inverse_diagonal).max() < 2 * self._least_eigenvalue
        return not (isinstance(self._domain, Grid) and self._domain.order <= 2 and is_even)


class _RescaledResolvent(_SymmetricResolvent):
    """For a system that is symmetric in b/units and x/units."""

    def __init__(self, system: SymmetricSystem, shift: float, accuracy: float) -> None:
        super().__init__(system, shift, accuracy)
        self._units = np.asarray(system.units)

    def __call__(self, right: Array, out: Array) -> None:
        units = self._units[:, None]
        out /= units
        super().__call__(right / units, out)
        out *= units

    def each(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        rows = list(chosen)
        solutions = np.empty((len(rows), len(self._units))) if self.is_direct else out[rows] / self._units
        self._solve_rows(right[rows] / self._units, range(len(rows)), solutions)
        out[rows] = solutions * self._units


class _SkewResolvent(Resolvent):
    """By BiCGSTAB (van der Vorst) with Jacobi's preconditioner, and then by SuperLU."""

    def _factorised(self) -> Any:
        return superlu(self._matrix)

    def each(self, right: Array, chosen: Sequence[int], out: Array) -> None:
        for row in chosen:
            self(right[row, :, None], out[row, :, None])

    def __call__(self, right: Array, out: Array) -> None:
        if self.is_direct:
            self._solve_directly(right, out)
        else:
            self._iterate(right, out)

    def _solve_directly(self, right: Array, out: Array) -> None:
        out[:] = self._factors.solve(self._masses[:, None] * right)

    def _iterations(self, matrix: sparse.csr_array, load: Array, x: Array) -> int:
        return iterate_unsymmetric(matrix, self._preconditioner(matrix), load, self._accuracy, MAX_ITERATIONS, x)
