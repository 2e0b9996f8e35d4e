"""`write_results`, and telling apart results that are given in any order."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from femsir.errors import InputError, shown
from femsir.io.store.folder import opened
from femsir.io.store.record import RECORD
from femsir.io.text import as_path
from femsir.results.model_info import ModelInfo


class _Kind(NamedTuple):
    """A kind of result. Its parts are given by name, since importing all of them would slow every command."""

    result_class: str  # within femsir
    writer: str  # within this package


# By view, in the order of writing: each after those that it is made from.
_KINDS = {
    "limit": _Kind("limit.result:Limit", "writers:write_limit"),
    "fluctuations": _Kind("fluctuations.result:Fluctuations", "writers:write_fluctuations"),
    "paths": _Kind("fluctuations.paths:Paths", "writers:write_paths"),
    "particles": _Kind("particles.result:Runs", "writers:write_runs"),
    "threshold": _Kind("analysis.threshold:Threshold", "writers:write_threshold"),
    "sensitivity": _Kind("analysis.sensitivity:Sensitivity", "inference.sensitivities:write_sensitivity"),
    "fit": _Kind("inference.fitting:Fit", "inference.fits:write_fit"),
    "forecast": _Kind("inference.results:Forecast", "inference.forecasts:write_forecast"),
    "sweep": _Kind("io.scenario.sweeps:Sweep", "sweep_tables:write_sweep"),
    "validation": _Kind("validation.result:Validation", "verdicts:write_validation"),
}


def view_of(result: Any) -> str | None:
    """The name of the view that a result is stored as; None if it is no result."""
    for view, kind in _KINDS.items():
        module_name, class_name = kind.result_class.split(":")
        module = sys.modules.get(f"femsir.{module_name}")  # one that is not loaded has made no result
        if module and isinstance(result, getattr(module, class_name)):
            return view
    return None


def by_view(results: Sequence[Any], views: Collection[str], expected: str) -> dict[str, Any]:
    """Results of one model by the names of their views, in the order of `views`. Fluctuations bring their limit.

    Anything else is refused, with words for what is `expected`.
    """
    given = {view_of(result): result for result in results}
    found = {view: given[view] for view in views if view in given}
    if not results or len(found) < len(results):
        raise InputError(f"expected at most one result {expected}, not {shown(results)}.")
    if "fluctuations" in found:
        own_limit = found["fluctuations"].limit
        if found.get("limit", own_limit) is not own_limit:
            raise InputError("the fluctuations belong to another limit; give them alone, and theirs is used.")
        found = {"limit": own_limit} | found
    if "limit" in found and "particles" in found and list(found["limit"].series) != list(found["particles"].series):
        raise InputError("the limit and the runs have different observables; compute both from one model.")
    return found


def write_results(folder: str | os.PathLike[str], *results: Any) -> list[Path]:
    """Write what the commands write: CSV tables, VTK series and ``run.json``. Returns the main files.

    What the folder holds of another model is removed. A file that femsir did not write is never touched.

    Args:
        folder: made if it is missing.
        results: from `solve`, `fluctuate`, `Fluctuations.sample`, `simulate`, `threshold`, `sensitivity`, `fit`,
            `forecast`, `sweep` and `validate`, in any order.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.1)
        >>> [file.name for file in fs.write_results("out/small", fs.solve(model, [0, 1]))]
        ['limit.csv', 'fields.pvd', 'run.json']
    """
    given = by_view(results, _KINDS, "of each kind, such as solve() returns")
    models = [result.model for view, result in given.items() if view != "fluctuations"]
    if any(isinstance(model, ModelInfo) for model in models):
        raise InputError("these results were loaded from a folder. Copy that folder to have them elsewhere.")
    with opened(as_path(folder), models[0], given) as target:
        for view, result in given.items():
            write = resolve_name(f"{__package__}.{_KINDS[view].writer}")
            write(target, result)
    return [*target.written, target.path / RECORD]
