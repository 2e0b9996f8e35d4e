"""The part of the projected equation that is stepped implicitly. It is linear, and the same at all times."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from femsir.adjoint.reduced.basis import SINGLE, in_single
from femsir.arrays import Array


class Stiff(Protocol):
    """An operator A on arrays of (function, row, column)."""

    def apply(self, psi: Array) -> Array: ...

    def solve(self, shift: float, right: Array) -> Array:
        """(1 − shift · A)⁻¹ right."""


class StiffDiffusion:
    """A matrix between the functions for each kind of motion, and the rows that have that kind."""

    def __init__(self, generators: Sequence[Array], kinds: Sequence[list[int]]) -> None:
        self._generators = [in_single(generator) for generator in generators]
        self._kinds = kinds
        self._resolvents = lru_cache(4)(self._inverses)

    def _inverses(self, shift: float) -> list[Array]:
        identity = np.eye(len(self._generators[0]), dtype=SINGLE)
        return [in_single(np.linalg.inv(identity - SINGLE(shift) * generator)) for generator in self._generators]

    def _multiply(self, matrices: Sequence[Array], psi: Array, out: Array) -> Array:
        for matrix, rows in zip(matrices, self._kinds, strict=True):
            out[:, rows] = np.tensordot(matrix, psi.take(rows, axis=1), 1)
        return out

    def apply(self, psi: Array) -> Array:
        return self._multiply(self._generators, psi, np.zeros_like(psi))

    def solve(self, shift: float, right: Array) -> Array:
        return self._multiply(self._resolvents(float(f"{shift:.7e}")), right, right.copy())


class StiffRates:
    """One matrix between the rows, such as that of a very fast progression."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def apply(self, psi: Array) -> Array:
        return self._matrix.astype(SINGLE) @ psi

    def solve(self, shift: float, right: Array) -> Array:
        return np.linalg.inv(np.eye(len(self._matrix)) - shift * self._matrix).astype(SINGLE) @ right
