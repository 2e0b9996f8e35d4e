"""Removing the negative densities that time stepping leaves, without making or losing anybody."""

from collections.abc import Sequence

import numpy as np

from femsir.arrays import Array
from femsir.space.fem.positivity import restore_mass


class Positivity:
    """Clips the negative values of some rows, and takes what that adds from the rest of each row.

    Args:
        weights: the nodes'.
        rows: the density rows that stay non-negative in continuous time.
        settled: sets of rows whose sum must be left as it is at every node, as for people who go home.

    Attributes:
        drained: further rows, which a fast flux may empty to just below zero. They are clipped if their total is.
    """

    def __init__(self, weights: Array, rows: Sequence[int], settled: Sequence[Sequence[int]]) -> None:
        self.rows = rows
        self.drained: Sequence[int] = ()
        self._weights = weights
        self._settled = settled

    def restore(self, densities: Array) -> None:
        """In place."""
        negative_rows = [row for row in self.rows if densities[row].min() < 0]
        negative_rows += [row for row in self.drained if row not in self.rows and self._weights @ densities[row] < 0]
        if not negative_rows:
            return
        local_totals = [densities[rows].sum(axis=0) for rows in self._settled]
        for row in negative_rows:
            self._clip(densities, row)
        for rows, wanted in zip(self._settled, local_totals, strict=True):
            present = densities[rows].sum(axis=0)
            densities[rows] *= np.divide(wanted, present, out=np.ones(len(wanted)), where=(wanted > 0) & (present > 0))

    def _clip(self, densities: Array, row: int) -> None:
        before = densities[row].copy()
        np.maximum(before, 0, out=densities[row])
        if self._weights @ before > 0:
            restore_mass(self._weights, before, densities[row])
            return
        # The row was emptied to just below zero, and everyone pays a share of its debt.
        debt = self._weights @ (densities[row] - before)
        total = (densities @ self._weights).sum()
        densities *= 1 - debt / total if total > debt else 0
