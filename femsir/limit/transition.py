"""What all transitions share: a hazard that moves individuals from one compartment to another.

With hazard h, the flux is h·u_from. It is taken from one compartment and given to the other, and so is its
noise, whose variance is the flux.
"""

from abc import ABC, abstractmethod

from femsir.arrays import Array
from femsir.compute import by_rows, compiled
from femsir.model.bound import Flow


class Linearised:
    """A transition at one state of the limit. On its own it serves a hazard that does not depend on it.

    With J the derivative of the value by the state, Jᵀψ is the sum of `add_jumps` and `add_feedback`. They act
    on arrays of (row, node, column).

    Attributes:
        carried: further rows that belong to the origin's members, and fall at the same hazard.
    """

    def __init__(self, flow: Flow, carried: list[int], hazard: Array, density: Array) -> None:
        self.flow, self.carried, self.hazard, self.density = flow, carried, hazard, density

    def add_value(self, out: Array) -> None:
        """Add the flux to `out`, of shape (row, node)."""
        origin, to = self.flow.origin, self.flow.to
        count = len(self.hazard)
        by_rows(_transfer, count, count, self.hazard, self.density[origin], out[origin], out[to])
        for row in self.carried:
            out[row] -= self.hazard * self.density[row]

    def add_jumps(self, tests: Array, out: Array) -> None:
        """Add what an individual does to ψ by making the transition itself."""
        origin, to = self.flow.origin, self.flow.to
        add_jump(self.hazard, tests[origin], tests[to], out[origin])
        for row in self.carried:
            out[row] -= self.hazard[:, None] * tests[row]

    def add_feedback(self, tests: Array, out: Array) -> None:
        """Add what an individual does to ψ by changing the hazard of others."""

    def add_noise(self, weights: Array, tests: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ = ∫ flux · (ψ_to − ψ_from)²."""
        origin, to = self.flow.origin, self.flow.to
        flux = weights * self.hazard * self.density[origin]
        add_jump(flux, tests[origin], tests[to], out[to])
        add_jump(flux, tests[to], tests[origin], out[origin])


class Transition(ABC):
    """A term of the limit."""

    @abstractmethod
    def at(self, time: float, density: Array) -> Linearised:
        """The term at this time and these densities, of shape (compartment, node)."""


def add_jump(factor: Array, before: Array, after: Array, out: Array) -> None:
    """out += factor · (after − before), with one factor for each row."""
    by_rows(_add_jump, len(out), 2 * out.size, factor, before, after, out)


@compiled
def _add_jump(first: int, last: int, factor: Array, before: Array, after: Array, out: Array) -> None:
    for node in range(first, last):
        for column in range(out.shape[1]):
            out[node, column] += factor[node] * (after[node, column] - before[node, column])


@compiled
def _transfer(first: int, last: int, hazard: Array, density: Array, losing: Array, gaining: Array) -> None:
    for node in range(first, last):
        flux = hazard[node] * density[node]
        losing[node] -= flux
        gaining[node] += flux
