"""Operators that mix the rows of the state at each node, and never join two nodes."""

from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

from femsir.arrays import Array


class Part(NamedTuple):
    """A field times a matrix that is the same at all nodes and at all times.

    Attributes:
        factor: as (node,); or a number, if it is the same at all nodes and at all times.
        matrix: as (row written, row read).
    """

    factor: Array | float
    matrix: Array


# The sum of its parts. A term gives the same matrices, in the same order, at every state.
Pointwise: TypeAlias = list[Part]


@runtime_checkable
class PointwiseTerm(Protocol):
    """A linearised term that acts node by node and can say how, so that it can be projected on a small basis."""

    def adjoint_parts(self) -> Pointwise:
        """Jᵀ: what `add_jumps` and `add_feedback` add together."""

    def noise_parts(self) -> Pointwise:
        """Q, without the nodes' weights. The factors are densities, and the matrices are symmetric."""
