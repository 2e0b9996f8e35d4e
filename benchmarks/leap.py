"""The leap engine: what a run costs, and with the argument `accuracy` how it compares with exact runs and the limit."""

import sys
import warnings
from functools import partial

import numpy as np
import skfem
from scipy import stats
from timing import EXAMPLES, best_of

import femsir as fs

RUNS = 4000
COUNTRY = 30_000_000


def seconds_per_run(model: fs.Model, population: int, runs: int = 8, workers: int = 1) -> float:
    simulate = partial(fs.simulate, model, population=population, runs=runs, seed=1, engine="leap", workers=workers)
    return best_of(2, simulate)[0] / runs


def cost() -> None:
    model = fs.load(EXAMPLES / "abidjan.toml")
    solve = best_of(3, partial(fs.solve, model, workers=1))[0]
    leap = seconds_per_run(model, COUNTRY)
    print(f"abidjan, 30 million people: {leap:.2f} s a run, which is {leap / solve:.2f} solves")
    for engine in ("free", "mesh"):
        fs.simulate(model, [0, 1], population=1000, engine=engine)  # compiles
        exact = best_of(1, partial(fs.simulate, model, population=1_000_000, seed=1, engine=engine, workers=1))[0]
        print(f"  {30 * exact / leap:.0f} times as quick as the {engine} engine, scaled from a million people")
    print(f"  a billion people cost {seconds_per_run(model, 10**9) / leap:.2f} times as much")
    print(f"  two workers make {leap / seconds_per_run(model, COUNTRY, runs=16, workers=2):.2f} times the runs")
    for spacing in (3.2, 2.2):
        fine = fs.load(EXAMPLES / "abidjan.toml", {"domain.spacing": spacing})
        nodes = len(fine.domain.nodes) / len(model.domain.nodes)
        print(f"  {nodes:.1f} times the nodes cost {seconds_per_run(fine, COUNTRY, runs=1) / leap:.1f} times as much")


def three_districts(kind: str, first_cases: int, population: int) -> fs.Model:
    """An outbreak that starts in the west of a strip, and reaches the east by short contacts and by hops."""
    districts = {name: lambda x, k=k: np.floor(x[0]) == k for k, name in enumerate(["west", "middle", "east"])}
    domain = fs.mesh(skfem.MeshLine(np.linspace(0, 3, 10)).with_subdomains(districts), order=1)
    infection = partial(fs.Infection, "S", by="I", kernel=fs.kernels.Gaussian(0.3))
    moving = partial(fs.Compartment, diffusion=0.002)
    compartments = {"S": moving(initial=1), "E": moving(), "I": moving(), "R": moving()}
    settings = {}
    if kind == "Markov":
        transitions = [
            infection("E", rate=0.5),
            fs.Progression("E", "I", rate=0.4),
            fs.Progression("I", "R", rate=0.25),
        ]
    elif kind == "durations":
        compartments["I"] = moving(infectivity="age * exp(1 - age)")
        transitions = [
            infection("E", rate=0.9),
            fs.Progression("E", "I", duration=fs.laws.Gamma(3, sd=1.5)),
            fs.Progression("I", "R", duration=fs.laws.Fixed(4)),
        ]
    else:
        del compartments["E"]
        settings["groups"] = {"child": 0.3, "adult": 0.7}
        settings["parameters"] = {"recovery": {"child": 0.3, "adult": 0.2}}
        transitions = [
            infection("I", rate=0.06, mixing=[[8, 3.5], [1.5, 5]]),
            fs.Progression("I", "R", rate="recovery"),
        ]
    seed = fs.Seed("S", "I", people=first_cases, where="x < 1")
    run = fs.Run(until=120, every=2, population=population)
    return fs.Model(domain, compartments, [seed, *transitions], run=run, **settings)


def summaries(runs: fs.Runs) -> dict[str, np.ndarray]:
    """A region that was never reached counts as reached after the end."""
    arrivals = {name: np.nan_to_num(times, nan=2 * runs.times[-1]) for name, times in runs.arrivals.items()}
    final_sizes = np.rint((1 - runs.series["S"][:, -1]) * runs.population)
    return {"final size": final_sizes, "peak's time": runs.times[runs.series["I"].argmax(axis=1)]} | arrivals


def against_exact_runs(kind: str, population: int = 5000) -> None:
    for first_cases in (1, 5, 1000):
        model = three_districts(kind, first_cases, population)
        exact = summaries(fs.simulate(model, runs=RUNS, seed=1, engine="mesh"))
        leap = summaries(fs.simulate(model, runs=RUNS, seed=2, engine="leap"))
        extinct = [np.mean(view["final size"] < population / 20) for view in (leap, exact)]
        distances = ", ".join(f"{key} {stats.ks_2samp(leap[key], exact[key]).statistic:.3f}" for key in leap)
        print(f"{kind}, from {first_cases}: {extinct[0]:.3f} die out, exactly {extinct[1]:.3f}; distances: {distances}")


def against_the_limit(kind: str, population: int = 10**8) -> None:
    model = three_districts(kind, population // 100, population)
    limit = fs.solve(model, np.arange(0, 121, 10))
    noise = fs.fluctuate(limit)
    runs = fs.simulate(model, limit.times, runs=RUNS, seed=1, engine="leap")
    mean = max(np.abs(runs.mean(name) - series).max() / series.max() for name, series in limit.series.items())
    spread = max(np.abs(runs.std(name) - noise.std(name)).max() / noise.std(name).max() for name in limit.series)
    print(
        f"{kind}, 1% of {population:,}: the mean is within {mean:.2%} of the limit, the deviation within {spread:.1%}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.FemsirWarning)
    if sys.argv[1:] == ["accuracy"]:
        for kind in ("Markov", "durations", "groups"):
            against_exact_runs(kind)
            against_the_limit(kind)
    else:
        cost()
