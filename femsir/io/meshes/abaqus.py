"""Reading the nodes, elements and element sets of an Abaqus input file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError, located
from femsir.io.meshes.numbers import positions
from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh

_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {27: "hexahedron"}


_UNFOLLOWED = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")


class _Card(NamedTuple):
    """A keyword in lower case, with its options and its rows of words."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]]

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]


class _ElementSets:
    """The tags of the elements in each set. Abaqus ignores the letter case of their names."""

    def __init__(self) -> None:
        self.by_name: dict[str, list[int]] = defaultdict(list)
        self._spelling: dict[str, str] = {}

    def members(self, name: str) -> list[int]:
        return self.by_name[self._spelling.setdefault(name.casefold(), name)]

    def add_card(self, card: _Card, known_tags: Array) -> None:
        members = self.members(card.options["elset"])
        if "generate" in card.options:
            for row in card.rows:
                first, last, step = [*map(int, row), 1][:3]
                in_range = (known_tags >= first) & (known_tags <= last)
                members.extend(known_tags[in_range & ((known_tags - first) % step == 0)])
            return
        for word in card.words:
            own = word.rpartition(".")[2].strip('"')  # without the instance's name
            members.extend([int(own)] if own.isdecimal() else self.members(own))


def read(path: Path) -> RawMesh:
    cards = list(_cards(_text(path)))
    _check_one_part(cards)
    nodes = []  # a tag and three coordinates each
    blocks = []
    element_tags = np.empty(0, int)
    sets = _ElementSets()
    for card in cards:
        if card.keyword == "node":
            nodes += [[*map(float, row), 0.0, 0.0][:4] for row in card.rows]
        elif card.keyword == "element":
            kind, node_count = _shape(card.options.get("type", "").upper(), card.rows)
            rows = np.array(card.words, dtype=int).reshape(-1, 1 + node_count)
            blocks.append((kind, rows[:, 1:]))
            element_tags = np.append(element_tags, rows[:, 0])
            sets.members(card.options.get("elset", "")).extend(rows[:, 0].tolist())
        elif card.keyword == "elset":
            sets.add_card(card, element_tags)

    table = np.array(nodes).reshape(-1, 4)
    node_tags = table[:, 0].astype(int)
    raw = RawMesh(table[:, 1:], [(kind, positions(node_tags, cells)) for kind, cells in blocks])
    raw.groups = {name: np.flatnonzero(np.isin(element_tags, tags)) for name, tags in sets.by_name.items() if name}
    return raw


def _check_one_part(cards: list[_Card]) -> None:
    seen = set()
    for card in cards:
        is_another = card.keyword in ("part", "instance") and card.keyword in seen
        moves = card.keyword in ("instance", "system") and any(map(float, card.words))
        if is_another or moves or card.keyword in _UNFOLLOWED:
            raise InputError(
                f"*{card.keyword.upper()} makes or moves a part of the mesh, which femsir does not follow. "
                "Write the input file without parts and assemblies, and with every node and element listed."
            )
        seen.add(card.keyword)


def _text(path: Path, depth: int = 0) -> str:
    """The file, with those that it includes."""

    def included(found: re.Match[str]) -> str:
        if depth == 5:
            raise InputError("files include one another more than five deep.")
        with located(found[1]):
            return _text(path.parent / found[1].strip().strip('"'), depth + 1)

    return re.sub(r"(?im)^\*include\s*,\s*input\s*=(.*)$", included, read_text(path, fallback="cp1252"))


def _cards(text: str) -> Iterator[_Card]:
    uncommented = re.sub(r"(?m)^[ \t]*\*\*.*$", "", text)
    for card in re.split(r"(?m)^[ \t]*\*", uncommented)[1:]:
        head, *lines = card.split("\n")
        keyword, *given = head.split(",")
        settings = [option.partition("=") for option in given]
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in settings}
        if "input" in options and keyword.strip().lower() in ("node", "element"):
            raise InputError(f"*{keyword} reads another file. Put an *INCLUDE line below it instead.")
        rows = [[word.strip() for word in line.split(",") if word.strip()] for line in lines]
        yield _Card(keyword.strip().lower(), options, [row for row in rows if row])


def _shape(name: str, rows: list[list[str]]) -> tuple[str, int]:
    """The kind of cell and its number of nodes, from an element type such as CPS4R or C3D10."""
    width = len(rows[0]) - 1 if rows else 1
    if solid := re.match(r"(?:[A-Z]*C3D|SC)(\d+)", name):
        width = int(solid[1])
        kind = _SOLIDS.get(width)
    elif re.match(r"T[23]D|B\d|PIPE|[A-Z]*C1D|R2D|RB", name):
        kind = "line" if width == 2 else "polyline"
    elif re.match(r"CP[SE]|[A-Z]*C2D|[A-Z]*CG?AX|D?S\d|STRI|[MR]3D|SFM3D|COH2D", name):
        kind = _SURFACES.get(width)
    else:
        kind = "vertex" if width <= 2 else None  # masses, springs and connectors
    if kind is None:
        raise InputError(f"elements of type {name!r} cannot be used; use plane, shell or solid elements.")
    return kind, width
