"""A model's motion as flows along the mesh's edges. The limit integrates them, and the lattice engines hop at them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Discretisation, Product
from femsir.compiled.motion import Mobility
from femsir.compiled.pulls import Pull
from femsir.errors import InputError, located
from femsir.expressions.fields import Field
from femsir.space.domains.node_copies import NodeCopies
from femsir.space.fem import forms
from femsir.space.fem.edges import Edges
from femsir.space.fem.laplacian import Generator
from femsir.space.fem.projection import project
from femsir.space.fem.reversible import ReversibleDiffusion, inhabited
from femsir.space.fem.user_forms import FormFlows, flows_of_form

# Each compartment is solved for alone, so their errors do not cancel. At this accuracy their sum still stays put.
_SETTLED_ACCURACY = 1e-13


@dataclass
class _Diffusive:
    """The flows of one diffusion at one time. Rows that move alike share it, and so share their solvers."""

    flows: Array
    equilibrium: Array | None = None  # a density at which they are in detailed balance
    losses: Array | None = None
    operators: dict[tuple[float, bool], Generator] = field(default_factory=dict)  # by accuracy, and whether adjoint


class EdgeFlows:
    """For one run. The `breakpoints` are its start, its end and the switches between.

    A flow divided by the weight of its edge's tail is a hop rate. An edge's *advance* is the drift times the vector
    from its tail to its head.
    """

    def __init__(self, mobility: Mobility, discretisation: Discretisation, breakpoints: Array) -> None:
        self.mobility = mobility
        self.discretisation = discretisation
        self.domain = discretisation.domain
        fields = (*mobility.fields, *mobility.diffusion_fields)
        self._rates = {part: discretisation.rate(part, breakpoints) for part in fields}
        self._steady_diffusive: dict[int, _Diffusive] = {}
        self._steady_rooms: dict[int, Array] = {}
        self._steady_advances: dict[int, Array] = {}
        self._shared_diffusive = lru_cache(2 * len(mobility.diffusions))(self._new_diffusive)

    @cached_property
    def edges(self) -> Edges:
        """Those that any row uses at any time."""
        diffusions = self.mobility.diffusions
        patterns = [form.flows for form in self._forms.values()]
        if settled := [diffusion for diffusion in diffusions if diffusion.settled]:
            patterns.append(self._reversible.pattern(any(diffusion.is_matrix for diffusion in settled)))
        anisotropic = any(diffusion.is_matrix and not diffusion.settled for diffusion in diffusions)
        return Edges(self.domain, anisotropic, patterns)

    @cached_property
    def _reversible(self) -> ReversibleDiffusion:
        return ReversibleDiffusion(self.domain, self.discretisation.inhabited_cells())

    @cached_property
    def _forms(self) -> dict[Any, FormFlows]:
        assembled = {}
        for diffusion in self.mobility.diffusions:
            if diffusion.form is not None and diffusion.form not in assembled:
                with located(diffusion.key):
                    assembled[diffusion.form] = flows_of_form(diffusion.form, self.domain)
        return assembled

    # Diffusion, of every kind

    def moves(self, row: int) -> bool:
        """Whether a row has a diffusion or a form."""
        return not self.mobility.diffusions[row].is_zero

    def reshapes(self, row: int) -> bool:
        """Whether its `unscaled` flows vary in time."""
        return self.mobility.diffusions[row].entries_in_time

    def conserves(self, row: int) -> bool:
        """Whether its motion keeps its mass, as all do but some forms."""
        form = self.mobility.diffusions[row].form
        return form is None or self._forms[form].losses is None

    def time_factor(self, row: int, time: float) -> float:
        return self.mobility.diffusions[row].factor(time)

    def diffusive(self, row: int, time: float = 0.0) -> Array:
        """The flow along each edge."""
        return self.time_factor(row, time) * self.unscaled(row, time)

    def unscaled(self, row: int, time: float = 0.0) -> Array:
        """The flow along each edge, without the time factor."""
        return self._diffusive(row, time).flows

    def operator(self, row: int, accuracy: float, time: float = 0.0, adjoint: bool = False) -> Generator:
        """The operator of the `unscaled` flows, whose implicit steps have this relative accuracy."""
        diffusive = self._diffusive(row, time)
        if self.mobility.diffusions[row].settled and not adjoint:
            accuracy = min(accuracy, _SETTLED_ACCURACY)
        if (accuracy, adjoint) not in diffusive.operators:
            diffusive.operators[accuracy, adjoint] = Generator(
                self.edges, diffusive.flows, accuracy, adjoint, diffusive.equilibrium, diffusive.losses
            )
        return diffusive.operators[accuracy, adjoint]

    def diffusion(self, row: int, time: float = 0.0) -> Array:
        """D without the time factor, as (node,) or as (node, axis, axis)."""
        diffusion = self.mobility.diffusions[row]
        values = [self._at_nodes(entry, time) for entry in diffusion.entries]
        if diffusion.is_matrix:
            if diffusion.entries_in_time:
                diffusion.check(self.domain.sample_points[: None if diffusion.in_space else 1], time)
            return np.stack(values, axis=1).reshape(-1, self.domain.dimension, self.domain.dimension)
        entry, plain = diffusion.entries[0], values[0]
        is_given_function = entry.in_space and entry.nodal is None and not entry.in_time
        if is_given_function and not diffusion.settled and plain.min() > 1e-3 * plain.max():
            # Across a jump D·u is continuous, so the mass near it goes with the mean of 1/D.
            return 1 / project(self.domain, lambda points: 1 / np.maximum(entry(points), plain.min() / 10))
        return plain

    def cell_links(self, row: int, time: float = 0.0) -> Array:
        """Each cell's part of the `unscaled` flows from its node i to its node j, as (cell, i, j).

        They are those of the conforming mesh. For a settled row they lack the factor 1/B₀ of node i.
        """
        diffusion = self.mobility.diffusions[row]
        if diffusion.form is not None:
            return -forms.cell_matrices(diffusion.form, forms.cellwise_basis(self.domain))
        if diffusion.settled:
            return self._reversible.cell_links(self.discretisation.initial_population(row), self.diffusion(row, time))
        return forms.cell_flows(self.domain, self.diffusion(row, time))

    def copies(self, row: int, time: float = 0.0) -> NodeCopies:
        """How the nodes on borders share a row's flows."""
        if not self.mobility.diffusions[row].settled:
            return self.domain.copies
        return self._reversible.copies(self.discretisation.initial_population(row), self.diffusion(row, time))

    def check_hop_rates(self, row: int, user: str, time: float = 0.0) -> None:
        """Refuse flows that individuals cannot follow. `user` is who needs them to, such as "the mesh engine"."""
        diffusion = self.mobility.diffusions[row]
        if not self.conserves(row):
            raise InputError(
                f"{diffusion.key}: {user} cannot use this form, because it creates or removes people: a(u, 1) is not 0 "
                "for every u. Write that part as a birth or a death. The limit takes the form as it is."
            )
        flows = self.unscaled(row, time)
        if not (flows < 0).any():
            return
        worst = self.domain.nodes[self.edges.tails[flows.argmin()]].round(6).tolist()
        fault = f"{(flows < 0).sum()} hops, the worst from {worst}, would have a negative hop rate"
        if (self.edges.links < 0).any():
            reason = "they face obtuse angles. Use a Delaunay mesh"
        elif diffusion.form is not None:
            raise InputError(
                f"{diffusion.key}: {user} cannot use this form: at order 1, {fault}. Give it more diffusion, or use "
                "smaller cells. The limit takes the form as it is."
            )
        else:
            reason = (
                f"{diffusion.key} is too slanted for their cells. In a box, use cells with "
                "|Dxy| ≤ Dxx·hy/hx and |Dxy| ≤ Dyy·hx/hy"
            )
        raise InputError(
            f'{user} cannot use this mesh: {fault}, because {reason}, or engine = "free" with a contact kernel.'
        )

    def _at_nodes(self, entry: Field, time: float) -> Array:
        return self._rates[entry](time) if entry.in_time else self.discretisation.values(entry)

    def _diffusive(self, row: int, time: float) -> _Diffusive:
        if row in self._steady_diffusive:
            return self._steady_diffusive[row]
        diffusion = self.mobility.diffusions[row]
        home_group = self.discretisation.layout.group_of(row) if diffusion.settled else None
        values = self.diffusion(row, time)
        diffusive = self._shared_diffusive(diffusion.form, home_group, values.shape, values.tobytes())
        if not diffusion.entries_in_time:
            self._steady_diffusive[row] = diffusive
        return diffusive

    def _new_diffusive(self, form: Any, home_group: int | None, shape: tuple[int, ...], data: bytes) -> _Diffusive:
        """D comes as bytes, so that the arguments can be the key of a cache."""
        edges = self.edges
        if form is not None:
            return _Diffusive(edges.entries(self._forms[form].flows), losses=self._forms[form].losses)
        diffusion = np.frombuffer(data).reshape(shape)
        if home_group is not None:
            first_row = self.discretisation.layout.rows_in_group(home_group)[0]
            population = inhabited(self.discretisation.initial_population(first_row))
            links = self._reversible.links(population, diffusion)
            equilibrium = np.where(population > 0, population, population.max() or 1.0)  # empty nodes have no links
            return _Diffusive(edges.entries(links) / equilibrium[edges.tails], equilibrium)
        is_positive = diffusion.ndim == 1 and diffusion.min() > 1e-12 * diffusion.max()
        return _Diffusive(edges.diffusive(diffusion), diffusion.min() / diffusion if is_positive else None)

    # Drift

    def room(self, row: int, time: float = 0.0) -> Array:
        """How much of a negative flow of drift a row's diffusion makes up for, on each edge."""
        room = self._steady_rooms.get(row)
        if room is None:
            # Above order 2 edges span a whole cell, yet a layer is resolved if it is as thick as the nodes are apart.
            room = np.abs(self._least_flows(row, time)) * max(self.domain.order / 2, 1)
            if not self.reshapes(row):
                self._steady_rooms[row] = room
        return room if self.mobility.diffusions[row].time_factor is None else self.time_factor(row, time) * room

    def _least_flows(self, row: int, time: float) -> Array:
        """Above order 1 a matrix D counts only by its least eigenvalue."""
        diffusion = self.mobility.diffusions[row]
        if self.domain.order == 1 or not diffusion.is_matrix or diffusion.settled:
            return self.unscaled(row, time)
        least = np.linalg.eigvalsh(self.diffusion(row, time))[:, 0]
        return self.edges.diffusive(np.maximum(least, 0))

    def products(self, time: float) -> Iterator[tuple[Pull, Array, list[Product]]]:
        """Each pull with its strength at the nodes, and the products with its kernels."""
        for pull in self.mobility.pulls:
            products = [self.discretisation.convolution(kernel, time) for kernel in pull.kernels]
            yield pull, self._rates[pull.strength](time), products

    def advances(self, time: float, densities: Array) -> dict[int, Array]:
        """For each row that drifts, given all the densities as (row, node)."""
        edges = self.edges
        advances = {row: self._given_advances(row, time) for row in self.mobility.drifting}
        for pull, strength, products in self.products(time):
            pulling = pull.towards @ densities[: len(pull.towards)]
            if pull.is_gradient:
                potential = products[0](pulling)
                pulled = potential[edges.heads] - potential[edges.tails]
            else:
                pulled = self._advances_of([product(pulling) for product in products])
            pulled *= strength[edges.tails] if pull.strength.in_space else strength[0]
            for row in np.flatnonzero(pull.movers).tolist():
                advances[row] = advances[row] + pulled
        return advances

    def _advances_of(self, velocity: list[Array]) -> Array:
        """Of a velocity given at the nodes, one axis after another. With no axes it is 0."""
        edges = self.edges
        parts = (component[edges.tails] * vectors for component, vectors in zip(velocity, edges.vectors, strict=False))
        return sum(parts, np.zeros(len(edges.tails)))

    def _given_advances(self, row: int, time: float) -> Array:
        if row in self._steady_advances:
            return self._steady_advances[row]
        components = self.mobility.drifts.get(row, ())
        advances = self._advances_of([self._rates[component](time) for component in components])
        if not any(component.in_time for component in components):
            self._steady_advances[row] = advances
        return advances
