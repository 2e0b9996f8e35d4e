"""The parser, and the arguments that several commands share."""

import argparse
import pkgutil
import shlex
import tomllib
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from femsir.cli import commands
from femsir.version import __version__


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="femsir",
        description="Spatial stochastic epidemics: the limit, its fluctuations and particle runs.",
        epilog="Start with: femsir demo, or femsir new",
    )
    parser.add_argument("--version", action="version", version=f"femsir {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    modules = [import_module(f"{commands.__name__}.{found.name}") for found in pkgutil.iter_modules(commands.__path__)]
    for module in sorted(modules, key=lambda module: module.RANK):
        module.register(subparsers)
    return parser.parse_args(argv)


def add_command(
    subparsers: Any, name: str, purpose: str, execute: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    """A command's parser. `execute` may return an exit code."""
    command = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.set_defaults(execute=execute)
    return command


def add_scenario(command: argparse.ArgumentParser, what: str | None = "a TOML scenario") -> None:
    """FILE, unless `what` is None, and --set."""
    if what:
        command.add_argument("file", type=Path, metavar="FILE", help=what)
    command.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the scenario, as in run.population=1000; may be repeated",
    )


def add_seed(command: argparse.ArgumentParser, seed: int | None = None) -> None:
    default = "a fresh one, which is recorded" if seed is None else seed
    text = f"makes the results repeatable (default: {default})"
    command.add_argument("--seed", type=int, default=seed, metavar="K", help=text)


def add_scheduler(command: argparse.ArgumentParser) -> None:
    command.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster, as in tcp://HOST:8786")


def add_work(command: argparse.ArgumentParser) -> None:
    """--out, --workers and --quiet."""
    command.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: out/NAME)")
    command.add_argument("--workers", type=int, metavar="W", help="how many cores to use (default: all)")
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def command_line(arguments: argparse.Namespace, *options: Any) -> str:
    """The command with its scenario and its overrides, and then these words, as a shell takes them."""
    words = ["femsir", arguments.command]
    if "file" in arguments:
        words.append(arguments.file)
    for setting in arguments.set:
        words += ["--set", setting.text]
    return shlex.join(map(str, [*words, *options]))


class Setting(tuple[str, Any]):
    """A key and its value, with the `text` that they were given as."""

    text: str


def _setting(text: str) -> Setting:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, as in run.population=1000")
    setting = Setting((key.strip(), as_value(value)))
    setting.text = text
    return setting


def as_value(text: str) -> Any:
    """A value read as TOML, or else as text, so that expressions and names need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()
