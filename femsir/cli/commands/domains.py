"""The commands about meshes."""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command, add_scenario
from femsir.errors import InputError

RANK = 5


def register(commands: Any) -> None:
    command = add_command(commands, "inspect", "describe the mesh of a scenario, a mesh file or an outline", _inspect)
    add_scenario(command, "a scenario, mesh or GeoJSON outline")
    command.add_argument("--json", action="store_true", help="print JSON")


def _inspect(arguments: Namespace) -> None:
    from femsir.io.features import SUFFIXES
    from femsir.space.quality import describe

    file, suffix = arguments.file, arguments.file.suffix.lower()
    if suffix == ".toml":
        domain = fs.load(file, dict(arguments.set)).domain
    elif arguments.set:
        raise InputError(f"{file}: --set applies to scenarios only.")
    else:
        domain = (fs.outline if suffix in SUFFIXES else fs.mesh)(file, order=1)
    if arguments.json:
        print(json.dumps(describe(domain), indent=1))
    else:
        _print_facts(describe(domain))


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
    return f"{value:.8g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
