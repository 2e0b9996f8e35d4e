"""This checkout beside release 0.1.0, which is taken from git. The two take turns, each in its own process."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from timing import HERE, best_of

RELEASE = "ee2172a"
SCENARIOS = HERE.parent / "tests" / "compatibility" / "scenarios"
ROUNDS = 2


def cases():
    """Each is a call on one thread, through names that the release has."""
    import femsir as fs

    def load(name, **domain):
        return fs.load(SCENARIOS / f"{name}.toml", {f"domain.{key}": value for key, value in domain.items()})

    def solve(name, **domain):
        return fs.solve(load(name, **domain), workers=1)

    for name in ("wave", "brownian_torus", "abidjan"):
        yield f"load and solve {name}", partial(solve, name)
    yield "load and solve front, order 4", partial(solve, "front", order=4, spacing=2.5)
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


def measure():
    warnings.simplefilter("ignore")
    print(json.dumps({name: best_of(3, task)[0] for name, task in cases()}))


def main():
    release = Path(tempfile.gettempdir(), f"femsir-{RELEASE}-{os.getpid()}")
    subprocess.run(["git", "worktree", "add", "--quiet", "--detach", release, RELEASE], cwd=HERE, check=True)
    seconds = {release: [], HERE.parent: []}
    try:
        for _ in range(ROUNDS):
            for tree, rounds in seconds.items():
                environment = os.environ | {"PYTHONPATH": str(tree)}
                printed = subprocess.check_output([sys.executable, __file__, "measure"], env=environment)
                rounds.append(json.loads(printed))
    finally:
        subprocess.run(["git", "worktree", "remove", "--force", release], cwd=HERE, check=True)
    for name in rounds[0]:
        before, now = (min(times[name] for times in own) for own in seconds.values())
        print(f"{name:42} {before:6.3f} s, and now {now:6.3f} s: ratio {now / before:.2f}")


if __name__ == "__main__":
    measure() if sys.argv[1:] == ["measure"] else main()
