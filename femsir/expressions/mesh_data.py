"""What an expression can name on a domain: regions, arrays, distances and data from files."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, shown, unknown, warn
from femsir.expressions.tree import Expression, External, Values
from femsir.space.data.names import find_regions
from femsir.space.data.places import far_as_degrees
from femsir.space.domains.domain import Domain

# The variable that holds each point's cell. No expression can name it.
CELL = "#cell"


class CellFinder:
    """Locates points. It remembers the last few sets, since every region's observable asks about the same ones."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._recent: list[tuple[Array, Array]] = []

    def __call__(self, points: Array) -> Array:
        if len(points) < 64:
            return self._domain.locate_near(points)[0]
        for known, cells in self._recent:
            if (known[0] == points[0]).all() and np.array_equal(known, points):
                return cells
        cells = self._domain.locate_near(points)[0]
        room = min(15, 2**21 // len(points))
        self._recent = [(points.copy(), cells), *self._recent[:room]]
        return cells

    def region_of(self, cell: int) -> str | None:
        return next((name for name, cells in self._domain.regions.items() if cell in cells), None)


class MeshData:
    """Makes the nodes of a syntax tree that refer to one domain.

    Attributes:
        given_domain: the one that the user's arrays are for.
        has_arrays: whether there has been any.
    """

    def __init__(self, domain: Domain, given_domain: Domain | None = None) -> None:
        self.domain = domain
        self.given_domain = given_domain or domain
        self.has_arrays = False
        self.axes = tuple("xyz"[: domain.dimension])
        self.finder = CellFinder(domain)
        self.names = [*domain.point_data, *domain.cell_data, *domain.regions]

    def named(self, name: str) -> Expression:
        """A region or an array whose name is written without quotes."""
        return self.region(name) if name in self.domain.regions else self.array(name)

    def region(self, name: str | None) -> Expression:
        """1 inside the region, and 0 outside."""
        inside = np.zeros(len(self.domain.volumes), bool)
        inside[_entry("region", name, self.domain.regions)] = True
        return self.of_cells(inside)

    def array(self, name: str | None) -> Expression:
        values = _entry("array", name, {**self.domain.point_data, **self.domain.cell_data})
        if any(values is other for other in self.domain.cell_data.values()):
            return self.of_cells(values)
        return self.interpolant(self.domain.linear, values, floor=-np.inf)

    def distance(self, *coordinates: Expression) -> Expression:
        """The distance from a fixed point, which on a map is given by its longitude and latitude."""
        domain = self.domain
        if any(coordinate.uses for coordinate in coordinates):
            raise InputError("distance(...) takes the coordinates of a fixed point: numbers or parameters.")
        point = [float(coordinate.evaluate({})) for coordinate in coordinates]
        if len(point) != len(self.axes):
            wanted = "longitude, latitude" if domain.map_projection else ", ".join(self.axes)
            raise InputError(f"distance needs the coordinates of a point: distance({wanted}).")
        centre = (domain.from_lonlat if domain.map_projection else domain.as_points)([point])[0]
        if domain.map_projection and self._is_far(point) and not self._is_far(point[::-1]):
            warn(f"distance{tuple(point)} is far outside the domain. It seems swapped: the longitude comes first.")

        parameters = [name for coordinate in coordinates for name in coordinate.parameters]
        return External(lambda values: domain.distance(self._points(values), centre), self.axes, None, parameters)

    def _is_far(self, lonlat: list[float]) -> bool:
        return bool(far_as_degrees(self.domain, np.array([lonlat])))

    def _points(self, values: Values) -> Array:
        return np.stack([values[axis] for axis in self.axes]).T

    def of_cells(self, cell_values: Array) -> Expression:
        return External(lambda values: cell_values[values[CELL]].astype(float), [CELL])

    def of_points(self, function: Callable[[Array, Any], Array], needs_cells: bool) -> Expression:
        """A function of points, as (point, axis), and of their cells if it needs them."""
        uses = [*self.axes, CELL] if needs_cells else self.axes
        return External(lambda values: function(self._points(values), values.get(CELL)), uses)

    def interpolant(self, domain: Domain, nodal: Array, floor: float) -> Expression:
        """The finite-element function with these values at the nodes of `domain`, kept above a floor."""

        def interpolate(values: Values) -> Array:
            cells, reference = domain.locate_near(self._points(values))
            shapes = domain.element.shapes(reference)  # (point, node of the cell)
            if domain.order == 1:  # round-off must not take it beyond the nodes' values
                shapes = np.maximum(shapes, 0)
            return np.maximum((nodal[domain.cell_nodes[cells]] * shapes).sum(axis=1), floor)

        return External(interpolate, self.axes)

    def as_nodal(self, given: Any) -> tuple[Domain, Array]:
        """An array from the user, with the domain (the given one, or its order-1 twin) at whose nodes it is."""
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"expected a number or an expression, not {shown(given)}.") from None
        self.has_arrays = True
        return self.given_domain.nodal_values(values)


def _entry(kind: str, name: str | None, known: Mapping[str, Array]) -> Array:
    """The entry of that name, whatever its case, accents and outer spaces."""
    if name is None:
        raise InputError(f"the {kind} is not named. Put its name in quotes between the brackets.")
    if name in known:
        return known[name]
    if not known:
        raise InputError(f"the domain has no {kind} {name!r}, nor any other; `femsir inspect` lists what a file has.")
    (position,) = find_regions([name], known)
    if position < 0:
        raise unknown(kind, name, known)
    return list(known.values())[position]
