"""Folders of results: reading them back."""

import json
import shutil

import numpy as np
import pytest
import skfem

import femsir as fs
from femsir.space.domains.periodic import PeriodicSimplices
from tests.support import CUBE, LINE, ROOT, SQUARE, unstructured
from tests.support.commands import contents, same, small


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
