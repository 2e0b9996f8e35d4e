import json

import meshio
import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.model.run import output_times
from tests.support import LINE, ROOT, SQUARE, example, unstructured

RING = example("ring_local").read_text()
TOWNS = "name,x,y,people\nSète,0.3,0.25,1500\nB,0.97,0.5,20000\n"


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def polygon(*rings):
    return json.dumps({"type": "Feature", "geometry": {"type": "Polygon", "coordinates": rings}})


def test_a_scenario_and_a_script_give_the_same_model():
    script = fs.Model(
        fs.torus(LINE, 64),
        {
            "S": fs.Compartment(initial=lambda x: 1 + 0.3 * np.cos(2 * np.pi * x), diffusion=4e-3),
            "I": fs.Compartment(initial="0.1*exp(4*(cos(2*pi*(x-0.3)) - 1))", diffusion=1e-3),
            "R": fs.Compartment(diffusion=8e-3),
        },
        [
            fs.Infection("S", "I", rate="2.5 + sin(2*pi*x)", normalise="target"),
            fs.Progression("I", "R", rate=lambda x: 1 + 0.3 * np.cos(4 * np.pi * x)),
        ],
    )
    loaded = fs.load(example("ring_local"))
    assert loaded.run == fs.Run(until=6, every=1, population=100_000, start="fixed")
    assert fs.solve(script, range(7)).series["R"] == pytest.approx(fs.solve(loaded).series["R"], abs=1e-13)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_loads_with_a_unit_population(path):
    limit = fs.solve(fs.load(path), [0])
    assert sum(limit.series[name][0] for name in limit.model.compartments) == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "diffusion = 1e-3",
            "difusion = 1e-3",
            r"compartments\.I: unknown key 'difusion'\. Did you mean 'diffusion'",
        ),
        ("[[infection]]", "[[infections]]", "Did you mean 'infection'"),
        ("[[infection]]", "[infection]", "double brackets"),
        ('by = ["I"]', 'by = ["i"]', r"infection\[0\]\.by: unknown compartment 'i'\. Did you mean 'I'"),
        ('by = ["I"]', "by = []", "list of compartments"),
        ('to = "R"', 'to = "I"', "must differ"),
        ('to = "R"', "", "'to' is missing"),
        ('"target"', '"targets"', "Did you mean 'target'"),
        ('"target"', '"target"\nexponent = 2', "exponent must be at most 1"),
        ('"target"', '"target"\nkernel = { shape = "gauss", scale = 1 }', "Did you mean 'gaussian'"),
        ('"target"', '"target"\nkernel = { shape = "bump", scale = 1 }', "unknown key 'scale'"),
        ('"target"', '"target"\nkernel = { shape = "disc", radius = 0 }', r"kernel\.radius must be positive"),
        (
            '"target"',
            '"target"\nkernel = { shape = "power", scale = 1, power = 1 }',
            "must exceed the dimension",
        ),
        ('"target"', '"target"\nkernel = { expression = "1 - 9*r" }', "cannot be negative"),
        ('"2.5 + sin(2*pi*x)"', "-1", r"infection\[0\]\.rate: the value is -1"),
        ('"2.5 + sin(2*pi*x)"', '"sin(2*pi*x)"', r"infection\[0\]\.rate: the value is -.* at x = "),
        ('"2.5 + sin(2*pi*x)"', '"3 - t"', r"infection\[0\]\.rate: the value is -.* at t = 3"),
        ('"2.5 + sin(2*pi*x)"', "nan", "finite"),
        ('"2.5 + sin(2*pi*x)"', "2 + x", "not valid TOML"),
        ("1 + 0.3*cos(2*pi*x)", "cos(2*pi*x)", r"compartments\.S\.initial: .* cannot be negative"),
        ("diffusion = 8e-3", "diffusion = -1", "cannot be negative"),
        ("ripple =", '"=SUM(A1)" =', "cannot be a name"),
        ("ripple =", '"<b>" =', "cannot be a name"),
        ("ripple =", "time =", "reserved"),
        ("ripple =", "S =", "compartment's name"),
        ("{ I = ", "{ J = ", r"observe\.ripple: unknown compartment"),
        ("cells = 64", "cells = 64\nperiodic = false", "unknown key 'periodic'"),
        ('shape = "torus"', "", "exactly one of shape"),
        ("until = 6", "", "until"),
        ("every = 1", "every = 1e-9", "above the limit"),
        ('"fixed"', '"fixed_counts"', "Did you mean 'fixed-counts'"),
        ("[domain]", "format = 2\n[domain]", "newer"),
        ("[domain]", "[parameters]\nt = 1\n[domain]", r"parameters\.t: .* already has a meaning"),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_remedy(tmp_path, old, new, message):
    assert old in RING
    path = write(tmp_path / "mine.toml", RING.replace(old, new))
    with pytest.raises(fs.InputError, match=message) as caught:
        fs.solve(fs.load(path))
    assert str(caught.value).startswith(f"{path}: ")


KEYS = """domain domain.shape domain.bounds domain.cells domain.order domain.spacing domain.mesh parameters
parameters.beta fields fields.f compartments compartments.S compartments.I.initial compartments.I.diffusion
compartments.I.infectivity infection infection.0 infection.from infection.by infection.rate infection.kernel
infection.kernel.shape infection.kernel.radius infection.normalise infection.exponent progression.to observe
observe.ripple observe.ripple.I run run.until run.every run.population run.start run.engine run.tolerance format"""


@pytest.mark.parametrize("key", KEYS.split())
@pytest.mark.filterwarnings("ignore::femsir.FemsirWarning")
def test_a_value_of_the_wrong_type_is_used_or_clearly_refused(key):
    small = {"domain.cells": 3, "run.until": 1, "compartments.S.initial": 1, "compartments.I.initial": 0.1}
    small |= {"observe": {"ripple": {"I": 2}}, "infection.kernel.radius": 0.5}
    for value in (-1, 0, 10**400, np.inf, True, "", "?", [], [[]], ["I", 1], {}, {"a": {}}):
        try:
            fine = np.isfinite(fs.solve(fs.load(example("still_torus"), small | {key: value})).series["I"]).all()
        except fs.InputError as error:
            fine = "still_torus.toml" in str(error)
        assert fine


def test_overrides():
    overrides = {"domain.spacing": 0.1, "infection[0].rate": 7, "progression.rate": 3, "parameters.beta": 1}
    model = fs.load(example("still_torus"), overrides)
    assert (model.domain.spacing, [t.rate for t in model.transitions]) == (0.1, [7, 3])
    for key, message in [
        ("parameters.bta", "'beta'"),
        ("infection[1].rate", "1 entries"),
        ("run.until.x", "single"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            fs.load(example("still_torus"), {key: 1})


@given(st.floats(0.01, 1000), st.floats(0.01, 1000))
def test_output_times_start_at_zero_and_end_at_until(until, every):
    times = output_times(fs.Run(until=until, every=every), None)
    assert (times[0], times[-1]) == (0, until)
    assert 0 < np.diff(times).min() <= np.diff(times).max() <= every * (1 + 1e-6)


@pytest.mark.parametrize("view", [fs.solve, lambda model: fs.simulate(model, population=5000, engine="mesh")])
@pytest.mark.parametrize(
    ("name", "message"),
    [("wave", r"front of infection\[0\] is too narrow"), ("still_torus", "kernel is too narrow")],
)
def test_a_coarse_mesh_gets_a_warning(view, name, message):
    with pytest.warns(fs.FemsirWarning, match=message):
        view(fs.load(example(name), {"domain.cells": 6}))


def test_a_seed_outside_the_domain_gets_a_warning():
    with pytest.warns(fs.FemsirWarning, match=r"compartments\.I\.initial is zero"):
        fs.sir(fs.box(LINE, 4), infection_rate=1, recovery_rate=1, infected="x > 2")


@pytest.mark.parametrize("name", ["m.vtu", "m.vtk", "m.msh", "m.mesh", "m.obj"])
def test_a_mesh_file_runs_through_the_three_views(tmp_path, name):
    source = unstructured(0.05, 1)
    meshio.write_points_cells(
        tmp_path / name,
        source.drawing.points,
        [("triangle", source.cells)],
        file_format="gmsh22" if name == "m.msh" else None,
    )
    scenario = write(tmp_path / "s.toml", example("brownian_torus").read_text())
    model = fs.load(scenario, {"domain": {"mesh": name, "order": 1}, "run.until": 1})
    noise = fs.fluctuate(fs.solve(model))
    assert model.domain.measure == pytest.approx(1)
    assert abs(fs.simulate(model, seed=1).mean("R")[-1] - noise.limit.series["R"][-1]) < 4 * noise.std("R", time=1)


@pytest.mark.parametrize("name", ["m.vtu", "m.msh", "m.mesh", "m.what", "m.geojson", "m.csv", "m.toml"])
@pytest.mark.parametrize(
    "content", [None, b"", b"$MeshFormat\n4.1", b"\x00\xff\x01", b"[1, 2]", b'{"type": "Polygon"}']
)
def test_a_bad_file_gives_one_quiet_error(tmp_path, capfd, name, content):
    path = tmp_path / name if content is None else write(tmp_path / name, content)
    readers = {".geojson": fs.outline, ".toml": fs.load, ".csv": lambda p: fs.places(p, value="n", spread=1)}
    with pytest.raises(fs.InputError, match=name):
        readers.get(path.suffix, fs.mesh)(path)
    assert capfd.readouterr() == ("", "")


def test_cote_divoire_has_its_area_and_all_its_townspeople():
    model = fs.load(example("abidjan"))
    assert model.domain.measure == pytest.approx(320_676, rel=1e-4)
    assert model.domain.links.data.min() > 0
    people = np.loadtxt(ROOT / "meshes/cote_divoire_towns.csv", delimiter=",", skiprows=1, usecols=-1, encoding="utf-8")
    assert model.compiled.start.total == pytest.approx(people.sum(), rel=1e-4)
    seed = model.domain.nodes[model.compiled.discretisation.initial[1].argmax()]
    assert np.linalg.norm(seed - model.domain.from_lonlat([-4.0, 5.35])) < 15


@pytest.mark.parametrize(("west", "east"), [(10, 14), (178, -178)])
def test_an_outline_in_degrees_has_its_area_on_the_ellipsoid(tmp_path, west, east):
    path = write(tmp_path / "o.geojson", polygon([[west, 50], [east, 50], [east, 53], [west, 53], [west, 50]]))
    lons = np.linspace(0, 4, 100)
    exact = pyproj.Geod(ellps="WGS84").polygon_area_perimeter([*lons, *lons[::-1]], [50] * 100 + [53] * 100)[0]
    assert fs.outline(path, spacing=30).measure == pytest.approx(exact / 1e6, rel=1e-4)


def test_planar_outlines_keep_their_holes_and_mend_their_crossings(tmp_path):
    frame = polygon([[0, 0], [4, 0], [4, 4], [0, 4]], [[1, 1], [2, 1], [2, 2], [1, 2]])
    assert fs.outline(write(tmp_path / "a.json", frame), cells=8, coordinates="planar").measure == pytest.approx(15)
    bow = polygon([[0, 0], [1000, 1000], [1000, 0], [0, 1000]])
    assert fs.outline(write(tmp_path / "b.json", bow), cells=8).measure == pytest.approx(5e5)


def townspeople(domain, path):
    fields = {"towns": fs.places(path, value="people", spread=0.04)}
    return fs.Model(domain, {"U": fs.Compartment(initial="towns")}, fields=fields)


@pytest.mark.parametrize("make", [lambda: fs.box(SQUARE, 30), lambda: fs.torus(SQUARE, 30), lambda: unstructured(0.04)])
def test_each_place_is_a_gaussian_that_keeps_its_whole_value(tmp_path, make):
    model = townspeople(make(), write(tmp_path / "t.csv", TOWNS + "Offshore,0.7,1.01,300\n"))
    assert model.compiled.start.total == pytest.approx(21_800, rel=1e-4)
    moment = fs.solve(model, [0]).observe({"U": "(distance(0.3, 0.25) < 0.24) * (x - 0.3)**2"})
    assert moment == pytest.approx(1500 / 21_800 * 0.04**2, rel=0.01)


def test_places_far_outside_are_reported(tmp_path):
    with pytest.warns(fs.FemsirWarning, match=r"1 places .* total of 7"):
        townspeople(fs.box(SQUARE, 8), write(tmp_path / "t.csv", TOWNS + "Far,5,5,7\n"))
    with pytest.raises(fs.InputError, match="swapped"):
        townspeople(fs.box([(2, 3), (2, 3)], 8), tmp_path / "t.csv")


@pytest.mark.parametrize(
    "content",
    [
        TOWNS.encode("utf-8-sig"),
        TOWNS.encode("utf-16"),
        TOWNS.encode("cp1252"),
        TOWNS.replace("\n", "\r\n\r\n"),
        TOWNS.replace(",", ";").replace(".", ","),
        TOWNS.replace(",", "\t").upper(),
        "Towns of the square\n" + TOWNS.replace(",", ", "),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    read = fs.places(write(tmp_path / "t.csv", content), value="people", spread=1)
    assert (read.points.tolist(), read.values.tolist()) == ([[0.3, 0.25], [0.97, 0.5]], [1500, 20000])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOWNS.replace(",", ";").replace("1500", "1.500"), "line 2.*thousands or a fraction"),
        (TOWNS.replace("1500", "1,500"), "line 2 has 5 cells"),
        (TOWNS.replace("1500", ""), "line 2: people is ''"),
        (TOWNS + "Total,1.27,0.75,21500\n", "line 4 is the total"),
        (TOWNS.replace("1500", "-3"), "cannot be negative"),
        (TOWNS.replace("people", "peoples"), "Did you mean 'peoples'"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    with pytest.raises(fs.InputError, match=message):
        fs.places(write(tmp_path / "t.csv", content), value="people", spread=1)
