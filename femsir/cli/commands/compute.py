"""The commands that compute views of a scenario."""

from argparse import Namespace
from typing import Any

from femsir.cli.arguments import add_command, add_scenario, add_scheduler, add_seed, add_work

RANK = 1

_PURPOSES = {
    "solve": "the deterministic limit: limit.csv and fields.pvd",
    "fluctuate": "the limit and its standard deviations: also std.csv and reliable.csv",
    "simulate": "individual-based runs: runs.csv and individuals.pvd",
    "run": "all three views, their validation, figure.png and report.html",
    "demo": "run an outbreak in Côte d'Ivoire, from five first cases in Abidjan",
}
_DEFAULT_RUNS = {"simulate": 1, "run": 10, "demo": 100}


def register(commands: Any) -> None:
    for name, purpose in _PURPOSES.items():
        command = add_command(commands, name, purpose, _execute)
        add_scenario(command, None if name == "demo" else "a TOML scenario")
        if name in _DEFAULT_RUNS:
            runs = _DEFAULT_RUNS[name]
            # The default is applied later, since with --resume it is the number that the folder was begun with.
            command.add_argument("--runs", type=int, metavar="M", help=f"how many (default: {runs})")
            command.set_defaults(default_runs=runs)
            add_seed(command, 1 if name == "demo" else None)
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
    from femsir.cli.pipeline import execute

    execute(arguments)
