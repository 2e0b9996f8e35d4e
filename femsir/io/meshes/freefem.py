"""Reading FreeFEM's .msh: three counts, then vertices, cells and boundary facets, each with a label."""

from pathlib import Path

from femsir.io.meshes.numbers import Numbers
from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh


def read(path: Path) -> RawMesh:
    numbers = Numbers(read_text(path).encode())
    vertices, cells, facets = numbers.take(3, "i4").tolist()
    # Only the amount of numbers tells triangles from tetrahedra.
    for dimension, kind in ((2, "triangle"), (3, "tetra")):
        if numbers.left == (dimension + 1) * (vertices + facets) + (dimension + 2) * cells:
            points = numbers.rows(vertices, dimension + 1)[:, :-1]
            rows = numbers.rows(cells, dimension + 2, "i4")
            raw = RawMesh(points, [(kind, rows[:, :-1] - 1)])
            raw.group_by(rows[:, -1])
            return raw
    raise ValueError(f"its numbers are not those of {vertices} vertices, {cells} cells and {facets} boundary facets")
