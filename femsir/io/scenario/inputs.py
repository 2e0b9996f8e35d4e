"""The tables of a scenario that name other files: ``[domain]`` and ``[fields]``.

The readers and the mesher are imported on use: they take longer to load than a small run takes.
"""

import datetime
from pathlib import Path
from typing import Any, NamedTuple

from femsir.errors import InputError, choice, located
from femsir.io.keys import checked_table
from femsir.io.text import as_path
from femsir.space.domains import grid
from femsir.space.domains.domain import Domain


class _Keys(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


_FIELD_KEYS = {
    "places": _Keys(("table", "value", "spread")),
    "districts": _Keys(("table", "region", "value"), ("units", "within")),
    "property": _Keys(("property",), ("units", "within")),
    "raster": _Keys(("raster",), ("units", "band", "spread", "nodata")),
    "timeline": _Keys(("timeline", "value"), ("time", "between", "start")),
}
_DEFAULT_CELLS = 32
_SIZE = ("cells", "spacing", "order")
_DOMAIN_KEYS = {
    "mesh": _Keys(("mesh",), ("order", "periodic", "mend")),
    "outline": _Keys(("outline",), ("coordinates", "names", "layer", "refine", "simplify", *_SIZE)),
    "torus": _Keys(("shape", "bounds"), _SIZE),
    "box": _Keys(("shape", "bounds"), ("periodic", *_SIZE)),
    "open": _Keys(("shape", "bounds"), _SIZE),
    "disc": _Keys(("shape",), ("centre", "radius", *_SIZE)),
}


def field_of(key: str, given: Any, folder: Path, begin: datetime.date | None = None) -> Any:
    """An entry of ``[fields]``, whose files are named from the `folder`. Time 0 of a dated timeline is at `begin`."""
    if not isinstance(given, dict):
        return given
    checked_table(key, given, _every_key(_FIELD_KEYS))
    with located(key):
        kind = _kind_of_field(given)
        table = _checked(given, _FIELD_KEYS[kind])
        if kind == "places":
            from femsir.io.data.places import places

            return places(folder / as_path(table.pop("table")), **table)
        if kind == "raster":
            from femsir.io.data.rasters import raster

            return raster(folder / as_path(table.pop("raster")), **table)
        if kind == "timeline":
            from femsir.io.data.timelines import read_timeline

            return read_timeline(folder / as_path(table.pop("timeline")), **table, begin=begin)
        from femsir.io.data.districts import districts

        file = folder / as_path(table.pop("table")) if kind == "districts" else None
        return districts(file, **table)


def domain_of(given: dict[str, Any], folder: Path, needs_size: bool = True) -> Domain:
    """The ``[domain]`` table, whose files are named from the `folder`.

    With an accuracy a shape needs no size, since only the engines then use its mesh.
    """
    checked_table("domain", given, _every_key(_DOMAIN_KEYS))
    with located("domain"):
        kind = _only_one(given, ("shape", "mesh", "outline"), 'shape = "torus"')
        if kind == "shape":
            kind = choice("shape", given["shape"], ("torus", "box", "open", "disc"))
        table = _checked(given, _DOMAIN_KEYS[kind])
        if kind == "mesh":
            from femsir.io.meshes.reading import mesh

            return mesh(folder / as_path(table.pop("mesh")), **table)
        if kind == "outline":
            from femsir.io.data.outlines import outline

            return outline(folder / as_path(table.pop("outline")), **table)
        del table["shape"]
        if not needs_size and not table.keys() & {"cells", "spacing"}:
            is_3d = isinstance(table.get("bounds"), list) and len(table["bounds"]) == 3
            table["cells"] = _DEFAULT_CELLS // 2 if is_3d else _DEFAULT_CELLS
        if kind == "disc":
            from femsir.space.meshing.triangulation import disc

            return disc(**table)
        if kind == "box":
            return grid.box(**table)
        return grid.torus(**table) if kind == "torus" else grid.open_space(**table)


def _kind_of_field(given: dict[str, Any]) -> str:
    kind = _only_one(given, ("property", "table", "raster", "timeline"), 'table = "towns.csv"')
    if kind != "table":
        return kind
    if ("region" in given) == ("spread" in given):
        raise InputError(
            "a table needs one of two keys: region, the column of names, if it has a row for each district; "
            "or spread, if its rows are places with coordinates."
        )
    return "districts" if "region" in given else "places"


def _only_one(given: dict[str, Any], keys: tuple[str, ...], example: str) -> str:
    present = [key for key in keys if key in given]
    if len(present) != 1:
        raise InputError(f"give exactly one of {', '.join(keys[:-1])} and {keys[-1]}, such as {example}.")
    return present[0]


def _checked(given: dict[str, Any], keys: _Keys) -> dict[str, Any]:
    return checked_table("", given, (*keys.required, *keys.optional), keys.required)


def _every_key(kinds: dict[str, _Keys]) -> list[str]:
    return list(dict.fromkeys(key for keys in kinds.values() for key in (*keys.required, *keys.optional)))
