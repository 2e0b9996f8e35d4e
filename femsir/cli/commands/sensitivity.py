"""The command that asks what matters, and where acting would help."""

import time
from argparse import Namespace
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command, add_scenario, add_work

RANK = 2


def register(commands: Any) -> None:
    purpose = "each observable's derivatives by parameters and rates: sensitivity.csv and sensitivity.vtu"
    command = add_command(commands, "sensitivity", purpose, _execute)
    add_scenario(command)
    command.add_argument("--time", type=float, metavar="T", help="when to observe (default: the last output time)")
    text = "an observable to differentiate (default: all); may be repeated"
    command.add_argument("--observable", action="append", metavar="NAME", help=text)
    add_work(command)


def _execute(arguments: Namespace) -> None:
    from femsir.analysis.sensitivity import sensitivity
    from femsir.cli.summary import print_sensitivity, print_written
    from femsir.cli.workspace import workspace
    from femsir.io.store.inference.sensitivities import write_sensitivity

    began = time.perf_counter()
    file = arguments.file
    progress = not arguments.quiet
    model = fs.load(file, dict(arguments.set))
    with workspace(arguments, file, model, ["sensitivity"]) as (folder, _):
        result = sensitivity(model, arguments.time, observables=arguments.observable, progress=progress)
        write_sensitivity(folder, result)
    if progress:
        print_sensitivity(file, result)
        print_written(folder, time.perf_counter() - began)
