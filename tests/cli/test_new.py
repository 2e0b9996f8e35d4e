"""`femsir new`. A warning from femsir fails these tests, or shows in what the command prints."""

import pytest
import shapely

import femsir as fs
from tests.support import ROOT
from tests.support.commands import femsir
from tests.support.maps import write_map, write_row

ODD_NAME = 'Côte d\'"Or" \\ {{ x }} #1'


def test_a_map_s_names_and_head_counts_are_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / 'a "b" é').mkdir()
    columns = {"code": ["01", "02"], "NOM": ["Київ", ODD_NAME], "pop_density": [3, 4], "TOT_POP": [2000, 5000]}
    source = write_row(tmp_path / 'a "b" é' / "it's.geojson", **columns)
    assert femsir("new", tmp_path / "studies" / "flu 2.5", "--map", source.relative_to(tmp_path)) == 0
    monkeypatch.undo()
    moved = tmp_path.rename(tmp_path.with_name("moved"))
    model = fs.load(moved / "studies" / "flu 2.5.toml")
    people = fs.solve(model, [0]).to_pandas(units="people", by_region=True).loc[0]
    assert people["S"].to_dict() == pytest.approx({"Київ": 2000, ODD_NAME: 4990})


@pytest.mark.parametrize("columns", [{"name": ["a", "b"]}, {"area": [1, 2]}, {"pop": [0.5, 1.5]}])
def test_without_head_counts_there_are_a_million_people(tmp_path, columns):
    assert femsir("new", tmp_path, "--map", write_row(tmp_path / "map.geojson", **columns)) == 0
    limit = fs.solve(fs.load(tmp_path / "scenario.toml"), [0])
    assert limit.to_pandas(units="people").loc[0, ["S", "I"]].tolist() == pytest.approx([999_990, 10])


def test_a_crack_is_closed_and_lengths_are_in_the_map_s_units(tmp_path):
    halves = [(shapely.box(0, 0, 5e5, 1e6), {"name": "a"}), (shapely.box(502_000, 0, 1e6, 1e6), {"name": "b"})]
    source = write_map(tmp_path / "map.geojson", halves)
    with pytest.warns(fs.FemsirWarning, match="gaps"):
        fs.outline(source, cells=4)
    assert femsir("new", tmp_path, "--map", source) == 0
    assert 2e4 < fs.load(tmp_path / "scenario.toml").parameters["reach"] < 1e5


@pytest.mark.parametrize("options", [[], ["--map", ROOT / "meshes" / "island.msh"]])
def test_the_scenario_solves_without_a_warning(tmp_path, options):
    assert femsir("new", tmp_path, *options) == 0
    assert fs.solve(fs.load(tmp_path / "scenario.toml"), [0, 1]).series["new cases"][1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "island.msh", "cote_divoire.geojson", "cote_divoire_districts.geojson"])
def test_the_scenario_runs_as_written_to_the_end_of_its_epidemic(tmp_path, capsys, name):
    assert femsir("new", tmp_path, *(["--map", ROOT / "meshes" / name] if name else [])) == 0
    assert femsir("run", tmp_path / "scenario.toml", "--out", tmp_path / "out", "--seed", 1, "--quiet") == 0
    assert capsys.readouterr().err == ""
    cases = fs.load_results(tmp_path / "out").limit.series["I"]
    assert cases[-1] < 0.1 * cases.max()


def test_nothing_is_overwritten_and_a_refusal_writes_nothing(tmp_path, capsys):
    source = write_row(tmp_path / "map.geojson", name=["a", "b"], heads=[1, None])
    (tmp_path / "mine.toml").write_text("mine")
    refusals = {
        "overwrites nothing": [tmp_path / "mine"],
        "say --map": [source],
        "cannot write": [tmp_path / "mine.toml" / "new.toml"],
        "Give one with --map": [tmp_path, "--names", "name"],
        "Did you mean 'heads'": [tmp_path, "--map", source, "--population", "head"],
        "missing or negative": [tmp_path, "--map", source, "--population", "heads"],
        "absent.geojson": [tmp_path, "--map", tmp_path / "absent.geojson"],
    }
    for words, arguments in refusals.items():
        assert femsir("new", *arguments) == 2
        assert words in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.geojson", "mine.toml"]
    assert (tmp_path / "mine.toml").read_text() == "mine"
