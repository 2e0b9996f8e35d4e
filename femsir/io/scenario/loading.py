"""Reading scenario files."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from femsir.compiled.model import Model
from femsir.errors import InputError, choice, located, shown, whole
from femsir.io.keys import checked_table
from femsir.io.scenario.inputs import domain_of, field_of
from femsir.io.text import as_path, read_text
from femsir.model import kernels, laws
from femsir.model.parts import Attraction, Compartment, Infection, Progression
from femsir.model.run import Run

FORMAT = 1

_TABLES = (
    "format",
    "domain",
    "parameters",
    "fields",
    "compartments",
    "infection",
    "progression",
    "attraction",
    "observe",
    "run",
)


def load(file: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Model:
    """The model in a scenario file, with the file's ``[run]`` table as its `run`.

    Args:
        file: a TOML scenario. Paths in it are relative to it.
        overrides: values that replace the file's, by keys such as ``"run.population"`` or
            ``"infection[0].rate"``.
    """
    path = as_path(file)
    with located(path):
        try:
            scenario = tomllib.loads(read_text(path))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"this is not valid TOML: {error}. Expressions and names need quotes.") from None
        for key, value in (overrides or {}).items():
            with located(f"cannot set {key}"):
                _override(scenario, key, deepcopy(value))
        model = _model(scenario, path.parent)
    model._file, model._scenario = str(path), scenario
    return model


def _model(scenario: dict[str, Any], folder: Path) -> Model:
    if whole("format", scenario.get("format", FORMAT)) > FORMAT:
        raise InputError(f"format {scenario['format']} is newer than this femsir, which reads {FORMAT}. Upgrade it.")
    checked_table("", scenario, _TABLES, required=("domain", "compartments"))
    compartments = {
        name: _compartment(f"compartments.{name}", table)
        for name, table in checked_table("compartments", scenario["compartments"]).items()
    }
    transitions = [
        _transition(f"{name}[{k}]", kind, table)
        for name, kind in (("infection", Infection), ("progression", Progression))
        for k, table in enumerate(_array(name, scenario.get(name, [])))
    ]
    attractions = [
        _transition(f"attraction[{k}]", Attraction, table)
        for k, table in enumerate(_array("attraction", scenario.get("attraction", [])))
    ]
    run = _built("run", Run, scenario.get("run", {}))
    fields = {
        name: field_of(f"fields.{name}", given, folder)
        for name, given in checked_table("fields", scenario.get("fields", {})).items()
    }
    observe, parameters = scenario.get("observe"), scenario.get("parameters")
    domain = domain_of(checked_table("domain", scenario["domain"]), folder)
    return Model(
        domain,
        compartments,
        transitions,
        interactions=attractions,
        observe=observe,
        parameters=parameters,
        fields=fields,
        run=run,
    )


def _array(key: str, tables: Any) -> list[Any]:
    if not isinstance(tables, list):
        raise InputError(f"{key}: write [[{key}]], with double brackets, above each one.")
    return tables


def _built(key: str, kind: type, table: Any, also: Collection[str] = ()) -> Any:
    """A dataclass from a table of its fields. The keys in `also` are allowed and not passed on."""
    fields = {field.name.rstrip("_"): field for field in dataclasses.fields(kind)}
    required = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
    table = checked_table(key, table, [*also, *fields], required)
    with located(key):
        return kind(**{fields[name].name: value for name, value in table.items() if name in fields})


def _transition(key: str, kind: type, table: Any) -> Any:
    transition = _built(key, kind, table)
    if "kernel" in table:
        return dataclasses.replace(transition, kernel=_kernel(f"{key}.kernel", table["kernel"]))
    if "duration" in table:
        return dataclasses.replace(transition, duration=_law(f"{key}.duration", table["duration"]))
    return transition


def _compartment(key: str, table: Any) -> Compartment:
    compartment = _built(key, Compartment, table)
    traits = checked_table(f"{key}.traits", table.get("traits", {}))
    return dataclasses.replace(compartment, traits={n: _law(f"{key}.traits.{n}", law) for n, law in traits.items()})


def _law(key: str, table: Any) -> laws.Law:
    if not isinstance(table, dict) or "law" not in table:
        raise InputError(f'{key}: expected a law, such as {{ law = "fixed", value = 2 }}, not {shown(table)}.')
    with located(f"{key}.law"):
        kind = laws._KINDS[choice("law", table["law"], laws._KINDS)]
    return _built(key, kind, table, also=["law"])


def _kernel(key: str, table: Any) -> kernels.Kernel:
    if "expression" in checked_table(key, table):
        return _built(key, kernels.Expression, table)
    if "shape" not in table:
        checked_table(key, table, ("shape", "expression", "scale", "radius", "power"), required=["shape"])
    with located(f"{key}.shape"):
        kind = kernels._SHAPES[choice("shape", table["shape"], kernels._SHAPES)]
    return _built(key, kind, table, also=["shape"])


def _override(scenario: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if parents == ["parameters"]:  # a new parameter would change nothing, so it is a slip
        choice("parameter", last, checked_table("parameters", scenario.get("parameters", {})))
    if parents[:1] == ["compartments"] and len(parents) > 1:
        choice("compartment", parents[1], checked_table("compartments", scenario.get("compartments", {})))
    holder: Any = scenario
    for part in [*parents, None]:
        name = last if part is None else part
        if isinstance(holder, list) and len(holder) == 1 and not name.isdecimal():
            holder = holder[0]
        if isinstance(holder, list):
            if not name.isdecimal() or int(name) >= len(holder):
                raise InputError(f"there are {len(holder)} entries; choose one by its number, counting from [0].")
        elif not isinstance(holder, dict):
            raise InputError(f"{shown(holder)} is a single value, with no key {name!r} in it.")
        slot: Any = int(name) if isinstance(holder, list) else name
        if part is None:
            holder[slot] = value
        else:
            holder = holder[slot] if isinstance(holder, list) else holder.setdefault(slot, {})
    if parents == ["domain"] and last in ("cells", "spacing"):
        holder.pop("cells" if last == "spacing" else "spacing", None)
