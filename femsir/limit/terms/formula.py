"""The factor of a hazard that reads the state: densities at the individual's own place, and totals over the domain."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import FormulaSlopes, NodalFormula
from femsir.errors import warn
from femsir.limit.terms.rows import FIRST_ROW, RowWeights, add_product

_MANY_JUMPS = 100


class StateFormula:
    """A formula that some events share, given as each of them has it at the nodes.

    Attributes:
        density_rows: for each of its densities, the rows that it adds up.
    """

    def __init__(self, of_events: Sequence[NodalFormula], weights: Array) -> None:
        self.nodal = of_events[0]
        self.weights = weights
        self.density_rows = [RowWeights.nonzero(row_weights) for row_weights in self.nodal.formula.densities]
        self._of_events = of_events
        self._last_values: Array | None = None
        self._jumps_seen = 0

    def at(self, time: float, state: Array) -> "LinearisedFormula":
        return LinearisedFormula(self, time, state)

    def check(self, time: float, state: Array) -> None:
        """Refuse a value that is negative or not finite for anyone whom one of the events can befall."""
        values = self.nodal.formula.evaluate(self.nodal.inputs(time, state))
        if not (np.isfinite(values) & (values >= 0)).all():
            for nodal in self._of_events:
                nodal.check(time, state)
        if self.nodal.formula.jumps:
            self._watch_for_chattering(time, np.nan_to_num(values, posinf=0, neginf=0))

    def _watch_for_chattering(self, time: float, values: Array) -> None:
        """A rate that turns the state back at a threshold holds it there, and is crossed in every few steps."""
        if self._last_values is not None and np.abs(values - self._last_values).max() > 0.1 * np.abs(values).max():
            self._jumps_seen += 1
            if self._jumps_seen == _MANY_JUMPS:
                warn(
                    f"{self.nodal.formula.key}: by t = {time:.4g} the state has crossed a jump of this rate "
                    f"{_MANY_JUMPS} times, which takes very short steps. A smooth rate, as with tanh, is far quicker."
                )
        self._last_values = values


class LinearisedFormula:
    """The formula at one state. `value` is at the nodes."""

    def __init__(self, formula: StateFormula, time: float, state: Array) -> None:
        self._formula = formula
        self._inputs = formula.nodal.inputs(time, state)
        self._totals = formula.nodal.totals  # (total, row · node), with the nodes' weights
        self._model_rows = self._totals.shape[1] // state.shape[1]
        self.value = formula.nodal.value(self._inputs)

    @cached_property
    def slopes(self) -> FormulaSlopes:
        return self._formula.nodal.slopes(self._inputs)

    def tangent(self, perturbation: Array) -> Array:
        """What a perturbation of the state adds to the value, as (node, column)."""
        change = np.zeros((1, *perturbation.shape[1:]))
        for slope, rows in zip(self.slopes.by_density, self._formula.density_rows, strict=True):
            add_product(slope, rows, perturbation, FIRST_ROW, change)
        if len(self.slopes.by_total):
            total_changes = self._totals @ perturbation[: self._model_rows].reshape(self._totals.shape[1], -1)
            change += self.slopes.by_total.T @ total_changes
        return change[0]

    def add_adjoint(self, gain: Array, out: Array) -> None:
        """The adjoint of `tangent`, given what a unit of the value is worth at each node, as (node, column)."""
        for slope, rows in zip(self.slopes.by_density, self._formula.density_rows, strict=True):
            add_product(slope, FIRST_ROW, gain[None], rows, out)
        if len(self.slopes.by_total):
            weights = self._formula.weights
            total_gains = (self.slopes.by_total * weights) @ gain
            by_row = (self._totals.T @ total_gains).reshape(self._model_rows, *gain.shape)
            out[: self._model_rows] += by_row / weights[:, None]
