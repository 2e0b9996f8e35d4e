"""Accuracy on request, against the spectral references and exact solutions."""

import numpy as np
import pytest
import shapely
from scipy import special

import femsir as fs
from femsir.space.meshing.subdivision import subdivided
from tests.support import LINE, ROOT, SQUARE, example, reference, series_error, unstructured
from tests.support.maps import DISTRICTS, write_named

QUICK = [("ring_local", 1e-4), ("three_ages", 1e-3), ("wave", 1e-3), ("still_torus", 1e-2), ("endemic", 1e-2)]
NAMES = ["brownian_torus", "endemic", "grid_infectivity", "mean_field", "rabies", "ring_local", "seir_stages"]
NAMES += ["still_box", "still_torus", "three_ages", "wave"]
EVERY = [(name, accuracy) for name in NAMES for accuracy in (1e-2, 1e-3, 1e-4)]


@pytest.mark.parametrize(
    ("name", "accuracy"), [pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow) for case in EVERY]
)
def test_references_are_reached_and_the_estimate_is_safe(name, accuracy):
    # The spectral solver is periodic, which at this accuracy shows in the one scenario that is not.
    like_the_reference = {"domain.shape": "torus"} if (name, accuracy) == ("mean_field", 1e-4) else {}
    limit = fs.solve(fs.load(example(name), like_the_reference), accuracy=accuracy)
    error = max(series_error(limit.series[key], exact) for key, exact in reference(name)["limit"].items())
    assert error <= accuracy
    assert error / 5 <= limit.error <= accuracy


def field_error(limit, exact, points, time=None):
    values = limit.evaluate(points, time)["I"]
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-5])
def test_a_disc_is_the_true_disc_up_to_its_rim(accuracy):
    root = special.jnp_zeros(0, 1)[0]
    mode = fs.Compartment(initial=lambda x, y: 1 + special.j0(root * np.hypot(x, y)), diffusion=0.05)
    limit = fs.solve(fs.Model(fs.disc(cells=4, order=1), {"I": mode}), [1], accuracy=accuracy)

    radii = np.sqrt(np.linspace(0, 1, 2000))
    angles = 2.4 * np.arange(len(radii))
    exact = (1 + special.j0(root * radii) * np.exp(-0.05 * root**2)) / np.pi
    assert field_error(limit, exact, (radii * [np.cos(angles), np.sin(angles)]).T) <= accuracy


def test_a_mesh_with_drift_settles_into_its_gaussian():
    walker = fs.Compartment(initial=1, diffusion=0.5, drift=["-6*(x - 0.3)", "0"])
    limit = fs.solve(fs.Model(unstructured(0.34, order=1), {"I": walker}), [3], accuracy=1e-3)

    points = np.random.default_rng(0).random((2000, 2))
    mass = np.sqrt(np.pi / 24) * (special.erf(6**0.5 * 0.7) + special.erf(6**0.5 * 0.3))
    assert field_error(limit, np.exp(-6 * (points[:, 0] - 0.3) ** 2) / mass, points) <= 1e-3


def test_an_outline_keeps_its_districts_and_their_people(tmp_path):
    model = fs.Model(
        fs.outline(write_named(tmp_path / "map.geojson", DISTRICTS), cells=3, order=1),
        {"S": fs.Compartment(initial="people"), "I": fs.Compartment(initial="0.01*people*region('south')")},
        [fs.Infection("S", "I", rate=1, kernel=fs.kernels.Gaussian(25))],
        fields={"people": fs.districts(property="people")},
        observe={"I in {region}": {"I": 1}, "S in {region}": {"S": 1}},
    )
    rough, close = (fs.solve(model, [0, 6], accuracy=accuracy) for accuracy in (3e-2, 1e-3))
    cut = fs.solve(fs.Model.of(model.compiled.on_mesh(subdivided(model.domain, 2, 3))), [0, 6], tolerance=1e-6)
    people = [6.03 * series[0] for name, series in cut.series.items() if name.startswith("S in")]
    assert people == pytest.approx([1, 2, 3])
    for limit in (rough, close):
        assert max(series_error(limit.series[name], cut.series[name]) for name in model.observables) < limit.accuracy


def test_an_array_stays_the_function_that_it_was_on_the_given_mesh():
    ring = fs.torus(LINE, cells=4, order=1)
    model = fs.Model(ring, {"I": fs.Compartment(initial=[1, 2, 1, 0], diffusion=0.01)})
    limit = fs.solve(model, [1], accuracy=1e-4)

    x = np.linspace(0, 1, 400)
    waves = 2 * np.pi * np.arange(1, 40, 2)[:, None]
    exact = 1 + (32 / waves**2 * np.cos(waves * (x - 0.25)) * np.exp(-0.01 * waves**2)).sum(axis=0)
    assert field_error(limit, exact, x) <= 1e-4


def test_a_hot_spot_that_coarse_cells_would_average_away_is_found():
    rate = "0.5 + 3*exp(-(x - 0.317)**2/2e-6)"
    model = fs.sir(fs.torus(LINE, cells=8), infection_rate=rate, recovery_rate=1, infected=1e-9)
    limit = fs.solve(model, [4], accuracy=1e-2)

    x = np.linspace(0, 1, 200_001)
    growth = np.exp(4 * (3 * np.exp(-((x - 0.317) ** 2) / 2e-6) - 0.5))
    assert limit.series["I"][-1] == pytest.approx(1e-9 * growth.mean(), rel=1e-2)


def test_an_observable_that_is_zero_by_symmetry_is_no_obstacle():
    bump = fs.Compartment(initial="exp(-4*(x**2 + y**2))", diffusion=0.02)
    limit = fs.solve(fs.Model(fs.disc(cells=4), {"I": bump}, observe={"east": {"I": "x"}}), [1], accuracy=1e-3)
    assert abs(limit.series["east"][-1]) < 1e-4
    assert len(limit.model.domain.nodes) < 20_000


@pytest.mark.parametrize("initial", ["x < 0.37", "x < 0.5", "x"], ids=["in a cell", "between cells", "at the seam"])
def test_a_jump_at_time_0_is_no_obstacle_once_diffusion_smooths_it(initial):
    model = fs.Model(fs.torus(LINE, cells=8), {"I": fs.Compartment(initial=initial, diffusion=0.01)})
    limit = fs.solve(model, [0, 1], accuracy=1e-3)

    x = (np.arange(10**5) + 0.5) / 10**5
    given = eval(initial) * 1.0
    decay = np.exp(-0.01 * (2 * np.pi * np.arange(len(x) // 2 + 1)) ** 2)
    exact = np.fft.irfft(np.fft.rfft(given / given.mean()) * decay)
    assert field_error(limit, exact[::100], x[::100]) <= 1e-3


def test_a_lasting_jump_is_refused_on_a_small_mesh_with_the_best_that_can_be_had():
    model = fs.Model(fs.torus(SQUARE, cells=8), {"I": fs.Compartment(initial="distance(0.5, 0.5) < 0.2")})
    with pytest.raises(
        fs.InputError, match=r"density of I .* best that can be had is about 0\.0\d\. On \d+,\d\d\d nodes"
    ):
        fs.solve(model, [1], accuracy=1e-4)


def test_bad_requests_are_refused():
    model = fs.load(example("ring_local"))
    with pytest.raises(fs.InputError, match="best that can be had is 1e-09"):
        fs.solve(model, accuracy=1e-14)
    with pytest.raises(fs.InputError, match="accuracy"):
        fs.solve(model, accuracy="high")
    with pytest.raises(fs.InputError, match="either accuracy or tolerance"):
        fs.solve(model, accuracy=1e-3, tolerance=1e-6)


def test_a_tolerance_sets_the_runs_accuracy_aside():
    model = fs.load(example("ring_local"), {"run.accuracy": 1e-2})
    limit = fs.solve(model, tolerance=1e-4)
    assert limit.error is None
    assert limit.model.domain is model.domain


def test_a_mesh_file_is_cut_where_its_highest_order_is_not_enough():
    mesh = unstructured(0.5, order=2, region=shapely.box(0, 0, 1, 0.5))
    limit = fs.solve(
        fs.Model(mesh, {"I": fs.Compartment(initial="1 + cos(6*pi*x)", diffusion=1e-3)}), [1], accuracy=1e-3
    )

    points = np.random.default_rng(0).random((2000, 2)) * [1, 0.5]
    exact = 2 + 2 * np.cos(6 * np.pi * points[:, 0]) * np.exp(-1e-3 * (6 * np.pi) ** 2)
    assert field_error(limit, exact, points) <= 1e-3


@pytest.mark.parametrize("edge", [0.137, 0.5, 0.613])
def test_a_rate_that_jumps_anywhere_in_its_cell_is_followed(edge):
    def model(cells):
        rate = f"where(x < {edge}, 3, 1)"
        return fs.sir(fs.box(LINE, cells), infection_rate=rate, recovery_rate=1, infected=0.01, diffusion=2e-3)

    x = np.linspace(0, 1, 500)
    on_a_mesh_line = fs.solve(model(1000), [4], tolerance=1e-7).evaluate(x)["I"]
    assert field_error(fs.solve(model(8), [4], accuracy=1e-3), on_a_mesh_line, x) <= 1e-3


def test_time_steps_are_judged_on_a_mesh_that_resolves_the_front():
    radii, exact = np.loadtxt(ROOT / "benchmarks" / "front_profile.csv", delimiter=",", skiprows=1, usecols=(0, 2)).T
    limit = fs.solve(fs.load(example("front"), {"domain.spacing": 0.2}), [12], accuracy=1e-3)
    angles = 2.4 * np.arange(len(radii))
    values = limit.evaluate((radii * [np.cos(angles), np.sin(angles)]).T)["I"]
    assert np.sqrt(radii @ (values - exact) ** 2 / (radii @ exact**2)) <= 1e-3
