"""Reading Wavefront OBJ: vertices, faces, lines and groups."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh


def read(path: Path) -> RawMesh:
    points, blocks, names = [], defaultdict(list), {"g": [], "o": []}  # type: ignore[var-annotated]
    for line in read_text(path, fallback="cp1252").replace("\\\n", " ").splitlines():
        key, *words = line.partition("#")[0].split() or [""]
        if key == "v":
            points.append([float(word) for word in words[:3]])
        elif key in ("f", "l"):
            numbers = [int(word.partition("/")[0]) for word in words]
            corners = [number + len(points) if number < 0 else number - 1 for number in numbers]
            blocks["polygon" if key == "f" else "polyline", len(corners)].append((corners, names["g"] + names["o"]))
        elif key in names:
            names[key] = words if key == "g" else [" ".join(words)]
    groups = defaultdict(list)
    for k, (_, titles) in enumerate(cell for block in blocks.values() for cell in block):
        for title in filter(None, titles):
            groups[title].append(k)
    return RawMesh(
        np.array(points),
        [(kind, np.array([corners for corners, _ in block])) for (kind, _), block in blocks.items()],
        {title: np.array(members) for title, members in groups.items()},
    )
