"""A bundle of sample paths of η, and the parts that a step of the linear SPDE is split into.

A step is: the tangent equation for half its length; half the transitions' noise; diffusion with its noise; and the
first two again in reverse order.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femsir.adjoint.covariances import drawn_together
from femsir.arrays import Array
from femsir.fluctuations.white_noise import FluxNoise, mixed, normals
from femsir.limit.system import System
from femsir.limit.terms.drift import LinearisedDrift
from femsir.limit.terms.term import Linearised
from femsir.limit.terms.transition import LinearisedTransition
from femsir.runtime.random_numbers import take_over

_DIAGONAL = 1 - 0.5**0.5
# The most that a step may be, times the rate of the transitions and times that at which drift empties a node.
_REACH, _COURANT = 0.3, 1.0


class Members(NamedTuple):
    """A compartment's members.

    Attributes:
        rows: the rows of the state that they carry with them. The first is their number.
        amounts: the density of each kind of member, as (node, kind).
        moments: the second moments of what a member of each kind adds to those rows.
    """

    rows: slice
    amounts: Array
    moments: Array


def plain_members(density: Array) -> list[Members]:
    return [Members(slice(c, c + 1), u[:, None], np.ones((1, 1, 1))) for c, u in enumerate(density)]


def longest_step(terms: Sequence[Linearised], weights: Array) -> float:
    """That resolves these terms. Unlike the limit, noise is never in a steady state, nor smooth."""
    hazards: dict[int, Array] = {}
    densities, pace = {}, 1e-300
    for term in terms:
        if isinstance(term, LinearisedTransition):
            hazards[term.flow.origin] = hazards.get(term.flow.origin, 0) + term.hazard
            densities[term.flow.origin] = weights * np.maximum(term.density[term.flow.origin], 0)
        elif isinstance(term, LinearisedDrift):
            pace = max(pace, *((term.edges.outflow(np.abs(f)) / weights).max() / _COURANT for f in term.flows.values()))
    for c, hazard in hazards.items():
        flux = hazard * densities[c]
        pace = max(pace, flux @ hazard / (flux.sum() + 1e-300) / _REACH)
    return 1 / pace


class Bundle:
    """Attributes: `state`, as (row, node, path). Its first rows are those of the limit."""

    def __init__(self, system: System, start: str, rows: int, paths: int, rng: np.random.Generator) -> None:
        self._system, self._stream, self._weights = system, take_over(rng), system.weights[:, None]
        self.state = np.zeros((rows, len(system.weights), paths))
        self._noises: dict[int, FluxNoise] = {}
        for group in drawn_together(start, len(system.initial)):
            density = np.maximum(system.initial[group], 0)[..., None]
            if density.any():
                noise = np.sqrt(density / self._weights) * normals(self._stream, self.state[group].shape)
                self.state[group] = noise - density * self._total(noise) / self._total(density)

    def _total(self, rows: Array) -> Array:
        return np.einsum("cnk,n->k", rows, self._system.weights)

    def white(self, amounts: Array, moments: Array) -> Array:
        """The noise of independent individuals at the nodes; see `mixed`."""
        return mixed(self._stream, amounts / self._weights, moments, self.state.shape[2:])

    def follow(self, rows: int, tangents: Sequence[Callable[[Array, Array], None]], span: float) -> None:
        """Take the first rows along the tangent equation, given at the start, the middle and the end of a span.

        That is the classical Runge–Kutta method. With no middle it is Heun's.
        """
        state = self.state[:rows]
        stages = [(0, 1 / 6, 0.5), (1, 1 / 3, 0.5), (1, 1 / 3, 1), (2, 1 / 6, 0)]
        start, stage, slope = state.copy(), state.copy(), np.empty_like(state)
        for k, weight, reach in stages if len(tangents) == 3 else [(0, 0.5, 1), (1, 0.5, 0)]:
            slope[:] = 0
            tangents[k](stage, slope)
            state += np.multiply(slope, span * weight, out=stage)
            if reach:
                np.add(start, np.multiply(slope, span * reach, out=slope), out=stage)

    def kick(self, terms: Sequence[Linearised], members: Sequence[Members], span: float) -> None:
        """Add the transitions' noise over a span of time."""
        for term in terms:
            if isinstance(term, LinearisedTransition):
                rows, amounts, moments = members[term.flow.origin]
                noise = self.white(span * term.hazard[:, None] * amounts, moments)
                self.state[rows] -= noise
                if rows.start != term.flow.origin:
                    self.state[term.flow.origin] -= noise[0]
                for row in term.gaining:
                    self.state[row] += noise[0]

    def diffuse(
        self, midway: Sequence[Members], moved: Sequence[Members], drifts: Mapping[int, Array], span: float
    ) -> None:
        """Diffusion and its noise ξ, by the L-stable step R = P (1 − c + c P) in which P = (1 − γ span L)⁻¹:

            η ← R η + P² (ξ + z) − z,

        where z is the white noise of the individuals once they have `moved`. Its part has no mass, and is just what
        R and P² take from the variance of each mode.
        """
        system, paths, c = self._system, self.state.shape[2], (1 - _DIAGONAL) / _DIAGONAL
        for k in sorted({*np.flatnonzero(system.motion.stiffness).tolist(), *drifts}):
            if k not in self._noises:
                self._noises[k] = FluxNoise(system.flows, k)
            rows, amounts, moments = midway[k]
            noise = self._noises[k].draw(self._stream, drifts.get(k), span * amounts, moments, paths)
            if not system.motion.stiffness[k]:
                self.state[rows] += noise
                continue
            motion, stage = system.motion.alone(k), np.empty_like(self.state[:1])
            for field, right, white in zip(self.state[rows], noise, self.white(*moved[k][1:]), strict=True):
                right += white
                right += c * field
                stage[0] = right
                motion.solve([0], _DIAGONAL * span, right[None], stage)
                field *= 1 - c
                stage += field
                field[:] = stage[0]
                motion.solve([0], _DIAGONAL * span, stage, field[None])
                field -= white


def tangent_of(terms: Sequence[Linearised]) -> Callable[[Array, Array], None]:
    def add(changes: Array, out: Array) -> None:
        for term in terms:
            term.add_tangent(changes, out)

    return add
