"""The peak memory of whole commands, with few frames and with many. Needs Linux."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
CASES = {
    "solve": ["solve", "wave.toml", "--set", "run.until=1"],
    "solve, with memory": ["solve", "still_box.toml", "--set", "run.until=1", "--set", "domain.cells=48"],
    "simulate": ["simulate", "still_torus.toml", "--set", "run.until=1", "--set", "run.population=25000"],
}


def measure(arguments: list[str], frames: int) -> tuple[float, float]:
    """The most megabytes in memory, and those written."""
    with tempfile.TemporaryDirectory() as folder:
        more = ["--set", f"run.every={1 / frames}", "--out", folder, "--quiet"]
        with subprocess.Popen([sys.executable, "-m", "femsir", *arguments, *more], cwd=EXAMPLES) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("the command failed")
        return usage.ru_maxrss / 1e3, sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e6


def main() -> None:
    for title, arguments in CASES.items():
        measure(arguments, 1)  # compiles
        for frames in (10, 100, 1000):
            memory, written = measure(arguments, frames)
            print(f"{title:<20}{frames:5} frames: {memory:4.0f} MB of memory, {written:5.0f} MB written", flush=True)


if __name__ == "__main__":
    main()
