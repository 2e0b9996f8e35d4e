"""What sixteen age groups with a mixing matrix cost, as a multiple of one. One thread, CPU time."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import femsir as fs


def epidemic(count: int, cells: int, **recovery: Any) -> fs.Model:
    mixing = (np.ones((count, count)) + np.eye(count)) / (count + 1)
    initial = {"S": 1, "I": "0.05*exp(-distance(0.5, 0.5)**2/0.02)", "R": 0}
    return fs.Model(
        fs.torus([(0, 1), (0, 1)], cells),
        {name: fs.Compartment(initial=density, diffusion=1e-3) for name, density in initial.items()},
        [
            fs.Infection("S", "I", rate=2.5, kernel=fs.kernels.Gaussian(0.1), mixing=mixing),
            fs.Progression("I", "R", **recovery),
        ],
        groups={f"group{k}": 1 for k in range(count)},
    )


def cost(work: Callable[[], Any]) -> np.ndarray:
    """Seconds, and the most bytes that are held at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = time.process_time()
    work()
    return np.array([time.process_time() - began, peak])


def costs(model: fs.Model) -> dict[str, np.ndarray]:
    times = [0, 1, 2]
    noise = fs.fluctuate(fs.solve(model, times, workers=1), 1000, workers=1)
    return {
        "limit": cost(lambda: fs.solve(model, times, workers=1)),
        "error bar": cost(lambda: noise.std("I", time=2)),
        "32 paths": cost(lambda: noise.sample(32, seed=1)),
    }


def main() -> None:
    for name, cells, recovery in [("Markov", 14, {"rate": 1}), ("gamma", 10, {"duration": fs.laws.Gamma(1, sd=0.5)})]:
        one, sixteen = (costs(epidemic(count, cells, **recovery)) for count in (1, 16))
        for view in one:
            slower, larger = sixteen[view] / one[view]
            print(f"{name:7} {view:10} {one[view][0]:5.2f} s; 16 groups: time × {slower:.1f}, memory × {larger:.1f}")


if __name__ == "__main__":
    main()
