"""What the commands print."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from femsir.io.scenario.sweeps import Sweep
from femsir.io.store.folder import Folder
from femsir.io.store.results import sorted_views

_MOST_ROWS = 20


def print_summary(file: Path, results: Sequence[Any], validation: Any) -> None:
    model, limit, noise, runs = sorted_views(tuple(results))
    print(f"{file.name}: {repr(model.domain).strip('<>')}")
    columns: dict[str, list[str]] = {"": list(model.observables)}

    def column(title: str, values: Any) -> None:
        columns[title] = [f"{value:.4g}" for value in values]

    if limit:
        print(f"limit: {limit.steps:,} time steps")
        column("limit", (series[-1] for series in limit.series.values()))
    if noise:
        print(f"fluctuations: {noise.population:,} individuals, {noise.start} start")
        column("sd", (series[-1] for series in noise.series.values()))
    if runs:
        print(f"particles: {repr(runs).strip('<>')}, {runs.events.sum():,} events")
        column("mean of runs", (runs.mean(name)[-1] for name in model.observables))
        if len(runs) > 1:
            column("sd of runs", (runs.std(name)[-1] for name in model.observables))
    if limit:
        column("limit's peak", (series.max() for series in limit.series.values()))
        column("at t", (limit.times[series.argmax()] for series in limit.series.values()))

    print(f"\nShares of the population at t = {results[0].times[-1]:g}:")
    _print_table(columns)
    if validation:
        print("", textwrap.fill(f"Validation: {validation.verdict}. {validation.summary}", 100), sep="\n")


def print_sweep(sweep: Sweep, folder: Folder, seconds: float) -> None:
    shown = range(min(len(sweep), _MOST_ROWS))
    print(f"The limit's shares of the population at t = {sweep.times[-1]:g}:")
    columns = {"case": [str(k) for k in shown]} | {
        key: [str(sweep.cases[k][key]) for k in shown] for key in sweep.cases[0]
    }
    _print_table(
        columns | {name: [f"{values[k, -1]:.4g}" for k in shown] for name, values in list(sweep.series.items())[:8]}
    )
    if len(sweep) > _MOST_ROWS:
        print(f"  and {len(sweep) - _MOST_ROWS:,} more cases")
    print_written(folder, seconds)


def _print_table(columns: dict[str, list[str]]) -> None:
    rows = list(zip(*([title, *cells] for title, cells in columns.items()), strict=True))
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    for name, *cells in rows:
        print(f"  {name:<{widths[0]}}", *(cell.rjust(w + 2) for cell, w in zip(cells, widths[1:], strict=True)))


def print_written(folder: Folder, seconds: float) -> None:
    print(f"\nWrote {', '.join(path.name for path in folder.written)} into {folder.path} in {seconds:.1f} s.")
