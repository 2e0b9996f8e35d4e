"""``run.json``: what was run, and which files of its folder are femsir's."""

import datetime
import hashlib
import json
import platform
import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from femsir.compiled.model import Model
from femsir.errors import InputError, located
from femsir.io.text import read_text
from femsir.runtime.executors import packed
from femsir.version import __version__

FORMAT = 1
RECORD = "run.json"

_PACKAGES = ("numpy", "scipy", "numba", "scikit-fem", "meshio", "shapely", "pyproj", "pythoncdt")
_PLAIN_NAME = re.compile(r"\w[\w.-]*")

_described: WeakKeyDictionary[Model, dict[str, Any]] = WeakKeyDictionary()


def describe(model: Model) -> dict[str, Any]:
    """The record of a model, with no views yet."""
    if model not in _described:
        inputs, projection = input_digests(model._scenario, model._file), model.domain.map_projection
        record = {
            "format": FORMAT,
            "scenario": model._scenario,
            "scenario_file": model._file,
            "inputs": inputs,
            "fingerprint": _fingerprint(model, inputs),
            "run": asdict(model.run),
            "compartments": model._names,
            "infectious": infectious(model),
            "observables": model.observables,
            "domain": {"order": model.domain.order, "projection": projection and projection.definition},
            "versions": {"femsir": __version__, "python": platform.python_version()}
            | {package: version(package) for package in _PACKAGES},
        }
        _described[model] = json.loads(as_json(record))
    return _described[model] | {"views": {}}


def infectious(model: Model) -> list[str]:
    return list(dict.fromkeys(model._names[c] for flow in model._contagions for c in np.flatnonzero(flow.by)))


def as_json(value: Any) -> str:
    """What JSON cannot hold, such as a function that overrode a scenario's key, is written as its `repr`."""
    return json.dumps(value, indent=1, ensure_ascii=False, default=lambda other: _plain(other, repr)) + "\n"


def _plain(value: Any, otherwise: Callable[[Any], str]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path | datetime.date | datetime.time) else otherwise(value)


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:32]


def _fingerprint(model: Model, inputs: Mapping[str, str]) -> str:
    """Equal for two models only if they are the same epidemic on the same mesh. Their `run` may differ."""
    said: Any = (dict(model.compartments), model.transitions, model.interactions, model._given | {"run": None})
    if model._scenario is None:
        text = _pickle_digest(said)
    else:
        said = [{key: value for key, value in model._scenario.items() if key != "run"}, inputs]
        text = json.dumps(said, default=lambda other: _plain(other, _pickle_digest))
    domain = model.domain
    return digest(text.encode(), domain.nodes.tobytes(), domain.cell_nodes.tobytes(), bytes([domain.unbounded]))


def _pickle_digest(value: Any) -> str:
    try:
        return digest(packed(value))
    except InputError:
        return secrets.token_hex()


def input_digests(settings: Any, scenario_file: str | None) -> dict[str, str]:
    """The SHA-256 of each file that these settings name."""
    found = {}
    for name in dict.fromkeys(_texts(settings)):
        path = Path(scenario_file or "").parent / name
        with suppress(OSError, ValueError):
            if path.suffix and path.is_file():
                with path.open("rb") as file:
                    found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str | Path):
        yield str(value)
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts(inner)


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's record, checked. Keys and views that a later release has added are kept, and not looked at."""
    with located(folder / RECORD):
        try:
            record = json.loads(read_text(folder / RECORD))
            if record["format"] > FORMAT and "femsir" in record["versions"]:
                raise InputError(
                    f"format {record['format']} is newer than this femsir, which reads {FORMAT}. Upgrade it."
                )
            kinds = {"fingerprint": str, "run": dict, "compartments": list, "infectious": list, "observables": list}
            sound = all(isinstance(record[key], kind) for key, kind in kinds.items())
            for view in record["views"].values():
                sound &= isinstance(view["complete"], bool) and isinstance(view["files"], list)
                sound &= all(_PLAIN_NAME.fullmatch(name) for name in [*view["files"], *view["series"]])
                sound &= all(isinstance(count, int) and 0 <= count <= 10**6 for count in view["series"].values())
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError):
            sound = False
        if not sound:
            raise InputError("this is not a record that femsir wrote, or it is damaged.")
    return record
