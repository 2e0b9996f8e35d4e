"""Reading scenario files."""

from __future__ import annotations

import dataclasses
import os
import tomllib
from collections.abc import Collection, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from femsir.compiled.model import Model
from femsir.errors import InputError, choice, located, shown, whole
from femsir.io.keys import checked_table
from femsir.io.scenario.inputs import domain_of, field_of
from femsir.io.scenario.overrides import override
from femsir.io.text import as_path, read_text, recorded_files
from femsir.model import kernels, laws, parts
from femsir.model.data import Observed, spanning
from femsir.model.description import Description
from femsir.model.run import Run

FORMAT = 1

# The arrays of tables, with the part that each table becomes.
_TRANSITIONS = {
    "infection": parts.Infection,
    "progression": parts.Progression,
    "birth": parts.Birth,
    "death": parts.Death,
    "arrival": parts.Arrival,
    "seed": parts.Seed,
}
_INTERACTIONS = {"attraction": parts.Attraction}
_TABLES = ("format", "domain", "groups", "parameters", "fields", "random", "compartments", "observe", "run")
_FITTING = ("data", "estimate")


def load(file: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Model:
    """The model in a scenario file, with the file's ``[run]`` table as its `run`.

    Args:
        file: a TOML scenario. Paths in it are relative to it.
        overrides: values that replace the file's, by keys such as ``"run.population"`` or
            ``"infection[0].rate"``.

    Example:
        >>> import femsir as fs
        >>> fs.load("examples/ring_local.toml", {"run.population": 500}).run.population
        500
    """
    path = as_path(file)
    with located(path):
        try:
            scenario = tomllib.loads(read_text(path))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"this is not valid TOML: {error}. Expressions and names need quotes.") from None
        for key, value in (overrides or {}).items():
            with located(f"cannot set {key}"):
                override(scenario, key, deepcopy(value))
        with recorded_files() as inputs:
            description = _description(scenario, path.parent)
        return Model.of(dataclasses.replace(description, file=str(path), scenario=scenario, inputs=tuple(inputs)))


def _description(scenario: dict[str, Any], folder: Path) -> Description:
    if whole("format", scenario.get("format", FORMAT)) > FORMAT:
        raise InputError(f"format {scenario['format']} is newer than this femsir, which reads {FORMAT}. Upgrade it.")
    checked_table(
        "", scenario, [*_TABLES, *_TRANSITIONS, *_INTERACTIONS, *_FITTING], required=("domain", "compartments")
    )

    def entries(table: str) -> list[tuple[str, str, Any]]:
        """The name, the key and the value of each entry."""
        return [
            (name, f"{table}.{name}", value) for name, value in checked_table(table, scenario.get(table, {})).items()
        ]

    # The domain comes last, so that a slip elsewhere is reported before any meshing.
    observe = checked_table("observe", scenario.get("observe", {}))
    data = {name: _data(key, table, folder) for name, key, table in entries("data")}
    run = spanning(_built("run", Run, scenario.get("run", {})), data, observe)
    groups = checked_table("groups", scenario.get("groups", {}))

    def read_field(key: str, given: Any) -> Any:
        if isinstance(given, dict) and given and given.keys() <= groups.keys():  # a field for each group
            return {group: field_of(f"{key}.{group}", part, folder, run.begin) for group, part in given.items()}
        return field_of(key, given, folder, run.begin)

    return Description(
        compartments={name: _compartment(key, table) for name, key, table in entries("compartments")},
        transitions=_parts(scenario, _TRANSITIONS, folder),
        interactions=_parts(scenario, _INTERACTIONS, folder),
        observe=observe,
        parameters=scenario.get("parameters", {}),
        groups=groups,
        random={name: _built(key, parts.Random, table) for name, key, table in entries("random")},
        fields={name: read_field(key, given) for name, key, given in entries("fields")},
        run=run,
        data=data,
        estimate=_priors("estimate", scenario.get("estimate", {})),
        domain=domain_of(checked_table("domain", scenario["domain"]), folder, needs_size=run.accuracy is None),
    )


def _built(key: str, kind: type, table: Any, also: Collection[str] = ()) -> Any:
    """A dataclass from a table of its fields. The keys in `also` are allowed and not passed on."""
    fields = {field.name.rstrip("_"): field for field in dataclasses.fields(kind) if field.init}
    required = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
    table = checked_table(key, table, [*also, *fields], required)
    with located(key):
        return kind(**{fields[name].name: value for name, value in table.items() if name in fields})


def _parts(scenario: dict[str, Any], kinds: Mapping[str, type], folder: Path) -> tuple[Any, ...]:
    built = []
    for name, kind in kinds.items():
        tables = scenario.get(name, [])
        if not isinstance(tables, list):
            raise InputError(f"{name}: write [[{name}]], with double brackets, above each one.")
        built += [_part(f"{name}[{index}]", kind, table, folder) for index, table in enumerate(tables)]
    return tuple(built)


def _part(key: str, kind: type, table: Any, folder: Path) -> Any:
    part = _built(key, kind, table)
    if "kernel" in table:
        part = dataclasses.replace(part, kernel=_kernel(f"{key}.kernel", table["kernel"], folder))
    if "duration" in table:
        part = dataclasses.replace(part, duration=_law(f"{key}.duration", table["duration"]))
    if "mixing" in table:
        part = dataclasses.replace(part, mixing=_mixing(f"{key}.mixing", table["mixing"], folder))
    return part


def _compartment(key: str, table: Any) -> parts.Compartment:
    compartment = _built(key, parts.Compartment, table)
    written = checked_table(f"{key}.traits", table.get("traits", {}))
    traits = {name: _law(f"{key}.traits.{name}", law) for name, law in written.items()}
    return dataclasses.replace(compartment, traits=traits)


def _law(key: str, table: Any) -> laws.Law:
    if not isinstance(table, dict) or "law" not in table:
        raise InputError(f'{key}: expected a law, such as {{ law = "fixed", value = 2 }}, not {shown(table)}.')
    with located(f"{key}.law"):
        kind = laws.BY_NAME[choice("law", table["law"], laws.BY_NAME)]
    return _built(key, kind, table, also=["law"])


def _data(key: str, table: Any, folder: Path) -> Observed:
    from femsir.io.data.cases import Data

    table = checked_table(key, table)
    if "delay" in table:
        table["delay"] = _law(f"{key}.delay", table["delay"])
    if "table" in table:
        with located(f"{key}.table"):
            table["table"] = folder / as_path(table["table"])
    return _built(key, Data, table)


def _priors(key: str, table: Any) -> dict[str, laws.Law]:
    """By parameter. TOML reads the name of a part, ``recovery.child``, as a table within a table."""
    priors: dict[str, laws.Law] = {}
    for name, given in checked_table(key, table).items():
        if isinstance(given, dict) and given and all(isinstance(part, dict) for part in given.values()):
            priors |= {f"{name}.{part}": law for part, law in _priors(f"{key}.{name}", given).items()}
        else:
            priors[name] = _law(f"{key}.{name}", given)
    return priors


def _kernel(key: str, table: Any, folder: Path) -> kernels.Kernel:
    if "expression" in checked_table(key, table):
        return _built(key, kernels.Expression, table)
    if "flows" in table:
        from femsir.io.data.flows import flows

        file = checked_table(key, table, ["flows"])["flows"]
        with located(f"{key}.flows"):
            return flows(folder / as_path(file))
    if "shape" not in table:
        checked_table(key, table, ("shape", "expression", "flows", "scale", "radius", "power"), required=["shape"])
    with located(f"{key}.shape"):
        kind = kernels.BY_NAME[choice("shape", table["shape"], kernels.BY_NAME)]
    return _built(key, kind, table, also=["shape"])


def _mixing(key: str, given: Any, folder: Path) -> Any:
    """A matrix as it is written, or the one in a file, which is named alone or as ``{ table = FILE }``."""
    file = given["table"] if isinstance(given, dict) and list(given) == ["table"] else given
    if not isinstance(file, str):
        return given
    from femsir.io.data.mixing import read_mixing

    with located(key):
        return read_mixing(folder / as_path(file))
