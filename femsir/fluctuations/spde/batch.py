"""A batch of sample paths of η, and the parts that a step of the linear SPDE is split into.

A step is a Strang splitting: the tangent equation for half its length; half the events' noise; diffusion with its
noise; and the first two again in reverse order.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import Event
from femsir.compiled.layout import NOBODY
from femsir.fluctuations.spde.motion_noise import MotionNoise
from femsir.fluctuations.spde.white_noise import mixture_noise, normals
from femsir.limit.system import System
from femsir.limit.terms.diffusion import SDIRK_DIAGONAL
from femsir.limit.terms.drift import LinearisedDrift
from femsir.limit.terms.events import LinearisedEvents
from femsir.limit.terms.term import Linearised
from femsir.runtime.random_numbers import take_over

_MOST_HAZARD = 0.3  # that a step may be, times the hazard of the events
_COURANT = 1.0  # the most that a step may be, times the rate at which drift empties a node
# With this many steps between two outputs, no mode's correlation between them is off by more than 0.004.
_STEPS_BETWEEN_OUTPUTS = 4

# Explicit Runge–Kutta methods, by how many tangents they use. A stage has the index of its tangent, its weight in the
# result, and how far along its slope the next stage is.
_STAGES: dict[int, list[tuple[int, float, float]]] = {
    2: [(0, 1 / 2, 1), (1, 1 / 2, 0)],  # Heun's
    3: [(0, 1 / 6, 1 / 2), (1, 1 / 3, 1 / 2), (1, 1 / 3, 1), (2, 1 / 6, 0)],  # the classical one
}

# Adds the linearised equation's rate of change, at one time, to its second argument.
Tangent = Callable[[Array, Array], None]


class Members(NamedTuple):
    """Some or all of the members of a density row.

    Attributes:
        rows: the rows of the batch's state that they carry with them. The first is their number.
        amounts: the density of each kind of member, as (node, kind).
        moments: the second moments of what a member of each kind adds to those rows, as (kind, row, row).
    """

    rows: slice
    amounts: Array
    moments: Array


# For each density row, its members in one or more parts.
Membership = Sequence[Sequence[Members]]

_ALIKE = np.ones((1, 1, 1))


def plain_members(densities: Array) -> list[list[Members]]:
    """Of rows without memory."""
    return [[Members(slice(row, row + 1), density[:, None], _ALIKE)] for row, density in enumerate(densities)]


def tangent_of(terms: Sequence[Linearised]) -> Tangent:
    def add(perturbation: Array, out: Array) -> None:
        for term in terms:
            term.add_tangent(perturbation, out)

    return add


def longest_step(terms: Sequence[Linearised], weights: Array) -> float:
    """That resolves these terms. Unlike the limit, noise is never in a steady state, nor smooth."""
    hazards: dict[int, Array] = defaultdict(lambda: np.zeros(len(weights)))
    masses = {}
    steps_in_unit_time = [1e-300]
    for term in terms:
        if isinstance(term, LinearisedEvents):
            for event, hazard in term.hazards.items():
                if event.origin != NOBODY:
                    hazards[event.origin] += hazard
                    masses[event.origin] = weights * np.maximum(term.state[event.origin], 0)
        elif isinstance(term, LinearisedDrift):
            for flows in term.flows.values():
                steps_in_unit_time.append((term.edges.outflow(np.abs(flows)) / weights).max() / _COURANT)
    for row, hazard in hazards.items():
        flux = hazard * masses[row]
        typical_hazard = flux @ hazard / (flux.sum() + 1e-300)
        steps_in_unit_time.append(typical_hazard / _MOST_HAZARD)
    return 1 / max(steps_in_unit_time)


def longest_between_outputs(gap: float, stiffness: float) -> float:
    """The longest step between outputs so far apart, given the fastest rate at which diffusion damps a mode."""
    return min(gap, max(gap / _STEPS_BETWEEN_OUTPUTS, 0.3 / (stiffness + 1e-300)))


class PathBatch:
    """Paths that are computed side by side. Their `state` is (row, node, path); its first rows are the limit's."""

    def __init__(self, system: System, start: str, rows: int, paths: int, rng: np.random.Generator) -> None:
        self.state = np.zeros((rows, len(system.weights), paths))
        self._system = system
        self._stream = take_over(rng)
        self._weights = system.weights[:, None]
        self._motion_noises: dict[int, MotionNoise] = {}
        if start != "fixed":
            self._draw_start(random_counts=start == "random")

    def _draw_start(self, random_counts: bool) -> None:
        """With the covariance that `initial_covariance` describes."""
        system = self._system
        occupied = np.flatnonzero(system.initial.max(axis=1) > 0)
        densities = np.maximum(system.initial[occupied], 0)[..., None]
        noise = np.sqrt(densities / self._weights) * normals(self._stream, self.state[occupied].shape)
        masses = system.weights @ densities  # (row, 1)
        poisson_counts = system.weights @ noise  # (row, path); independent of the rest of the noise
        counts = np.zeros_like(poisson_counts)
        shares = system.compiled.start.drawn_shares[occupied, None]
        if random_counts and shares.any():
            counts = np.sqrt(shares / masses) * poisson_counts
            counts -= shares / shares.sum() * counts.sum(axis=0)
        self.state[occupied] = noise + densities * ((counts - poisson_counts) / masses)[:, None]

    def white(self, amounts: Array, moments: Array) -> Array:
        """The noise of independent individuals at the nodes, as (row, node, path); see `Members`."""
        return mixture_noise(self._stream, amounts / self._weights, moments, self.state.shape[2:])

    def follow(self, rows: int, tangents: Sequence[Tangent], span: float) -> None:
        """Take the first rows along the tangent equation, given at the two ends of a span, and perhaps its middle."""
        state = self.state[:rows]
        start = state.copy()
        stage = state.copy()
        slope = np.empty_like(state)
        for index, weight, reach in _STAGES[len(tangents)]:
            slope[:] = 0
            tangents[index](stage, slope)
            state += np.multiply(slope, span * weight, out=stage)
            if reach:
                slope *= span * reach
                np.add(start, slope, out=stage)

    def add_event_noise(
        self,
        terms: Sequence[Linearised],
        members: Membership,
        span: float,
        destinations: Mapping[Event, Sequence[slice]] | None = None,
    ) -> None:
        """The events' noise over a span of time.

        Args:
            destinations: for each transfer, the rows to which each part of its origin's members takes what it carries.
        """
        for term in terms:
            if not isinstance(term, LinearisedEvents):
                continue
            for event, hazard in term.hazards.items():
                if not event.leaves:
                    self._add_occurrences(event, self.white(span * term.fluxes[event][:, None], _ALIKE)[0])
                    continue
                for part, (rows, amounts, moments) in enumerate(members[event.origin]):
                    noise = self.white(span * hazard[:, None] * amounts, moments)
                    self._add_occurrences(event, noise[0])
                    if rows.start != event.origin:
                        self.state[rows] -= noise
                    if destinations and event in destinations:
                        self.state[destinations[event][part]] += noise

    def _add_occurrences(self, event: Event, count: Array) -> None:
        for row, amount in event.changes:
            self.state[row] += count if amount == 1 else amount * count

    def diffuse(
        self, midway: Membership, moved: Membership, drifts: Mapping[int, Array], time: float, span: float
    ) -> None:
        """Diffusion and its noise ξ over a span whose middle is at `time`.

        With P = (1 − γ span L)⁻¹ and c = (1 − γ)/γ, the L-stable step is R = P (1 − c + c P), and

            η ← R η + P² (ξ + z) − z,

        where z is the white noise of the individuals once they have `moved`. Its part has no mass, and is just what
        R and P² take from the variance of each mode.

        Args:
            drifts: the flows of each row that drifts, which have a noise as far as they are upwinded.
        """
        operator = self._system.motion_at(time)
        paths = self.state.shape[2]
        shift = SDIRK_DIAGONAL * span
        c = (1 - SDIRK_DIAGONAL) / SDIRK_DIAGONAL
        stage = np.empty_like(self.state[:1])
        for row in sorted({*np.flatnonzero(operator.stiffness).tolist(), *drifts}):
            if row not in self._motion_noises:
                self._motion_noises[row] = MotionNoise(self._system.flows, row)
            draw = self._motion_noises[row].draw
            diffusion = operator.alone(row)
            for (rows, amounts, moments), after in zip(midway[row], moved[row], strict=True):
                noise = draw(self._stream, time, drifts.get(row), span * amounts, moments, paths)
                if not operator.stiffness[row]:
                    self.state[rows] += noise
                    continue
                white_noise = self.white(after.amounts, after.moments)
                for field, right, white in zip(self.state[rows], noise, white_noise, strict=True):
                    right += white
                    right += c * field
                    stage[0] = right
                    diffusion.solve([0], shift, right[None], stage)
                    field *= 1 - c
                    stage += field
                    field[:] = stage[0]
                    diffusion.solve([0], shift, stage, field[None])
                    field -= white
