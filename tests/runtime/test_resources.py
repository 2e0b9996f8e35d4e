"""The memory and the cores of a job, read from imitations of /proc and /sys, and of Windows."""

import io
import math
import os
import sys
from types import SimpleNamespace

import psutil
import pytest

import femsir as fs
from femsir.runtime import cgroups, progress, resources, threads

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that lays out files, with ROOT standing for their folder, and makes femsir read those."""

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.replace("ROOT", tmp_path.as_posix()) + "\n")

    monkeypatch.setattr(cgroups, "_THIS_PROCESS", tmp_path / "self")
    monkeypatch.setattr(resources, "_memory", resources._memory.__wrapped__)
    monkeypatch.setattr(resources, "_processor_quota", cgroups.processor_limit)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    return lay_out


def test_a_slurm_job_is_bound_by_the_groups_above_its_own(machine):
    machine(
        {
            "self/cgroup": "0::/slurm/job_7/step_0",
            "self/mountinfo": "30 23 0:26 / ROOT/sys rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",
            "sys/slurm/memory.max": f"{500 * GB}",
            "sys/slurm/job_7/memory.max": f"{GB}",
            "sys/slurm/job_7/cpu.max": "250000 100000",
            "sys/slurm/job_7/step_0/memory.max": "max",
            "sys/slurm/job_7/step_0/cpu.max": "max 100000",
            "sys/slurm/job_8/memory.max": "1000",
        }
    )
    assert threads.workers() == 3
    resources.check_memory(0.9 * GB, "")
    with pytest.raises(fs.InputError, match=r"there is 1\.0 GB"):
        resources.check_memory(1.1 * GB, "")


@pytest.mark.parametrize(("mounted", "own_folder"), [("/", "/docker/a"), ("/docker/a", "")])
def test_version_1_on_a_host_and_in_a_container(machine, mounted, own_folder):
    machine(
        {
            "self/cgroup": "4:memory:/docker/a\n3:cpuset:/other\n2:cpu,cpuacct:/docker/a",
            "self/mountinfo": f"1 0 0:1 / / rw - ext4 /dev/sda rw\n"
            f"2 1 0:2 {mounted} ROOT/memory rw - cgroup cgroup rw,memory\n"
            f"3 1 0:3 {mounted} ROOT/cpu rw - cgroup cgroup rw,cpu,cpuacct",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            f"cpu{own_folder}/cpu.cfs_quota_us": "50000",
            f"cpu{own_folder}/cpu.cfs_period_us": "100000",
            f"memory{own_folder}/memory.limit_in_bytes": f"{2 * GB}",
        }
    )
    assert cgroups.memory_limit() == 2 * GB
    assert threads.workers() == 1


def test_windows_has_a_memory_check_and_an_affinity(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=4 * GB))
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda process: [0, 2, 4, 6, 8], raising=False)
    assert cgroups.memory_limit() == cgroups.processor_limit() == math.inf
    assert threads.workers() == 5
    with pytest.raises(fs.InputError, match=r"there is 4\.0 GB"):
        resources.check_memory(5 * GB, "")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_is_drawn_on_a_terminal_and_not_in_a_log(monkeypatch, is_terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    tqdm = progress.tqdm
    monkeypatch.setattr(progress, "tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    monkeypatch.setattr(sys, "stderr", Stream())
    with progress.progress_bar("limit", 2, show=True) as advance:
        advance(1)
    assert ("limit" in sys.stderr.getvalue()) == is_terminal
