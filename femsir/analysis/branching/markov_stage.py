"""A stage with no memory. Values do not depend on age there, so they solve one sparse linear system."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from femsir.analysis.branching.frozen import FrozenLimit
from femsir.analysis.branching.stage import Stage, sparse_solver
from femsir.arrays import Array


class MarkovStage(Stage):
    """One row, or several that lead to one another."""

    def __init__(self, frozen: FrozenLimit, rows: Sequence[int]) -> None:
        super().__init__(frozen, rows, [jump for jump in frozen.jumps if jump.origin in rows and jump.to in rows])
        self._factorised_for = np.empty(0)
        self._solve: Callable[[Array], Array]

    def newcomers(self, rewards: Array, values: Array, discount: float, saturating: bool) -> Array:
        reward = rewards[self.rows]
        gain = reward + self.onward(values)
        loss = self.leaving + discount + (reward if saturating else 0)
        if self.generator.nnz == 0:
            return gain / np.where(loss == 0, -1e-300, loss)  # a pole counts as passed
        if not np.array_equal(loss, self._factorised_for):
            self._solve = sparse_solver(sparse.diags_array(loss.ravel()) - self.generator)
            self._factorised_for = loss
        return self._solve(gain.ravel()).reshape(gain.shape)
