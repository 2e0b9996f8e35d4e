"""Nested lists and dictionaries of text, numbers and arrays, as one ``.npz`` file. Reading one runs no code."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

_ARRAY = "$array"  # no name in a model has a dollar sign


def archived(tree: Any) -> list[bytes]:
    """The parts of the file: each array, and the rest as JSON that refers to them."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    text = json.dumps(tree, default=set_aside)
    file = io.BytesIO()
    np.savez_compressed(file, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    return [file.getvalue()]


def read_archive(path: Path) -> Any:
    """The reverse of `archived`. Tuples come back as lists."""
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:

        def put_back(table: dict[str, Any]) -> Any:
            return arrays[table[_ARRAY]] if _ARRAY in table else table

        return json.loads(arrays["tree"].tobytes(), object_hook=put_back)


def from_members(kind: type, members: dict[str, Any]) -> Any:
    """A `Fitted` or a `Prediction`, with its total, from its members as they come back from an archive."""
    total = members["total"] and from_members(kind, members["total"])
    return kind(**members | {"locations": tuple(members["locations"]), "total": total})
