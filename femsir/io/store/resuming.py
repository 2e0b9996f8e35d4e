"""Taking up an ensemble, a sweep or a forecast where an earlier process left it."""

from pathlib import Path
from typing import Any

from femsir.errors import InputError, located
from femsir.expressions.dates import days_since
from femsir.inference.results import Forecast
from femsir.io.scenario.sweeps import SweepJob
from femsir.io.store.folder import Folder
from femsir.io.store.inference.forecasts import stored_forecast
from femsir.io.store.record import Entry, input_digests
from femsir.io.store.stored_views import stored_runs
from femsir.io.store.sweep_tables import stored_sweep, sweep_settings
from femsir.io.store.writers import particle_settings
from femsir.particles.ensemble import Ensemble
from femsir.results.model_info import info_of
from femsir.version import __version__


def resume_runs(folder: Folder, ensemble: Ensemble) -> None:
    """Give the ensemble the runs that the folder has, if any. It may have been begun with fewer, or more."""
    settings = particle_settings(ensemble)
    wanted = settings.pop("runs")
    for key in ("files", "regions"):  # these follow from the others
        settings.pop(key, None)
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
    job.adopt(stored)


def resume_forecast(folder: Folder, origins: list[Any], ahead: int, seed: int) -> tuple[Forecast | None, list[Any]]:
    """The forecast that the folder has from some of these origins, if any; and the origins that it lacks."""
    entry = _earlier_entry(folder, "forecast", {"ahead": ahead, "seed": seed})
    if entry is None:
        return None, origins
    stored = stored_forecast(folder.contents, info_of(folder.model), entry)
    with located("origin"):
        times = [origin if isinstance(origin, float) else days_since(stored.begin, origin) for origin in origins]
    finished = {prediction.origin for prediction in stored.predictions}
    if not finished.issubset(times):
        raise _refusal(folder, "it has forecasts from origins that are not asked for now")
    return stored, [origin for origin, time in zip(origins, times, strict=True) if time not in finished]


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
