"""What the stages of an illness share.

A stage is a set of the state's rows, among which a case moves until it leaves for another stage or stops being a
case. Looking back from the end of the illness, each stage finds the *value* v of a newcomer, by Feynman and Kac:

    −∂v/∂age = (motion − discount) v + Σ_jumps hazard · (v_to − v) + reward · (1 − v, or else 1).

The reward is the rate at which the case has offspring, each weighted by its own value. With the factor 1 − v, the
value is the chance of at least one offspring whose line survives. Without it, it is the expected sum over them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from femsir.analysis.branching.frozen import FrozenLimit, Jump
from femsir.arrays import Array


class Stage(ABC):
    """Args: `rows`, the density rows that a case can be in; `internal`, the jumps that stay within the stage.

    Attributes:
        entries: the rows whose newcomers this stage follows. They are all its rows, unless their laws differ.
        generator: of the motion and the internal jumps, on values flattened from (row, node).
        leaving: the hazard of all the other jumps, as (row, node).
    """

    def __init__(self, frozen: FrozenLimit, rows: Sequence[int], internal: Sequence[Jump]) -> None:
        self.rows = list(rows)
        self.entries = self.rows
        self._exits = [jump for jump in frozen.jumps if jump.origin in rows and jump not in internal]
        self.leaving = np.zeros((len(rows), frozen.node_count))
        for jump in self._exits:
            self.leaving[self.rows.index(jump.origin)] += jump.hazard

        generator = sparse.block_diag([frozen.motion(row) for row in rows], format="csr")
        for jump in internal:
            origin, to = self.rows.index(jump.origin), self.rows.index(jump.to)
            change = sparse.coo_array(([1.0, -1.0], ([origin, origin], [to, origin])), shape=(len(rows), len(rows)))
            generator = generator + sparse.kron(change, sparse.diags_array(jump.hazard), format="csr")
        self.generator = sparse.csr_array(generator)
        self.generator.eliminate_zeros()

    @property
    def destinations(self) -> set[int]:
        """The rows whose values this stage reads."""
        return {jump.to for jump in self._exits}

    def onward(self, values: Array) -> Array:
        """Σ hazard · v_to over the jumps that leave the stage, as (row, node)."""
        total = np.zeros(self.leaving.shape)
        for jump in self._exits:
            if jump.to >= 0:
                total[self.rows.index(jump.origin)] += jump.hazard * values[jump.to]
        return total

    @abstractmethod
    def newcomers(self, rewards: Array, values: Array, discount: float, saturating: bool) -> Array:
        """The value of a newcomer to each of the entries, as (entry, node).

        Args:
            rewards: for each unit in each row of the state, as (row, node).
            values: those of newcomers to the other stages, as (density row, node).
            saturating: whether the reward has the factor 1 − v.
        """


def sparse_solver(matrix: sparse.sparray) -> Callable[[Array], Array]:
    """Solves with a matrix that is dominated by its diagonal and has a nearly symmetric pattern."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
