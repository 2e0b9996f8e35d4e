"""A domain's named regions and data, in expressions and as observables."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, unknown
from femsir.expressions.parser import Term
from femsir.space.domains.domain import Domain

# The variable that holds each point's cell. No expression can name it.
CELL = "#cell"
_EACH = "{region}"


@dataclass(frozen=True, eq=False)
class Within:
    """A field inside a region, and 0 outside it."""

    region: str
    field: Any


def with_regions(observe: Mapping[str, Any], domain: Domain) -> Mapping[str, Any]:
    """The user's `observe` table, in which a name with {region} in it stands for one observable in each region."""
    expanded: dict[str, Any] = {}
    for name, weights in observe.items():
        if not isinstance(name, str) or _EACH not in name:
            expanded[name] = weights
            continue
        if not domain.regions:
            raise InputError(
                f"observe.{name}: the domain has no regions. They are the named features of an outline, "
                "or the groups of cells in a mesh."
            )
        room = max((64 - len(name.replace(_EACH, ""))) // name.count(_EACH), 8)
        for region in domain.regions:
            short, count = _as_name(region)[:room].rstrip(" ."), 1
            while (title := name.replace(_EACH, short)) in expanded or title in observe:
                count += 1
                short = f"{_as_name(region)[: room - 1 - len(str(count))]} {count}"
            expanded[title] = _within(region, weights)
    return expanded


def _as_name(region: str) -> str:
    """A region's name with only the characters that an observable's may have."""
    text = unicodedata.normalize("NFC", region).translate(str.maketrans("’‘–—", "''--"))
    text = "".join(letter for letter in text if not unicodedata.category(letter).startswith("M"))
    return re.sub(r"^\W+", "", " ".join(re.sub(r"[^\w.'+-]", " ", text).split())) or "region"


def _within(region: str, weights: Any) -> Any:
    if not isinstance(weights, Mapping):
        return weights
    return {
        name: _within(region, weight) if isinstance(weight, Mapping) else Within(region, weight)
        for name, weight in weights.items()
    }


def named(kind: str, name: str, known: Mapping[str, Array]) -> Array:
    """The entry of that name, however its accents, apostrophes and spaces are encoded."""

    def plain(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).replace("’", "'").split())

    if name in known:
        return known[name]
    if not known:
        raise InputError(f"the domain has no {kind} {name!r}, nor any other; `femsir inspect` lists what a file has.")
    for other, values in known.items():
        if plain(other) == plain(name):
            return values
    raise unknown(kind, name, known)


def of_cells(values: Array) -> Term:
    return Term(lambda variables: values[variables[CELL]].astype(float), frozenset([CELL]))


def region_term(domain: Domain, name: str) -> Term:
    inside = np.zeros(len(domain.volumes), bool)
    inside[named("region", name, domain.regions)] = True
    return of_cells(inside)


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
        self._recent = [(points.copy(), cells), *self._recent[: min(15, 2**21 // len(points))]]
        return cells
