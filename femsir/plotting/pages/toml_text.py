"""A scenario as TOML again. Unlike a library's writer, it puts up with values that only Python can give."""

import datetime
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femsir.plotting.pages.model_summary import in_words

# Each of their entries gets a header of its own, as in [compartments.S].
_TABLES_OF_TABLES = ("compartments", "fields", "random")


def as_toml(scenario: Mapping[str, Any]) -> str:
    """The scenario, overrides included, as a file that loads again."""
    top_level: dict[str, Any] = {}
    sections: list[tuple[str, Mapping[str, Any]]] = []
    for name, content in scenario.items():
        if isinstance(content, list) and content:
            sections += [(f"[[{name}]]", entry) for entry in content]
        elif not isinstance(content, Mapping):
            top_level[name] = content
        elif name in _TABLES_OF_TABLES and all(isinstance(entry, Mapping) for entry in content.values()):
            sections += [(f"[{name}.{_key(key)}]", entry) for key, entry in content.items()]
        else:
            sections.append((f"[{name}]", content))
    blocks = [_pairs(top_level), *([header, *_pairs(table)] for header, table in sections)]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {toml_value(value)}" for name, value in table.items()]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def toml_value(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    # JSON's strings are TOML's, except that TOML allows no bare DEL.
    return json.dumps(value, ensure_ascii=False, default=in_words).replace("\x7f", "\\u007f")
