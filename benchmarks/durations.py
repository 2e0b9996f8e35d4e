"""What a stay of a given law costs, over the same model with a rate: the limit, and the error bars of every district.

    python benchmarks/durations.py MAP.geojson [--laws lognormal gamma weibull] [--diffusion D] [--no-bars]

The model is SIR with a Gaussian kernel of 20 km on the map's default mesh, and its observables are the weekly new cases
in each district, for 16 weeks. A map's features need names and a "population". Times are CPU times on one thread.
"""

import argparse
import time
import warnings

import numpy as np
from district_bars import outbreak

import femsir as fs

WEEKS = 7.0 * np.arange(17)
LAWS = {
    "lognormal": fs.laws.Lognormal(4, sd=2),
    "narrow": fs.laws.Lognormal(4, sd=1),
    "wide": fs.laws.Lognormal(4, sd=4),
    "gamma": fs.laws.Gamma(4, shape=2.5),
    "weibull": fs.laws.Weibull(4, sd=2),
}
ROUNDS = 3


def timed(work):
    began = time.process_time()
    result = work()
    return result, time.process_time() - began


def costs(model, with_bars):
    """The seconds for the limit and for its error bars, and the limit's steps."""
    limit, solving = timed(lambda: fs.solve(model, WEEKS, workers=1))
    sweeping = timed(lambda: fs.fluctuate(limit, 1_000_000, workers=1).series)[1] if with_bars else np.nan
    return solving, sweeping, limit.steps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map")
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=["lognormal", "gamma", "weibull"])
    parser.add_argument("--diffusion", type=float, default=0)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--no-bars", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    domain = fs.outline(arguments.map)
    models = {"rate": outbreak(domain, arguments.diffusion, rate=0.25)}
    models |= {name: outbreak(domain, arguments.diffusion, duration=LAWS[name]) for name in arguments.laws}
    # The models take turns. The least times leave out compiling, and putting the kernel on the mesh.
    rounds = [[costs(model, not arguments.no_bars) for model in models.values()] for _ in range(arguments.rounds)]
    least = np.min(rounds, axis=0)
    for name, (solving, sweeping, steps) in zip(models, least, strict=True):
        bars = "" if arguments.no_bars else f"; error bars {sweeping:.2f} s, {sweeping / least[0, 1]:.1f} times"
        print(f"{name:9} limit {solving:.2f} s in {steps:.0f} steps, {solving / least[0, 0]:.1f} times{bars}")


if __name__ == "__main__":
    main()
