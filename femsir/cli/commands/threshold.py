"""The command that asks whether an outbreak takes off, and where."""

import time
from argparse import Namespace
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command, add_scenario, add_work
from femsir.errors import located

RANK = 2


def register(commands: Any) -> None:
    purpose = "the reproduction number and the chance of an outbreak: threshold.csv and threshold.pvd"
    command = add_command(commands, "threshold", purpose, _execute)
    add_scenario(command)
    add_work(command)


def _execute(arguments: Namespace) -> None:
    from femsir.cli.summary import print_threshold, print_written
    from femsir.cli.workspace import workspace
    from femsir.io.store.writers import write_threshold
    from femsir.model.run import output_times

    began = time.perf_counter()
    file = arguments.file
    model = fs.load(file, dict(arguments.set))
    with located(file):
        output_times(model.run, None)
    with workspace(arguments, file, model, ["threshold"]) as (folder, _):
        threshold = fs.threshold(model, progress=not arguments.quiet)
        write_threshold(folder, threshold)
    if not arguments.quiet:
        print_threshold(file, threshold)
        print_written(folder, time.perf_counter() - began)
