"""Derivatives of observables by parameters, from one backward sweep.

With f the right-hand side of the equations, the derivative of an observable by a parameter p is

    ⟨ψ(0), ∂u(0)/∂p⟩ + ∫₀ᵀ ⟨ψ, ∂f/∂p⟩ dt.

Where p is only in rates, ∂f/∂p is exact, and all such parameters together cost little more than one. For any other, f
and u(0) are differenced between two models with nearby values of p, which are never solved.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from femsir.adjoint.equation import Stage
from femsir.adjoint.markov import sweep
from femsir.adjoint.reverse_mode import FieldGradient, ReverseMode
from femsir.arrays import Array
from femsir.compiled.events import RateFormula
from femsir.compiled.events.formulas import Input
from femsir.compiled.layout import NOBODY
from femsir.expressions.fields import Field
from femsir.limit.equations import Equations
from femsir.limit.fast_events import MANY_LIFETIMES
from femsir.limit.system import System
from femsir.limit.terms.events import LinearisedEvents
from femsir.limit.trajectory import Trajectory

# Observables that are sums over some output frames, as the weights at each: (row, node, observable).
Weights = Mapping[int, Array]


class Variation(NamedTuple):
    """The system at two values of one parameter that are `width` apart, and which of its parts may differ."""

    lower: System
    upper: System
    width: float
    in_events: bool
    in_motion: bool


class Gradient(NamedTuple):
    """The derivatives of some observables.

    Attributes:
        parameters: by each of the rate parameters and then by each variation, as (parameter, observable).
        maps: by adding to each of the `mapped_rates` in a unit of volume at all times, as (rate, node, observable).
    """

    parameters: Array
    maps: Array


def mapped_rates(system: System) -> list[str]:
    """The keys of the transitions that have a rate."""
    return list(dict.fromkeys(event.key for event in system.events if event.origin != NOBODY))


class RateDerivatives:
    """Derivatives by the rates, and by the parameters of these `names` as far as they are in rates."""

    def __init__(self, system: System, names: Sequence[str]) -> None:
        self._system = system
        self._index = {name: row for row, name in enumerate(names)}
        self._map_index = {key: k for k, key in enumerate(mapped_rates(system))}
        self._fields: dict[Field, FieldGradient] = {}
        self._formulas: dict[RateFormula, ReverseMode] = {}
        for event in system.events:
            for field in event.formula.fields if event.formula else [event.rate]:
                if field not in self._fields and not field.expression.parameters.isdisjoint(names):
                    self._fields[field] = FieldGradient(field, system.compiled.domain, self._index, system.switches)
            if event.formula and event.formula not in self._formulas:
                inputs = frozenset(Input(k).name for k in range(len(event.formula.fields)))
                self._formulas[event.formula] = ReverseMode(event.formula.expression, inputs)
        # A field that is constant in time is differentiated once, at the end.
        self._steady = {field: k for k, field in enumerate(field for field in self._fields if not field.in_time)}

    def fast_lifetimes(self) -> dict[str, float]:
        """For each fast transition whose rate has one of the parameters: that rate times the length of the run."""
        system = self._system
        lifetimes: dict[str, float] = {}
        for event, nodal in system.events.items():
            if event.rate in self._fields and any(flux.rate is nodal.rate for flux in system.linear_fluxes):
                fastest = max(nodal.rate(system.time_at(time)).max() for time in system.breakpoints)
                lifetimes[event.key] = max(lifetimes.get(event.key, 0), fastest * system.breakpoints[-1])
        return {key: count for key, count in lifetimes.items() if count > MANY_LIFETIMES}

    def integrands(self, stage: Stage) -> tuple[Array, Array, Array]:
        """The maps; what the steady fields' nodal values are worth; and the rest of the gradient."""
        shape = stage.psi.shape[1:]
        maps = np.zeros((len(self._map_index), *shape))
        steady = np.zeros((len(self._steady), *shape))
        gradient = np.zeros((len(self._index), shape[1]))
        by_field: dict[Field, Array] = defaultdict(lambda: np.zeros(shape))
        by_formula: dict[RateFormula, Array] = defaultdict(lambda: np.zeros(shape))
        nodal_formulas = {}
        for term in stage.terms:
            if not isinstance(term, LinearisedEvents):
                continue
            for event, gain in term.rate_gains(stage.psi):
                if event.key in self._map_index:
                    maps[self._map_index[event.key]] += gain
                if event.formula:
                    by_formula[event.formula] += gain
                    nodal_formulas[event.formula] = self._system.events[event].formula
                elif event.rate in self._fields:
                    by_field[event.rate] += gain

        weights = self._system.weights
        for formula, gain in by_formula.items():
            on_mesh = nodal_formulas[formula]
            assert on_mesh is not None
            inputs = on_mesh.nodal.inputs(stage.time, stage.state)
            gain *= on_mesh.nodal.value(inputs)[:, None] > 0  # elsewhere it is cut off, or is 0/0
            variables = {Input(k).name: value for k, value in enumerate(inputs)}
            fields = {Input(k).name: field for k, field in enumerate(formula.fields) if field in self._fields}
            for name, slope in self._formulas[formula].slopes(variables):
                if name in self._index:
                    gradient[self._index[name]] += (slope * weights) @ gain
                elif name in fields:
                    by_field[fields[name]] += np.reshape(slope, (-1, 1)) * gain

        for field, gain in by_field.items():
            if field in self._steady:
                steady[self._steady[field]] = gain
            else:
                self._fields[field].add(stage.time, weights[:, None] * gain, gradient)
        return maps, steady, gradient

    def gradient(self, steady: Array, gradient: Array) -> Array:
        """From the integrals of the last two `integrands`."""
        gradient = gradient.copy()
        for field, k in self._steady.items():
            self._fields[field].add(0.0, self._system.weights[:, None] * steady[k], gradient)
        return gradient


def paired(weights: Array, densities: Array, psi: Array) -> Array:
    """⟨ψ, densities⟩ for each column, over the rows that the densities have."""
    return np.tensordot(densities * weights, psi[: len(densities)], 2)


def reaction_change(lower: Equations, upper: Equations, stage: Stage) -> Array:
    """What going from one set of equations to the other adds to the terms at a stage, as (row, node)."""
    values = np.zeros((2, *stage.state.shape))
    for equations, out in zip((lower, upper), values, strict=True):
        for term in equations.terms_at(stage.time, stage.state):
            term.add_value(out)
    return values[1] - values[0]


def diffusion_change(variation: Variation, time: float, row: int, block: Array) -> Array:
    """What a variation adds to the diffusion of densities that move like a row, as (node, column)."""
    values = np.empty((2, *block.shape))
    variation.lower.motion_at(time).value(row, block, values[0])
    variation.upper.motion_at(time).value(row, block, values[1])
    return values[1] - values[0]


def initial_derivatives(variations: Sequence[Variation], psi: Array) -> Array:
    """⟨ψ(0), ∂u(0)/∂p⟩, as (variation, column)."""
    parts = [paired(v.lower.weights, (v.upper.initial - v.lower.initial) / v.width, psi) for v in variations]
    return np.reshape(parts, (len(variations), psi.shape[2]))


def markov_gradient(
    trajectory: Trajectory,
    weights: Weights,
    names: Sequence[str],
    variations: Sequence[Variation],
    tolerance: float,
    progress: bool,
) -> Gradient:
    """By the parameters of these `names`, which are only in rates, and along the variations. No frame is at 0."""
    rates = RateDerivatives(trajectory.system, names)
    if rates.fast_lifetimes():  # then the brief transient at the start has its full share in the derivative
        trajectory = copy(trajectory)
        trajectory.system = copy(trajectory.system)
        trajectory.system.resolves_layers = True
    accumulator = _GradientAccumulator(trajectory.system, rates, variations, weights[max(weights)].shape[2])
    psi = sweep(trajectory, weights, accumulator, tolerance, "sensitivity", progress)
    maps, steady, gradient, along_variations = accumulator.integrals
    along_variations += initial_derivatives(variations, psi)
    return Gradient(np.vstack([rates.gradient(steady, gradient), along_variations]), maps)


class _GradientAccumulator:
    """Keeps one column for each observable, to which its weights at an earlier frame are added."""

    def __init__(self, system: System, rates: RateDerivatives, variations: Sequence[Variation], columns: int) -> None:
        self._system = system
        self._rates = rates
        self._variations = variations
        self._columns = columns
        lifetimes = rates.fast_lifetimes()
        # Below this share of the largest map, a rate's own is negligible. The derivative by a fast rate is as small
        # as its inverse square, yet that by the mean stay is not small at all.
        speeds = np.array([min(lifetimes.get(key, MANY_LIFETIMES), 1e9) for key in mapped_rates(system)])
        self._least_shares = 1e-6 * (MANY_LIFETIMES / speeds[:, None]) ** 2
        self.integrals: list[Array] = []

    def begin(self, count: int) -> None:
        assert count == self._columns

    def compress(self, weighted: Array, tolerance: float) -> Array:
        return np.tile(np.eye(self._columns), (weighted.shape[2] // self._columns, 1))

    def integrands(self, stage: Stage) -> tuple[Array, ...]:
        system = self._system
        along_variations = np.zeros((len(self._variations), self._columns))
        for k, variation in enumerate(self._variations):
            change = np.zeros(stage.state.shape)
            if variation.in_events or variation.upper.drift or variation.lower.drift:
                change += reaction_change(variation.lower, variation.upper, stage)
            for row in range(len(system.initial)) if variation.in_motion else ():
                change[row] += diffusion_change(variation, stage.time, row, stage.state[row, :, None])[:, 0]
            along_variations[k] = paired(system.weights, change, stage.psi) / variation.width
        return (*self._rates.integrands(stage), along_variations)

    def relative_error(self, integrals: tuple[Array, ...], errors: tuple[Array, ...], psi_square: float) -> float:
        """That of the maps, as a share of all that they have gathered. ψ may be smooth where the state is not."""
        if not integrals[0].size:
            return 0.0
        weights = self._system.weights
        gathered = np.abs(integrals[0]) + (np.abs(self.integrals[0]) if self.integrals else 0)
        sizes = weights @ gathered  # (rate, column)
        return float((weights @ np.abs(errors[0]) / (sizes + self._least_shares * sizes.max(axis=0) + 1e-300)).max())

    def add(self, *integrals: Array) -> None:
        self.integrals = [new + old for new, old in zip_longest(integrals, self.integrals, fillvalue=np.zeros(()))]
