"""The tables of a scenario that name other files: ``[domain]`` and ``[fields]``."""

import datetime
from importlib import import_module
from pathlib import Path
from typing import Any

from femsir.errors import InputError, choice, located
from femsir.io.keys import checked_table
from femsir.io.text import as_path
from femsir.space.domains import grid
from femsir.space.domains.domain import Domain

_SIZE = ("cells", "spacing", "order")
_OUTLINE = ("coordinates", "names", "layer", "refine", "simplify")
# By the key that names a field's file: the keys that it needs, those that it may have, and its reader.
_FIELDS = {
    "table": (("value", "spread"), (), "places", "places"),
    "raster": ((), ("units", "band", "spread"), "rasters", "raster"),
    "timeline": (("value",), ("time", "between", "start"), "timelines", "timeline"),
}


def field_of(key: str, given: Any, folder: Path, begin: datetime.date | None = None) -> Any:
    if not isinstance(given, dict):
        return given
    checked_table(key, given, dict.fromkeys(n for kind, keys in _FIELDS.items() for n in (kind, *keys[0], *keys[1])))
    with located(key):
        if len(kinds := [kind for kind in _FIELDS if kind in given]) != 1:
            raise InputError('give exactly one of table, raster and timeline, such as table = "towns.csv".')
        (kind,) = kinds
        required, optional, module, reader = _FIELDS[kind]
        table = checked_table("", given, (kind, *required, *optional), required)
        return getattr(import_module(f"femsir.io.data.{module}"), reader)(folder / as_path(table.pop(kind)), **table)


def domain_of(table: dict[str, Any], folder: Path) -> Domain:
    # The readers and the mesher are imported on use: they take longer to load than a small run takes.
    everything = ("shape", "mesh", "outline", "bounds", "periodic", "centre", "radius", "mend", *_OUTLINE, *_SIZE)
    kinds = [key for key in everything[:3] if key in checked_table("domain", table, everything)]
    with located("domain"):
        if len(kinds) != 1:
            raise InputError('give exactly one of shape, mesh and outline, such as shape = "torus".')
        given = table.pop(kinds[0])
        if kinds == ["mesh"]:
            from femsir.io.meshes.reading import mesh

            return mesh(folder / as_path(given), **checked_table("", table, ("order", "periodic", "mend")))
        if kinds == ["outline"]:
            from femsir.io.data.outlines import outline

            return outline(folder / as_path(given), **checked_table("", table, (*_OUTLINE, *_SIZE)))
        if choice("shape", given, ("torus", "box", "open", "disc")) == "disc":
            from femsir.space.meshing.triangulation import disc

            return disc(**checked_table("", table, ("centre", "radius", *_SIZE)))
        if given != "box":
            make = grid.torus if given == "torus" else grid.open_space
            return make(**checked_table("", table, ("bounds", *_SIZE), required=["bounds"]))
        return grid.box(**checked_table("", table, ("bounds", "periodic", *_SIZE), required=["bounds"]))
