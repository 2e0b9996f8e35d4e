"""The limits that Linux control groups (cgroups) put on this process, as in a container or a Slurm job.

A process is bound by its own group and by every group above it. Versions 1 and 2 of the interface keep their limits in
files of different names, and a machine may use both at once. On other systems there is no limit.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_THIS_PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """In bytes, or infinity."""
    limits = [math.inf]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # the file is missing, or says "max"
                limits.append(int((group / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def processor_limit() -> float:
    """How many cores' worth of time the process may take, or infinity."""
    limits = [math.inf]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((group / name).read_text() for name in names).split()
                limits.append(int(quota) / int(period))
    return min(limit for limit in limits if limit > 0)  # version 1 writes "no limit" as a quota of −1


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's own group and of those above it, in each hierarchy that may have the controller."""
    # By controller. Version 2 has one hierarchy for all of them, listed under "".
    own_groups: dict[str, PurePosixPath] = {}
    for line in _lines("cgroup"):
        _, controllers, group = line.split(":", 2)
        own_groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))

    for line in _lines("mountinfo"):
        mount, _, file_system = line.partition(" - ")
        mounted_group, mount_point = mount.split()[3:5]
        kind, *_, options = file_system.split()
        if kind == "cgroup2":
            own = own_groups.get("")
        elif kind == "cgroup" and controller in options.split(","):
            own = own_groups.get(controller)
        else:
            continue
        # A container mounts only its own part of the hierarchy.
        below = own.relative_to(mounted_group) if own and own.is_relative_to(mounted_group) else PurePosixPath()
        top = Path(mount_point.replace("\\040", " "))
        yield from (top / group for group in (below, *below.parents))


def _lines(name: str) -> list[str]:
    try:
        return (_THIS_PROCESS / name).read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
