"""The commands that compute views of a scenario."""

from argparse import Namespace
from typing import Any

from femsir.cli.arguments import add_command, add_runs, add_scenario, add_work

RANK = 1

_PURPOSES = {
    "solve": "the deterministic limit: limit.csv and fields.pvd",
    "fluctuate": "the limit and its standard deviations: also std.csv",
    "simulate": "individual-based runs: runs.csv and individuals.pvd",
    "run": "all three views, and figure.png",
    "demo": "run an outbreak that starts in Abidjan, Côte d'Ivoire",
}


def register(commands: Any) -> None:
    for name, purpose in _PURPOSES.items():
        command = add_command(commands, name, purpose, _execute)
        add_scenario(command, None if name == "demo" else "a TOML scenario")
        if name in ("simulate", "run", "demo"):
            add_runs(command, 1 if name == "simulate" else 10, 1 if name == "demo" else None)
        add_work(command)


def _execute(arguments: Namespace) -> None:
    from femsir.cli.computing import execute

    execute(arguments)
