"""A model's motion on a mesh, as flows along its edges. The limit integrates them and the mesh engine hops at them."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal
from femsir.compiled.motion import Mobility, Pull
from femsir.space.fem.edges import Edges
from femsir.space.fem.projection import project


class EdgeFlows:
    """For one run. `marks` are its start, its end and the switches between.

    An edge's *advance* is the drift times the vector from its tail to its head.
    """

    def __init__(self, mobility: Mobility, nodal: Nodal, marks: Array) -> None:
        self.mobility, self.nodal = mobility, nodal
        self._rates = {field: nodal.rate(field, marks) for field in mobility.fields}
        self._steady: dict[int, Array] = {}

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.nodal.domain, any(diffusion.is_matrix for diffusion in self.mobility.diffusions))

    def diffusion(self, compartment: int) -> Array:
        """D at the nodes."""
        domain, diffusion = self.nodal.domain, self.mobility.diffusions[compartment]
        values = [self.nodal.values(entry) for entry in diffusion.entries]
        if diffusion.is_matrix:
            return np.stack(values, axis=1).reshape(-1, domain.dimension, domain.dimension)
        (field,), (plain,) = diffusion.entries, values
        if field.in_space and field.nodal is None and plain.min() > 1e-3 * plain.max():
            # Across a jump D·u is continuous, so the mass near it goes with the mean of 1/D.
            return 1 / project(domain, lambda points: 1 / np.maximum(field(points), plain.min() / 10))
        return plain

    def least_diffusion(self, compartment: int) -> Array:
        """At each node, in the direction in which it is least."""
        values = self.diffusion(compartment)
        return values if values.ndim == 1 else np.maximum(np.linalg.eigvalsh(values)[:, 0], 0)

    def diffusive(self, compartment: int) -> Array:
        return self.edges.diffusive(self.diffusion(compartment))

    @cached_property
    def rooms(self) -> dict[int, Array]:
        """For each compartment that drifts, how much of each edge's flow its diffusion makes up for."""
        if self.nodal.domain.order == 1:
            return {c: np.abs(self.diffusive(c)) for c in self.mobility.drifting}
        return {c: np.abs(self.edges.diffusive(self.least_diffusion(c))) for c in self.mobility.drifting}

    def products(self, time: float) -> Iterator[tuple[Pull, Array, list[Callable[[Array], Array]]]]:
        """Each pull with its strength at the nodes, and the products with its kernels."""
        for pull in self.mobility.pulls:
            yield pull, self._rates[pull.strength](time), [self.nodal.convolution(k, time) for k in pull.kernels]

    def advances(self, time: float, densities: Array) -> dict[int, Array]:
        """For each compartment that drifts, given all the densities."""
        edges, advances = self.edges, {c: self._given(c, time) for c in self.mobility.drifting}
        for pull, strength, products in self.products(time):
            results = [product(pull.towards @ densities[: len(pull.towards)]) for product in products]
            pulled = results[0][edges.heads] - results[0][edges.tails] if pull.is_gradient else self._along(results)
            pulled *= strength[edges.tails] if pull.strength.in_space else strength[0]
            for c in np.flatnonzero(pull.movers).tolist():
                advances[c] = advances[c] + pulled
        return advances

    def _along(self, velocity: list[Array]) -> Array:
        edges = self.edges
        parts = (part[edges.tails] * vectors for part, vectors in zip(velocity, edges.vectors, strict=False))
        return sum(parts, np.zeros(len(edges.tails)))

    def _given(self, compartment: int, time: float) -> Array:
        if compartment in self._steady:
            return self._steady[compartment]
        fields = self.mobility.drifts.get(compartment, ())
        advances = self._along([self._rates[field](time) for field in fields])
        if not any(field.in_time for field in fields):
            self._steady[compartment] = advances
        return advances


Flows = EdgeFlows
