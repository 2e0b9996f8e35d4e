"""Reading Medit's .mesh: keywords, each with a count and that many rows that end in a label."""

import re
from pathlib import Path

import numpy as np

from femsir.io.meshes.numbers import Numbers
from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh

_KINDS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "prisms": "wedge",
    "pyramids": "pyramid",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_NODES = {"line": (2, 3), "triangle": (3, 6), "quad": (4, 9), "tetra": (4, 10)}
_NODES |= {"wedge": (6, 18), "pyramid": (5, 14), "hexahedron": (8, 27)}


def read(path: Path) -> RawMesh:
    text = re.sub(r'"[^"]*"|#.*', "", read_text(path, fallback="cp1252"))
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w*)", text)
    sections = {keyword.lower(): body for keyword, body in zip(parts[::2], parts[1::2], strict=True)}
    if not {"dimension", "vertices"} <= sections.keys():
        raise ValueError("Medit's keywords Dimension and Vertices are missing")
    if parts[-2].lower() != "end" and not (parts[-1].strip() and text.endswith("\n")):
        raise ValueError("it stops in the middle of a section")
    numbers = Numbers(sections["vertices"].encode())
    raw, labels = RawMesh(numbers.rows(numbers.one("i4"), int(sections["dimension"]) + 1)[:, :-1], []), []
    for keyword, body in sections.items():
        if kind := _KINDS.get(re.sub("[pq]2$", "", keyword)):
            numbers = Numbers(body.encode())
            rows = numbers.rows(numbers.one("i4"), _NODES[kind][keyword.endswith("2")] + 1, "i4")
            raw.blocks.append((kind, rows[:, :-1] - 1))
            labels.append(rows[:, -1])
    raw.group_by(np.concatenate([np.empty(0, int), *labels]))
    return raw
