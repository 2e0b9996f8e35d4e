"""Placing N individuals at time 0, on the nodes of the order-1 mesh or at continuous positions.

The model's start gives the head count of each density row, seeds included. Within a row, places are independent draws
from its density, except under the "fixed" start, which rounds the mass at each node.
"""

from functools import cached_property, lru_cache

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.start import Start
from femsir.expressions.fields import Field
from femsir.linalg.ordering import hilbert_order
from femsir.space.domains.domain import Domain

_BATCH = 2**17


class Placement:
    """Draws the initial state of a run, for any engine.

    Args:
        start: "random", "fixed-counts" or "fixed".
    """

    def __init__(self, model: CompiledModel, population: int, start: str) -> None:
        self._model = model
        self._population = population
        self._start = start
        # Seeds are split among groups by lot, so a row has one of a few head counts.
        self._rounded = lru_cache(4 * model.layout.densities)(self._rounded_masses)

    def on_nodes(self, rng: np.random.Generator) -> Array:
        """Head counts as (density row, node of the order-1 mesh). The cost does not depend on N."""
        counts = np.zeros(self._masses.shape, np.int64)
        for row, total in enumerate(self._head_counts(rng).tolist()):
            if total and self._start == "fixed":
                counts[row] = self._rounded(row, total)
            elif total:
                inhabited = np.flatnonzero(self._masses[row])
                counts[row, inhabited] = rng.multinomial(total, self._masses[row, inhabited] / self._masses[row].sum())
        return counts

    def in_space(self, rng: np.random.Generator, positions: Array, cells: Array) -> Array:
        """Fill in everyone's position and cell, one density row after another. Returns the rows' head counts."""
        counts = self._head_counts(rng)
        placed = 0
        for row, total in enumerate(counts.tolist()):
            rank = 0
            while rank < total:
                wanted = min(total - rank, _BATCH)
                if self._start == "fixed":
                    nodes = np.searchsorted(self._rounded(row, total).cumsum(), rank + np.arange(wanted), "right")
                    points, their_cells = self._dual_cells.draw(rng, nodes)
                else:
                    points, their_cells = self._samplers[row].draw_up_to(rng, wanted)
                positions[placed : placed + len(points)] = points
                cells[placed : placed + len(points)] = their_cells
                placed += len(points)
                rank += len(points)
        return counts

    def _head_counts(self, rng: np.random.Generator) -> Array:
        return self._model.start.head_counts(self._population, self._start, rng)

    @cached_property
    def _masses(self) -> Array:
        """Shares of the population, as (density row, node)."""
        lattice = self._model.lattice
        return lattice.given * lattice.domain.weights

    @cached_property
    def _path(self) -> Array:
        """The nodes along a space-filling curve, except that each zone is finished before the next is begun."""
        domain = self._model.lattice.domain
        curve = hilbert_order(domain.nodes)
        zones = domain.zones[domain.node_cells[curve]]
        _, first_visits, zone_numbers = np.unique(zones, return_index=True, return_inverse=True)
        return curve[np.argsort(first_visits[zone_numbers], kind="stable")]

    def _rounded_masses(self, row: int, total: int) -> Array:
        """A row's head counts at the nodes, each within one of its share, as is their sum over each zone.

        Running totals are rounded along the path, so each remainder goes to a neighbour.
        """
        running = self._masses[row, self._path].cumsum()
        rounded = np.floor(running / running[-1] * total + 0.5).astype(np.int64)
        rounded[running == running[-1]] = total  # even if that is too large to be exact as a float
        counts = np.empty(len(running), np.int64)
        counts[self._path] = np.diff(np.minimum(rounded, total), prepend=0)
        return counts

    @cached_property
    def _dual_cells(self) -> "_DualCells":
        return _DualCells(self._model.lattice.domain)

    @cached_property
    def _samplers(self) -> dict[int, "DensitySampler"]:
        start = self._model.start
        return {row: DensitySampler(start, start.fields[row]) for row in np.flatnonzero(start.shares).tolist()}


class DensitySampler:
    """Draws from a density as the user gave it, by rejection in the boxes that resolve it."""

    def __init__(self, start: Start, field: Field) -> None:
        self._domain = domain = start.domain
        self._field = field
        mass = start.mass_of(field)
        if field.in_space:
            boxes, _ = start.partitions[field]
            self._cells, self._lows, self._sizes = boxes.cell, boxes.low, boxes.size
            peaks = boxes.most + (boxes.most - boxes.least) / 4  # a peak may lie between the samples
        else:  # each cell is one box
            self._cells = np.arange(len(domain.volumes))
            self._lows = np.zeros(domain.origins.shape)
            self._sizes = np.ones(domain.origins.shape)
            peaks = np.full(len(self._cells), field.at())
        _, largest_jacobians = domain.element.from_cube(self._lows)
        self._bounds = peaks * largest_jacobians
        self._running = (self._bounds * self._sizes.prod(axis=1) * domain.volumes[self._cells]).cumsum()
        self._tries_per_point = self._running[-1] / mass

    def draw_up_to(self, rng: np.random.Generator, wanted: int) -> tuple[Array, Array]:
        """At most so many independent points as (point, axis), and their cells. They are sorted by their boxes."""
        domain = self._domain
        tries = min(int(self._tries_per_point * (wanted + 3 * wanted**0.5)) + 1, 8 * _BATCH)
        boxes = self._draw_boxes(rng, tries)
        cells = self._cells[boxes]
        in_cube = rng.random((tries, domain.dimension))
        in_cube *= self._sizes.take(boxes, axis=0)
        in_cube += self._lows.take(boxes, axis=0)
        reference, jacobians = domain.element.from_cube(in_cube)
        points = domain.place_each(cells, reference)
        kept = np.flatnonzero(rng.random(tries) * self._bounds[boxes] < self._field(points, cells=cells) * jacobians)
        if len(kept) > wanted:
            kept = np.delete(kept, rng.choice(len(kept), len(kept) - wanted, replace=False))
        return points.take(kept, axis=0), cells[kept]

    def _draw_boxes(self, rng: np.random.Generator, count: int) -> Array:
        """In rising order. Of the levels and the boxes' ends, the fewer are looked up among the others."""
        levels = np.sort(rng.random(count)) * self._running[-1]
        if count < len(self._running):
            return np.searchsorted(self._running, levels, "right")
        return np.repeat(np.arange(len(self._running)), np.diff(np.searchsorted(levels, self._running), prepend=0))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Exactly so many, in random order."""
        parts = []
        missing = count
        while missing:
            parts.append(self.draw_up_to(rng, missing))
            missing -= len(parts[-1][1])
        points, cells = map(np.concatenate, zip(*parts, strict=True))
        order = rng.permutation(count)
        return points[order], cells[order]


class _DualCells:
    """Draws uniformly from a node's dual cell: the corner at that node of each cell around it."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        # All the cells' corners, sorted by node.
        self._cells, self._corners = np.divmod(
            np.argsort(domain.cell_nodes.ravel(), kind="stable"), domain.cell_nodes.shape[1]
        )
        self._running = np.append(0, domain.volumes[self._cells].cumsum())
        self._starts = np.append(0, np.bincount(domain.cell_nodes.ravel()).cumsum())

    def draw(self, rng: np.random.Generator, nodes: Array) -> tuple[Array, Array]:
        """A point for each of the nodes, and its cell."""
        domain = self._domain
        first, end = self._starts[nodes], self._starts[nodes + 1]
        levels = rng.uniform(self._running[first], self._running[end])
        chosen = np.minimum(np.searchsorted(self._running, levels, "right"), end) - 1
        cells, corners = self._cells[chosen], self._corners[chosen]
        if not domain.element.simplex:
            reference = (domain.element.points[corners] + rng.random((len(nodes), domain.dimension))) / 2
            return domain.place_each(cells, reference), cells

        # A uniform point of the cell, reflected so that its largest barycentric coordinate is the node's.
        barycentric = rng.dirichlet(np.ones(domain.dimension + 1), len(nodes))
        each = np.arange(len(nodes))
        largest = barycentric.argmax(axis=1)
        barycentric[each, largest], barycentric[each, corners] = barycentric[each, corners], barycentric[each, largest]
        return domain.place_each(cells, barycentric[:, 1:]), cells
