"""The command that writes a folder's results by district for a GIS."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command
from femsir.errors import InputError, located

RANK = 4


def register(commands: Any) -> None:
    command = add_command(commands, "export", "write stored results by district as GeoJSON, for a GIS", _execute)
    command.add_argument("folder", type=Path, metavar="DIR", help="a folder that femsir wrote")
    command.add_argument("--out", type=Path, metavar="FILE", help="a .geojson file (default: DIR.geojson, if new)")
    command.add_argument("--time", type=_time, metavar="T", help="an output time or its date (default: the last)")


def _time(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _execute(arguments: Namespace) -> None:
    results = fs.load_results(arguments.folder)
    folder = arguments.folder if arguments.folder.is_dir() else arguments.folder.parent
    if folder.name in ("", ".."):
        folder = folder.resolve()
    out = arguments.out or folder.with_name(f"{folder.name}.geojson")
    if arguments.out is None and os.path.lexists(out):
        raise InputError(f"{out} exists already. To replace it, say --out {out}.")
    with located(folder):
        fs.write_geojson(out, results, time=arguments.time)
    print(f"Wrote {out}.")
