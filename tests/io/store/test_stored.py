"""Folders of results: reading them back, and writing into them again."""

import json
import pickle
import shutil

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.io.store.folder import opened
from femsir.runtime import spool
from femsir.space.domains.periodic import PeriodicSimplices
from tests.support import CUBE, LINE, ROOT, SQUARE, example, unstructured
from tests.support.commands import OVERRIDES, SMALL, contents, femsir, same, small


def square():
    mesh = skfem.MeshTri().refined(2)
    return mesh.p.T, mesh.t.T


DOMAINS = {
    "ring": lambda: fs.torus(LINE, 8),
    "strip": lambda: fs.box(SQUARE, (5, 4), periodic=(True, False)),
    "triangles": lambda: unstructured(0.2),
    "tube": lambda: PeriodicSimplices(*square(), 2, (True, False)),
    "cube": lambda: fs.box(CUBE, 3, order=1),
}


def views(folder):
    return set(fs.load_results(folder).record["views"])


@pytest.mark.parametrize("name", DOMAINS)
def test_what_was_written_comes_back(tmp_path, name):
    model, times = small(DOMAINS[name]()), [0.1, 1 / 3, 1]
    noise, runs = fs.fluctuate(fs.solve(model, times), 50), fs.simulate(model, times, population=50, runs=3, seed=1)
    fs.write_results(tmp_path / "first", runs, noise)
    stored, limit = fs.load_results(shutil.move(tmp_path / "first", tmp_path / "moved")), noise.limit

    assert stored.complete
    for ours, theirs in zip(stored, (limit, noise, runs), strict=True):
        assert isinstance(ours, type(theirs))
        assert ours.times.tolist() == times
        assert same(ours.series, theirs.series)
        assert repr(ours) == repr(theirs)
    assert np.array_equal(stored.domain.nodes, model.domain.nodes)
    assert same(stored.limit.fields, limit.fields)
    points = np.random.default_rng(0).random((5, model.domain.dimension))
    assert same(stored.limit.evaluate(points, 1 / 3), limit.evaluate(points, 1 / 3))
    assert same(dict(stored.limit.to_pyvista().point_data), dict(limit.to_pyvista().point_data))
    assert stored.fluctuations.std("I", 1) == noise.series["I"][-1]
    assert np.array_equal(stored.runs.events, runs.events)
    assert all(map(np.array_equal, stored.runs.individuals(0.1), runs.individuals(0.1)))


def test_a_map_keeps_its_projection_and_can_be_drawn_again(tmp_path):
    model = fs.Model(fs.outline(ROOT / "meshes" / "cote_divoire.geojson", spacing=80), {"U": fs.Compartment(initial=1)})
    fs.write_results(tmp_path, fs.solve(model, [0, 1]))
    stored = fs.load_results(tmp_path)
    assert np.array_equal(stored.domain.from_lonlat([(-4, 5.35)]), model.domain.from_lonlat([(-4, 5.35)]))
    assert (stored.runs, stored.fluctuations) == (None, None)
    assert fs.plot(*stored).axes


def test_what_needs_the_model_is_refused_in_words(tmp_path):
    fs.write_results(tmp_path, fs.fluctuate(fs.solve(small(), [1]), 50))
    stored = fs.load_results(tmp_path)
    for attempt in (
        lambda: stored.limit.observe({"I": "x"}),
        lambda: stored.fluctuations.covariance("S", "I"),
        lambda: fs.fluctuate(stored.limit, 10).std("I"),
        lambda: fs.solve(stored.limit.model, [1]),
        lambda: fs.write_results(tmp_path / "copy", *stored),
    ):
        with pytest.raises(fs.InputError):
            attempt()


def test_damaged_and_foreign_folders_give_one_clear_error(tmp_path):
    model = small()
    fs.write_results(tmp_path, fs.fluctuate(fs.solve(model, [1]), 50), fs.simulate(model, [1], population=9, runs=2))

    def read_everything():
        stored = fs.load_results(tmp_path)
        return stored.limit.fields, stored.runs.individuals()

    for name, whole in contents(tmp_path).items():
        if name.endswith(".pvd"):
            continue
        for damaged in (b"", whole[: len(whole) // 2], b"\x89PNG\x00", b"[1, 2]\n"):
            (tmp_path / name).write_bytes(damaged)
            with pytest.raises(fs.InputError, match=name.rpartition("/")[2]):
                read_everything()
        (tmp_path / name).write_bytes(whole)
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | {"format": 2}))
    with pytest.raises(fs.InputError, match="newer than this femsir"):
        fs.load_results(tmp_path)
    with pytest.raises(fs.InputError, match="no such folder"):
        fs.load_results(tmp_path / "missing")


def test_loaded_results_do_not_read_the_frames_of_a_later_run(tmp_path):
    fs.write_results(tmp_path, fs.solve(small(), [1]))
    stored = fs.load_results(tmp_path)
    fs.write_results(tmp_path, fs.solve(small(fs.torus(LINE, 12)), [1]))
    with pytest.raises(fs.InputError, match="Load them again"):
        stored.limit.evaluate([0.5])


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


@pytest.mark.parametrize("name", ["brownian_torus", "seir_stages"])
def test_frames_on_disk_give_the_same_numbers_as_in_memory(monkeypatch, name):
    def everything():
        model = fs.load(example(name), OVERRIDES | {"domain.cells": 12, "run.until": 1, "run.tolerance": 1e-3})
        noise, runs = fs.fluctuate(fs.solve(model, [0.5, 1])), pickle.loads(pickle.dumps(fs.simulate(model, seed=1)))
        return noise.limit, {"std": noise.std("I", 1), "points": runs.individuals()[0], **noise.limit.fields}

    held, expected = everything()
    monkeypatch.setattr(spool, "_IN_MEMORY", 0)
    filed, found = everything()
    assert held._states._file is None
    assert filed._states._file is not None
    assert same(found, expected)


@given(st.lists(st.tuples(st.integers(-5, 4), st.floats(allow_nan=False))))
def test_a_spool_on_disk_behaves_as_an_array(writes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "_IN_MEMORY", 0)
        stack, plain = spool.Spool(5, (2, 3)), np.zeros((5, 2, 3))
    for frame, value in writes:
        stack[frame] = plain[frame] = np.diag([value, 1, 2])[:, :2].T
    assert np.array_equal(list(stack), plain)
    assert np.array_equal(stack.array, plain)


def test_a_scenario_and_a_folder_of_format_1_open_whole():
    """They were stored by the first release. Never make them again: migrate them."""
    folder = ROOT / "tests" / "stored" / "format_1"
    results, limit = fs.load_results(folder / "results"), fs.solve(fs.load(folder / "scenario.toml"))
    assert results.complete
    assert results.limit.series["cases"].tolist() == [0, 0.20686181757463942]
    assert results.fluctuations.std("east", 1) == 0.04018068317372367
    assert results.runs.series["I"][:, -1].tolist() == [0.1, 0.4666666666666667]
    assert np.bincount(results.runs.individuals(1)[1]).tolist() == [25, 3, 2]
    assert results.paths.fields["S"][-1] @ results.domain.weights == pytest.approx(0.5078332227405031)
    assert results.limit.fields["I"] @ results.domain.weights == pytest.approx(results.limit.series["I"])
    assert limit.series["cases"] == pytest.approx(results.limit.series["cases"], rel=0.02)
