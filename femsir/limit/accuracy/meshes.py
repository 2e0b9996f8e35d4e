"""The meshes to choose among: a ladder of them for each kind of domain.

A shape is meshed afresh, at a high order. Any other mesh keeps its cells: the order rises, and then every cell is cut.
So each rung is finer than the last everywhere, even in a small district, whose error a comparison then shows.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.resolution import largest_spacing, probe_times
from femsir.expressions.fields import Field
from femsir.limit.accuracy.jumps import jumping_rows, jumps
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.domains.sizes import nodes_per_vertex
from femsir.space.fem.projection import project
from femsir.space.fem.quadrature import Function, partition

_DISC_ORDER = 4  # 5 is no more accurate for its cost
_FEWEST_NODES_ACROSS = {1: 32, 2: 20, 3: 12}  # by dimension, along the longest axis
_MOST_NODES_ACROSS_AT_FIRST = {1: 4000, 2: 250, 3: 40}
_FIRST_SPACING = 1.8  # as a multiple of the largest that resolves the kernels and the fronts
_LEAST_SHARE_OF_PEAK = 0.7  # that the nodes must show of a rate, or a hot spot could be averaged away on every rung


class Rung(NamedTuple):
    """A mesh. Its `fineness` is in proportion to the number of nodes along a line."""

    domain: Domain
    fineness: float


class Convergence(NamedTuple):
    """How errors may be trusted to fall on a ladder.

    Attributes:
        best_rate: the highest power of the fineness with which any does.
        detail_rate: the power with which the error of interpolation does.
        least_growth: of the fineness between two rungs, if their errors are not to agree by chance.
        margin: multiplies the estimate.
    """

    best_rate: float
    detail_rate: float
    least_growth: float = 1.25
    margin: float = 1.0


# Where data jump, the error also depends on just where the jump lies in its cells. Many small ones even that out.
_ORDER_AT_A_JUMP = 2


def _at_a_jump(dimension: int) -> Convergence:
    return Convergence(2, 2, least_growth=1.6, margin=6 if dimension == 1 else 1.5)


class Ladder(Protocol):
    """Finer and finer meshes of one place."""

    convergence: Convergence

    def first(self) -> Rung: ...

    def finer(self, rung: Rung, factor: float) -> Rung:
        """A rung that is about so many times as fine."""


def ladder_for(model: CompiledModel, until: float, accuracy: float) -> Ladder:
    domain = model.domain
    is_tied_to_cells = model.scope.has_arrays or domain.regions or domain.cell_data or domain.point_data
    has_jumps = bool(jumping_rows(model, accuracy)) or any(
        field.may_jump and jumps(domain, rate, accuracy) for field, rate in _rates_in_space(model, until)
    )
    if isinstance(domain, Grid) and not is_tied_to_cells:
        # The highest orders pay only for many digits of a smooth solution.
        is_worth_more = accuracy <= 3e-3 and domain.dimension < 3 and not model.mobility.drifting
        return _Boxes(model, until, 6 if is_worth_more else 4, has_jumps)
    if domain.circle and not is_tied_to_cells:
        return _Discs(model, until, _DISC_ORDER, has_jumps)
    return _Subdivisions(model, until, has_jumps)


class _Shapes(ABC):
    """A box or a disc, whose `fineness` is its number of cells along the longest axis."""

    def __init__(self, model: CompiledModel, until: float, order: int, has_jumps: bool) -> None:
        self.convergence = _at_a_jump(model.domain.dimension) if has_jumps else Convergence(2 * order, order)
        self._model = model
        self._until = until
        self._order = _ORDER_AT_A_JUMP if has_jumps else order

    @abstractmethod
    def _rung(self, cells: float) -> Rung:
        """The mesh with about so many cells along the longest axis."""

    def first(self) -> Rung:
        domain = self._model.domain
        spacing = _FIRST_SPACING * largest_spacing(self._model, self._until, self._order)
        most_cells = _MOST_NODES_ACROSS_AT_FIRST[domain.dimension] / self._order
        cells = np.clip(
            domain.lengths.max() / spacing, _FEWEST_NODES_ACROSS[domain.dimension] / self._order, most_cells
        )
        rung = self._rung(cells)
        for _, rate in _rates_in_space(self._model, self._until):
            peak = partition(domain, rate)[0].most.max()
            while rung.fineness < most_cells and project(rung.domain, rate).max() < _LEAST_SHARE_OF_PEAK * peak:
                rung = self.finer(rung, 1.5)
        return rung

    def finer(self, rung: Rung, factor: float) -> Rung:
        return self._rung(factor * rung.fineness)


class _Boxes(_Shapes):
    def _rung(self, cells: float) -> Rung:
        lengths = self._model.domain.lengths
        return self._with_cells(np.maximum(np.ceil(cells * lengths / lengths.max() - 1e-9), 2))

    def finer(self, rung: Rung, factor: float) -> Rung:
        assert isinstance(rung.domain, Grid)
        return self._with_cells(np.ceil(factor * rung.domain.cells - 1e-9))

    def _with_cells(self, counts: Array) -> Rung:
        given = self._model.domain
        grid = Grid(given.bounds, counts.astype(int).tolist(), given.periodic, self._order)
        grid.unbounded = given.unbounded
        return Rung(grid, float(counts.max()))


class _Discs(_Shapes):
    def _rung(self, cells: float) -> Rung:
        from femsir.space.meshing.triangulation import disc_of_true_area  # the mesher is slow to load

        circle = self._model.domain.circle
        assert circle is not None
        return Rung(disc_of_true_area(circle, 2 * circle.radius / cells, self._order), cells)


class _Subdivisions:
    def __init__(self, model: CompiledModel, until: float, has_jumps: bool) -> None:
        at_corners = Convergence(3, 3)
        self.convergence = _at_a_jump(model.domain.dimension) if has_jumps else at_corners
        self._model = model
        self._until = until
        self._highest_order = _ORDER_AT_A_JUMP if has_jumps else 4

    def _choices(self) -> Iterator[tuple[int, int, float]]:
        """The parts of each edge, the order and the fineness of every rung, from the coarsest."""
        dimension = self._model.domain.dimension
        is_grid = isinstance(self._model.domain, Grid)
        highest = 2 if dimension == 3 and not is_grid else self._highest_order
        rising_orders = [(1, order) for order in range(1, highest)]
        for parts, order in itertools.chain(rising_orders, zip(itertools.count(1), itertools.repeat(highest))):
            nodes_along_edge = order if is_grid else nodes_per_vertex(dimension, order) ** (1 / dimension)
            yield parts, order, parts * nodes_along_edge

    def first(self) -> Rung:
        def is_worth_solving(parts: int, order: int, fineness: float) -> bool:
            largest = _FIRST_SPACING * largest_spacing(self._model, self._until, order)
            return parts > 1 or self._model.domain.spacing <= largest

        return self._rung(*next(choice for choice in self._choices() if is_worth_solving(*choice)))

    def finer(self, rung: Rung, factor: float) -> Rung:
        wanted = max(0.9 * factor, 1.2) * rung.fineness
        return self._rung(*next(choice for choice in self._choices() if choice[2] >= wanted))

    def _rung(self, parts: int, order: int, fineness: float) -> Rung:
        from femsir.space.meshing.subdivision import subdivided

        return Rung(subdivided(self._model.domain, parts, order), fineness)


def _rates_in_space(model: CompiledModel, until: float) -> Iterator[tuple[Field, Function]]:
    """Each rate that varies with the place, and its function of that; at a few times, if it varies with those too."""
    for rate in dict.fromkeys(event.rate for event in model.events if event.rate.in_space):
        for time in probe_times(until) if rate.in_time else [0.0]:
            yield rate, partial(rate, time=time)
