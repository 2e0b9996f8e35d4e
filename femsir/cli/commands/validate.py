"""The command that holds the three views against each other."""

from argparse import Namespace
from typing import Any

import femsir as fs
from femsir.cli.arguments import add_command, add_scenario, add_scheduler, add_seed, add_work
from femsir.errors import located, warn, whole

RANK = 2


def register(commands: Any) -> None:
    purpose = "hold particle runs against the limit and its error bars: validation.json; exits 1 if they disagree"
    command = add_command(commands, "validate", purpose, _execute)
    add_scenario(command)
    command.add_argument("--runs", type=int, metavar="M", help="of the larger population (default: 24 to 200)")
    add_seed(command)
    text = "the larger of the two populations to run (default: ten times the scenario's, if affordable)"
    command.add_argument("--simulated", type=float, metavar="N", help=text)
    add_work(command)
    add_scheduler(command)


def _execute(arguments: Namespace) -> int:
    from femsir.cli.summary import print_paragraph
    from femsir.cli.workspace import workspace
    from femsir.io.store.verdicts import write_validation
    from femsir.model.run import output_times, population_of
    from femsir.validation.summary import overview

    file = arguments.file
    verbose = not arguments.quiet
    model = fs.load(file, dict(arguments.set))
    with located(file):
        output_times(model.run, None)
        population_of(model.run)
    simulated = None if arguments.simulated is None else whole("--simulated", arguments.simulated)
    with workspace(arguments, file, model, ["validation"]) as (folder, executor):
        validation = fs.validate(
            model, runs=arguments.runs, seed=arguments.seed, simulated=simulated, executor=executor, progress=verbose
        )
        had_report = folder.is_current("report")
        write_validation(folder, validation)
        if had_report and not folder.is_current("report"):  # it showed the earlier verdict
            _renew_report(folder, validation)
    if verbose or not validation.passed:
        print(f"{file.name}: {validation.verdict}")
        print_paragraph(validation.summary)
    if verbose:
        print(f"\n  {'check':<12} {'made':>5} {'failed':>7} {'worst gap/allowed':>18}  where")
        for row in overview(validation.comparisons):
            print(f"  {row.check:<12} {row.made:>5} {row.failed:>7} {row.worst:>18.2f}  {row.where}")
        written = ", ".join(path.name for path in folder.written)
        print(f"\nWrote {written} into {folder.path}, with seed {validation.seed}.")
    return 0 if validation.passed else 1


def _renew_report(folder: Any, validation: Any) -> None:
    from femsir.plotting.report import report_html  # matplotlib is slow to load

    stored = fs.load_results(folder.path)
    if stored.limit or stored.runs:
        folder.put("report", report_html(*stored, validation))
    else:
        warn(f"{folder.path / 'report.html'} was removed, as it is older than this verdict.")
