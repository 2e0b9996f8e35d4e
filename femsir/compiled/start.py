"""The population at time 0: its densities, its split among groups, and the seeds that move its first cases."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events.routes import moves
from femsir.compiled.layout import Layout
from femsir.errors import InputError, located, warn
from femsir.expressions.fields import Field
from femsir.expressions.memo import note_read, watching_reads
from femsir.expressions.scope import Scope
from femsir.expressions.tree import Call, Constant, Expression, product_of, sum_of
from femsir.model.description import Description, keyed
from femsir.model.parts import Seed
from femsir.space.data.census import check_initial_density
from femsir.space.fem.quadrature import Boxes, partition


class SeedMove(NamedTuple):
    """A seed: this `share` of the population goes from the rows `origins` to `destinations`, in these proportions."""

    share: float
    origins: Array
    destinations: Array
    proportions: Array


class Start:
    """The initial densities, resolved once for all the views.

    Attributes:
        fields: the density of each density row, in the user's units, with the seeds moved.
        total: the whole population in those units. Dividing by it gives shares.
        shares: each row's share of the population.
        drawn_shares: the same before the seeds, which is what a random start draws.
        seeds: the moves that come after that draw.
        partitions: for each of the fields that varies in space, boxes that resolve it.
        sums: the rows of each field that `density_of` has made.
    """

    def __init__(self, description: Description, layout: Layout, scope: Scope) -> None:
        self.domain = description.domain
        self.partitions: WeakKeyDictionary[Field, tuple[Boxes, Array]] = WeakKeyDictionary()
        self.sums: dict[Field, tuple[int, ...]] = {}
        self.seeds: list[SeedMove] = []
        self._layout = layout
        self._scope = scope
        with watching_reads() as self._parameters:
            self.fields = self._given_fields(description)
            masses = np.array([self.mass_of(field) for field in self.fields])
            self.total = float(masses.sum())
            self._check(masses)
            self.drawn_shares = masses / self.total
            self.shares = self.drawn_shares.copy()
            self._unseeded = list(self.fields)
            for key, seed in keyed(description.transitions):
                if isinstance(seed, Seed):
                    self._move(key, seed)

    def mass_of(self, field: Field) -> float:
        """The integral of a field that is constant in time. Its `partitions` are kept."""
        if not field.in_space:
            return field.at() * self.domain.measure
        if field not in self.partitions:
            self.partitions[field] = partition(self.domain, field)
        if field.nodal is not None:
            return float(self.domain.weights @ field.nodal)
        return float(self.partitions[field][0].mass.sum())

    def density_of(self, rows: Sequence[int]) -> Field:
        """The sum of these rows' initial densities, as shares of the population."""
        note_read(self._parameters)
        for field, known in list(self.sums.items()):
            if known == tuple(rows):
                return field
        everyone = sum_of(*(self.fields[row].expression for row in rows))
        field = self._scope.field_of("the initial density", product_of(everyone, Constant(1 / self.total)))
        self.sums[field] = tuple(rows)
        return field

    def group_shares(self) -> Array:
        note_read(self._parameters)
        return self.shares.reshape(-1, self._layout.group_count).sum(axis=0)

    def cell_people(self) -> Array:
        """The share of the population in each cell."""
        note_read(self._parameters)
        people = np.zeros(len(self.domain.volumes))
        for field in self._unseeded:
            if field.in_space:
                boxes = self.partitions[field][0]
                people += np.bincount(boxes.cell, boxes.mass, len(people))
            else:
                people += field.at() * self.domain.volumes
        return people / people.sum()

    def head_counts(self, population: int, kind: str, rng: np.random.Generator) -> Array:
        """The whole number of individuals in each density row at the start of one run, of this `kind` of start."""
        if kind == "random":
            counts = rng.multinomial(population, self.drawn_shares)
        else:
            counts = rounded(self.drawn_shares, population)
        for seed in self.seeds:
            moved = _rounded_by_lot(seed.share * population * seed.proportions, counts[seed.origins], rng)
            emptied = self.shares[seed.origins] == 0  # rounding must leave nobody in a row that has no density
            moved[emptied] = counts[seed.origins[emptied]]
            counts[seed.origins] -= moved
            np.add.at(counts, seed.destinations, moved)
        return counts

    def _given_fields(self, description: Description) -> list[Field]:
        shares = _group_shares(description, self._scope)
        fields = []
        for name, compartment in description.compartments.items():
            key = f"compartments.{name}.initial"
            by_group = self._scope.for_each_group(
                lambda scope, key=key, given=compartment.initial: scope.field(key, given, in_time=False)  # type: ignore[misc]
            )
            fields += [self._times(field, share) for field, share in zip(by_group, shares, strict=True)]
        return fields

    def _times(self, field: Field, factor: Expression) -> Field:
        product = product_of(field.expression, factor)
        if product is field.expression:
            return field
        nodal = None if field.nodal is None or factor.uses else field.nodal * factor.evaluate({})
        return replace(self._scope.field_of(field.key, product), nodal=nodal)

    def _check(self, masses: Array) -> None:
        if self.total == 0:
            raise InputError("compartments: every initial density is zero on the domain; give one an initial value.")
        by_compartment = masses.reshape(-1, self._layout.group_count).sum(axis=1)
        for field, mass in zip(self.fields[:: self._layout.group_count], by_compartment, strict=True):
            if mass == 0 and field.in_space and field.nodal is None and field.may_jump:
                warn(f"{field.key} is zero all over the domain. If it names a set, that is outside or too small.")
        everyone = self._scope.field_of("compartments", sum_of(*(field.expression for field in self.fields)))
        check_initial_density(self.domain, lambda points, cells: everyone(points, cells=cells))

    def _move(self, key: str, seed: Seed) -> None:
        """Move the fraction c · where(x) of the origin's members, with c such that the head count is right."""
        scope = self._scope
        origins, destinations = np.array(moves(key, seed.from_, seed.to, self._layout)).T
        people = scope.number(f"{key}.people", seed.people)
        with located(key):
            share = people / float(scope.population().evaluate({}))
        weights = scope.for_each_group(lambda scope: scope.field(f"{key}.where", seed.where, in_time=False))
        where = [weights[self._layout.group_of(origin)] for origin in origins]
        if share == 0:
            return
        eligible = [
            self._times(self.fields[row], weight.expression) for row, weight in zip(origins, where, strict=True)
        ]
        masses = np.array([self.mass_of(field) for field in eligible]) / self.total
        if masses.sum() == 0:
            raise InputError(f"{key}: {seed.from_} has nobody where the seed is to be. Check from and where.")
        scale = share / masses.sum()
        most = people / (scale * max(map(self._largest_weight, where, eligible)))
        if people > most * (1 + 1e-6):
            raise InputError(
                f"{key}: there are more seeds than people. It moves {people:,.10g}, and {seed.from_} can give at most "
                f"{most:,.0f} in the proportions of where. Lower people, widen where, or raise the population."
            )

        for origin, destination, weight, field, mass in zip(
            origins, destinations, where, eligible, masses, strict=True
        ):
            staying = Call("subtract", Constant(1), product_of(Constant(scale), weight.expression))
            self.fields[origin] = self._times(self.fields[origin], Call("maximum", staying, Constant(0)))
            joined = sum_of(self.fields[destination].expression, product_of(Constant(scale), field.expression))
            self.fields[destination] = scope.field_of(key, joined)
            left = self.shares[origin] - scale * mass
            moved = self.shares[origin] if left < 1e-9 * self.shares[origin] else scale * mass
            self.shares[origin] -= moved
            self.shares[destination] += moved
        for row in {*origins, *destinations}:
            self.mass_of(self.fields[row])
        self.seeds.append(SeedMove(share, origins, destinations, masses / masses.sum()))

    def _largest_weight(self, weight: Field, eligible: Field) -> float:
        """The most that a seed's weight reaches where anybody can be chosen."""
        if not weight.in_space:
            return weight.at() if self.mass_of(eligible) > 0 else 0.0
        inhabited = Call("greater", eligible.expression, Constant(0))
        boxes, _ = partition(self.domain, self._times(weight, inhabited))
        return float(boxes.most.max())


def _group_shares(description: Description, scope: Scope) -> list[Expression]:
    """Each group's share of the people at each place. Where all the weights are 0, the shares are equal."""
    if not description.groups:
        return [Constant(1)]
    weights = [
        scope.in_group(group).field(f"groups.{name}", weight, in_time=False)
        for group, (name, weight) in enumerate(description.groups.items())
    ]
    if not np.any([weight(description.domain.sample_points).any() for weight in weights]):
        raise InputError("groups: every weight is zero; give each group its share of the people.")
    total = sum_of(*(weight.expression for weight in weights))
    equal = Constant(1 / len(weights))
    return [Call("where", total, Call("divide", weight.expression, total), equal) for weight in weights]


def rounded(shares: Array, population: int) -> Array:
    """Head counts that add up to the population, each within one of its share (the largest remainder method)."""
    exact = shares / shares.sum() * population
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: population - counts.sum()]] += 1
    return counts


def _rounded_by_lot(exact: Array, available: Array, rng: np.random.Generator) -> Array:
    """Whole numbers with these means and, if that is whole, exactly this sum: systematic sampling (Madow).

    What a row cannot give is taken from the others.
    """
    running = np.round(np.cumsum(exact), 6)
    counts = np.diff(np.floor(running + rng.random()), prepend=0).astype(np.int64)
    shortfall = np.maximum(counts - available, 0).sum()
    counts = np.minimum(counts, available)
    for row in np.argsort(-exact)[: np.count_nonzero(exact)]:
        extra = min(shortfall, available[row] - counts[row])
        counts[row] += extra
        shortfall -= extra
    return counts
