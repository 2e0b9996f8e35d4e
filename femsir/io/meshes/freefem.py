"""Reading FreeFEM's .msh: three counts, then vertices, triangles and boundary edges, each with a label."""

from pathlib import Path

from femsir.io.meshes.numbers import Numbers
from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh


def read(path: Path) -> RawMesh:
    numbers = Numbers(read_text(path).encode())
    vertices, cells, sides = numbers.take(3, "i4").tolist()
    solid = numbers.left == 4 * vertices + 5 * cells + 4 * sides
    points = numbers.rows(vertices, 3 + solid)[:, :-1]
    rows = numbers.rows(cells, 4 + solid, "i4")
    numbers.rows(sides, 3 + solid)
    raw = RawMesh(points, [("tetra" if solid else "triangle", rows[:, :-1] - 1)])
    raw.group_by(rows[:, -1])
    return raw
