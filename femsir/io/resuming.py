"""Taking up an ensemble where an earlier process left it."""

import femsir
from femsir.errors import InputError
from femsir.io.folder import Folder
from femsir.io.stored import stored_runs
from femsir.io.writers import particle_settings
from femsir.model.run import output_times
from femsir.particles.ensemble import Ensemble


def resumed(folder: Folder, runs: int | None, seed: int | None) -> Ensemble | None:
    """The folder's ensemble with the runs that it has, or None if there is none. None keeps its `runs` or `seed`."""
    model, entry = folder.model, folder.record["views"].get("particles")
    if entry is None:
        return None

    def refusal(reason: str) -> InputError:
        return InputError(f"cannot resume in {folder.path}: {reason}. Leave out --resume to replace its runs.")

    if not folder.is_current("particles"):
        raise refusal("the scenario or a file that it reads has changed since (run.json has what was run)")
    runs, seed = runs or entry.get("runs"), entry.get("seed") if seed is None else seed
    ensemble = Ensemble(model, output_times(model.run, None), model.run, runs, seed)
    for key, value in (particle_settings(ensemble) | {"femsir": femsir.__version__}).items():
        if key != "runs" and entry.get(key) != value:
            raise refusal(f"it was begun with {key} {entry.get(key)}, not {value}")
    if (folder.path / "runs.csv").exists():
        stored = stored_runs(folder.path, model, entry)
        if len(stored) > runs:
            raise refusal(f"it already has {len(stored):,} runs, more than the {runs:,} asked for")
        if not stored._first.is_whole():
            raise refusal("some of its frames of individuals are missing")
        ensemble.adopt(stored._shares, stored.events, stored._first)
    return ensemble
