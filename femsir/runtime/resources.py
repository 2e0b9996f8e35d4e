"""The cores, the memory and the disk that this process may use, and refusing work that would not fit."""

import math
import os
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from femsir.errors import InputError
from femsir.runtime import cgroups


def check_memory(needed: float, remedy: str) -> None:
    """Refuse work that needs more bytes than the process may have."""
    if needed > _memory():
        raise InputError(f"this needs about {_size(needed)} of memory, and there is {_size(_memory())}. {remedy}")


def check_disk(folder: Path, needed: float, remedy: str, freed: float = 0) -> None:
    """Refuse to write more bytes than there will be room for, once some have been `freed`."""
    usage = shutil.disk_usage(folder)
    room = usage.free + freed
    if usage.total and needed > room:  # some network file systems report no size
        raise InputError(f"this needs about {_size(needed)} in {folder}, which has room for {_size(room)}. {remedy}")


def available_cores() -> int:
    """The cores that the process may run on, or fewer if its control group gives it the time of fewer."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    elif hasattr(psutil.Process, "cpu_affinity"):  # Windows
        cores = len(psutil.Process().cpu_affinity())
    else:
        cores = os.cpu_count() or 1
    return math.ceil(min(cores, _processor_quota()))


_processor_quota = cache(cgroups.processor_limit)


@cache
def _memory() -> float:
    """The least of the machine's memory, the limit of the process's control group, and the process's own limit."""
    limits = [psutil.virtual_memory().total, cgroups.memory_limit()]
    with suppress(ImportError):  # Windows has no limit for a single process
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
