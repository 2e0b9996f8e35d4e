"""Reading Geomview's OFF: the counts, a line for each vertex, and a line for each face. Colours are ignored."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh


def read(path: Path) -> RawMesh:
    text = re.sub("#.*", "", read_text(path, fallback="cp1252"))
    keyword = re.match(r"\s*(ST)?C?N?OFF", text)
    if not keyword:
        raise ValueError("it does not begin with OFF")
    lines = [words for line in text[keyword.end() :].splitlines() if (words := line.split())]
    vertex_count, face_count = map(int, lines[0][:2])
    vertices = lines[1 : 1 + vertex_count]
    faces = lines[1 + vertex_count :]
    if len(faces) != face_count or any(len(words) <= int(words[0]) for words in faces):
        raise ValueError(f"it announces {vertex_count} vertices and {face_count} faces, and holds something else")

    by_size = defaultdict(list)
    for size, *numbers in faces:
        by_size[int(size)].append(numbers[: int(size)])
    kinds = {1: "vertex", 2: "line"}
    blocks = [(kinds.get(size, "polygon"), np.array(cells, dtype=int)) for size, cells in by_size.items()]
    return RawMesh(np.array([words[:3] for words in vertices], dtype=float), blocks)
