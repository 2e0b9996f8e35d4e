"""Reading Gmsh's formats 2 and 4.1, as text or binary."""

import re
from collections import defaultdict
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.io.meshes import through_meshio
from femsir.io.meshes.numbers import Numbers, positions
from femsir.io.text import decoded
from femsir.space.meshing.cutting import SHAPES
from femsir.space.meshing.raw_mesh import RawMesh

# For each shape, Gmsh's element types with their numbers of nodes. Corners always come first.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_TYPES = {number: (kind, count) for kind, types in _NODES.items() for number, count in types.items()}
_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")


def read(path: Path) -> RawMesh:
    sections = _sections(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    if sections["MeshFormat"][0].split()[0] == b"4.0":
        return through_meshio.read(path, "gmsh")
    return _Reader(sections).mesh()


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """The bodies between each $Name and its $EndName."""
    sections = defaultdict(list)
    at = 0
    while found := _OPENING.match(data, at):
        end = data.find(b"$End" + found[1], found.end())
        if end < 0:
            raise InputError(f"the file ends inside ${found[1].decode()}, so it is cut short. Copy or save it again.")
        sections[found[1].decode()].append(data[found.end() : end])
        at = end + len(b"$End" + found[1])
    if data[at:].strip() or not {"MeshFormat", "Elements"} <= sections.keys():
        raise InputError("this Gmsh file is cut short or has no $Elements. Mesh the geometry, and save it again.")
    return sections


def _element(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh's elements of type {number} cannot be used. Mesh at order 1.")
    return _TYPES[number]


class _Block(NamedTuple):
    """Elements of one kind that are in the same physical groups."""

    kind: str
    tags: Array
    node_tags: Array  # (element, node)
    physical: list[int]


class _Reader:
    def __init__(self, sections: dict[str, list[bytes]]) -> None:
        self._sections = sections
        line, _, one = self._sections["MeshFormat"][0].partition(b"\n")
        version, binary, size = (float(word) for word in line.split())
        if not (2 <= version < 3 or version == 4.1):
            raise InputError(f"this is Gmsh's format {version:g}. Save it in format 4.1 or 2.2.")
        self._old = version < 3
        byte_order = "<" if one[:1] == b"\x01" else ">"
        self._order = byte_order if binary else None
        self._size = "i4" if self._old else f"u{size:.0f}"

    def _numbers(self, name: str) -> Numbers:
        return Numbers(self._sections[name][0], self._order)

    def mesh(self) -> RawMesh:
        tags, points = self._old_nodes() if self._old else self._nodes()
        blocks = self._old_elements() if self._old else self._elements()
        raw = RawMesh(points, [])
        if not blocks:
            return raw
        nodes = positions(tags, np.concatenate([block.node_tags.ravel() for block in blocks]))
        ends = np.cumsum([block.node_tags.size for block in blocks])
        for block, cells in zip(blocks, np.split(nodes, ends[:-1]), strict=True):
            raw.blocks.append((block.kind, cells.reshape(block.node_tags.shape)))
        raw.groups = self._groups(blocks)
        for name, values in self._views("NodeData", tags).items():
            raw.add_data(name, values, on_cells=False)
        for name, values in self._views("ElementData", np.concatenate([block.tags for block in blocks])).items():
            raw.add_data(name, _shared_among_repeats(values, blocks), on_cells=True)
        if self._sections["Periodic"]:
            pairs = self._pairs()
            raw.pairs = positions(tags, pairs[np.isin(pairs, tags).all(axis=1)])
        if self._sections["MapCentre"]:
            raw.map_centre = Numbers(self._sections["MapCentre"][0]).take(2)
        return raw

    def _groups(self, blocks: list[_Block]) -> dict[str, Array]:
        """The numbers of the cells in each physical group, by its name or else by its tag."""
        text = decoded(b"".join(self._sections["PhysicalNames"]), "cp1252")
        lines = re.findall(r'(\d+)\s+(-?\d+)\s+"(.*)"', text)
        names = {(int(dimension), int(tag)): name for dimension, tag, name in lines}
        members = defaultdict(list)
        first = 0
        for block in blocks:
            for tag in filter(None, map(abs, block.physical)):
                name = names.get((SHAPES[block.kind].dimension, tag)) or str(tag)
                members[name].append(first + np.arange(len(block.tags)))
            first += len(block.tags)
        return {name: np.concatenate(parts) for name, parts in members.items()}

    def _nodes(self) -> tuple[Array, Array]:
        numbers = self._numbers("Nodes")
        tags = [np.empty(0, int)]
        points = [np.empty((0, 3))]
        block_count = numbers.take(4, self._size)[0]
        for _ in range(block_count):
            dimension, _, parametric = numbers.take(3, "i4")
            count = numbers.one(self._size)
            tags.append(numbers.take(count, self._size))
            points.append(numbers.rows(count, 3 + dimension * parametric)[:, :3])
        return np.concatenate(tags), np.concatenate(points)

    def _entities(self) -> dict[tuple[int, int], list[int]]:
        """The physical groups of each entity, by its dimension and its tag."""
        physical = {}
        for name in ("Entities", "PartitionedEntities"):
            if not self._sections[name]:
                continue
            numbers = self._numbers(name)
            is_partitioned = name != "Entities"
            if is_partitioned:
                _, ghost_count = numbers.take(2, self._size)
                numbers.take(2 * ghost_count, "i4")
            for dimension, count in enumerate(numbers.take(4, self._size)):
                for _ in range(count):
                    tag = numbers.one("i4")
                    if is_partitioned:
                        numbers.take(2, "i4")  # its parent
                        numbers.take(numbers.one(self._size), "i4")  # its partitions
                    numbers.take(6 if dimension else 3)  # its bounding box, or a point's place
                    physical[dimension, tag] = numbers.take(numbers.one(self._size), "i4").tolist()
                    if dimension:
                        numbers.take(numbers.one(self._size), "i4")  # what bounds it
        return physical

    def _elements(self) -> list[_Block]:
        physical = self._entities()
        numbers = self._numbers("Elements")
        blocks = []
        block_count = numbers.take(4, self._size)[0]
        for _ in range(block_count):
            dimension, entity, element_type = numbers.take(3, "i4")
            count = numbers.one(self._size)
            kind, node_count = _element(element_type)
            if count:
                rows = numbers.rows(count, 1 + node_count, self._size)
                blocks.append(_Block(kind, rows[:, 0], rows[:, 1:], physical.get((dimension, entity), [])))
        return blocks

    def _tagged(self, body: bytes, count: int, width: int) -> tuple[Array, Array]:
        """Records of a tag and some values."""
        if self._order:
            records = np.frombuffer(
                body, [("tag", self._order + "i4"), ("values", self._order + "f8", (width,))], count
            )
            return records["tag"].astype(int), records["values"].astype(float)
        rows = Numbers(body).rows(count, 1 + width)
        return rows[:, 0].astype(int), rows[:, 1:]

    def _old_nodes(self) -> tuple[Array, Array]:
        if not self._sections["Nodes"]:
            raise InputError("this Gmsh file has no $Nodes. Save it again, without parametric coordinates.")
        count, _, body = self._sections["Nodes"][0].partition(b"\n")
        return self._tagged(body, int(count), 3)

    def _old_elements(self) -> list[_Block]:
        """A record is an element's tag, its type, its number of labels, those labels and its nodes."""
        count, _, body = self._sections["Elements"][0].partition(b"\n")
        records: list[list[int]] = []
        if self._order:
            numbers = Numbers(body, self._order)
            while len(records) < int(count):
                number, repeats, tags = numbers.take(3, "i4").tolist()
                rows = numbers.rows(repeats, 1 + tags + _element(number)[1], "i4").tolist()
                records += [[row[0], number, tags, *row[1:]] for row in rows]
        else:
            records = [list(map(int, words)) for line in body.splitlines() if (words := line.split())]
        if len(records) != int(count):
            raise ValueError(f"{len(records)} elements where {int(count)} were announced")

        def type_and_group(record: list[int]) -> tuple[int, int]:
            return record[1], record[3] if record[2] else 0

        blocks = []
        for (number, physical), members in groupby(sorted(records, key=type_and_group), type_and_group):
            kind, nodes = _element(number)
            rows = np.array([[record[0], *record[3 + record[2] :]] for record in members]).reshape(-1, 1 + nodes)
            blocks.append(_Block(kind, rows[:, 0], rows[:, 1:], [physical]))
        return blocks

    def _pairs(self) -> Array:
        if self._old:  # always text
            lines = [line.split() for line in self._sections["Periodic"][0].splitlines()]
            return np.array([words for words in lines if len(words) == 2], dtype=int).reshape(-1, 2)
        numbers = self._numbers("Periodic")
        pairs = [np.empty((0, 2), int)]
        for _ in range(numbers.one(self._size)):
            numbers.take(3, "i4")  # the two entities
            numbers.take(numbers.one(self._size))  # the map between them
            pairs.append(numbers.rows(numbers.one(self._size), 2, self._size))
        return np.concatenate(pairs)

    def _views(self, section: str, tags: Array) -> dict[str, Array]:
        """Of a view with several times, the last is kept. Items that it leaves out get NaN."""
        views: dict[str, Array] = {}
        for body in self._sections[section]:
            headers = []
            for _ in range(3):  # strings, reals and integers
                length, _, body = body.partition(b"\n")
                *lines, body = body.split(b"\n", int(length))
                headers.append(lines)
            name = decoded(headers[0][0], "cp1252").strip().strip('"') if headers[0] else section
            width, count = map(int, headers[2][1:3])
            items, values = self._tagged(body, count, width)
            known = np.isin(items, tags)
            view = views.setdefault(name, np.full((len(tags), width), np.nan))
            view[positions(tags, items[known])] = values[known]
        return views


def _shared_among_repeats(values: Array, blocks: list[_Block]) -> Array:
    """Format 2 repeats an element for each physical group that it is in, and gives data to one of the repeats only."""
    missing = np.all(np.isnan(values), axis=1)
    if not missing.any():
        return values
    cells = [(block.kind, *sorted(nodes)) for block in blocks for nodes in block.node_tags.tolist()]
    with_data = {cell: number for number, cell in enumerate(cells) if not missing[number]}
    return values[[with_data.get(cell, number) if missing[number] else number for number, cell in enumerate(cells)]]
