"""Reading the nodes, elements and element sets of an Abaqus input file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from femsir.errors import InputError, located
from femsir.io.meshes.numbers import positions
from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh

_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {27: "hexahedron"}


def read(path: Path) -> RawMesh:
    nodes, blocks, parts, instances = [], [], 0, 0
    sets: dict[str, list[int]] = defaultdict(list)
    spelling: dict[str, str] = {}  # Abaqus ignores letter case

    def members(name: str) -> list[int]:
        return sets[spelling.setdefault(name.casefold(), name)]

    for keyword, options, rows in _cards(_text(path)):
        words = [word for row in rows for word in row]
        parts, instances = parts + (keyword == "part"), instances + (keyword == "instance")
        moved = keyword in ("instance", "system") and any(float(word) for word in words)
        if parts > 1 or instances > 1 or moved or keyword in ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy"):
            raise InputError(
                f"*{keyword.upper()} makes or moves a part of the mesh, which femsir does not follow. "
                "Write the input file without parts and assemblies, and with every node and element listed."
            )
        if keyword == "node":
            nodes += [[*map(float, row), 0.0, 0.0][:4] for row in rows]
        elif keyword == "element":
            kind, count = _shape(options.get("type", "").upper(), rows)
            blocks.append((kind, np.array(words, dtype=int).reshape(-1, 1 + count)))
            members(options.get("elset", "")).extend(blocks[-1][1][:, 0].tolist())
        elif keyword == "elset" and "generate" in options:
            tags = np.concatenate([np.empty(0, int), *(cells[:, 0] for _, cells in blocks)])
            for first, last, step in ([*map(int, row), 1][:3] for row in rows):
                members(options["elset"]).extend(tags[(tags >= first) & (tags <= last) & ((tags - first) % step == 0)])
        elif keyword == "elset":
            for word in words:
                own = word.rpartition(".")[2].strip('"')
                members(options["elset"]).extend([int(own)] if own.isdecimal() else members(own))
    table = np.array(nodes).reshape(-1, 4)
    raw = RawMesh(table[:, 1:], [(kind, positions(table[:, 0].astype(int), cells[:, 1:])) for kind, cells in blocks])
    tags = np.concatenate([np.empty(0, int), *(cells[:, 0] for _, cells in blocks)])
    raw.groups = {name: np.flatnonzero(np.isin(tags, own)) for name, own in sets.items() if name}
    return raw


def _text(path: Path, depth: int = 0) -> str:
    """The file, with those that it includes."""

    def included(found: re.Match[str]) -> str:
        if depth == 5:
            raise InputError("files include one another more than five deep.")
        with located(found[1]):
            return _text(path.parent / found[1].strip().strip('"'), depth + 1)

    return re.sub(r"(?im)^\*include\s*,\s*input\s*=(.*)$", included, read_text(path, fallback="cp1252"))


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """Each keyword, with its options and its rows of words."""
    for card in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*$", "", text))[1:]:
        head, *lines = card.split("\n")
        keyword, *given = head.split(",")
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in (g.partition("=") for g in given)}
        if "input" in options and keyword.strip().lower() in ("node", "element"):
            raise InputError(f"*{keyword} reads another file. Put an *INCLUDE line below it instead.")
        rows = [[word.strip() for word in line.split(",") if word.strip()] for line in lines]
        yield keyword.strip().lower(), options, [row for row in rows if row]


def _shape(name: str, rows: list[list[str]]) -> tuple[str, int]:
    """The kind of cell and its number of nodes, from an element type such as CPS4R or C3D10."""
    width = len(rows[0]) - 1 if rows else 1
    if solid := re.match(r"(?:[A-Z]*C3D|SC)(\d+)", name):
        kind, width = _SOLIDS.get(int(solid[1])), int(solid[1])
    elif re.match(r"T[23]D|B\d|PIPE|[A-Z]*C1D|R2D|RB", name):
        kind = "line" if width == 2 else "polyline"
    elif re.match(r"CP[SE]|[A-Z]*C2D|[A-Z]*CG?AX|D?S\d|STRI|[MR]3D|SFM3D|COH2D", name):
        kind = _SURFACES.get(width)
    else:
        kind = "vertex" if width <= 2 else None  # masses, springs and connectors
    if kind is None:
        raise InputError(f"elements of type {name!r} cannot be used; use plane, shell or solid elements.")
    return kind, width
