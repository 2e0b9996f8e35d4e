"""Reading Wavefront OBJ: vertices, faces, lines and groups."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femsir.io.text import read_text
from femsir.space.meshing.raw_mesh import RawMesh

_KINDS = {"f": "polygon", "l": "polyline"}


class _Cell(NamedTuple):
    corners: list[int]
    groups: list[str]


def read(path: Path) -> RawMesh:
    points: list[list[float]] = []
    blocks: dict[tuple[str, int], list[_Cell]] = defaultdict(list)  # by kind and number of corners
    present_groups: list[str] = []
    present_object = ""
    for line in read_text(path, fallback="cp1252").replace("\\\n", " ").splitlines():
        key, *words = line.partition("#")[0].split() or [""]
        if key == "v":
            points.append([float(word) for word in words[:3]])
        elif key in _KINDS:
            numbers = [int(word.partition("/")[0]) for word in words]
            # Numbers count from 1, or backward from the last vertex so far.
            corners = [number + len(points) if number < 0 else number - 1 for number in numbers]
            blocks[_KINDS[key], len(corners)].append(_Cell(corners, [*present_groups, present_object]))
        elif key == "g":
            present_groups = words
        elif key == "o":
            present_object = " ".join(words)

    members = defaultdict(list)
    for number, cell in enumerate(cell for block in blocks.values() for cell in block):
        for name in filter(None, cell.groups):
            members[name].append(number)
    return RawMesh(
        np.array(points),
        [(kind, np.array([cell.corners for cell in block])) for (kind, _), block in blocks.items()],
        {name: np.array(numbers) for name, numbers in members.items()},
    )
