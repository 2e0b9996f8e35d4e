"""Reading Medit's .mesh: keywords, each with a count and that many rows that end in a label."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from femsir.arrays import Array
from femsir.io.meshes.numbers import Numbers
from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh

# Each keyword's kind of cell, with its number of corners and then the numbers of nodes of its curved forms. Gmsh
# writes some curved cells under the plain keyword.
_CELLS = {
    "edges": ("line", (2, 3)),
    "triangles": ("triangle", (3, 6)),
    "quadrilaterals": ("quad", (4, 8, 9)),
    "tetrahedra": ("tetra", (4, 10)),
    "prisms": ("wedge", (6, 15, 18)),
    "pyramids": ("pyramid", (5, 13, 14)),
    "hexahedra": ("hexahedron", (8, 20, 27)),
    "hexaedra": ("hexahedron", (8, 20, 27)),
}


def read(path: Path) -> RawMesh:
    text = re.sub(r'"[^"]*"|#.*', "", read_text(path, fallback="cp1252"))
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w*)", text)
    sections = [(keyword.lower(), body) for keyword, body in zip(parts[::2], parts[1::2], strict=True)]
    bodies = dict(sections)
    if not {"dimension", "vertices"} <= bodies.keys():
        raise ValueError("Medit's keywords Dimension and Vertices are missing")
    last_keyword, last_body = sections[-1]
    if last_keyword != "end" and not (last_body.strip() and text.endswith("\n")):
        raise ValueError("it stops in the middle of a section")

    vertices = _labelled_rows("vertices", bodies["vertices"], [int(bodies["dimension"])])
    raw = RawMesh(vertices[:, :-1], [])
    labels = [np.empty(0, int)]
    for keyword, body in sections:
        plain, *order = re.split(r"[pq](?=\d$)", keyword)
        if plain in _CELLS:
            if order not in ([], ["1"], ["2"]):
                raise ValueError(f"its {plain} are of order {order[0]}; mesh at order 1 or 2")
            kind, node_counts = _CELLS[plain]
            rows = _labelled_rows(keyword, body, node_counts).astype(int)
            raw.blocks.append((kind, rows[:, :-1] - 1))
            labels.append(rows[:, -1])
    raw.group_by(np.concatenate(labels))
    return raw


def _labelled_rows(keyword: str, body: str, widths: Collection[int]) -> Array:
    """A section's rows. Each has one of these numbers of entries, and then its label."""
    numbers = Numbers(body.encode())
    count = numbers.one("i4")
    for width in widths:
        if numbers.left == count * (width + 1):
            return numbers.rows(count, width + 1)
    raise ValueError(f"the {count} {keyword} that it announces do not match the {numbers.left} numbers that follow")
