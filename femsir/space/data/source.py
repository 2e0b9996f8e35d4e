"""What places, rasters and district values have in common: they become a field once the domain is known."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.space.domains.domain import Domain

# Takes points, as (point, axis), and the cell of each, and gives a value for each point.
CellFunction = Callable[[Array, Array], Array]
# Gives a field of the model, by its name or as an expression.
FieldNamed = Callable[[str], CellFunction]


class DataSource(ABC):
    """Data from a file that become a function of place on a domain."""

    @abstractmethod
    def bind(self, domain: Domain, field_named: FieldNamed) -> Array | CellFunction:
        """A value for each cell, or a function of points and their cells. It warns of anyone who is left out."""

    @abstractmethod
    def head_counts(self, domain: Domain) -> Array | None:
        """The people read in each region, and lastly in none; None if the data are not head counts."""

    def total(self, domain: Domain) -> float | None:
        """The head count that was read and lies in the domain; None if the data are not head counts."""
        counts = self.head_counts(domain)
        # Twelve digits drop the round-off of adding over cells, so that whole numbers stay whole.
        return None if counts is None else float(f"{counts.sum():.12g}")

    def moved_in(self, domain: Domain) -> float:
        """How many of the total lay just outside the domain."""
        return 0.0

    def needs_cells(self, domain: Domain) -> bool:
        """Whether the function from `bind` looks at the cells. If not, callers need not locate their points."""
        return True

    def density(self, domain: Domain) -> Callable[[Array], Array]:
        """The data as a function of points alone, for use outside a model."""
        bound = self.bind(domain, _no_field)

        def at(points: Array) -> Array:
            cells = domain.locate_near(points)[0]
            return bound(points, cells) if callable(bound) else bound[cells]

        return at


def _no_field(name: str) -> CellFunction:
    raise InputError(f"the field {name!r} is known only inside a model.")
