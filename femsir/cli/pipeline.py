"""Computing the views that a command asks for. Each is written as it comes, so a later failure does not lose it."""

import time
from argparse import Namespace
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import femsir as fs
from femsir.cli.arguments import command_line
from femsir.cli.summary import print_summary, print_written
from femsir.cli.workspace import suggest_leap, workspace
from femsir.compiled.model import Model
from femsir.errors import InputError, located, warn
from femsir.io.store import writers
from femsir.io.store.folder import Folder
from femsir.io.store.verdicts import write_validation
from femsir.limit.result import solve_watched
from femsir.model.run import output_times, population_of
from femsir.particles.ensemble import Ensemble
from femsir.particles.result import runs_of

_VIEWS_OF_COMMAND = {"solve": ["limit"], "fluctuate": ["limit", "fluctuations"], "simulate": ["particles"]}


def execute(arguments: Namespace) -> None:
    began = time.perf_counter()
    file = _demo_scenario() if arguments.command == "demo" else arguments.file
    model = fs.load(file, dict(arguments.set))
    views = _wanted_views(arguments, file, model)
    with workspace(arguments, file, model, views) as (folder, executor):
        pipeline = Pipeline(arguments, file, folder, executor)
        pipeline.run(views)
    if not arguments.quiet:
        print_summary(file, model, pipeline.results, pipeline.validation)
        print_written(folder, time.perf_counter() - began)


def _demo_scenario() -> Path:
    """In an installed package the demo is under data/; in a checkout it is beside the package."""
    package = Path(fs.__file__).parent
    root = package / "data" if (package / "data").is_dir() else package.parent
    return root / "examples" / "demo.toml"


def _wanted_views(arguments: Namespace, file: Path, model: Model) -> list[str]:
    """The views in the order in which they are made, once it is clear that the scenario says enough for them."""
    with located(file):
        output_times(model.run, None)
    if arguments.command in _VIEWS_OF_COMMAND:
        views = list(_VIEWS_OF_COMMAND[arguments.command])
    elif model.run.population is None:
        warn(f"{file}: there is no population under [run], so only the limit is computed.")
        views = ["limit", "figure", "report"]
    else:
        views = ["limit", "fluctuations", "particles", "figure", "validation", "report"]
        if model.compiled.start.seeds and model.compiled.infections:
            views.insert(1, "threshold")

    if getattr(arguments, "paths", None) is not None:
        views.insert(views.index("fluctuations") + 1 if "fluctuations" in views else len(views), "paths")
    elif getattr(arguments, "scale", None) is not None:
        raise InputError("--scale maps the spread of sample paths. Say how many with --paths.")
    if {"fluctuations", "paths", "particles"}.intersection(views):
        with located(file):
            population_of(model.run)
    return views


class Pipeline:
    """A step for each view. Later steps use the results of earlier ones."""

    def __init__(self, arguments: Namespace, file: Path, folder: Folder, executor: Executor | None) -> None:
        self._arguments = arguments
        self._file = file
        self._folder = folder
        self._model = folder.model
        self._executor = executor
        self._progress = not arguments.quiet
        self._made: dict[str, Any] = {}
        self.validation: fs.Validation | None = None

    @property
    def results(self) -> list[Any]:
        """What a figure can show."""
        return list(self._made.values())

    def run(self, views: list[str]) -> None:
        steps = {
            "limit": self._solve,
            "threshold": self._find_threshold,
            "fluctuations": self._fluctuate,
            "paths": self._sample_paths,
            "particles": self._simulate,
            "figure": self._draw_figure,
            "validation": self._validate,
            "report": self._write_report,
        }
        if "particles" in views:  # runs that cannot be made or resumed are refused before any other work
            self._ensemble = self._prepare_ensemble()
        for view in views:
            steps[view]()

    def _solve(self) -> None:
        with writers.LimitWriter(self._folder) as writer:
            self._made["limit"] = solve_watched(self._model, None, None, None, self._progress, writer)

    def _find_threshold(self) -> None:
        """At time 0 only, which is what decides whether the first cases take off."""
        try:
            self._made["threshold"] = fs.threshold(self._made["limit"], [0.0])
        except InputError as error:
            warn(f"the chance of an outbreak was not computed: {error}")
            return
        is_stored = self._folder.is_current("threshold") and self._folder.recorded("threshold", "complete")
        if not is_stored:  # `femsir threshold` may have left one for all the times
            writers.write_threshold(self._folder, self._made["threshold"])

    def _fluctuate(self) -> None:
        self._made["fluctuations"] = fs.fluctuate(self._made["limit"], progress=self._progress)
        writers.write_fluctuations(self._folder, self._made["fluctuations"])

    def _sample_paths(self) -> None:
        arguments = self._arguments
        noise = self._made["fluctuations"]
        paths = noise.sample(arguments.paths, arguments.seed, scale=arguments.scale, executor=self._executor)
        writers.write_paths(self._folder, paths)

    def _prepare_ensemble(self) -> Ensemble:
        arguments = self._arguments
        runs = arguments.runs
        seed = arguments.seed
        if arguments.resume and runs is None:
            runs = self._folder.recorded("particles", "runs")
        if arguments.resume and seed is None:
            seed = self._folder.recorded("particles", "seed")
        runs = runs or arguments.default_runs

        model = self._model
        with located(self._file):
            ensemble = Ensemble(model, output_times(model.run, None), model.run, runs, seed, self._executor)
        if arguments.resume:
            from femsir.io.store.resuming import resume_runs  # reading any result back is slow to load

            resume_runs(self._folder, ensemble)
        if ensemble.done and self._progress:
            print(f"Resuming after {ensemble.done:,} of {runs:,} runs.", flush=True)
        suggest_leap(model, runs - ensemble.done)
        return ensemble

    def _simulate(self) -> None:
        ensemble = self._ensemble
        with located(self._file), writers.RunsWriter(self._folder, ensemble) as writer:
            if ensemble.done:
                writer.resume()
            ensemble.fill(self._progress, writer)
        self._made["particles"] = runs_of(ensemble)

    def _draw_figure(self) -> None:
        from femsir.plotting.rendering import rendered  # matplotlib is slow to load

        self._folder.put("figure", rendered(fs.plot(*self.results), "png"))

    def _validate(self) -> None:
        noise = self._made["fluctuations"]
        runs = self._made["particles"]
        try:
            self.validation = fs.validate(noise, particles=runs, executor=self._executor, progress=self._progress)
        except InputError as error:
            warn(f"the views were not validated: {error}")
            return
        write_validation(self._folder, self.validation)
        if not self.validation.passed:
            warn(f"the views disagree. {self.validation.summary}")

    def _write_report(self) -> None:
        from femsir.plotting.report import report_html

        results = [*self.results, self.validation] if self.validation else self.results
        runs = self._made.get("particles")
        options = ["--runs", len(runs), "--seed", runs.seed] if runs else []
        self._folder.put("report", report_html(*results, command=command_line(self._arguments, *options)))
