"""The particle engines against a k-d tree and SpatialPy, and how their time grows with individuals and workers.

Name some of the `PARTS` to run only those, as in ``particles.py crowd hops kernels``.
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from typing import Any

import numpy as np
from timing import EXAMPLES, best_of, in_turns, peer, process, summary

import femsir as fs


def simulate(name: str, population: int, workers: int = 1, runs: int = 1, **overrides: int) -> fs.Runs:
    model = fs.load(EXAMPLES / f"{name}.toml", {f"domain.{key}": value for key, value in overrides.items()})
    return fs.simulate(model, population=population, runs=runs, seed=1, workers=workers)


def crowd() -> None:
    ours, runs, theirs, other = in_turns(
        3, partial(simulate, "crowd", 100_000), partial(peer, "kdtree_crowd", [], 100_000)
    )
    print(f"crowd: {np.median(ours):.2f} s, S ends at {runs.series['S'][0, -1]:.3f}")
    if other:
        print(f"  k-d tree: {np.median(theirs):.1f} s, S ends at {other['S']:.3f};", summary(theirs / ours))


def hops() -> None:
    rival = partial(peer, "spatialpy_wave", ["spatialpy", "SCons"])
    with warnings.catch_warnings(action="ignore", category=fs.FemsirWarning):  # 32² nodes are too few for this front
        ours, runs, theirs, other = in_turns(3, partial(simulate, "wave", 100_000, runs=4, cells=32, order=1), rival)
    speeds = runs.events.sum() / ours / 1e6
    print(f"wave on 32² nodes: {np.median(speeds):.1f} million events a second")
    if other:
        slower = other["events"] / theirs / 1e6
        print(f"  SpatialPy with -O3: {np.median(slower):.1f} million;", summary(speeds / slower))


def kernels() -> None:
    """A user's K(x, y) beside the built-in kernel that it equals."""
    scale = 0.05

    def traced(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(-((x - y) ** 2).sum(axis=0) / (2 * scale**2)) / (2 * np.pi * scale**2)

    def masked(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        squares = ((x - y) ** 2).sum(axis=0)
        values = np.exp(-squares / (2 * scale**2)) / (2 * np.pi * scale**2)
        values[squares > 0.2] = 0
        return values

    def run(kernel: Any, engine: str) -> None:
        initials = {"S": 1, "I": 0.01, "R": 0}
        compartments = {name: fs.Compartment(initial=u, diffusion=1e-3) for name, u in initials.items()}
        transitions = [fs.Infection("S", "I", rate=3, kernel=kernel), fs.Progression("I", "R", rate=1)]
        model = fs.Model(fs.box([(0, 1), (0, 1)], 48, order=1), compartments, transitions)
        fs.simulate(model, range(7), population=100_000, seed=1, engine=engine, workers=1)

    for engine in ("free", "mesh"):
        choices = (fs.kernels.Gaussian(scale), traced, masked)
        built_in, first, second = (best_of(3, partial(run, kernel, engine))[0] for kernel in choices)
        print(
            f"{engine} engine: a user's kernel takes {first / built_in:.1f} times as long as the built-in one, "
            f"and {second / built_in:.1f} times if it cannot be traced"
        )


def in_groups(count: int, kernel: fs.kernels.Gaussian | None, normalise: str) -> fs.Model:
    """One epidemic, among so many age groups of equal size."""
    contacts = np.ones((count, count)) + 4 * np.eye(count)
    mixing = contacts / contacts[0].sum() if count > 1 else None
    ageing = [fs.Progression(f"*.age{k}", f"*.age{k + 1}", rate=0.02) for k in range(count - 1)]
    infection = fs.Infection("S", "I", rate=2.5, kernel=kernel, normalise=normalise, mixing=mixing)
    return fs.Model(
        fs.torus([(0, 1), (0, 1)], 32, order=1),
        {name: fs.Compartment(initial=u, diffusion=1e-3) for name, u in zip("SIR", (1, 0.02, 0), strict=True)},
        [infection, fs.Progression("I", "R", rate=1), *ageing],
        groups={f"age{k}": 1 for k in range(count)} if count > 1 else None,
    )


def groups() -> None:
    run = partial(fs.simulate, times=range(9), population=200_000, seed=1, engine="mesh", workers=1)
    for name, kernel in (("local", None), ("kernel", fs.kernels.Gaussian(0.05))):
        for normalise in ("source", "target"):
            one, sixteen = (best_of(2, partial(run, in_groups(count, kernel, normalise)))[0] for count in (1, 16))
            print(f"mesh engine, {name} at the {normalise}: 16 groups take {sixteen / one:.1f} times as long as one")


def small_runs() -> None:
    model = fs.sir(fs.torus([(0, 1)], 8), infection_rate=2, recovery_rate=1, infected=0.02, diffusion=1e-3)
    seconds = best_of(3, partial(fs.simulate, model, [5], population=100, runs=1000, seed=1, engine="mesh", workers=1))[
        0
    ]
    print(f"mesh engine: {seconds:.2f} ms for each of a thousand runs of 100 individuals")


def growth(name: str, population: int) -> None:
    """Each size has a process of its own, so that its peak memory can be told."""
    small, large = (process(Path(__file__), "--one", name, size)[1].split() for size in (population, 10 * population))
    print(
        f"{name}: {float(small[0]):.1f} s for {population:,}, {float(large[0]):.1f} s and {float(large[1]):.2f} GB "
        f"for ten times as many; ratio {float(large[0]) / float(small[0]):.1f}"
    )


def workers() -> None:
    one, two = (best_of(2, partial(simulate, "crowd", 100_000, count, 12))[0] for count in (1, 2))
    print(f"two workers make {one / two:.2f} times the runs of one")


def sizes() -> None:
    growth("mean_field", 100_000)
    growth("crowd", 1_000_000)


PARTS = {part.__name__: part for part in (crowd, hops, kernels, groups, small_runs, workers, sizes)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        simulate(sys.argv[2], 1000)
        print(best_of(1, partial(simulate, sys.argv[2], int(sys.argv[3])))[0], getrusage(RUSAGE_SELF).ru_maxrss / 1e6)
    else:
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
