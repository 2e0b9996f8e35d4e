"""What a run ten times as long costs, for a model with memory. Prints ratios of time and of peak memory.

Immunity wanes, so the epidemic goes on for the whole of both runs. Both keep the same number of outputs.
"""

import time
import tracemalloc

import femsir as fs


def build() -> fs.Model:
    return fs.Model(
        fs.torus([(0, 1), (0, 1)], cells=24, order=1),
        {
            "S": fs.Compartment(initial=1, diffusion=2e-3),
            "I": fs.Compartment(initial="0.3*exp(-distance(0.5, 0.5)**2/0.02)", diffusion=1e-3),
            "R": fs.Compartment(diffusion=2e-3),
        },
        [
            fs.Infection("S", "I", rate="2.5*(1 + 0.3*cos(t))", kernel=fs.kernels.Gaussian(0.1)),
            fs.Progression("I", "R", duration=fs.laws.Lognormal(1, 0.4)),
            fs.Progression("R", "S", duration=fs.laws.Gamma(2, shape=4)),
        ],
    )


def measure(model: fs.Model, until: float) -> tuple[float, int, int]:
    """Seconds, peak bytes and steps. Memory is traced in a second run, since tracing slows it."""
    times = [until * k / 8 for k in range(9)]
    began = time.perf_counter()
    steps = fs.solve(model, times, workers=1).steps
    seconds = time.perf_counter() - began
    tracemalloc.start()
    fs.solve(model, times, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak, steps


def main() -> None:
    model = build()
    fs.solve(model, [4])  # compiles, and fills the model's caches
    results = {until: measure(model, until) for until in (32, 320)}
    for until, (seconds, peak, steps) in results.items():
        print(f"until {until:3}: {seconds:6.1f} s, {peak / 1e6:5.2f} MB, {steps} steps")
    short, long = results.values()
    print(f"ten times as long: {long[0] / short[0]:.1f} times the time, {long[1] / short[1]:.2f} times the memory")


if __name__ == "__main__":
    main()
