"""Reading Gmsh's formats 2 and 4.1, as text or binary."""

import re
from collections import defaultdict
from itertools import groupby
from pathlib import Path

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.io.meshes import others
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
    return others.read(path, "gmsh") if sections["MeshFormat"][0].split()[0] == b"4.0" else _Reader(sections).mesh()


def _sections(data: bytes) -> dict[str, list[bytes]]:
    sections, at = defaultdict(list), 0
    while found := _OPENING.match(data, at):
        end = data.find(b"$End" + found[1], found.end())
        if end < 0:
            raise InputError(f"the file ends inside ${found[1].decode()}, so it is cut short. Copy or save it again.")
        sections[found[1].decode()].append(data[found.end() : end])
        at = end + 4 + len(found[1])
    if data[at:].strip() or not {"MeshFormat", "Elements"} <= sections.keys():
        raise InputError("this Gmsh file is cut short or has no $Elements. Mesh the geometry, and save it again.")
    return sections


def _element(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh's elements of type {number} cannot be used. Mesh at order 1.")
    return _TYPES[number]


class _Reader:
    def __init__(self, sections: dict[str, list[bytes]]) -> None:
        self._sections = sections
        line, _, one = self._sections["MeshFormat"][0].partition(b"\n")
        version, binary, size = (float(word) for word in line.split())
        if not (2 <= version < 3 or version == 4.1):
            raise InputError(f"this is Gmsh's format {version:g}. Save it in format 4.1 or 2.2.")
        self._old, self._order = version < 3, ("<" if one[:1] == b"\x01" else ">") if binary else None
        self._size = "i4" if self._old else f"u{size:.0f}"
        # Each block as its kind, its rows of element and node tags, and its physical groups.
        self._blocks: list[tuple[str, Array, list[int]]] = []

    def _numbers(self, name: str) -> Numbers:
        return Numbers(self._sections[name][0], self._order)

    def mesh(self) -> RawMesh:
        tags, points = self._old_nodes() if self._old else self._nodes()
        (self._old_elements if self._old else self._elements)()
        raw = RawMesh(points, [])
        if not self._blocks:
            return raw
        nodes = positions(tags, np.concatenate([rows[:, 1:].ravel() for _, rows, _ in self._blocks]))
        lines = re.findall(r'(\d+)\s+(-?\d+)\s+"(.*)"', decoded(b"".join(self._sections["PhysicalNames"]), "cp1252"))
        names = {(int(dimension), int(tag)): name for dimension, tag, name in lines}
        groups, start = defaultdict(list), 0
        for kind, rows, physical in self._blocks:
            cells, nodes = np.split(nodes, [rows[:, 1:].size])
            raw.blocks.append((kind, cells.reshape(len(rows), -1)))
            for tag in filter(None, map(abs, physical)):
                groups[names.get((SHAPES[kind].dimension, tag)) or str(tag)].append(start + np.arange(len(rows)))
            start += len(rows)
        raw.groups = {name: np.concatenate(parts) for name, parts in groups.items()}
        self._data(raw, "NodeData", tags)
        self._data(raw, "ElementData", np.concatenate([rows[:, 0] for _, rows, _ in self._blocks]))
        if self._sections["Periodic"]:
            pairs = self._pairs()
            raw.pairs = positions(tags, pairs[np.isin(pairs, tags).all(axis=1)])
        if self._sections["MapCentre"]:
            raw.map_centre = Numbers(self._sections["MapCentre"][0]).take(2)
        return raw

    def _nodes(self) -> tuple[Array, Array]:
        numbers, tags, points = self._numbers("Nodes"), [np.empty(0, int)], [np.empty((0, 3))]
        for _ in range(numbers.take(4, self._size)[0]):
            (dimension, _, parametric), count = numbers.take(3, "i4"), numbers.one(self._size)
            tags.append(numbers.take(count, self._size))
            points.append(numbers.rows(count, 3 + dimension * parametric)[:, :3])
        return np.concatenate(tags), np.concatenate(points)

    def _entities(self) -> dict[tuple[int, int], list[int]]:
        """The physical groups of each entity, by its dimension and its tag."""
        physical = {}
        for name in ("Entities", "PartitionedEntities"):
            if not self._sections[name]:
                continue
            numbers, parted = self._numbers(name), name != "Entities"
            if parted:
                numbers.take(2 * numbers.take(2, self._size)[1], "i4")
            for dimension, count in enumerate(numbers.take(4, self._size)):
                for _ in range(count):
                    tag = numbers.one("i4")
                    if parted:
                        numbers.take(2, "i4")
                        numbers.take(numbers.one(self._size), "i4")
                    numbers.take(6 if dimension else 3)
                    physical[dimension, tag] = numbers.take(numbers.one(self._size), "i4").tolist()
                    if dimension:
                        numbers.take(numbers.one(self._size), "i4")
        return physical

    def _elements(self) -> None:
        physical, numbers = self._entities(), self._numbers("Elements")
        for _ in range(numbers.take(4, self._size)[0]):
            (dimension, tag, number), count = numbers.take(3, "i4"), numbers.one(self._size)
            kind, nodes = _element(number)
            if count:
                self._blocks.append(
                    (kind, numbers.rows(count, 1 + nodes, self._size), physical.get((dimension, tag), []))
                )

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

    def _old_elements(self) -> None:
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

        def alike(record: list[int]) -> tuple[int, int]:
            return record[1], record[3] if record[2] else 0

        for (number, physical), members in groupby(sorted(records, key=alike), alike):
            kind, nodes = _element(number)
            rows = np.array([[record[0], *record[3 + record[2] :]] for record in members]).reshape(-1, 1 + nodes)
            self._blocks.append((kind, rows, [physical]))

    def _pairs(self) -> Array:
        if self._old:  # always text
            lines = [line.split() for line in self._sections["Periodic"][0].splitlines()]
            return np.array([words for words in lines if len(words) == 2], dtype=int).reshape(-1, 2)
        numbers, pairs = self._numbers("Periodic"), [np.empty((0, 2), int)]
        for _ in range(numbers.one(self._size)):
            numbers.take(3, "i4")
            numbers.take(numbers.one(self._size))
            pairs.append(numbers.rows(numbers.one(self._size), 2, self._size))
        return np.concatenate(pairs)

    def _data(self, raw: RawMesh, section: str, tags: Array) -> None:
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
            views.setdefault(name, np.full((len(tags), width), np.nan))[positions(tags, items[known])] = values[known]
        for name, values in views.items():
            raw.add_data(name, values, on_cells=section == "ElementData")
