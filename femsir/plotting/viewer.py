"""Showing stored results in pyvista. It is done in a child process, because without OpenGL VTK kills its own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from femsir.errors import InputError, choice, located
from femsir.io.store.stored import Results, load_results
from femsir.limit.result import Limit
from femsir.model.run import frame_at
from femsir.plotting.views import Views

# The child prints one of these once it has drawn a trial picture.
DRAWS, NO_SCREEN = "femsir can draw", "femsir has no screen"

_INSTALL = (
    "On Debian or Ubuntu install it with `sudo apt install libegl1 libgl1-mesa-dri libx11-6`, and on Fedora with "
    "`sudo dnf install mesa-libEGL mesa-dri-drivers libX11`; elsewhere, update the graphics driver. "
    "report.html and figure.png need no OpenGL, and the .pvd files open in ParaView on any machine"
)


def view(folder: Path, field: str | None, time: float | None, individuals: bool, save: Path | None) -> None:
    """Open a window with a time slider, or save a picture. Raises OSError if this machine cannot."""
    results = load_results(folder)
    individuals = individuals or results.limit is None
    with located(folder):
        field, frame = _field_and_frame(results, field, time, individuals)
    if save and (save.suffix.lower() not in (".png", ".gif") or save.is_dir()):
        raise InputError(f"{save}: --save takes a file that ends in .png (one time) or .gif (all of them).")
    _run_scene([str(folder), field, frame, individuals, save and str(save)])


def _field_and_frame(results: Results, field: str | None, time: float | None, individuals: bool) -> tuple[str, int]:
    """What to show: by default the first infectious compartment, at its peak."""
    shown = results.runs if individuals else results.limit
    if shown is None:
        raise InputError("there is nothing of that kind to show. Write it with femsir run, solve or simulate.")
    views = Views.of(list(results))
    field = views.compartment if field is None else field
    if isinstance(shown, Limit):
        choice("field", field, shown.frame(0))
    else:
        choice("compartment", field, views.model.densities)
    if time is not None:
        return field, frame_at(shown.times, time)
    series = shown.series.get(field, shown.series[views.compartment])
    totals = series if isinstance(shown, Limit) else series[0]
    return field, int(totals.argmax())


def _run_scene(arguments: list[Any]) -> None:
    """Call `scene.main` in a child process."""
    child = subprocess.run(
        [sys.executable, "-P", "-m", "femsir.plotting.scene", json.dumps(arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if NO_SCREEN in child.stdout:
        raise OSError(0, "there is no screen for a window. Add --save FILE.png or --save FILE.gif", "view")
    if DRAWS not in child.stdout:
        raise OSError(0, f"pyvista cannot draw here: it needs OpenGL. {_INSTALL}", "view")
    if child.returncode:
        reason = (child.stderr.strip().splitlines() or [f"it ended with code {child.returncode}"])[-1]
        raise OSError(0, f"the viewer failed: {reason.rstrip('.')}", "view")
