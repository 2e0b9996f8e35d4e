"""Placing N individuals at time 0."""

from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.expressions.fields import Field
from femsir.linalg.ordering import along_curve
from femsir.space.domains.domain import Domain

_BATCH = 2**17


def rounded(shares: Array, population: int) -> Array:
    """Head counts that add up to the population, each within one of its share (largest remainders)."""
    exact = shares / shares.sum() * population
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: population - counts.sum()]] += 1
    return counts


class Placement:
    """Draws the initial state of a run, for either engine."""

    def __init__(self, model: Model, population: int, start: str) -> None:
        self._model, self._population, self._start = model, population, start

    def _head_counts(self, rng: np.random.Generator) -> Array:
        shares = self._model._start.shares
        return (
            rng.multinomial(self._population, shares) if self._start == "random" else rounded(shares, self._population)
        )

    @cached_property
    def _masses(self) -> Array:
        lattice = self._model._lattice
        return lattice.initial * lattice.domain.weights

    @cached_property
    def _fixed(self) -> Array:
        """Running totals rounded along a space-filling curve, so each remainder goes to a neighbour."""
        path = along_curve(self._model.domain.linear.nodes)
        counts = np.zeros(self._masses.shape, np.int64)
        for c, total in enumerate(rounded(self._model._start.shares, self._population)):
            if total:
                running = self._masses[c, path].cumsum()
                counts[c, path] = np.diff(np.floor(running / running[-1] * total + 0.5), prepend=0)
        return counts

    def on_nodes(self, rng: np.random.Generator) -> Array:
        """Head counts as (compartment, node of the order-1 mesh)."""
        if self._start == "fixed":
            return self._fixed.copy()
        counts = np.zeros(self._masses.shape, np.int64)
        for c, total in enumerate(self._head_counts(rng)):
            if total:
                occupied = np.flatnonzero(self._masses[c])
                counts[c, occupied] = rng.multinomial(total, self._masses[c, occupied] / self._masses[c].sum())
        return counts

    def in_space(self, rng: np.random.Generator, positions: Array, cells: Array) -> Array:
        """Fill in everyone's position and cell, compartment after compartment. Returns the head counts."""
        counts = self._fixed.sum(axis=1) if self._start == "fixed" else self._head_counts(rng)
        done = 0
        for c, last in enumerate(counts.cumsum()):
            first = done
            while done < last:
                wanted = min(last - done, _BATCH)
                if self._start == "fixed":
                    ranks = np.arange(done - first, done - first + wanted)
                    points, where = self._corners.draw(rng, np.searchsorted(self._fixed[c].cumsum(), ranks, "right"))
                else:
                    points, where = self._densities[c].draw(rng, wanted)
                positions[done : done + len(where)], cells[done : done + len(where)] = points, where
                done += len(where)
        return counts

    @cached_property
    def _corners(self) -> "_Corners":
        return _Corners(self._model.domain.linear)

    @cached_property
    def _densities(self) -> dict[int, "_Density"]:
        start = self._model._start
        return {c: _Density(self._model, field) for c, field in enumerate(start.fields) if start.shares[c] > 0}


class _Density:
    """Draws from a density as the user gave it, by rejection in the boxes that resolve it."""

    def __init__(self, model: Model, field: Field) -> None:
        self._domain = domain = model.domain
        self._field = field
        if field.in_space:
            boxes = model._start.partitions[field][0]
            self._cell, self._low, self._size, mass = boxes.cell, boxes.low, boxes.size, boxes.mass.sum()
            self._top = boxes.most + (boxes.most - boxes.least) / 4  # a peak may lie between the samples
        else:
            self._cell, mass = np.arange(len(domain.volumes)), field.at() * domain.measure
            self._low, self._size = np.zeros(domain.origins.shape), np.ones(domain.origins.shape)
            self._top = np.full(len(self._cell), field.at())
        self._top = self._top * domain.element.from_cube(self._low)[1]  # the Jacobian is largest at that corner
        self._running = (self._top * self._size.prod(axis=1) * domain.volumes[self._cell]).cumsum()
        self._tries = self._running[-1] / mass

    def draw(self, rng: np.random.Generator, wanted: int) -> tuple[Array, Array]:
        """Up to `wanted` independent points, and their cells, in the order of the cells."""
        count = min(int(self._tries * (wanted + 3 * wanted**0.5)) + 1, 8 * _BATCH)
        box = np.searchsorted(self._running, np.sort(rng.random(count)) * self._running[-1], "right")
        cube = self._low.take(box, axis=0) + self._size.take(box, axis=0) * rng.random((count, self._domain.dimension))
        reference, jacobian = self._domain.element.from_cube(cube)
        points = self._domain.place_each(self._cell[box], reference)
        kept = np.flatnonzero(rng.random(count) * self._top[box] < self._field(points) * jacobian)
        if len(kept) > wanted:
            kept = np.delete(kept, rng.choice(len(kept), len(kept) - wanted, replace=False))
        return points.take(kept, axis=0), self._cell[box[kept]]


class _Corners:
    """Draws uniformly from a node's own region: the corner at that node of each cell around it."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._slots = np.argsort(domain.cell_nodes.ravel(), kind="stable")
        self._running = np.append(0, domain.volumes[self._slots // domain.cell_nodes.shape[1]].cumsum())
        self._starts = np.append(0, np.bincount(domain.cell_nodes.ravel()).cumsum())

    def draw(self, rng: np.random.Generator, nodes: Array) -> tuple[Array, Array]:
        domain, first, last = self._domain, self._starts[nodes], self._starts[nodes + 1]
        slots = np.searchsorted(self._running, rng.uniform(self._running[first], self._running[last]), "right")
        cells, corners = np.divmod(self._slots[np.minimum(slots, last) - 1], domain.cell_nodes.shape[1])
        if domain.element.simplex:
            # A uniform point of the cell, reflected so that its largest barycentric coordinate is the node's.
            shares, rows = rng.dirichlet(np.ones(domain.dimension + 1), len(nodes)), np.arange(len(nodes))
            largest = shares.argmax(axis=1)
            shares[rows, largest], shares[rows, corners] = shares[rows, corners], shares[rows, largest]
            reference = shares[:, 1:]
        else:
            reference = (domain.element.points[corners] + rng.random((len(nodes), domain.dimension))) / 2
        return domain.place_each(cells, reference), cells
