"""This checkout beside release 0.1.0, which is taken from git. Their processes take turns, call by call."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
from timing import HERE, best_of

RELEASE = "ee2172a"
SCENARIOS = HERE.parent / "tests" / "compatibility" / "scenarios"
ROUNDS = 7


def cases():
    """Each is a call on one thread, through names that the release has."""
    import femsir as fs

    def load(name, **domain):
        return fs.load(SCENARIOS / f"{name}.toml", {f"domain.{key}": value for key, value in domain.items()})

    def solve(name, **domain):
        return fs.solve(load(name, **domain), workers=1)

    for name in ("wave", "brownian_torus", "abidjan"):
        yield f"load and solve {name}", partial(solve, name)
    yield "load and solve front, order 4", partial(solve, "front", order=4, spacing=0.074)
    for name in ("mean_field", "seir_stages"):
        yield f"load and solve {name}, 24² cells", partial(solve, name, cells=24)
    torus = solve("brownian_torus", cells=32)
    stages = solve("seir_stages", cells=12)
    yield "error bars, brownian_torus", lambda: fs.fluctuate(torus, workers=1).series
    yield "error bars, seir_stages", lambda: fs.fluctuate(stages, workers=1).std("I", 8)
    yield "sample paths", lambda: fs.fluctuate(torus, workers=1).sample(8, seed=1).series
    simulate = partial(fs.simulate, seed=1, workers=1)
    yield "free engine, crowd", partial(simulate, load("crowd"))
    yield "free engine, seir_stages", partial(simulate, load("seir_stages"), population=100_000)
    yield "mesh engine, wave", partial(simulate, load("wave", cells=32, order=1), population=100_000, engine="mesh")
    yield "mesh engine, brownian_torus", partial(simulate, load("brownian_torus"), population=50_000, engine="mesh")


def serve():
    """Print the cases' names. Then, for each name that is read, print the seconds of one call."""
    warnings.simplefilter("ignore")
    tasks = dict(cases())
    print(json.dumps(list(tasks)), flush=True)
    for line in sys.stdin:
        print(best_of(1, tasks[json.loads(line)])[0], flush=True)


def server(tree):
    environment = os.environ | {"PYTHONPATH": str(tree)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__, "serve"], env=environment, text=True, **pipes)


def seconds(process, name):
    print(json.dumps(name), file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(release):
    with server(release) as old, server(HERE.parent) as new:
        old.stdout.readline()
        for name in json.loads(new.stdout.readline()):
            # The first round compiles, and is left out.
            times = np.array([[seconds(old, name), seconds(new, name)] for _ in range(ROUNDS + 1)])[1:]
            ratios = times[:, 1] / times[:, 0]
            spread = f"from {ratios.min():.2f} to {ratios.max():.2f}"
            print(f"{name:42} {np.median(ratios):.2f} times the release's time ({spread})", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        serve()
    else:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["git", "clone", "--quiet", HERE.parent, folder], check=True)
            subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=folder, check=True)
            compare(folder)
