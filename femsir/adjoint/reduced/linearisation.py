"""The adjoint equation at one time, written out as fields, matrices between rows, and kernels.

The terms themselves only multiply a vector by Jᵀ or Q. A projection needs to know what those are made of.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Product
from femsir.limit.system import System
from femsir.limit.terms.events import Flux, LinearisedEvents
from femsir.limit.terms.pointwise import Part, Pointwise, PointwiseTerm
from femsir.limit.terms.rows import RowWeights


class NotReducible(Exception):
    """The projection does not apply to this model, or would not pay. The full sweep takes over."""


class Feedback(NamedTuple):
    """A path through a kernel: h = K(gain · ψ) adds effect · h to Jᵀψ, and then takes the place of ψ `onward`.

    Attributes:
        gain: from rows to channels. Its factors are densities.
        is_transposed: whether the kernel is taken as K(y, x).
        effect: from channels to rows.
    """

    gain: Pointwise
    kernel: Product
    is_transposed: bool
    effect: Pointwise
    onward: "Feedback | None" = None


class Linearisation(NamedTuple):
    """Jᵀ, as its `local` parts and its `feedbacks`; and the `noise` Q of the events. Diffusion is left out.

    Attributes:
        state, change: the limit, and the rate at which the events change it, as (row, node).
    """

    state: Array
    change: Array
    local: Pointwise
    feedbacks: list[Feedback]
    noise: Pointwise

    def paths(self) -> Iterator[Feedback]:
        """The feedbacks, each followed by those that go onward from it."""
        for first in self.feedbacks:
            feedback: Feedback | None = first
            while feedback:
                yield feedback
                feedback = feedback.onward


class Lineariser:
    """Gives the `Linearisation` of a system at a time and a state."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._rows = len(system.initial_state)
        self._integral = _Integral(system.weights)

    def __call__(self, time: float, state: Array) -> Linearisation:
        found = Linearisation(state, np.zeros(state.shape), [], [], [])
        for term in self._system.terms_at(time, state):
            term.add_value(found.change)
            if isinstance(term, PointwiseTerm):
                found.local.extend(term.adjoint_parts())
                found.noise.extend(term.noise_parts())
            elif isinstance(term, LinearisedEvents):
                self._add_jumps(term, found)
                self._add_formulas(term, found)
                self._add_force(term, found)
            else:
                raise NotReducible
        return found._replace(feedbacks=[path for path in found.feedbacks if path.gain and path.effect])

    def _dense(self, weights: RowWeights) -> Array:
        """An amount for every row."""
        return np.bincount(weights.rows, weights.amounts, self._rows)

    def _gain(self, term: LinearisedEvents, other_factors: Array, flux: Flux, writes: Array) -> Part:
        """What a unit of one factor of a hazard is worth, given the product of the other factors."""
        return Part(other_factors * flux.density(term.state), np.outer(writes, self._dense(flux.changes)))

    def _add_jumps(self, term: LinearisedEvents, found: Linearisation) -> None:
        for nodal in term.events:
            event = nodal.event
            hazard = term.hazards[event]
            varies = event.force or event.formula or event.rate.in_space or event.rate.in_time
            factor = hazard if varies else float(hazard[0])
            for flux in nodal.fluxes:
                if flux.source is None:
                    found.local.append(Part(factor, np.outer(self._dense(flux.origin), self._dense(flux.changes))))
            changes = self._dense(nodal.fluxes[0].changes)
            found.noise.append(Part(term.fluxes[event], np.outer(changes, changes)))

    def _add_formulas(self, term: LinearisedEvents, found: Linearisation) -> None:
        weights = self._system.weights
        for formula, linearised in term.formulas.items():
            gains = [
                self._gain(term, term.rate_times_exposure(k), flux, np.ones(1))
                for k, nodal in enumerate(term.events)
                if nodal.formula is formula
                for flux in nodal.fluxes
            ]
            for slope, rows in zip(linearised.slopes.by_density, formula.density_rows, strict=True):
                found.local.extend(_followed_by(gains, slope, self._dense(rows)[:, None]))
            for index, slope in enumerate(linearised.slopes.by_total):
                total = formula.nodal.totals[[index]].toarray().reshape(-1, len(weights)) / weights  # (row, node)
                effect = [Part(total[row], np.eye(self._rows)[:, [row]]) for row in np.flatnonzero(total.any(axis=1))]
                if effect:
                    found.feedbacks.append(
                        Feedback(_followed_by(gains, slope, np.eye(1)), self._integral, False, effect)
                    )

    def _add_force(self, term: LinearisedEvents, found: Linearisation) -> None:
        """The parts of `LinearisedForce.add_adjoint`."""
        force = term.force
        if force is None:
            return
        gains = [
            self._gain(term, term.rate_times_formula(k), flux, term.term.exposures[k])
            for k, nodal in enumerate(term.events)
            for flux in nodal.fluxes
        ]
        by_cases, by_crowd = (slope[..., 0] for slope in force.slopes)  # (channel, node)
        to_cases, to_crowd = (weights.T for weights in np.split(force.term.weights, 2))  # (row, channel)
        feels_crowd = force.term.force.exponent > 0
        identity = np.eye(len(by_cases))
        unit = [Part(1.0, identity)]

        if force.outer is not None:
            crowd_gain = _by_channel(unit, by_crowd, identity)
            crowd = Feedback(crowd_gain, force.outer, False, [Part(1.0, to_crowd)]) if feels_crowd else None
            found.feedbacks.append(Feedback(gains, force.outer, True, _by_channel(unit, by_cases, to_cases), crowd))
            return
        if feels_crowd:
            found.local.extend(_by_channel(gains, by_crowd, to_crowd))
        if force.inner is None:
            found.local.extend(_by_channel(gains, by_cases, to_cases))
        else:
            case_gain = _by_channel(gains, by_cases, identity)
            found.feedbacks.append(Feedback(case_gain, force.inner, True, [Part(1.0, to_cases)]))


def _followed_by(parts: Pointwise, field: Array, matrix: Array) -> Pointwise:
    """The operator that applies the parts, and then the field and the matrix. Parts that vanish are left out."""
    products = [matrix @ part.matrix for part in parts]
    return [Part(field * part.factor, product) for part, product in zip(parts, products, strict=True) if product.any()]


def _by_channel(parts: Pointwise, fields: Array, matrix: Array) -> Pointwise:
    """The same with a field for each channel that the parts write, as (channel, node)."""
    chosen = np.eye(len(fields))
    return [part for k, field in enumerate(fields) for part in _followed_by(parts, field, matrix * chosen[k])]


class _Integral:
    """The kernel that is 1 everywhere, through which a rate reads a total."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights

    def __call__(self, values: Array) -> Array:
        return np.broadcast_to(self._weights @ values, values.shape)
