"""Taking up an ensemble or a sweep where an earlier process left it."""

from typing import Any

from femsir.errors import InputError
from femsir.io.scenario.sweeps import Plan
from femsir.io.store.folder import Folder
from femsir.io.store.stored import stored_runs
from femsir.io.store.sweep_tables import stored_sweep, sweep_settings
from femsir.io.store.writers import particle_settings
from femsir.particles.ensemble import Ensemble
from femsir.version import __version__


def earlier_seed(folder: Folder, view: str, seed: int | None) -> int | None:
    """`seed`, if it is given, or else the one that the folder's view was begun with."""
    return folder.record["views"].get(view, {}).get("seed") if seed is None else seed


def resume_runs(folder: Folder, ensemble: Ensemble) -> None:
    """Give the ensemble the runs that the folder has, if any. It may have been begun with fewer, or more."""
    settings = particle_settings(ensemble)
    wanted = settings.pop("runs")
    if entry := _earlier(folder, "particles", settings):
        stored = stored_runs(folder.path, folder.model, entry)
        if len(stored) > wanted:
            raise _refusal(folder, f"it already has {len(stored):,} runs, more than the {wanted:,} asked for")
        if not stored._first.is_whole():
            raise _refusal(folder, "some of its frames of individuals are missing")
        ensemble.adopt(stored._shares, stored.events, stored._first)


def resume_sweep(folder: Folder, plan: Plan) -> None:
    """Give the plan the cases that the folder has, if any."""
    if entry := _earlier(folder, "sweep", sweep_settings(plan)):
        stored = stored_sweep(folder.path, folder.model, entry)
        for view, array in plan.values.items():
            array[: len(stored)] = stored._values[view]
        plan.done = len(stored)


def _earlier(folder: Folder, view: str, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The record of the view, if some of it is finished. One with other settings is refused."""
    entry = folder.record["views"].get(view)
    if entry is None:
        return None
    if not folder.is_current(view):
        raise _refusal(folder, "the scenario, or a file that it reads, is not what run.json says was run")
    for key, value in (settings | {"femsir": __version__}).items():
        if entry.get(key) != value:
            how = f"other {key}" if isinstance(value, list | dict) else f"{key} {entry.get(key)}, not {value}"
            raise _refusal(folder, f"it was begun with {how}")
    return entry if all((folder.path / name).exists() for name in entry["files"]) else None


def _refusal(folder: Folder, reason: str) -> InputError:
    return InputError(f"cannot resume in {folder.path}: {reason}. Leave out --resume to start again.")
