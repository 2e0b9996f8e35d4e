"""What every term of the equations offers, apart from diffusion."""

from abc import ABC, abstractmethod

from femsir.arrays import Array


class Linearised(ABC):
    """A term at one state of the limit.

    With J the derivative of its value by the state, Jᵀψ is the sum of `add_jumps` and `add_feedback`, in the inner
    product of the mass matrix. Perturbations, ψ and their `out` are contiguous arrays of (row, node, column).
    """

    fastest_rate: float = 0.0  # a rate that steps must resolve, however small their error

    @abstractmethod
    def add_value(self, out: Array) -> None:
        """Add the rate of change to `out`, of shape (row, node)."""

    @abstractmethod
    def add_tangent(self, perturbation: Array, out: Array) -> None:
        """Add J times the perturbation."""

    @abstractmethod
    def add_jumps(self, psi: Array, out: Array) -> None:
        """Add what an individual does to ψ by changing its own compartment or place, or by dying."""

    @abstractmethod
    def add_feedback(self, psi: Array, out: Array) -> None:
        """Add what an individual does to ψ by acting on others, or by giving birth to them."""

    @abstractmethod
    def add_noise(self, weights: Array, psi: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ is the rate at which the term adds variance. `weights` are the nodes'."""


class Term(ABC):
    @abstractmethod
    def at(self, time: float, state: Array) -> Linearised:
        """The term at this time and this state, of shape (row, node)."""

    def check(self, time: float, state: Array) -> None:  # noqa: B027 - most terms have nothing to check
        """Raise an InputError if the term makes no sense at a state of the solution, as opposed to a trial stage."""
