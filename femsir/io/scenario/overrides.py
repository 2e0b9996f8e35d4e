"""Changing a scenario by keys such as ``"infection[0].rate"``, before it is read."""

import re
from typing import Any

from femsir.errors import InputError, choice, shown
from femsir.io.keys import checked_table


def override(scenario: dict[str, Any], key: str, value: Any) -> None:
    """Set one value, making the tables above it if need be. An array of one table may be named without its [0]."""
    *parents, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    _check_known(scenario, [*parents, last])
    if len(parents) == 2 and parents[0] == "parameters":
        _spread_over_groups(scenario, parents[1])
    holder: Any = scenario
    for name in parents:
        holder, slot = _slot(holder, name)
        holder = holder[slot] if isinstance(holder, list) else holder.setdefault(slot, {})
    holder, slot = _slot(holder, last)
    holder[slot] = value
    if parents == ["domain"] and last in ("cells", "spacing"):
        holder.pop("cells" if last == "spacing" else "spacing", None)


def _check_known(scenario: dict[str, Any], path: list[str]) -> None:
    """A new parameter or compartment would change nothing, so it is a slip."""
    if path[0] == "parameters" and len(path) > 1:
        choice("parameter", path[1], checked_table("parameters", scenario.get("parameters", {})))
    if path[0] == "compartments" and len(path) > 2:
        choice("compartment", path[1], checked_table("compartments", scenario.get("compartments", {})))


def _spread_over_groups(scenario: dict[str, Any], name: str) -> None:
    """Let one group's part of a parameter be set, although all groups had one value."""
    parameters = scenario["parameters"]
    if not isinstance(parameters[name], dict) and isinstance(scenario.get("groups"), dict):
        parameters[name] = dict.fromkeys(scenario["groups"], parameters[name])


def _slot(holder: Any, name: str) -> tuple[Any, Any]:
    """The table or array that holds `name`, and its key or index there."""
    if isinstance(holder, list) and len(holder) == 1 and not name.isdecimal():
        holder = holder[0]
    if isinstance(holder, dict):
        return holder, name
    if not isinstance(holder, list):
        raise InputError(f"{shown(holder)} is a single value, with no key {name!r} in it.")
    if not name.isdecimal() or int(name) >= len(holder):
        raise InputError(f"there are {len(holder)} entries; choose one by its number, counting from [0].")
    return holder, int(name)
