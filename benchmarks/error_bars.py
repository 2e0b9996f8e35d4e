"""What error bars cost: in solves of the limit, against particle runs, and in memory. One thread, CPU time.

Give the names of some scenarios in examples/ to measure only those.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

from timing import EXAMPLES

import femsir as fs

SCENARIOS = [
    *("brownian_torus", "still_torus", "ring_local", "wave", "mean_field"),
    *("seir_stages", "still_box", "grid_infectivity"),
]
RUNS = 5000  # they give a standard deviation to 1%


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the least of a few timings. Slow work is done once."""
    timings: list[float] = []
    while len(timings) < 5 and sum(timings) < 4:
        began, result = time.process_time(), work()
        timings.append(time.process_time() - began)
    return result, min(timings)


def costs(name: str) -> tuple[float, float]:
    """Seconds for the limit, with meshing and assembly, and then for the error bar of I at the end."""
    file = EXAMPLES / f"{name}.toml"
    fs.fluctuate(fs.solve(fs.load(file), [0.5], workers=1), workers=1).std("I", time=0.5)  # compiles
    limit, solving = timed(lambda: fs.solve(fs.load(file), workers=1))
    return solving, timed(lambda: fs.fluctuate(limit, workers=1).std("I", time=limit.times[-1]))[1]


def against_particles(seconds: float) -> None:
    model = fs.load(EXAMPLES / "brownian_torus.toml")
    fs.simulate(model, runs=1, seed=1, workers=1)  # compiles
    few, more = (timed(lambda n=n: fs.simulate(model, runs=n, seed=1, workers=1))[1] for n in (2, 12))
    total = few + (more - few) * (RUNS - 2) / 10
    print(f"{RUNS:,} runs, scaled from 12: {total:.0f} s, or {total / seconds:.0f} times the limit and its error bar")


def memory() -> None:
    """A seasonal epidemic with a single output time, so that only checkpoints bound the memory."""
    cells = 8192
    model = fs.Model(
        fs.torus([(0, 1)], cells),
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial="0.1 + 0.05*cos(2*pi*x)")},
        [fs.Infection("S", "I", rate="2 + sin(5*t)"), fs.Progression("I", "S", rate=1)],
    )
    for until in (30, 120):
        limit = fs.solve(model, [until], workers=1)
        tracemalloc.start()
        fs.fluctuate(limit, 1, workers=1).std("I", time=until)
        peak, whole = tracemalloc.get_traced_memory()[1], limit.steps * 3 * 2 * 8 * len(model.domain.nodes)
        tracemalloc.stop()
        print(f"{limit.steps:6,} steps: {peak / 1e6:4.0f} MB, where keeping every step would take {whole / 1e6:,.0f}")


def main() -> None:
    for name in sys.argv[1:] or SCENARIOS:
        solving, sweeping = costs(name)
        print(f"{name:17} limit {solving:6.2f} s, error bar {sweeping:6.2f} s: {sweeping / solving:.1f} solves")
        if name == "brownian_torus":
            against_particles(solving + sweeping)
    if not sys.argv[1:]:
        memory()


if __name__ == "__main__":
    main()
