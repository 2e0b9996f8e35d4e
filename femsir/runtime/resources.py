"""Refusing work that would not fit in the memory or on the disk."""

import math
import os
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

from femsir.errors import InputError


def check_memory(needed: float, remedy: str) -> None:
    """Refuse work that needs more bytes than the process may have, where the system tells how many that is."""
    if needed > _memory():
        raise InputError(f"this needs about {_size(needed)} of memory, and there is {_size(_memory())}. {remedy}")


def check_disk(folder: Path, needed: float, remedy: str, freed: float = 0) -> None:
    """Refuse to write more bytes than there will be room for, once some have been `freed`."""
    usage = shutil.disk_usage(folder)
    room = usage.free + freed
    if usage.total and needed > room:  # some network file systems report no size
        raise InputError(f"this needs about {_size(needed)} in {folder}, which has room for {_size(room)}. {remedy}")


@cache
def _memory() -> float:
    """The least of the machine's memory, its container's and the process's own limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError, ImportError):
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limit for limit in limits if limit > 0)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
