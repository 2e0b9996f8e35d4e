"""The commands that compute views of a scenario."""

from argparse import Namespace
from typing import Any

from femsir.cli.arguments import add_command, add_runs, add_scenario, add_scheduler, add_seed, add_work

RANK = 1

_PURPOSES = {
    "solve": "the deterministic limit: limit.csv and fields.pvd",
    "fluctuate": "the limit and its standard deviations: also std.csv",
    "simulate": "individual-based runs: runs.csv and individuals.pvd",
    "run": "all three views, their validation, figure.png and report.html",
    "demo": "run an outbreak that starts in Abidjan, Côte d'Ivoire",
}


def register(commands: Any) -> None:
    for name, purpose in _PURPOSES.items():
        command = add_command(commands, name, purpose, _execute)
        add_scenario(command, None if name == "demo" else "a TOML scenario")
        if name in ("simulate", "run", "demo"):
            add_runs(command, 1 if name == "simulate" else 10, 1 if name == "demo" else None)
            # With --resume, what is not given is as it was.
            command.set_defaults(runs=None, default_runs=command.get_default("runs"))
            command.add_argument("--resume", action="store_true", help="keep the runs that DIR has, and make the rest")
        if name == "fluctuate":
            add_seed(command)
        if name in ("fluctuate", "run", "demo"):
            command.add_argument("--paths", type=int, metavar="M", help="also sample so many paths of the fluctuations")
            text = "with --paths, map the standard deviation of each density, averaged over this length"
            command.add_argument("--scale", type=float, metavar="L", help=text)
        if name != "solve":
            add_scheduler(command)
        add_work(command)


def _execute(arguments: Namespace) -> None:
    from femsir.cli.viewing import execute

    execute(arguments)
