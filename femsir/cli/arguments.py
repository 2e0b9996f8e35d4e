"""The commands' arguments."""

import argparse
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from femsir import __version__

_COMMANDS = {
    "solve": "the deterministic limit: limit.csv and fields.pvd",
    "fluctuate": "the limit and its standard deviations: also std.csv",
    "simulate": "individual-based runs: runs.csv and individuals.pvd",
    "run": "all three views, and figure.png",
    "demo": "run an outbreak that starts in Abidjan, Côte d'Ivoire",
    "inspect": "describe the mesh of a scenario, a mesh file or an outline",
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="femsir",
        description="Spatial stochastic epidemics: the limit, its fluctuations and particle runs.",
        epilog="Start with: femsir demo",
    )
    parser.add_argument("--version", action="version", version=f"femsir {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name != "demo":
            what = "a scenario, mesh or GeoJSON outline" if name == "inspect" else "a TOML scenario"
            command.add_argument("file", type=Path, metavar="FILE", help=what)
        command.add_argument(
            "--set",
            type=_setting,
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the scenario, as in run.population=1000; may be repeated",
        )
        if name == "inspect":
            command.add_argument("--json", action="store_true", help="print JSON")
            continue
        command.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: out/NAME)")
        if name in ("simulate", "run", "demo"):
            runs = 1 if name == "simulate" else 10
            command.add_argument("--runs", type=int, default=runs, metavar="M", help=f"how many (default: {runs})")
            seed = 1 if name == "demo" else None
            text = f"makes the runs repeatable (default: {seed or 'a fresh one, which is recorded'})"
            command.add_argument("--seed", type=int, default=seed, metavar="K", help=text)
        command.add_argument("--workers", type=int, metavar="W", help="how many cores to use (default: all)")
        command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    return parser.parse_args(argv)


def _setting(text: str) -> tuple[str, Any]:
    """The value is read as TOML, or else as text, so that expressions and names need no quotes."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, as in run.population=1000")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key.strip(), value.strip()
