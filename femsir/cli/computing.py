"""Computing the views that a command asks for, and writing them."""

import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba.core import event

import femsir as fs
from femsir.cli.summary import print_summary
from femsir.compute import using_workers
from femsir.errors import InputError, located, warn, whole
from femsir.io.files import replacing
from femsir.model.run import output_times, population_of


def execute(arguments: Namespace) -> None:
    with using_workers(arguments.workers), announcing_compilation(not arguments.quiet):
        _compute(arguments)


def _demo_scenario() -> Path:
    """In an installed package the demo is under data/; in a checkout it is beside the package."""
    package = Path(fs.__file__).parent
    return (package / "data" if (package / "data").is_dir() else package.parent) / "examples" / "abidjan.toml"


def _compute(arguments: Namespace) -> None:
    began, command, progress = time.perf_counter(), arguments.command, not arguments.quiet
    file = _demo_scenario() if command == "demo" else arguments.file
    everything = command in ("run", "demo")
    model = fs.load(file, dict(arguments.set))

    # Whatever can be refused is refused before the long work.
    with located(file):
        output_times(model.run, None)
        if command in ("fluctuate", "simulate"):
            population_of(model.run)
    if hasattr(arguments, "runs"):
        whole("--runs", arguments.runs)
        whole("--seed", arguments.seed or 0, least=0)
    folder = writable(arguments.out or Path("out", file.stem))
    finite = model.run.population is not None

    results: list[Any] = []
    written: list[Path] = []
    try:
        if command != "simulate":
            results.append(fs.solve(model, progress=progress))
        if command == "fluctuate" or (everything and finite):
            noise = fs.fluctuate(results[0], progress=progress)
            noise.std(model.observables[0])
            results.append(noise)
        if command == "simulate" or (everything and finite):
            results.append(fs.simulate(model, runs=arguments.runs, seed=arguments.seed, progress=progress))
    finally:  # a view that fails or is interrupted does not take the finished ones with it
        if results:
            written = fs.write_results(folder, *results)
    if everything:
        if not finite:
            warn(f"{file}: there is no population under [run], so only the limit was computed.")
        written.append(folder / "figure.png")
        with replacing(written[-1]) as temporary:
            fs.plot(*results).savefig(temporary)
    if progress:
        print_summary(file, results, written, time.perf_counter() - began)


def writable(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write into {folder}: {error.strerror}. Choose another folder with --out.") from None
    return folder


class _Announcer(event.Listener):
    """Says once that numba is compiling, which it does only when its cache is cold."""

    def __init__(self, show: bool) -> None:
        self._pending = show

    def on_start(self, started: Any) -> None:
        if self._pending:
            self._pending = False
            print("femsir: compiling kernels for this machine; later runs skip this.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def announcing_compilation(show: bool) -> Iterator[None]:
    with event.install_listener("numba:compile", _Announcer(show)):
        yield
