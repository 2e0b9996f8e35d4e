"""Sample paths of the SPDE beside release 0.1.0, in CPU time on one thread. The two processes take turns.

    python benchmarks/paths.py [--release CHECKOUT] [--paths 128] [--rounds 2] [--cases plain matrix]

Without a checkout the release is taken from git. It makes paths in independent batches of 32, so it is timed on one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from release import RELEASE
from timing import EXAMPLES, HERE

MOTION = {"diffusion": [[3e-3, 1e-3], [1e-3, 2e-3]], "drift": ["0.05*sin(2*pi*y)", "0.02"]}
CASES = {
    "plain": ("brownian_torus", {}),
    "matrix": (
        "the same with a matrix D and drift",
        {f"compartments.{name}.{key}": value for name in "SIR" for key, value in MOTION.items()},
    ),
}
RELEASE_BATCH = 32


def serve():
    """For each case and number of paths that is read, print the CPU seconds for one path."""
    import femsir as fs

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        case, count = line.split()
        model = fs.load(EXAMPLES / "brownian_torus.toml", CASES[case][1])
        fs.fluctuate(fs.solve(model, [0.05], workers=1), workers=1).sample(1, seed=1)  # compiles
        noise = fs.fluctuate(fs.solve(model, workers=1), workers=1)
        began = time.process_time()
        noise.sample(int(count), seed=1)
        print((time.process_time() - began) / int(count), flush=True)


def server(tree):
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__, "serve"], env=environment, text=True, **pipes)


def seconds(process, case, count):
    print(case, count, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(release, arguments):
    with server(release) as old, server(HERE.parent) as new:
        for case in arguments.cases:
            rounds = range(arguments.rounds)
            times = [(seconds(old, case, RELEASE_BATCH), seconds(new, case, arguments.paths)) for _ in rounds]
            theirs, ours = np.min(times, axis=0)
            print(
                f"{CASES[case][0]}: {1000 * ours:.1f} ms for each of {arguments.paths} paths, and "
                f"{1000 * theirs:.0f} ms in the release: {theirs / ours:.1f} times as fast",
                flush=True,
            )


if __name__ == "__main__" and sys.argv[1:] == ["serve"]:
    serve()
elif __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release")
    parser.add_argument("--paths", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if not arguments.release:
            subprocess.run(["git", "clone", "--quiet", HERE.parent, folder], check=True)
            subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=folder, check=True)
        compare(arguments.release or folder, arguments)
