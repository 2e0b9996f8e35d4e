"""Timing femsir and its peers."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
EXAMPLES = HERE.parent / "examples"


def best_of(tries: int, task: Callable[[], Any]) -> tuple[float, Any]:
    """The least seconds that the task takes, and its result."""
    seconds = []
    for _ in range(tries):
        began, result = time.perf_counter(), task()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def process(*arguments: object) -> tuple[float, str]:
    """The seconds that a whole Python process takes, and its last line."""
    command = [sys.executable, *map(str, arguments)]
    seconds, printed = best_of(1, lambda: subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)
    return seconds, printed.strip().rpartition("\n")[2]


def peer(script: str, needs: list[str], *arguments: object) -> dict[str, Any] | None:
    """What a script in peers/ reports, with the time of its whole "process"; None if its packages are missing."""
    if missing := [name for name in needs if not find_spec(name)]:
        print(f"  {script} needs {', '.join(missing)}: pip install '.[peers]'")
        return None
    seconds, line = process(HERE / "peers" / f"{script}.py", *arguments)
    return json.loads(line) | {"process": seconds}


def in_turns(
    rounds: int, task: Callable[[], Any], rival: Callable[[], dict[str, Any] | None]
) -> tuple[np.ndarray, Any, np.ndarray, dict[str, Any] | None]:
    """The seconds and the last result of a task and of a `peer`, taking turns so that both meet the same machine."""
    task()
    ours, theirs = [], []
    for _ in range(rounds):
        seconds, result = best_of(1, task)
        report = rival()
        ours.append(min(seconds, best_of(1, task)[0]))
        theirs.append(report["seconds"] if report else np.nan)
        if not report:
            break
    return np.array(ours), result, np.array(theirs), report


def summary(ratios: np.ndarray) -> str:
    return f"ratio {np.median(ratios):.1f} (from {ratios.min():.1f} to {ratios.max():.1f})"
