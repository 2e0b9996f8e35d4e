"""Run the benchmarks, or those named on the command line, one after another. Leave the machine otherwise idle."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
# These are no benchmarks, or need arguments that their docstrings give.
APART = ("run", "timing", "districts", "district_bars", "durations", "intervals")


def main() -> int:
    known = sorted(path.stem for path in HERE.glob("*.py") if path.stem not in APART)
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark is called {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    failures = 0
    for name in sys.argv[1:] or known:
        print(f"\n== {name}", flush=True)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        failures += subprocess.run([sys.executable, HERE / f"{name}.py"], env=environment, check=False).returncode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
