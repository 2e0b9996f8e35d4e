"""Killed runs, full disks and read-only installations."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import femsir as fs
from femsir.io.files import UNFINISHED
from femsir.io.store.writers import LimitWriter
from femsir.particles import ensemble
from femsir.runtime import caches
from femsir.runtime.autosave import Autosaving
from tests.support import ROOT, example
from tests.support.commands import RING, contents, femsir, frames, same, wait_for

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def process(*arguments, **options):
    command = [sys.executable, "-m", "femsir", *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def whatever_is_there(folder):
    """The results, after checking that each file is whole for other programs too."""
    for index in folder.glob("*.pvd"):
        assert all(mesh.n_points for _, mesh in frames(index))
    assert all(path.read_bytes().endswith(b"</VTKFile>\n") for path in folder.rglob("*.vtu"))
    with warnings.catch_warnings(action="ignore", category=fs.FemsirWarning):
        return fs.load_results(folder)


@posix
@pytest.mark.parametrize(("how", "code"), [("SIGKILL", -9), ("SIGTERM", 143)])
def test_a_killed_ensemble_is_readable_and_resumes_to_the_same_numbers(tmp_path, how, code):
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    with process("simulate", *RING, "--runs", 1000, "--set", "run.population=3000", "--out", cut) as running:
        wait_for((cut / "runs.csv").exists, running)
        running.send_signal(getattr(signal, how))
        assert "Traceback" not in running.stderr.read()
    assert running.returncode == code
    with pytest.warns(fs.FemsirWarning, match="incomplete"):
        runs = fs.load_results(cut).runs
    assert 0 < len(runs) < 1000
    assert not whatever_is_there(cut).complete

    more = [*RING, "--set", "run.population=3000", "--runs", len(runs) + 3]
    assert femsir("simulate", *more, "--resume", "--out", cut) == 0
    assert femsir("simulate", *more, "--seed", runs.seed, "--workers", 1, "--out", whole) == 0
    assert contents(cut) == contents(whole)


def test_resuming_makes_only_the_missing_runs_and_refuses_other_ones(tmp_path, monkeypatch, capsys):
    made, generator = [], ensemble.generator
    monkeypatch.setattr(ensemble, "generator", lambda seed, run: made.append(run) or generator(seed, run))
    command = ["simulate", *RING, "--out", tmp_path, "--resume"]
    for more in (["--runs", 2], ["--runs", 5], []):
        assert femsir(*command, *more) == 0
    assert sorted(made) == [0, 1, 2, 3, 4]
    before = contents(tmp_path)
    for more, reason in [
        (["--seed", 1], "begun with seed"),
        (["--runs", 4], "already has 5 runs"),
        (["--set", "infection.rate=2"], "the scenario"),
        (["--set", "run.start=random"], "the scenario"),
    ]:
        assert femsir(*command, *more) == 2
        assert reason in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_rerun_that_stops_at_any_moment_leaves_one_scenario_or_the_other(tmp_path, monkeypatch):
    """A copy of the folder after each rename and removal is what a kill at that moment would leave."""
    out, moments, truth = tmp_path / "out", [], {}

    def write(rate, folder):
        for command in (["fluctuate"], ["simulate", "--runs", 2, "--seed", 1]):
            assert femsir(*command, *RING, "--set", f"infection.rate={rate}", "--out", folder) == 0

    def copying(operation):
        def operate(path, *arguments, **options):
            existed = path.exists()
            operation(path, *arguments, **options)
            if existed:
                moments.append(shutil.copytree(out, tmp_path / str(len(moments))))

        return operate

    for rate in (2, 3):
        write(rate, tmp_path / f"rate {rate}")
        truth[rate] = fs.load_results(tmp_path / f"rate {rate}")
    write(2, out)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying(Path.replace))
        patch.setattr("femsir.runtime.autosave._SHARE_OF_TIME", np.inf)
        patch.setattr(Path, "unlink", copying(Path.unlink))
        write(3, out)
    assert len(moments) > 25
    for folder in moments:
        found = whatever_is_there(folder)
        right = truth[found.record["scenario"]["infection"][0]["rate"]]
        for view in ("limit", "fluctuations", "runs"):
            if ours := getattr(found, view):
                assert np.array_equal(ours.series["I"], getattr(right, view).series["I"][: len(ours.series["I"])])
        if found.limit:
            assert same(found.limit.evaluate([0.3]), right.limit.evaluate([0.3], found.limit.times[-1]))
    for folder in moments[::7]:
        write(3, folder)
        assert contents(folder) == contents(out)


def test_frames_are_written_while_the_limit_is_solved(tmp_path, monkeypatch):
    write = LimitWriter.__call__

    def interrupted(writer, limit, frame):
        if frame == 4:
            assert limit.steps < whole.steps
            assert len(list(tmp_path.glob("fields/*.vtu"))) == 4
            raise KeyboardInterrupt
        write(writer, limit, frame)

    whole = fs.solve(fs.load(RING[0], {"run.until": 6}))
    monkeypatch.setattr(LimitWriter, "__call__", interrupted)
    assert femsir("solve", *RING, "--set", "run.until=6", "--out", tmp_path) == 130
    assert whatever_is_there(tmp_path).limit.times.tolist() == [0, 1, 2, 3]


def test_a_result_is_saved_without_waiting_for_the_next():
    saves = threading.Semaphore(0)

    class Slow(Autosaving):
        def save(self):
            time.sleep(0.002)
            saves.release()

    with Slow() as output:
        output.grown()
        output.grown()
        assert all(saves.acquire(timeout=60) for _ in range(2))


@pytest.mark.parametrize("room", [0, 2, 4, 7, 10])
def test_a_disk_that_fills_gives_one_line_and_whole_files(tmp_path, monkeypatch, capsys, room):
    """After `room` files, each new one is cut short as on a full disk."""
    replace, written = Path.replace, []

    def filling(path, target):
        written.append(target)
        if len(written) > room:
            path.write_bytes(path.read_bytes()[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(path, target)

    command = ["simulate", *RING, "--runs", 3, "--seed", 1, "--resume", "--out"]
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", filling)
        patch.setattr("femsir.runtime.autosave._SHARE_OF_TIME", np.inf)
        assert femsir(*command, tmp_path / "cut") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{written[room].name}: {os.strerror(errno.ENOSPC)}" in line
    assert not list(tmp_path.rglob(f"{UNFINISHED}*"))
    assert room == 0 or not whatever_is_there(tmp_path / "cut").complete
    assert femsir(*command, tmp_path / "cut") == femsir(*command, tmp_path / "whole") == 0
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")


@posix
def test_a_write_that_the_system_cuts_short_leaves_whole_runs(tmp_path):
    import resource

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    fs.simulate(fs.load(RING[0]), population=300)  # so that the child need not compile
    with process("simulate", *RING, "--runs", 10_000, "--out", tmp_path, preexec_fn=limited) as running:
        (line,) = running.stderr.read().splitlines()
    assert running.returncode == 1
    assert "runs.csv" in line
    assert not whatever_is_there(tmp_path).complete


def test_output_that_cannot_fit_is_refused_before_anything_is_removed(tmp_path, monkeypatch, capsys):
    assert femsir("solve", *RING, "--out", tmp_path) == 0
    before, usage = contents(tmp_path), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=10**6))
    assert femsir("solve", *RING, "--set", "run.every=0.001", "--out", tmp_path) == 2
    assert "MB in" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_work_past_the_memory_is_refused_with_the_estimate(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("femsir.runtime.resources._memory", lambda: 2e9)
    arguments = ["--set", "run.population=1e8", "--workers", 1, "--out", tmp_path]
    assert femsir("run", example("still_torus"), *arguments) == 2
    assert "GB of memory, and there is 2.0 GB" in capsys.readouterr().err
    assert contents(tmp_path) == {}


@posix
def test_a_read_only_installation_runs_with_no_home(tmp_path):
    """A file stands where each cache would go, since permissions do not stop an administrator."""
    package = shutil.copytree(ROOT / "femsir", tmp_path / "lib" / "femsir", ignore=shutil.ignore_patterns("__pyc*"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "file").touch()
    (tmp_path / "tmp").mkdir()
    before = contents(package)
    places = {"HOME": tmp_path / "file" / "home", "TMPDIR": tmp_path / "tmp", "PYTHONPATH": package.parent}
    environment = {name: str(place) for name, place in places.items()}
    said = []
    for command, diffusion in (("run", 1e-3), ("solve", 100)):
        arguments = [command, example("ring_local"), "--set", "run={until=1}"]
        arguments += ["--set", f"compartments.I.diffusion={diffusion}", "--out", command]
        with process(*arguments, env=environment, cwd=tmp_path, stdout=subprocess.DEVNULL) as running:
            said.append(running.stderr.read())
        assert running.returncode == 0, said
    assert "compiling" in said[0]
    assert "matplotlib" not in said[0].lower()
    assert "compiling" not in said[1]  # though it needs another solver
    assert (tmp_path / "run" / "figure.png").exists()
    assert contents(package) == before


@posix
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    caches.spare_folder.__wrapped__().chmod(0o777)
    assert caches.spare_folder.__wrapped__() is None


def test_a_population_that_outgrows_the_memory_keeps_what_was_finished(tmp_path, monkeypatch, capsys):
    """One founder has about 160,000 descendants, an exponential number, so only some runs outgrow the memory."""
    (tmp_path / "growth.toml").write_text(
        'domain = { shape = "torus", bounds = [[0, 1]], cells = 1 }\ncompartments.U.initial = 1\n'
        'birth = [{ to = "U", rate = 1 }]\nrun = { until = 12, every = 12, population = 1, engine = "free" }\n'
    )
    command = ["simulate", tmp_path / "growth.toml", "--runs", 200, "--seed", 1, "--workers", 1]
    monkeypatch.setattr("femsir.runtime.resources._memory", lambda: 6e7)
    assert femsir(*command, "--out", tmp_path / "out") == 2
    assert "memory" in capsys.readouterr().err
    kept = whatever_is_there(tmp_path / "out").runs
    assert 0 < len(kept) < 200
    again = fs.simulate(fs.load(tmp_path / "growth.toml"), runs=len(kept), seed=1, workers=1)  # two need twice the room
    assert same(kept.series, again.series)
