"""What all transitions share: a hazard that moves individuals from one compartment to another.

With hazard h, the flux is h·u_from. It is taken from one compartment and given to the other, and so is its
noise, whose variance is the flux. A tally of the transition gains both too.
"""

from femsir.arrays import Array
from femsir.compiled.events import Flow
from femsir.limit.terms.term import Linearised
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows


class LinearisedTransition(Linearised):
    """A transition at one state of the limit. On its own it serves a hazard that does not depend on it.

    Attributes:
        carried: further rows that belong to the origin's members, and fall at the same hazard.
    """

    flow: Flow

    def __init__(self, flow: Flow, carried: list[int], hazard: Array, density: Array) -> None:
        self.flow, self.carried, self.hazard, self.density = flow, carried, hazard, density

    def add_value(self, out: Array) -> None:
        origin, to = self.flow.origin, self.flow.to
        count = len(self.hazard)
        by_rows(_transfer, count, count, self.hazard, self.density[origin], out[origin], out[to])
        if self.flow.tally >= 0:
            out[self.flow.tally] += self.hazard * self.density[origin]
        for row in self.carried:
            out[row] -= self.hazard * self.density[row]

    def add_tangent(self, changes: Array, out: Array) -> None:
        hazard_change = self._hazard_change(changes)
        for row in (self.flow.origin, *self.carried):
            flux = self.hazard[:, None] * changes[row]
            if hazard_change is not None:
                flux += self.density[row, :, None] * hazard_change
            out[row] -= flux
            if row == self.flow.origin:
                for other in self.gaining:
                    out[other] += flux

    @property
    def gaining(self) -> list[int]:
        return [self.flow.to, self.flow.tally] if self.flow.tally >= 0 else [self.flow.to]

    def _arrived(self, tests: Array) -> Array:
        """ψ of someone who has just made the transition, with what that adds to its tally."""
        return tests[self.flow.to] + tests[self.flow.tally] if self.flow.tally >= 0 else tests[self.flow.to]

    def _hazard_change(self, changes: Array) -> Array | None:
        return None

    def add_jumps(self, tests: Array, out: Array) -> None:
        add_jump(self.hazard, tests[self.flow.origin], self._arrived(tests), out[self.flow.origin])
        for row in self.carried:
            out[row] -= self.hazard[:, None] * tests[row]

    def add_feedback(self, tests: Array, out: Array) -> None:
        """Nobody changes the hazard."""

    def add_noise(self, weights: Array, tests: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ = ∫ flux · (ψ_to + ψ_tally − ψ_from)²."""
        origin, arrived = self.flow.origin, self._arrived(tests)
        flux = weights * self.hazard * self.density[origin]
        for row in self.gaining:
            add_jump(flux, tests[origin], arrived, out[row])
        add_jump(flux, arrived, tests[origin], out[origin])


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
    for node in range(unsigned(first), unsigned(last)):
        flux = hazard[node] * density[node]
        losing[node] -= flux
        gaining[node] += flux
