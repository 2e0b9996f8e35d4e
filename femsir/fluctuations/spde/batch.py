"""The parts that a step of the linear SPDE is split into, for a batch of paths.

A step is a Strang splitting: the tangent equation for half its length; half the events' noise; diffusion with its
noise; and the first two again in reverse order. Each part is prepared once from the limit, as a *move*. The paths then
make the moves a narrow bundle at a time, so that their fields stay in the processor's cache.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import Event
from femsir.fluctuations.spde.bundles import Entry, Mixture, zero_bundle
from femsir.fluctuations.spde.diffusion_step import DiffusionStep, Solvers, Substitution
from femsir.fluctuations.spde.kernel_products import Products
from femsir.fluctuations.spde.motion_noise import Factor, MotionNoise
from femsir.fluctuations.spde.tangents import Crowds, Tangent
from femsir.fluctuations.spde.transports import Transports
from femsir.fluctuations.spde.white_noise import Normals, mixture_noise
from femsir.limit.system import System
from femsir.limit.terms.drift import Passengers
from femsir.limit.terms.events import LinearisedEvents
from femsir.limit.terms.term import Linearised
from femsir.space.fem.resolvents import Resolvent


class _RungeKutta(NamedTuple):
    """An explicit method in which each stage is the start plus a part of the slope at the stage before.

    Attributes:
        stages: for each but the first, the index of the tangent that gives that slope, and the part.
        weights: of the start and of the later stages in the result.
        last_part: of the last stage's slope in the result.
    """

    stages: list[tuple[int, float]]
    weights: list[float]
    last_part: float


# By how many tangents they use: Heun's method, and the classical one.
_METHODS = {
    2: _RungeKutta([(0, 1)], [1 / 2, 1 / 2], 1 / 2),
    3: _RungeKutta([(0, 1 / 2), (1, 1 / 2), (1, 1)], [-1 / 3, 1 / 3, 2 / 3, 1 / 3], 1 / 6),
}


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

    @property
    def are_plain(self) -> bool:
        """Whether they carry nothing."""
        return self.moments.shape[1] == 1


# For each density row, its members in one or more parts.
Membership = Sequence[Sequence[Members]]

_ALIKE = np.ones((1, 1, 1))


def plain_members(densities: Array) -> list[list[Members]]:
    """Of rows without memory."""
    return [[Members(slice(row, row + 1), density[:, None], _ALIKE)] for row, density in enumerate(densities)]


class Bundle:
    """Paths that are computed side by side. Their `state` is (row, node, path); its first rows are the limit's."""

    def __init__(self, system: System, start: str, rows: int, paths: int, rng: np.random.Generator) -> None:
        self.state = zero_bundle(rows, len(system.weights), paths)
        self.normals = Normals(rng)
        self._system = system
        self._weights = system.weights[:, None]
        if start != "fixed":
            self._draw_start(random_counts=start == "random")

    def _draw_start(self, random_counts: bool) -> None:
        """With the covariance that `initial_covariance` describes."""
        system = self._system
        occupied = np.flatnonzero(system.initial.max(axis=1) > 0)
        densities = np.maximum(system.initial[occupied], 0)[..., None]
        noise = np.sqrt(densities / self._weights) * self.normals.fill(np.empty_like(self.state[occupied]))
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
        return mixture_noise(self.normals, amounts / self._weights, moments, self.state.shape[2:])


Move = Callable[[Bundle], None]


class Moves:
    """Prepares the moves of one system, for bundles of one `shape` on one thread.

    Args:
        products: stand in for those of some kernels.
    """

    def __init__(self, system: System, shape: tuple[int, ...], products: Products) -> None:
        self._system = system
        self._products = products
        self._nodes = shape[1]
        self._motion_noise = MotionNoise(system.flows)
        self.transports = Transports(system.flows)
        self._solvers = Solvers(system.flows, shape[2])
        self._stages = zero_bundle(3, *shape)
        self._fields = zero_bundle(3, *shape[1:])
        self._results: dict[tuple[int, int], Mixture] = {}

    def tangent(self, rows: int, terms: Sequence[Linearised], passengers: Passengers | None = None) -> Tangent:
        """That of some terms, for so many of the first rows."""
        return Tangent(terms, (rows, self._nodes), self._products, self.transports, passengers)

    def following(self, rows: int, tangents: Sequence[Tangent], span: float) -> Move:
        """Takes the first rows along the tangent equation, given at the two ends of a span, and perhaps its middle."""
        method = _METHODS[len(tangents)]
        if (rows, len(tangents)) not in self._results:
            entries = [Entry(row, 0, row, method.weights[0]) for row in range(rows)]
            for number, weight in enumerate(method.weights[1:]):
                entries += [Entry(row, 1, number * self._stages.shape[1] + row, weight) for row in range(rows)]
            self._results[rows, len(tangents)] = Mixture(entries, self._nodes)
        result = self._results[rows, len(tangents)]

        def move(bundle: Bundle) -> None:
            state = latest = bundle.state[:rows]
            crowds: Crowds = {}
            for stage, (index, part) in zip(self._stages[:, :rows], method.stages, strict=False):
                tangents[index].step(state, span * part, latest, stage, crowds)
                latest = stage
            result.write([state, self._stages], state)
            tangents[-1].step(state, span * method.last_part, latest, state, crowds)

        return move

    def event_noise(
        self,
        terms: Sequence[Linearised],
        members: Membership,
        span: float,
        destinations: Mapping[Event, Sequence[slice]] | None = None,
    ) -> Move:
        """Adds the events' noise over a span of time.

        Args:
            destinations: for each transfer, the rows to which each part of its origin's members takes what it carries.
        """
        moves: list[Move] = []
        for term in terms:
            if not isinstance(term, LinearisedEvents):
                continue
            for event, hazard in term.hazards.items():
                if not event.leaves:
                    moves.append(self._occurrences(event, span * term.fluxes[event]))
                    continue
                for number, part in enumerate(members[event.origin]):
                    leaving = part._replace(amounts=span * hazard[:, None] * part.amounts)
                    if part.rows.start == event.origin:
                        moves.append(self._occurrences(event, leaving.amounts[:, 0]))
                    else:
                        destination = destinations[event][number] if destinations and event in destinations else None
                        moves.append(partial(_depart, event, leaving, destination))
        return in_turn(moves)

    def _occurrences(self, event: Event, amounts: Array) -> Move:
        """The noise of this density of an event, whose individuals carry nothing."""
        deviations = np.sqrt(np.maximum(amounts, 0) / self._system.weights)
        entries = [Entry(row, 0, row, 1.0) for row in {row for row, _ in event.changes}]
        entries += [Entry(row, 1, 0, amount * deviations) for row, amount in event.changes]
        changes = Mixture(entries, self._nodes)
        return lambda bundle: changes.write([bundle.state, bundle.normals.fill(self._fields[0])], bundle.state)

    def diffusion(
        self, midway: Membership, moved: Membership, drifts: Mapping[int, Array], time: float, span: float
    ) -> Move:
        """Diffusion and its noise, over a span whose middle is at `time`.

        Args:
            midway, moved: the members at that time, and at the end of the span.
            drifts: the flows of each row that drifts, which have a noise as far as they are upwinded.
        """
        moves: list[Move] = []
        for row in sorted({*self._system.diffusion.rows, *drifts}):
            solver = self._solvers.at(row, time, span)
            for before, after in zip(midway[row], moved[row], strict=True):
                factors = self._motion_noise.factors(row, time, drifts.get(row), span * before.amounts, before.moments)
                step = self._diffusion_step(solver, after) if solver else None
                moves.append(partial(self._diffuse, step, factors, before.moments, after))
        return in_turn(moves)

    def _diffusion_step(self, solver: Substitution | Resolvent, moved: Members) -> DiffusionStep:
        weights = self._system.weights
        density = np.maximum(moved.amounts @ moved.moments[:, 0, 0], 0)
        deviations = np.sqrt(density / weights) if moved.are_plain else np.ones(self._nodes)
        return DiffusionStep(solver, weights, deviations, density)

    def _diffuse(
        self, step: DiffusionStep | None, factors: Sequence[Factor], moments: Array, moved: Members, bundle: Bundle
    ) -> None:
        components = bundle.state[moved.rows]
        masses = self._fields[:1] if moved.are_plain else np.empty_like(components)
        masses[:] = 0
        for factor in factors:
            factor.draw(bundle.normals, moments, masses)
        if step is None:
            masses /= self._system.weights[:, None]
            components += masses
            return
        whites = (
            bundle.normals.fill(self._fields[1:2]) if moved.are_plain else bundle.white(moved.amounts, moved.moments)
        )
        for mass, white, field in zip(masses, whites, components, strict=True):
            step.take(mass, white, field, self._fields[2])


def in_turn(moves: Sequence[Move]) -> Move:
    def move(bundle: Bundle) -> None:
        for each in moves:
            each(bundle)

    return move


def _depart(event: Event, leaving: Members, destination: slice | None, bundle: Bundle) -> None:
    """The noise of an event for those who carry something, which they take to a `destination` or lose."""
    noise = bundle.white(leaving.amounts, leaving.moments)
    for row, amount in event.changes:
        bundle.state[row] += amount * noise[0]
    bundle.state[leaving.rows] -= noise
    if destination:
        bundle.state[destination] += noise
