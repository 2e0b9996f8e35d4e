"""The commands about meshes."""

import json
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command, add_scenario
from femsir.errors import InputError

RANK = 5


def register(commands: Any) -> None:
    command = add_command(commands, "inspect", "describe the mesh of a scenario, a mesh file or an outline", _inspect)
    add_scenario(command, "a scenario, mesh or outline")
    command.add_argument("--json", action="store_true", help="print JSON")

    command = add_command(commands, "mesh", "turn an outline into a mesh file", _mesh)
    command.add_argument("file", type=Path, metavar="FILE", help="an outline: GeoJSON, Shapefile, KML and others")
    command.add_argument("--out", type=Path, metavar="MESH", help="a .msh or .vtu file (default: NAME.msh, if new)")
    size = command.add_mutually_exclusive_group()
    size.add_argument("--spacing", type=float, metavar="H", help="a triangle's side; in km on a geographic outline")
    size.add_argument("--cells", type=int, metavar="M", help="triangles along the longer side (default: 64)")
    repeatable: dict[str, Any] = {"action": "append", "default": []}
    command.add_argument(
        "--refine",
        type=float,
        nargs=4,
        metavar=("X", "Y", "RADIUS", "H"),
        help="use spacing H around a point, given by longitude and latitude on a geographic outline; may be repeated",
        **repeatable,
    )
    command.add_argument(
        "--refine-region", nargs=2, metavar=("NAME", "H"), help="use spacing H in a named feature", **repeatable
    )
    command.add_argument("--simplify", type=float, default=0, metavar="D", help="drop details of borders under size D")
    command.add_argument("--coordinates", choices=("lonlat", "planar"), help="what the outline's numbers are")
    command.add_argument("--names", metavar="PROPERTY", help="the property that names the features")
    command.add_argument("--layer", metavar="NAME", help="the layer to read, if the file has several")
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def _inspect(arguments: Namespace) -> None:
    from femsir.io.data.maps.features import SUFFIXES

    file = arguments.file
    if file.suffix.lower() == ".toml":
        model = fs.load(file, dict(arguments.set))
        facts = _facts(model.domain, model.description.fields)
    elif arguments.set:
        raise InputError(f"{file}: --set applies to scenarios only.")
    elif file.suffix.lower() in SUFFIXES:
        facts = _facts(fs.outline(file, order=1))
    else:
        facts = _facts(fs.mesh(file, order=1, mend=False))
        if facts["dimension"] == 2 and facts["quality"]["negative_edge_weights"]:
            mended = _facts(fs.mesh(file, order=1))
            facts["mended"] = {key: mended[key] for key in ("nodes", "cells", "quality")}
    if arguments.json:
        print(json.dumps(facts, indent=1))
    else:
        _print_facts(facts)


def _facts(domain: "fs.Domain", fields: Mapping[str, Any] | None = None) -> dict[str, Any]:
    from femsir.space.data.census import census
    from femsir.space.domains.quality import describe

    facts = describe(domain)
    if head_counts := census(domain, fields or {}):
        facts["head_counts"] = head_counts
    return facts


def _mesh(arguments: Namespace) -> None:
    from femsir.io.meshes.writing import check_suffix, write_mesh

    out = arguments.out or Path(f"{arguments.file.stem}.msh")
    check_suffix(out)
    if arguments.out is None and out.exists():
        raise InputError(f"{out} exists already. To replace it, say --out {out}.")
    refine = [{"centre": (x, y), "radius": radius, "spacing": size} for x, y, radius, size in arguments.refine]
    for name, size in arguments.refine_region:
        try:
            refine.append({"region": name, "spacing": float(size)})
        except ValueError:
            raise InputError(f"--refine-region takes a name and then a spacing, and {size!r} is no number.") from None
    options = {
        key: getattr(arguments, key) for key in ("spacing", "cells", "simplify", "coordinates", "names", "layer")
    }
    domain = fs.outline(arguments.file, order=1, refine=refine, **options)
    write_mesh(out, domain)
    if not arguments.quiet:
        _print_facts(_facts(domain))
        print(f"wrote {out}")


def _print_facts(facts: Mapping[str, Any], indent: str = "") -> None:
    for key, value in facts.items():
        if isinstance(value, Mapping):
            print(f"{indent}{key}:")
            _print_facts(value, indent + "  ")
        else:
            print(f"{indent}{key}: {_written(value)}")


def _written(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.0f}" if 1e8 <= abs(value) < 1e12 else f"{value:.8g}"  # a country's head count, in full
    return str(value)
