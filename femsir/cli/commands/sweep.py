"""The command that sweeps over a scenario's keys."""

import argparse
import re
import time
from contextlib import ExitStack
from fractions import Fraction
from typing import Any

from femsir.cli.arguments import add_command, add_scenario, add_scheduler, add_seed, add_work, as_value
from femsir.errors import InputError

RANK = 3

_RANGE = re.compile(r"([-+.\de]+):([-+.\de]+):(\d+)")
_WORTH_PROCESSES = 5  # seconds of work, below which starting them costs more than it saves


def register(commands: Any) -> None:
    command = add_command(commands, "sweep", "a scenario over many values of its keys: sweep.csv", _execute)
    add_scenario(command)
    command.add_argument(
        "--vary",
        type=_variation,
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="as in parameters.beta=1,2,4, or FROM:TO:COUNT for even steps; repeat it for every combination",
    )
    command.add_argument("--std", action="store_true", help="also the standard deviations: sweep_std.csv")
    command.add_argument("--runs", type=int, metavar="M", help="also M particle runs of each case: sweep_runs.csv")
    add_seed(command)
    command.add_argument("--resume", action="store_true", help="keep the cases that DIR has, and make the rest")
    add_scheduler(command)
    add_work(command)


def _variation(text: str) -> tuple[str, list[Any]]:
    key, _, values = (part.strip() for part in text.partition("="))
    if steps := _RANGE.fullmatch(values):
        first, last, count = Fraction(repr(float(steps[1]))), Fraction(repr(float(steps[2]))), int(steps[3])
        if not 2 <= count <= 10**5:
            raise argparse.ArgumentTypeError(f"in {values}, the last number is a count of values, from 2 to 100,000")
        return key, [float(first + (last - first) * k / (count - 1)) for k in range(count)]
    parts, depth = [""], 0
    for letter in values:  # commas inside brackets belong to their value
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    if not key or not all(map(str.strip, parts)):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUES, as in parameters.beta=1,2,4")
    return key, [as_value(part) for part in parts]


def _execute(arguments: argparse.Namespace) -> None:
    from femsir.cli.computing import working
    from femsir.cli.pools import processes
    from femsir.cli.summary import print_sweep
    from femsir.io.scenario.loading import load
    from femsir.io.scenario.sweeps import Plan, cases_of
    from femsir.io.store.resuming import earlier_seed, resume_sweep
    from femsir.io.store.sweep_tables import SweepWriter
    from femsir.runtime.threads import workers

    began, file, fixed, progress = time.perf_counter(), arguments.file, dict(arguments.set), not arguments.quiet
    if len(dict(arguments.vary)) < len(arguments.vary):
        raise InputError("--vary names a key twice; give all its values at once.")
    cases, base = cases_of(dict(arguments.vary)), load(file, fixed)
    with working(arguments, file, base, ["sweep"]) as (folder, executor), ExitStack() as stack:
        seed = earlier_seed(folder, "sweep", arguments.seed) if arguments.resume else arguments.seed
        plan = Plan(lambda case: load(file, fixed | case), base, cases, None, arguments.std, arguments.runs or 0, seed)
        if arguments.resume:
            resume_sweep(folder, plan)
        if plan.done and progress:
            print(f"Resuming after {plan.done:,} of {len(cases):,} cases.", flush=True)
        writer = stack.enter_context(SweepWriter(folder, plan))
        if plan.done:
            writer.grown()
        if executor is None and workers() > 1 and len(cases) - plan.done > 2:
            # The first case compiles what all will need, and tells how long the others will take.
            start = time.perf_counter()
            plan.fill(plan.done + 1, None, False, writer.grown)
            if (time.perf_counter() - start) * (len(cases) - plan.done) > _WORTH_PROCESSES:
                executor = stack.enter_context(processes(min(workers(), len(cases) - plan.done)))
        plan.fill(len(cases), executor, progress, writer.grown)
    if progress:
        print_sweep(plan.result(), folder, time.perf_counter() - began)
