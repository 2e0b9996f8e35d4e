"""`write_results`, and telling apart results that are given in any order."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from femsir.compiled.model import Model
from femsir.errors import InputError, shown
from femsir.fluctuations.paths import Paths
from femsir.fluctuations.result import Fluctuations
from femsir.io.scenario.sweeps import Sweep
from femsir.io.store.folder import opened
from femsir.io.store.record import RECORD, infectious
from femsir.io.store.stored import Description
from femsir.io.store.sweep_tables import write_sweep
from femsir.io.store.writers import write_fluctuations, write_limit, write_paths, write_runs, write_validation
from femsir.io.text import as_path
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.validation.result import Validation

# In the order of writing: each after those that it is made from.
_WRITERS: dict[str, tuple[type, Any]] = {
    "limit": (Limit, write_limit),
    "fluctuations": (Fluctuations, write_fluctuations),
    "paths": (Paths, write_paths),
    "particles": (Runs, write_runs),
    "sweep": (Sweep, write_sweep),
    "validation": (Validation, write_validation),
}


class Views(NamedTuple):
    """Any of the three views of one model."""

    model: Model
    limit: Limit | None
    noise: Fluctuations | None
    runs: Runs | None

    @property
    def compartment(self) -> str:
        """The one to show by default: the first that is infectious."""
        return (infectious(self.model) or self.model._names)[0]


def sorted_views(results: tuple[Any, ...]) -> Views:
    """Results given in any order. Fluctuations bring their limit along."""
    kinds = (Limit, Fluctuations, Runs)
    found: dict[type, Any] = {kind: result for result in results for kind in kinds if isinstance(result, kind)}
    if not results or len(found) < len(results):
        raise InputError(f"expected at most one result each of solve, fluctuate and simulate, not {shown(results)}.")
    noise, runs = found.get(Fluctuations), found.get(Runs)
    limit = found.get(Limit, noise.limit if noise else None)
    if noise and noise.limit is not limit:
        raise InputError("the fluctuations belong to another limit; give them alone, and theirs is used.")
    if limit and runs and limit.model.observables != runs.model.observables:
        raise InputError("the limit and the runs have different observables; compute both from one model.")
    return Views((limit or found[Runs]).model, limit, noise, runs)


def write_results(folder: str | os.PathLike[str], *results: Any) -> list[Path]:
    """Write what the commands write: CSV tables, VTK series and ``run.json``. Returns the main files.

    What the folder holds of another model is removed. A file that femsir did not write is never touched.

    Args:
        folder: made if it is missing.
        results: from `solve`, `fluctuate`, `Fluctuations.sample`, `simulate`, `sweep` and `validate`, in any order.
    """
    given: dict[str, Any] = {
        view: result for result in results for view, (kind, _) in _WRITERS.items() if isinstance(result, kind)
    }
    if not results or len(given) < len(results):
        raise InputError(f"expected at most one result of each kind, such as solve() returns, not {shown(results)}.")
    models = [given["sweep"]._model] if "sweep" in given else []
    models += [given[view].model for view in ("paths", "validation") if view in given]
    if views := tuple(given[view] for view in ("limit", "fluctuations", "particles") if view in given):
        _, limit, _, runs = sorted_views(views)
        given |= {"limit": limit} if limit else {}
        models = [view.model for view in (limit, runs) if view] + models
    if any(isinstance(model, Description) for model in models):
        raise InputError("these results were loaded from a folder. Copy that folder to have them elsewhere.")
    with opened(as_path(folder), models[0], given) as target:
        for view, (_, write) in _WRITERS.items():
            if view in given:
                write(target, given[view])
    return [*target.written, target.path / RECORD]
