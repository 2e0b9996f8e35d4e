"""The command that writes a scenario to start from."""

import os
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from femsir.cli.arguments import add_command
from femsir.errors import InputError

RANK = 0


def register(commands: Any) -> None:
    command = add_command(commands, "new", "write a commented scenario to start from, on a torus or your map", _execute)
    text = "the scenario to write, which must not exist (default: scenario.toml)"
    command.add_argument("file", type=Path, nargs="?", default=Path("scenario.toml"), metavar="FILE", help=text)
    command.add_argument(
        "--map", type=Path, metavar="MAP", help="an outline, such as GeoJSON or a Shapefile; or a mesh"
    )
    text = "the property that names the districts (default: one called name or the like)"
    command.add_argument("--names", metavar="PROPERTY", help=text)
    text = "the property that counts their people (default: one called population or the like)"
    command.add_argument("--population", metavar="PROPERTY", help=text)
    command.add_argument("--layer", metavar="NAME", help="the layer to read, if the map has several")
    command.add_argument("--coordinates", choices=("lonlat", "planar"), help="what the outline's numbers are")


def _execute(arguments: Namespace) -> None:
    from femsir.cli.starter import MapOptions, starter

    file = _scenario_path(arguments.file)
    options = MapOptions(*(getattr(arguments, name) for name in MapOptions._fields))
    text, findings = starter(file, arguments.map, options)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write {file}: {error.strerror}. Choose another name.") from None
    for finding in findings:
        print(finding)
    as_argument = os.path.join(".", file) if str(file).startswith("-") else str(file)
    print(f"Wrote {file}. Edit it, or run it as it is:\n  femsir run {shlex.quote(as_argument)}")


def _scenario_path(given: Path) -> Path:
    """With the ending .toml, once it is clear that nothing has that name."""
    if given.is_dir():
        given /= "scenario.toml"
    if given.suffix.lower() != ".toml":
        if given.exists():
            raise InputError(f"{given} is no scenario. If it is your map, say --map {shlex.quote(str(given))}.")
        given = given.with_name(f"{given.name}.toml")
    if os.path.lexists(given):
        raise InputError(f"{given} exists already, and femsir new overwrites nothing. Give another name.")
    return given
