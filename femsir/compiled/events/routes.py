"""The user's transitions as routes between rows of the state, before they have rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from femsir.compiled.layout import NOBODY, Layout
from femsir.errors import InputError, located, shown
from femsir.model.description import keyed
from femsir.model.parts import Arrival, Birth, Death, Infection, Progression, Seed, Transition


@dataclass(frozen=True, eq=False)
class Route:
    """One transition, for the members of one row. The attributes are those of `Event`.

    Attributes:
        group: whose values of the parameters apply: the origin's group, or for an arrival that of `to`.
    """

    key: str
    transition: Transition
    origin: int
    to: int
    leaves: bool
    group: int
    keeps_clock: bool

    @property
    def law(self) -> Any:
        """The law of its duration; None if it has a rate."""
        return getattr(self.transition, "duration", None)


def routes_of(transitions: Sequence[Transition | Seed], layout: Layout) -> list[Route]:
    routes = []
    for key, transition in keyed(transitions):
        if isinstance(transition, Seed):
            continue
        _check_name(key, transition.name)
        if isinstance(transition, Progression | Death):
            _check_timing(key, transition, layout)
        for origin, to in _pairs(key, transition, layout):
            leaves = origin != NOBODY and not isinstance(transition, Birth)
            group = layout.group_of(to if origin == NOBODY else origin)
            keeps_clock = leaves and to != NOBODY and layout.compartment_of(origin) == layout.compartment_of(to)
            routes.append(Route(key, transition, origin, to, leaves, group, keeps_clock))
    return routes


def _pairs(key: str, transition: Transition, layout: Layout) -> list[tuple[int, int]]:
    """Each row that the transition acts on, with the row that gains an individual."""
    match transition:
        case Infection() | Progression():
            return moves(key, transition.from_, transition.to, layout)
        case Death():
            return [(origin, NOBODY) for origin in layout.rows_listed(f"{key}.from", transition.from_)]
        case Birth():
            parents = layout.rows_listed(f"{key}.by", transition.by)
            with located(f"{key}.to"):
                to = layout.selection(transition.to)
            return [(parent, layout.destination(parent, to)) for parent in parents]
        case Arrival():
            with located(f"{key}.to"):
                if layout.selection(transition.to).compartment is None:
                    raise InputError(f"newcomers need one compartment, not {transition.to!r}.")
            return [(NOBODY, to) for to in layout.rows_of(transition.to)]


def moves(key: str, from_: Any, to: Any, layout: Layout) -> list[tuple[int, int]]:
    """The (origin, destination) rows of a move from one name to another."""
    with located(f"{key}.from"):
        layout.selection(from_)
    with located(f"{key}.to"):
        selection = layout.selection(to)
    pairs = [(origin, layout.destination(origin, selection)) for origin in layout.rows_of(from_)]
    pairs = [(origin, destination) for origin, destination in pairs if origin != destination]
    if not pairs:
        raise InputError(f"{key}: from and to are both {from_!r}; they must differ.")
    return pairs


def _check_name(key: str, name: Any) -> None:
    if name is not None and not (isinstance(name, str) and name.strip() and "->" not in name and "→" not in name):
        raise InputError(f'{key}.name: expected a word without an arrow, such as "cases", not {shown(name)}.')


def _check_timing(key: str, transition: Progression | Death, layout: Layout) -> None:
    if (transition.rate is None) == (transition.duration is None):
        kind = "progressions" if isinstance(transition, Progression) else "deaths"
        raise InputError(f"{key}: give either a rate or a duration. For both, write two {kind}.")
    if transition.duration is not None:
        rows = layout.rows_listed(f"{key}.from", transition.from_)
        if len({layout.compartment_of(row) for row in rows}) > 1:
            raise InputError(
                f"{key}: a duration ends a stay in one compartment, and its clock starts on entering that. "
                "Name one compartment in from, or give a rate."
            )
