"""What every term of the equations offers, apart from diffusion."""

from abc import ABC, abstractmethod

from femsir.arrays import Array


class Linearised(ABC):
    """A term at one state of the limit.

    With J the derivative of its value by the state, Jᵀψ is the sum of `add_jumps` and `add_feedback`, in the inner
    product of the mass matrix. They and `add_tangent` act on arrays of (row, node, column).
    """

    flow: object = None  # the transition, if the term is one
    pace: float = 0.0  # a rate that steps must resolve, however small their error

    @abstractmethod
    def add_value(self, out: Array) -> None:
        """Add the rate of change to `out`, of shape (row, node)."""

    @abstractmethod
    def add_tangent(self, changes: Array, out: Array) -> None:
        """Add J times the changes."""

    @abstractmethod
    def add_jumps(self, tests: Array, out: Array) -> None:
        """Add what an individual does to ψ by changing its own compartment or place."""

    @abstractmethod
    def add_feedback(self, tests: Array, out: Array) -> None:
        """Add what an individual does to ψ by acting on others."""

    @abstractmethod
    def add_noise(self, weights: Array, tests: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ is the rate at which the term adds variance."""


class Term(ABC):
    @abstractmethod
    def at(self, time: float, density: Array) -> Linearised:
        """The term at this time and this state, of shape (row, node)."""
