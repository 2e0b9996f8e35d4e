"""Computing the views that a command asks for. Each is written as it comes, so a later failure does not lose it."""

import io
import shlex
import time
from argparse import Namespace
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import femsir as fs
from femsir.cli.computing import working
from femsir.cli.summary import print_summary, print_written
from femsir.errors import InputError, located, warn
from femsir.io.store.folder import Folder
from femsir.io.store.resuming import earlier_seed, resume_runs
from femsir.io.store.writers import LimitWriter, RunsWriter, write_fluctuations, write_paths, write_validation
from femsir.limit.result import solve_watched
from femsir.model.run import output_times, population_of
from femsir.particles.ensemble import Ensemble
from femsir.particles.result import Runs, runs_of

_EVERYTHING = ["limit", "fluctuations", "particles", "figure", "validation", "report"]
_VIEWS = {"solve": ["limit"], "fluctuate": ["limit", "fluctuations"], "simulate": ["particles"]}


def execute(arguments: Namespace) -> None:
    began, progress = time.perf_counter(), not arguments.quiet
    file = _demo_scenario() if arguments.command == "demo" else arguments.file
    model, views = fs.load(file, dict(arguments.set)), _VIEWS.get(arguments.command, _EVERYTHING)
    with located(file):
        output_times(model.run, None)
        if views is _EVERYTHING and model.run.population is None:
            warn(f"{file}: there is no population under [run], so only the limit is computed.")
            views = ["limit", "figure", "report"]
        elif views != ["limit"]:
            population_of(model.run)
    if getattr(arguments, "paths", None) is not None:
        views = [*views, "paths"]
        with located(file):
            population_of(model.run)
    elif getattr(arguments, "scale", None) is not None:
        raise InputError("--scale maps the spread of sample paths. Say how many with --paths.")

    results: list[Any] = []
    with working(arguments, file, model, views) as (folder, executor):
        ensemble = _ensemble(arguments, folder, executor) if "particles" in views else None
        if "limit" in views:
            with LimitWriter(folder) as writer:
                results.append(solve_watched(model, None, None, progress, writer))
        if "fluctuations" in views:
            results.append(fs.fluctuate(results[0], progress=progress))
            write_fluctuations(folder, results[-1])
        if "paths" in views:
            write_paths(
                folder, results[-1].sample(arguments.paths, arguments.seed, scale=arguments.scale, executor=executor)
            )
        if ensemble:
            results.append(_simulate(ensemble, folder, progress))
        if "figure" in views:
            picture = io.BytesIO()
            fs.plot(*results).savefig(picture, format="png")
            folder.put("figure", picture.getvalue())
        validation = _validate(results, folder, executor, progress) if "validation" in views else None
        if "report" in views:
            from femsir.plotting.report import report_html

            line = _command_line(arguments, file, results[-1])
            folder.put("report", report_html(*results, *filter(None, [validation]), command=line))
    if progress:
        print_summary(file, results, validation)
        print_written(folder, time.perf_counter() - began)


def _demo_scenario() -> Path:
    """In an installed package the demo is under data/; in a checkout it is beside the package."""
    package = Path(fs.__file__).parent
    return (package / "data" if (package / "data").is_dir() else package.parent) / "examples" / "abidjan.toml"


def _ensemble(arguments: Namespace, folder: Folder, executor: Executor | None) -> Ensemble:
    model, runs, seed = folder.model, arguments.runs, arguments.seed
    if arguments.resume:
        runs = runs or folder.record["views"].get("particles", {}).get("runs")
        seed = earlier_seed(folder, "particles", seed)
    times, runs = output_times(model.run, None), runs or arguments.default_runs
    with located(model._file):
        ensemble = Ensemble(model, times, model.run, runs, seed, executor)
    if arguments.resume:
        resume_runs(folder, ensemble)
    if ensemble.done and not arguments.quiet:
        print(f"Resuming after {ensemble.done:,} of {len(ensemble.events):,} runs.", flush=True)
    return ensemble


def _simulate(ensemble: Ensemble, folder: Folder, progress: bool) -> Runs:
    with located(ensemble.model._file), RunsWriter(folder, ensemble) as writer:
        if ensemble.done:
            writer.resume()
        ensemble.fill(progress, writer)
    return runs_of(ensemble)


def _validate(results: list[Any], folder: Folder, executor: Executor | None, progress: bool) -> Any:
    """The validation of the runs just made, or None if they allow none."""
    _, noise, runs = results
    try:
        validation = fs.validate(noise, particles=runs, executor=executor, progress=progress)
    except InputError as error:
        warn(f"the views were not validated: {error}")
        return None
    write_validation(folder, validation)
    if not validation.passed:
        warn(f"the views disagree. {validation.summary}")
    return validation


def _command_line(arguments: Namespace, file: Path, last: Any) -> str:
    """A command that gives the same results."""
    words = ["femsir", arguments.command, *[str(file)] * (arguments.command != "demo")]
    for setting in arguments.set:
        words += ["--set", setting.text]
    return shlex.join(words + (["--runs", str(len(last)), "--seed", str(last.seed)] if isinstance(last, Runs) else []))
