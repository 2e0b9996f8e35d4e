"""--resume notices a change in any file that was read, whether the scenario names it or not."""

import shutil
from pathlib import Path

import pytest

from tests.support.commands import contents, femsir

pytest.importorskip("pyogrio")


@pytest.fixture
def scenario(tmp_path):
    """A Shapefile whose attributes, in m.dbf, give the rate of infection."""
    return shutil.copytree(Path(__file__).parent / "sidecar", tmp_path / "in") / "s.toml"


def change_attributes(dbf):
    assert dbf.read_bytes() != (dbf.parent / "after.dbf").read_bytes()
    shutil.copy(dbf.parent / "after.dbf", dbf)


@pytest.mark.parametrize("command", [["sweep", "--vary", "progression.rate=1,2"], ["simulate"]], ids=lambda c: c[0])
def test_a_changed_sidecar_is_refused(scenario, tmp_path, capsys, command):
    arguments = [*command, scenario, "--quiet", "--resume", "--out", tmp_path / "out"]
    assert femsir(*arguments) == femsir(*arguments) == 0
    before = contents(tmp_path / "out")
    change_attributes(scenario.parent / "m.dbf")
    assert femsir(*arguments) == 2
    assert "cannot resume" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


def test_so_is_one_that_only_a_case_of_a_sweep_reads(scenario, tmp_path, capsys):
    for part in scenario.parent.glob("m.*"):
        shutil.copy(part, part.with_stem("other"))
    arguments = ["sweep", scenario, "--vary", "domain.outline=m.shp,other.shp", "--quiet", "--resume"]
    assert femsir(*arguments, "--out", tmp_path / "out") == femsir(*arguments, "--out", tmp_path / "out") == 0
    change_attributes(scenario.parent / "other.dbf")
    assert femsir(*arguments, "--out", tmp_path / "out") == 2
    assert "other.dbf, which a finished case reads" in capsys.readouterr().err
