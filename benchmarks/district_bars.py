"""Error bars of the weekly new cases in every district of a map, over 16 weeks. One thread, CPU time.

    python benchmarks/district_bars.py MAP.geojson [MAP.geojson ...] [--cases kernel stay diffusion] [--release TREE]

A map's features need names and a "population". The outbreak starts in the most populous one. With --release, the
first map is also run by the femsir in that folder.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import femsir as fs

WEEKS = 7.0 * np.arange(1, 17)
SAMPLED = 3  # districts that are compared with the full sweep


def epidemic(file, case):
    recovery = {"duration": fs.laws.Lognormal(4, sd=2)} if case == "stay" else {"rate": 0.25}
    return outbreak(fs.outline(file), 2 if case == "diffusion" else 0, **recovery)


def outbreak(domain, diffusion, **recovery):
    """It starts in the most populous district. Lengths are in kilometres and times in days."""
    largest = max(domain.regions, key=lambda name: domain.cell_data["population"][domain.regions[name][0]])
    motion = {"diffusion": diffusion, "settled": True} if diffusion else {}
    return fs.Model(
        domain,
        {
            "S": fs.Compartment(initial="people*(1 - ill)", **motion),
            "I": fs.Compartment(initial="people*ill", **motion),
            "R": fs.Compartment(**motion),
        },
        [fs.Infection("S", "I", rate=0.5, kernel=fs.kernels.Gaussian(20)), fs.Progression("I", "R", **recovery)],
        fields={"people": "data('population')/data('feature_area')", "ill": f"0.001*region({largest!r})"},
        observe={"new {region}": {"incidence": "S -> I"}},
    )


def timed(work):
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def solved(file, case):
    """The least seconds of a solve, the limit, and the names of the districts' observables."""
    model = epidemic(file, case)
    fs.fluctuate(fs.solve(model, [0.5], workers=1), 1, workers=1).std("I", time=0.5)  # compiles
    solves = [timed(lambda: fs.solve(model, WEEKS, workers=1)) for _ in range(3)]
    return min(seconds for seconds, _ in solves), solves[0][1], model.observables[len(model.compartments) :]


def sample(names):
    return [names[(2 * k + 1) * len(names) // (2 * SAMPLED)] for k in range(SAMPLED)]


def loop_alone(file):
    """Print the seconds of the loop over the districts, for whichever femsir this process has."""
    _, limit, names = solved(file, "kernel")
    noise = fs.fluctuate(limit, 10**6, workers=1)
    seconds, _ = timed(lambda: [noise.std(name) for name in names])
    print(seconds)


def measure(file, case):
    solving, limit, names = solved(file, case)
    one, _ = timed(lambda: fs.fluctuate(limit, 10**6, workers=1).std(names[len(names) // 2]))
    noise = fs.fluctuate(limit, 10**6, workers=1)
    every, deviations = timed(lambda: {name: noise.std(name) for name in names})
    judging, _ = timed(lambda: noise.reliable(names[0]))

    errors = []
    for name in sample(names):
        full = np.sqrt(np.abs(noise.covariance(name, name)))  # a covariance always takes the full sweep
        errors.append(np.abs(deviations[name] - full).max() / full.max())
    print(f"{file}, {case}: {len(limit.model.domain.nodes):,} nodes, a solve takes {solving:.2f} s")
    print(f"  one district   {one:6.2f} s, {one / solving:5.1f} solves")
    print(f"  all {len(names):<10} {every:6.2f} s, {every / solving:5.1f} solves; {max(errors):.2%} off the full sweep")
    print(f"  then reliable  {judging:6.2f} s, {judging / solving:5.1f} solves", flush=True)
    return every


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", nargs="+")
    parser.add_argument("--cases", nargs="+", choices=["kernel", "stay", "diffusion"], default=["kernel"])
    parser.add_argument("--release", help="a folder that holds the release's femsir")
    parser.add_argument("--loop-alone", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.loop_alone:
        return loop_alone(arguments.maps[0])
    for file in arguments.maps:
        for case in arguments.cases:
            seconds = measure(file, case)
            if arguments.release and (file, case) == (arguments.maps[0], "kernel"):
                command = [sys.executable, __file__, file, "--loop-alone"]
                theirs = float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": arguments.release}))
                print(f"  the release    {theirs:6.2f} s, which is {theirs / seconds:.0f} times as long", flush=True)
    return None


if __name__ == "__main__":
    main()
