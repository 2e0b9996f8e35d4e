"""What `accuracy` gives and costs: the true error beside the estimate on every reference, and `front` against NGSolve.

Takes the names of the references to run; by default all, and then `front`.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from limit import FRONT_NGSOLVE, front_probes
from timing import EXAMPLES, HERE, best_of, in_turns, peer, summary

import femsir as fs

REFERENCES = HERE.parent / "tests" / "reference"
ACCURACIES = (1e-2, 1e-3, 1e-4)


def reference(name: str) -> None:
    exact = json.loads((REFERENCES / f"{name}.json").read_text())["limit"]
    model = fs.load(EXAMPLES / f"{name}.toml")
    fs.solve(model, [0.01])  # compiles
    as_shipped, _ = best_of(1, partial(fs.solve, model, workers=1))
    for accuracy in ACCURACIES:
        seconds, limit = best_of(1, partial(fs.solve, model, accuracy=accuracy, workers=1))
        error = max(np.abs(limit.series[key] - series).max() / np.abs(series).max() for key, series in exact.items())
        print(
            f"{name}, asked {accuracy:g}: error {error:.1e}, estimate {limit.error:.1e}, "
            f"{len(limit.model.domain.nodes):,} nodes, {seconds / as_shipped:.1f} solves on the scenario's own mesh",
            flush=True,
        )


def front() -> None:
    points, exact = front_probes()
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "front.toml")
        text = (EXAMPLES / "front.toml").read_text().replace("spacing = 0.015\n", "")
        scenario.write_text(text + "accuracy = 1e-3\n")
        np.save(Path(folder, "points.npy"), points)
        rival = partial(peer, "ngsolve_front", ["ngsolve"], *FRONT_NGSOLVE, 1, Path(folder, "points.npy"))
        for title, times in (("at the end", [12]), ("at all four outputs", None)):
            task = partial(lambda times: fs.solve(fs.load(scenario), times, workers=1), times)
            ours, limit, theirs, other = in_turns(5, task, rival)
            error = np.linalg.norm(np.pi * limit.evaluate(points)["I"] - exact) / np.linalg.norm(exact)
            print(f"front to 1e-3 {title}: {np.median(ours):.2f} s, error {error:.1e}, estimate {limit.error:.1e}")
            if other:
                print(f"  NGSolve, tuned for the end alone: {np.median(theirs):.2f} s;", summary(theirs / ours))


if __name__ == "__main__":
    for name in sys.argv[1:] or [*sorted(path.stem for path in REFERENCES.glob("*.json")), "front"]:
        front() if name == "front" else reference(name)
