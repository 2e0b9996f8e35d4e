"""Showing stored results in pyvista. It is done in a child process, because without OpenGL VTK kills its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

from femsir.errors import InputError, choice, located
from femsir.io.store.results import sorted_views
from femsir.io.store.stored import load_results
from femsir.model.run import frame_at

# The child prints one of these once it has drawn a trial picture.
DRAWS, NO_SCREEN = "femsir can draw", "femsir has no screen"

_INSTALL = (
    "On Debian or Ubuntu install it with `sudo apt install libegl1 libgl1-mesa-dri libx11-6`, and on Fedora with "
    "`sudo dnf install mesa-libEGL mesa-dri-drivers libX11`; elsewhere, update the graphics driver. "
    "report.html and figure.png need no OpenGL, and the .pvd files open in ParaView on any machine."
)


def view(folder: Path, field: str | None, time: float | None, individuals: bool, save: Path | None) -> None:
    """Open a window with a time slider, or save a picture. Raises OSError if this machine cannot."""
    results = load_results(folder)
    with located(folder):
        individuals = individuals or results.limit is None
        shown = results.runs if individuals else results.limit
        if shown is None:
            raise InputError("there is nothing of that kind to show. Write it with femsir run, solve or simulate.")
        views = sorted_views(tuple(results))
        known = views.model._names if individuals else results.limit._frame(0)  # type: ignore[union-attr]
        field = choice("compartment" if individuals else "field", views.compartment if field is None else field, known)
        fullest = shown.series.get(field, shown.series[views.compartment]).reshape(-1, len(shown.times))[0].argmax()
        frame = int(fullest) if time is None else frame_at(shown.times, time)
    if save and (save.suffix.lower() not in (".png", ".gif") or save.is_dir()):
        raise InputError(f"{save}: --save takes a file that ends in .png (one time) or .gif (all of them).")

    task = json.dumps([str(folder), field, frame, individuals, save and str(save)])
    child = subprocess.run(
        [sys.executable, "-P", "-m", "femsir.plotting.scene", task],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if NO_SCREEN in child.stdout:
        raise OSError(0, "there is no screen for a window. Add --save FILE.png or --save FILE.gif", "view")
    if DRAWS not in child.stdout:
        raise OSError(0, f"pyvista cannot draw here: it needs OpenGL. {_INSTALL[:-1]}", "view")
    if child.returncode:
        reason = (child.stderr.strip().splitlines() or [f"it ended with code {child.returncode}"])[-1]
        raise OSError(0, f"the viewer failed: {reason.rstrip('.')}", "view")
