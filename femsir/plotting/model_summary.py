"""A model in words and in TOML, for the report."""

import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femsir.compiled.model import Model
from femsir.space.domains.domain import Domain

_LONGEST = 300


def tables_of(model: Model) -> dict[str, list[tuple[str, str]]]:
    """Rows of (name, description) under each heading, from the scenario or else from the parts given in Python."""
    tables = {}
    for heading, content in (model._scenario or _as_scenario(model)).items():
        if heading in ("format", "domain", "run") or not content:
            continue
        if isinstance(content, Mapping):
            tables[heading] = [(str(name), _said(value, bare=True)) for name, value in content.items()]
        else:
            tables[heading] = [_arrow(k, entry) for k, entry in enumerate(content)]
    return tables


def region_of(domain: Domain) -> str:
    if domain.map_projection:
        return f"in a region of {domain.measure:,.0f} km²"
    sides = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in domain.bounds).replace("-", "−")
    if domain.unbounded:
        return f"in open space, seen through the window {sides}"
    if all(domain.periodic):
        return f"on the {'ring' if domain.dimension == 1 else 'torus'} {sides}"
    return f"in {sides}" if np.isclose(domain.measure, domain.lengths.prod()) else f"in a region within {sides}"


def as_toml(scenario: Mapping[str, Any]) -> str:
    """The scenario, overrides included, as a file that loads again."""
    plain: list[str] = []
    sections: list[tuple[str, Any]] = []
    for name, content in scenario.items():
        if isinstance(content, Mapping):
            nested = name in ("compartments", "fields") and all(isinstance(v, Mapping) for v in content.values())
            sections += [(f"[{name}.{_key(k)}]", v) for k, v in content.items()] if nested else [(f"[{name}]", content)]
        elif isinstance(content, list) and content:
            sections += [(f"[[{name}]]", entry) for entry in content]
        else:
            plain.append(_pair(name, content))
    blocks = [plain, *([header, *(_pair(*item) for item in table.items())] for header, table in sections)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _pair(name: str, value: Any) -> str:
    return f"{_key(name)} = {_value(value)}"


def _value(value: Any) -> str:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(*item) for item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False, default=_said).replace("\x7f", "\\u007f")


def _as_scenario(model: Model) -> dict[str, Any]:
    if not isinstance(model, Model):  # stored results keep only the names
        return {"compartments": {name: {} for name in model._names}}
    scenario: dict[str, Any] = {"compartments": {name: _given(part) for name, part in model.compartments.items()}}
    for part in (*model.transitions, *model.interactions):
        scenario.setdefault(type(part).__name__.lower(), []).append(_given(part))
    others = {name: content for name, content in model._given.items() if isinstance(content, Mapping | list | tuple)}
    return scenario | others


def _given(part: Any) -> dict[str, Any]:
    """What differs from the defaults."""
    values = ((field, getattr(part, field.name)) for field in dataclasses.fields(part))
    return {f.name.rstrip("_"): v for f, v in values if not (type(v) is type(f.default) and v == f.default)}


def _arrow(number: int, entry: Any) -> tuple[str, str]:
    entry = entry if isinstance(entry, Mapping) else _given(entry)
    if "from" not in entry:
        return str(number), _said(entry, bare=True)
    rest = {key: value for key, value in entry.items() if key not in ("from", "to")}
    return f"{entry['from']} → {entry['to']}", _said(rest, bare=True)


def _said(value: Any, bare: bool = False) -> str:
    if isinstance(value, Mapping):
        parts = [f"{key} = {_said(entry)}" for key, entry in value.items()]
        return ";  ".join(parts) if bare else f"({', '.join(parts)})"
    if isinstance(value, list | tuple):
        text = f"[{', '.join(map(_said, value))}]"
    elif isinstance(value, np.ndarray):
        text = f"{value.size:,} values"
    elif dataclasses.is_dataclass(value):
        text = type(value).__name__ + _said(_given(value))
    elif isinstance(value, str | int | float | np.generic):
        text = str(value)
    else:
        text = f"a Python {'function' if callable(value) else type(value).__name__}"
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"
