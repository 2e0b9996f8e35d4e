"""Taking up an ensemble or a sweep where an earlier process left it."""

from pathlib import Path
from typing import Any

from femsir.errors import InputError
from femsir.io.scenario.sweeps import SweepJob
from femsir.io.store.folder import Folder
from femsir.io.store.model_info import info_of
from femsir.io.store.record import Entry, input_digests
from femsir.io.store.stored_views import stored_runs
from femsir.io.store.sweep_tables import stored_sweep, sweep_settings
from femsir.io.store.writers import particle_settings
from femsir.particles.ensemble import Ensemble
from femsir.version import __version__


def recorded(folder: Folder, view: str, key: str) -> Any:
    """A setting that the folder's view was begun with, or None."""
    return folder.record["views"].get(view, {}).get(key)


def resume_runs(folder: Folder, ensemble: Ensemble) -> None:
    """Give the ensemble the runs that the folder has, if any. It may have been begun with fewer, or more."""
    settings = particle_settings(ensemble)
    wanted = settings.pop("runs")
    del settings["files"]  # they follow from the number of runs
    entry = _earlier_entry(folder, "particles", settings)
    if entry is None:
        return
    stored = stored_runs(folder.contents, info_of(folder.model), entry)
    if len(stored) > wanted:
        raise _refusal(folder, f"it already has {len(stored):,} runs, more than the {wanted:,} asked for")
    if not stored.first.is_whole():
        raise _refusal(folder, "some of its frames of individuals are missing")
    ensemble.adopt(stored.shares, stored.events, stored.first, stored.arrival_times)


def resume_sweep(folder: Folder, job: SweepJob) -> None:
    """Give the job the cases that the folder has, if any."""
    entry = _earlier_entry(folder, "sweep", sweep_settings(job))
    if entry is None:
        return
    stored = stored_sweep(folder.contents, info_of(folder.model), entry)

    # The finished cases read the recorded files. Those that have been made again may now read others too.
    scenario = folder.model.compiled.file
    recorded_paths = [Path(scenario or "").parent / name for name in entry["inputs"]]
    present = input_digests([*recorded_paths, *job.inputs_before(len(stored))], scenario)
    for name in sorted({*present, *entry["inputs"]}):
        if present.get(name) != entry["inputs"].get(name, folder.record["inputs"].get(name)):
            raise _refusal(folder, f"{name}, which a finished case reads, is not as it was")
    job.adopt(stored.values)


def _earlier_entry(folder: Folder, view: str, settings: dict[str, Any]) -> Entry | None:
    """The record of the view, if some of it is finished. One with other settings is refused."""
    entry = folder.record["views"].get(view)
    if entry is None:
        return None
    if not folder.is_current(view):
        raise _refusal(folder, "the scenario, or a file that it reads, is not what run.json says was run")
    for key, value in ({"femsir": __version__} | settings).items():
        if entry.get(key) != value:
            difference = f"other {key}" if isinstance(value, list | dict) else f"{key} {entry.get(key)}, not {value}"
            raise _refusal(folder, f"it was begun with {difference}")
    return folder.contents.entry(view)


def _refusal(folder: Folder, reason: str) -> InputError:
    return InputError(f"cannot resume in {folder.path}: {reason}. Leave out --resume to start again.")
