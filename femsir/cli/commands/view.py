"""The command that shows a folder of results in pyvista."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from femsir.cli.arguments import add_command

RANK = 4


def register(commands: Any) -> None:
    command = add_command(commands, "view", "show stored fields with a time slider, or save a PNG or GIF", _execute)
    command.add_argument("folder", type=Path, metavar="DIR", help="a folder that femsir wrote")
    command.add_argument("--field", metavar="NAME", help="what to show (default: the first infectious compartment)")
    command.add_argument("--time", type=float, metavar="T", help="an output time (default: that of the peak)")
    command.add_argument("--individuals", action="store_true", help="show the first run's individuals instead")
    command.add_argument("--save", type=Path, metavar="FILE", help="write a .png or a .gif, and open no window")


def _execute(arguments: Namespace) -> None:
    from femsir.plotting.viewer import view

    view(arguments.folder, arguments.field, arguments.time, arguments.individuals, arguments.save)
    if arguments.save:
        print(f"Wrote {arguments.save}.")
