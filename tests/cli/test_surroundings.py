"""What Windows does differently, imitated: held files, folders that cannot be locked or written, and small pools."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import femsir as fs
from femsir.cli import pools
from femsir.io import files
from femsir.io.store.folder import opened
from tests.support.commands import RING, contents, femsir, small


def hold_open(patch, name):
    """Make the file with this name as hard to replace or remove as one that Excel has open."""
    replace, unlink = Path.replace, Path.unlink

    def refuse(path):
        if path.name == name and path.exists():
            raise PermissionError(errno.EACCES, "The file is being used by another process", str(path))

    patch.setattr(Path, "replace", lambda source, target: refuse(target) or replace(source, target))
    patch.setattr(Path, "unlink", lambda path, missing_ok=False: refuse(path) or unlink(path, missing_ok))
    patch.setattr(files, "_WAITS", ())


@pytest.mark.parametrize("change", [["--resume"], ["--set", "infection.rate=2"]], ids=["resumed", "another scenario"])
def test_a_table_that_excel_holds_stops_nothing(tmp_path, monkeypatch, capsys, change):
    held, free = tmp_path / "held", tmp_path / "free"
    command = ["simulate", *RING, "--seed", 1]
    assert femsir(*command, "--runs", 2, "--out", held) == 0
    old_table = (held / "runs.csv").read_bytes()
    assert femsir(*command, *change, "--runs", 4, "--out", free) == 0

    with monkeypatch.context() as patch:
        hold_open(patch, "runs.csv")
        assert femsir(*command, *change, "--runs", 4, "--out", held) == 0
    assert "runs.femsir-new.csv" in capsys.readouterr().err
    assert (held / "runs.csv").read_bytes() == old_table
    assert np.array_equal(fs.load_results(held).runs.series["I"], fs.load_results(free).runs.series["I"])

    for folder in (held, free):
        assert femsir(*command, *change, "--resume", "--runs", 5, "--out", folder) == 0
    assert contents(held) == contents(free)


def test_a_stale_table_that_was_held_is_not_read_and_goes_later(tmp_path, monkeypatch):
    fs.write_results(tmp_path, fs.fluctuate(fs.solve(small(), [1]), 50))
    other = fs.solve(small(rate=2.0), [1])
    with monkeypatch.context() as patch:
        hold_open(patch, "std.csv")
        with pytest.warns(fs.FemsirWarning, match="std.csv is out of date"):
            fs.write_results(tmp_path, other)
    assert fs.load_results(tmp_path).fluctuations is None
    fs.write_results(tmp_path, other)
    assert not (tmp_path / "std.csv").exists()


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, monkeypatch):
    replace, attempts = Path.replace, []

    def scanned(source, target):
        attempts.append(target)
        if len(attempts) == 1:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(Path, "replace", scanned)
    files.write_text(tmp_path / "run.json", "{}")
    assert contents(tmp_path) == {"run.json": b"{}"}


def test_a_lock_file_keeps_a_second_command_out(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(files, "_CAN_LOCK_A_FOLDER", False)
    with opened(tmp_path, small(), []):
        assert femsir("solve", *RING, "--out", tmp_path) == 2
    assert "another femsir is writing" in capsys.readouterr().err
    assert femsir("solve", *RING, "--out", tmp_path) == 0


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch, capsys):
    attempts, open_file = [], os.open

    def denied(path, *arguments, **options):
        if Path(path).parent != tmp_path:
            return open_file(path, *arguments, **options)
        attempts.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "open", denied)
    assert femsir("solve", *RING, "--out", tmp_path) == 2
    assert "Access is denied. Choose another folder" in capsys.readouterr().err
    assert len(attempts) == 1


def test_a_pool_on_windows_has_at_most_61_processes(monkeypatch):
    monkeypatch.setattr(pools, "sys", type(sys)("windows"))
    pools.sys.platform = "win32"
    with pools.processes(128) as pool:  # none is started until there is work
        assert pool._max_workers == 61
