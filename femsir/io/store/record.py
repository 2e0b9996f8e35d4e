"""``run.json``: what was run, and which files of its folder are femsir's."""

import datetime
import hashlib
import json
import os
import platform
import re
import secrets
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.errors import InputError, located
from femsir.io.store.model_info import as_record
from femsir.io.text import read_text
from femsir.results.model_info import info_of
from femsir.runtime.executors import packed
from femsir.version import __version__

FORMAT = 1
RECORD = "run.json"

_PACKAGES = ("numpy", "scipy", "numba", "scikit-fem", "meshio", "shapely", "pyproj", "pythoncdt")
_PLAIN_NAME = re.compile(r"\w[\w.-]*")
_MOST_FRAMES = 10**6

# What the record says of one view: its `files`, the number of frames in each of its `series`, whether it is
# `complete`, and the settings that it was made with.
Entry = dict[str, Any]

_records: WeakKeyDictionary[Model, dict[str, Any]] = WeakKeyDictionary()


def new_record(model: Model) -> dict[str, Any]:
    """The record of a model, with no views yet. Its values are as JSON gives them back."""
    if model not in _records:
        inputs = input_digests(model.compiled.inputs, model.compiled.file)
        projection = model.domain.map_projection
        versions = {"femsir": __version__, "python": platform.python_version()}
        record = {
            "format": FORMAT,
            **as_record(info_of(model)),
            "inputs": inputs,
            "fingerprint": _fingerprint(model, inputs),
            "domain": {"order": model.domain.order, "projection": projection and projection.definition},
            "versions": versions | {package: version(package) for package in _PACKAGES},
        }
        _records[model] = json.loads(as_json(record))
    return _records[model] | {"views": {}}


def as_json(value: Any) -> str:
    """What JSON cannot hold, such as a function that overrode a scenario's key, is written as its `repr`."""
    return json.dumps(value, indent=1, ensure_ascii=False, default=lambda other: _plain(other, repr)) + "\n"


def _plain(value: Any, otherwise: Callable[[Any], str]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path | datetime.date | datetime.time):
        return str(value)
    return otherwise(value)


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:32]


def times_digest(times: Array) -> str:
    return digest(times.astype("<f8").tobytes())


def _fingerprint(model: Model, inputs: Mapping[str, str]) -> str:
    """Equal for two models only if they are the same epidemic on the same mesh.

    Their `run` may differ, except in a population that the limit itself depends on, as it does with seeds.
    """
    scenario = model.compiled.scenario
    if scenario is None:
        names = [part.name for part in fields(model.description) if part.name not in ("domain", "run", "inputs")]
        text = _pickle_digest([getattr(model.description, name) for name in names])
    else:
        tables = {key: value for key, value in scenario.items() if key != "run"}
        text = json.dumps([tables, inputs], default=lambda other: _plain(other, _pickle_digest))
    if model.compiled.depends_on_population:
        text += f" with {model.run.population} individuals"
    domain = model.domain
    return digest(text.encode(), domain.nodes.tobytes(), domain.cell_nodes.tobytes(), bytes([domain.unbounded]))


def _pickle_digest(value: Any) -> str:
    try:
        return digest(packed(value))
    except InputError:  # what cannot be compared is never taken to be the same
        return secrets.token_hex()


def input_digests(paths: Iterable[Path], scenario_file: str | None) -> dict[str, str]:
    """The SHA-256 of each file, by its path from the scenario's folder. The scenario itself is left out."""
    scenario = os.path.abspath(scenario_file or "scenario")
    digests = {}
    for path in map(os.path.abspath, paths):
        if path == scenario:
            continue
        name = path
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            name = os.path.relpath(path, os.path.dirname(scenario))
        with suppress(OSError), open(path, "rb") as file:
            digests[Path(name).as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's record, checked. Keys and views that a later release has added are kept, and not looked at."""
    with located(folder / RECORD):
        try:
            record = json.loads(read_text(folder / RECORD))
            if record["format"] > FORMAT and "femsir" in record["versions"]:
                raise InputError(
                    f"format {record['format']} is newer than this femsir, which reads {FORMAT}. Upgrade it."
                )
            is_sound = _is_sound(record)
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError):
            is_sound = False
        if not is_sound:
            raise InputError("this is not a record that femsir wrote, or it is damaged.")
    return record


def _is_sound(record: dict[str, Any]) -> bool:
    """Above all, a record names no file outside its folder, since the files that it names may be removed."""
    kinds = {"fingerprint": str, "run": dict, "compartments": list, "infectious": list, "observables": list}
    checks = [isinstance(record[key], kind) for key, kind in kinds.items()]
    checks.append(isinstance(record.get("outdated", []), list))
    names = list(record.get("outdated", []))
    for entry in record["views"].values():
        checks += [isinstance(entry["complete"], bool), isinstance(entry["files"], list)]
        checks += [isinstance(count, int) and 0 <= count <= _MOST_FRAMES for count in entry["series"].values()]
        names += [*entry["files"], *entry["series"]]
    return all(checks) and all(map(_PLAIN_NAME.fullmatch, names))


def stand_in(name: str) -> str:
    """Where a file's new contents go while another program, such as Excel, holds the file open."""
    stem, suffix = os.path.splitext(name)
    return f"{stem}.femsir-new{suffix}"


class Contents(NamedTuple):
    """A folder and its record, for reading."""

    path: Path
    record: dict[str, Any]

    def file(self, name: str) -> Path:
        """Where the present contents of a file are."""
        return self.path / (stand_in(name) if name in self.record.get("outdated", ()) else name)

    def missing(self, view: str) -> list[str]:
        """The files that the record lists for a view, and that are not there."""
        return [name for name in self.record["views"][view]["files"] if not self.file(name).exists()]

    def entry(self, view: str) -> Entry | None:
        """The view's entry, if enough of it is there to be read. Quantiles and scores follow from the rest."""
        if view not in self.record["views"] or set(self.missing(view)) - {"quantiles.csv", "scores.csv"}:
            return None
        return self.record["views"][view]
