"""What one time of `threshold` costs, in solves of the limit, and its error on the references. One thread, CPU time."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import EXAMPLES

import femsir as fs

TIMED = ["abidjan", "demo", "wave", "still_box", "grid_infectivity"]
REFERENCES = ["endemic", "rabies", "three_ages"]


def cpu_seconds(work: Callable[[], Any]) -> float:
    """The least of three timings."""
    timings = []
    for _ in range(3):
        began = time.process_time()
        work()
        timings.append(time.process_time() - began)
    return min(timings)


def cost(name: str) -> None:
    model = fs.load(EXAMPLES / f"{name}.toml")
    limit = fs.solve(model, workers=1)
    solving = cpu_seconds(lambda: fs.solve(model, workers=1))
    first = cpu_seconds(lambda: fs.threshold(limit, [0], workers=1))
    each = cpu_seconds(lambda: fs.threshold(limit, workers=1)) / len(limit.times)
    print(
        f"{name:17} {len(model.domain.nodes):6,} nodes: a solve {solving:.2f} s; "
        f"time 0 costs {first / solving:.2f} solves, and the mean time {each / solving:.2f}"
    )


def error(name: str) -> None:
    reference = json.loads((EXAMPLES.parent / "tests" / "reference" / f"{name}.json").read_text())
    expected = np.array(list(reference["threshold_at_time_0"].values()))
    found = np.ravel(list(fs.threshold(fs.load(EXAMPLES / f"{name}.toml"), [0]).series.values()))
    print(f"{name:17} largest relative error {np.abs(found / expected - 1).max():.1e}")


if __name__ == "__main__":
    for name in REFERENCES:
        error(name)
    for name in TIMED:
        if (EXAMPLES / f"{name}.toml").exists():
            cost(name)
