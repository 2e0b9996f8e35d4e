"""`write_results`, and telling apart results that are given in any order."""

import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from femsir.analysis.threshold import Threshold
from femsir.errors import InputError, shown
from femsir.fluctuations.paths import Paths
from femsir.fluctuations.result import Fluctuations
from femsir.io.scenario.sweeps import Sweep
from femsir.io.store import writers
from femsir.io.store.folder import Folder, opened
from femsir.io.store.model_info import ModelInfo
from femsir.io.store.record import RECORD
from femsir.io.store.sweep_tables import write_sweep
from femsir.io.store.verdicts import write_validation
from femsir.io.text import as_path
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.validation.result import Validation


class _Kind(NamedTuple):
    result_class: type
    write: Callable[[Folder, Any], None]


# By view, in the order of writing: each after those that it is made from.
_KINDS = {
    "limit": _Kind(Limit, writers.write_limit),
    "fluctuations": _Kind(Fluctuations, writers.write_fluctuations),
    "paths": _Kind(Paths, writers.write_paths),
    "particles": _Kind(Runs, writers.write_runs),
    "threshold": _Kind(Threshold, writers.write_threshold),
    "sweep": _Kind(Sweep, write_sweep),
    "validation": _Kind(Validation, write_validation),
}


def by_view(results: Sequence[Any], views: Collection[str], expected: str) -> dict[str, Any]:
    """Results of one model by the names of their views, in the order of `views`. Fluctuations bring their limit.

    Anything else is refused, with words for what is `expected`.
    """
    found: dict[str, Any] = {}
    for view in views:
        for result in results:
            if isinstance(result, _KINDS[view].result_class):
                found[view] = result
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
        results: from `solve`, `fluctuate`, `Fluctuations.sample`, `simulate`, `threshold`, `sweep` and `validate`,
            in any order.
    """
    given = by_view(results, _KINDS, "of each kind, such as solve() returns")
    models = [result.model for view, result in given.items() if view != "fluctuations"]
    if any(isinstance(model, ModelInfo) for model in models):
        raise InputError("these results were loaded from a folder. Copy that folder to have them elsewhere.")
    with opened(as_path(folder), models[0], given) as target:
        for view, result in given.items():
            _KINDS[view].write(target, result)
    return [*target.written, target.path / RECORD]
