"""The command that sweeps over a scenario's keys."""

import argparse
import re
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from femsir.cli.arguments import add_command, add_scenario, add_scheduler, add_seed, add_work, as_value
from femsir.errors import InputError

if TYPE_CHECKING:
    from femsir.io.scenario.sweeps import SweepJob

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
    """The key and the values of one --vary."""
    key, _, values = (part.strip() for part in text.partition("="))
    if match := _RANGE.fullmatch(values):
        first, last, count = match.groups()
        if not 2 <= int(count) <= 10**5:
            raise argparse.ArgumentTypeError(f"in {values}, the last number is a count of values, from 2 to 100,000")
        return key, _even_steps(float(first), float(last), int(count))
    parts = _split_at_outer_commas(values)
    if not key or not all(map(str.strip, parts)):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUES, as in parameters.beta=1,2,4")
    return key, [as_value(part) for part in parts]


def _even_steps(first: float, last: float, count: int) -> list[float]:
    """The arithmetic is on the decimal numbers, so that 0.1 + 0.2 is 0.3."""
    start = Fraction(repr(first))
    step = (Fraction(repr(last)) - start) / (count - 1)
    return [float(start + k * step) for k in range(count)]


def _split_at_outer_commas(text: str) -> list[str]:
    """Commas inside brackets belong to their value."""
    parts = [""]
    depth = 0
    for letter in text:
        if letter in "([{":
            depth += 1
        elif letter in ")]}":
            depth -= 1
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _execute(arguments: argparse.Namespace) -> None:
    from femsir.cli.summary import print_sweep, print_written
    from femsir.cli.workspace import suggest_leap, workspace
    from femsir.io.scenario.loading import load
    from femsir.io.scenario.sweeps import SweepJob, cases_of
    from femsir.io.store.sweep_tables import SweepWriter

    began = time.perf_counter()
    file = arguments.file
    fixed = dict(arguments.set)
    progress = not arguments.quiet
    if len(dict(arguments.vary)) < len(arguments.vary):
        raise InputError("--vary names a key twice; give all its values at once.")
    cases = cases_of(dict(arguments.vary))
    base = load(file, fixed)

    with workspace(arguments, file, base, ["sweep"]) as (folder, executor):
        seed = arguments.seed
        if arguments.resume and seed is None:
            seed = folder.recorded("sweep", "seed")
        job = SweepJob(
            lambda case: load(file, fixed | case), base, cases, None, arguments.std, arguments.runs or 0, seed
        )
        if arguments.resume:
            from femsir.io.store.resuming import resume_sweep

            resume_sweep(folder, job)
        if job.done and progress:
            print(f"Resuming after {job.done:,} of {len(cases):,} cases.", flush=True)
        suggest_leap(base, job.runs * (len(cases) - job.done))
        with SweepWriter(folder, job) as writer:
            if job.done:
                writer.grown()
            _fill(job, executor, progress, writer.grown)
    if progress:
        print_sweep(job.result())
        print_written(folder, time.perf_counter() - began)


def _fill(job: "SweepJob", executor: Executor | None, progress: bool, after_each: Callable[[], None]) -> None:
    """Make the missing cases. With no cluster, a long sweep is spread over processes on this machine."""
    from femsir.cli.pools import processes
    from femsir.runtime.threads import workers

    total = len(job.cases)
    with ExitStack() as stack:
        if executor is None and workers() > 1 and total - job.done > 2:
            # The first case compiles what all will need, and tells how long the others will take.
            began = time.perf_counter()
            job.fill(job.done + 1, None, False, after_each)
            remaining = total - job.done
            if (time.perf_counter() - began) * remaining > _WORTH_PROCESSES:
                executor = stack.enter_context(processes(min(workers(), remaining)))
        job.fill(total, executor, progress, after_each)
