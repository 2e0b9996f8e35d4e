"""Checking the keys of a scenario's tables."""

from collections.abc import Collection
from typing import Any

from femsir.errors import InputError, located, shown, unknown


def checked_table(
    key: str, table: Any, allowed: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """A copy of a table that has the required keys and none that is not allowed."""
    with located(key):
        if not isinstance(table, dict):
            raise InputError(f"expected a table of keys and values, not {shown(table)}.")
        for name in table:
            if allowed is not None and name not in allowed:
                raise unknown("key", name, allowed)
        for name in required:
            if name not in table:
                raise InputError(f"the key {name!r} is missing; add it.")
    return dict(table)
