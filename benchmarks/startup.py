"""How long whole commands take with a cold and a warm cache, and whether changing a scenario compiles anything.

The cache is a new temporary folder, so the installation's own is neither used nor changed. With the argument
``release``, only the two first cold commands are run, by release 0.1.0 from git and by this checkout.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from release import RELEASE

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
TORUS = [str(EXAMPLES / "brownian_torus.toml"), "--set", "domain.cells=16", "--set", "run.population=2000"]
RING = [str(EXAMPLES / "ring_local.toml"), "--set", "run.population=2000"]
CHANGES = [
    *("--set", "infection.rate=where(t < 2, 3, 2) + sin(2*pi*x)"),
    *("--set", "progression.rate=0.7"),
    *("--set", "infection.kernel={shape='gaussian', scale=0.15}"),
    *("--set", "compartments.I.initial=0.1*(distance(0.5, 0.5) < 0.2)"),
]


def measure(title: str, arguments: list[str], folder: str, repeats: int, tree: Path = ROOT) -> float:
    """Print the best of some tries, and return its seconds. Processor time is the fairer figure on a busy machine."""
    tries, compiled = [], False
    for _ in range(repeats):
        began, used = time.perf_counter(), sum(os.times()[2:4])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache")), "PYTHONPATH": str(tree)}
        command = [sys.executable, "-m", "femsir", *arguments]
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
        tries.append((time.perf_counter() - began, sum(os.times()[2:4]) - used))
        compiled |= "compiling" in result.stderr
    wall, processor = map(min, zip(*tries, strict=True))
    print(f"{title:<44}{wall:7.2f}{processor:11.2f}   {'yes' if compiled else 'no'}", flush=True)
    return wall


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure("--help", ["--help"], folder, 10)
        measure("cold: fluctuate", ["fluctuate", *TORUS], folder, 1)
        measure("cold: simulate, free engine", ["simulate", *TORUS], folder, 1)
        measure("cold: simulate, mesh engine", ["simulate", *RING], folder, 1)
        for command in ("solve", "fluctuate", "simulate", "run"):
            measure(f"warm: {command}", [command, *TORUS], folder, 3)
        for command in ("solve", "simulate"):
            measure(f"warm: {command}, other rates, kernel and start", [command, *TORUS, *CHANGES], folder, 1)


def beside_release() -> None:
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        release = Path(old, "release")
        subprocess.run(["git", "clone", "--quiet", ROOT, release], check=True)
        subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=release, check=True)
        for command in ("fluctuate", "simulate"):
            before = measure(f"cold: {command}, the release", [command, *TORUS], old, 1, release)
            now = measure(f"cold: {command}", [command, *TORUS], new, 1)
            print(f"  {now / before:.2f} times the release's time")


if __name__ == "__main__":
    print(f"{'':<44}{'wall':>7}{'processor':>11}   compiled")
    if sys.argv[1:] == ["release"]:
        beside_release()
    else:
        main()
