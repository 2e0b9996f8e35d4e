"""Writing into a folder again: what stays, what goes, and what is refused."""

import pytest

import femsir as fs
from femsir.io.store.folder import opened
from tests.support import example
from tests.support.commands import SMALL, contents, femsir, small


def views(folder):
    return set(fs.load_results(folder).record["views"])


def test_views_of_one_scenario_gather_and_those_of_another_go(tmp_path):
    def command(name, *more):
        assert femsir(name, example("still_torus"), *SMALL, "--quiet", "--out", tmp_path, *more) == 0

    mine = {"notes.txt": b"1", "fields/fields_00099.vtu": b"2", "individuals/view.py": b"3", "limit.csv.bak": b"4"}
    for name, text in mine.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text)
    command("fluctuate")
    command("simulate")
    command("solve")
    assert views(tmp_path) == {"limit", "fluctuations", "particles"}
    command("simulate", "--set", "run.population=100")
    assert views(tmp_path) == {"limit", "particles"}
    command("solve", "--set", "run.until=1")
    ours = {"run.json", "domain.npz", "limit.csv", "fields.pvd", "fields/fields_00000.vtu", "fields/fields_00001.vtu"}
    assert {name: text for name, text in contents(tmp_path).items() if name not in ours} == mine
    command("simulate", "--set", "run.until=1", "--set", "infection.rate=1")
    assert views(tmp_path) == {"particles"}
    assert not (tmp_path / "fields.pvd").exists()


def test_models_made_in_python_are_told_apart_by_what_they_say(tmp_path):
    fs.write_results(tmp_path, fs.fluctuate(fs.solve(small(), [1]), 50))
    fs.write_results(tmp_path, fs.simulate(small(), [1], population=9))
    assert views(tmp_path) == {"limit", "fluctuations", "particles"}
    fs.write_results(tmp_path, fs.solve(small(), [2]))
    assert views(tmp_path) == {"limit", "particles"}
    fs.write_results(tmp_path, fs.solve(small(rate=2.0), [2]))
    assert views(tmp_path) == {"limit"}


def test_a_changed_table_makes_another_scenario(tmp_path):
    scenario, out = tmp_path / "towns.toml", tmp_path / "out"
    scenario.write_text(
        'domain = { shape = "box", bounds = [[0, 1]], cells = 16 }\nrun = { until = 1, population = 9 }\n'
        'fields.towns = { table = "towns.csv", value = "n", spread = 0.2 }\ncompartments.U.initial = "towns"\n'
    )
    for command, place in (("solve", 0.3), ("simulate", 0.7)):
        (tmp_path / "towns.csv").write_text(f"x,n\n{place},10\n")
        assert femsir(command, scenario, "--quiet", "--out", out) == 0
    assert views(out) == {"particles"}


@pytest.mark.parametrize("name", ["limit.csv", "run.json", "domain.npz", "fields", "fields/fields_00001.vtu"])
def test_a_file_of_the_user_is_never_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(fs.InputError, match="choose another folder"):
        fs.write_results(tmp_path, fs.solve(small(), [0, 1]))
    assert contents(tmp_path) == {name: b'{"mine": 1}'}


def test_a_record_cannot_name_files_outside_its_folder(tmp_path):
    fs.write_results(tmp_path / "out", fs.solve(small(), [1]))
    record = tmp_path / "out" / "run.json"
    record.write_text(record.read_text().replace('"limit.csv"', '"../thesis.tex"'))
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(fs.InputError, match="damaged"):
        fs.write_results(tmp_path / "out", fs.solve(small(), [2]))
    assert (tmp_path / "thesis.tex").exists()


def test_a_refused_run_loses_nothing(tmp_path):
    assert femsir("simulate", example("ring_local"), "--quiet", "--out", tmp_path) == 0
    before = contents(tmp_path)
    assert femsir("simulate", example("ring_local"), "--set", "run.engine=free", "--out", tmp_path) == 2
    with opened(tmp_path, small(), []):
        assert femsir("solve", example("ring_local"), "--out", tmp_path) == 2
    assert contents(tmp_path) == before
