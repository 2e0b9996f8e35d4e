"""Drift and general diffusion in the limit and in its error bars."""

import numpy as np
import pytest

import femsir as fs
from tests.support import CUBE, HOLED, LINE, SQUARE, example, reference, series_error, slope, solved, unstructured
from tests.support.wandering import MATRIX, MOMENTS, PULL, mover, ornstein_uhlenbeck

both_orders = pytest.mark.parametrize("order", [1, 2])


def test_the_mean_field_reference():
    noise, exact = solved("mean_field"), reference("mean_field")
    assert max(series_error(noise.limit.series[name], values) for name, values in exact["limit"].items()) < 1e-3
    scale, deviations = np.sqrt(noise.population), exact["std_times_sqrt_population"]
    assert max(series_error(scale * noise.series[name], values) for name, values in deviations.items()) < 0.015


@pytest.mark.parametrize(
    "make",
    [
        lambda: fs.torus(LINE, 16),
        lambda: fs.box(SQUARE, (40, 2), order=1),
        lambda: unstructured(0.2),
        lambda: fs.box(CUBE, (12, 1, 2)),
    ],
)
def test_without_drift_the_stationary_density_is_one_over_the_diffusion(make):
    domain = make()
    density = fs.solve(mover(domain, diffusion="1 + 0.6*sin(2*pi*x)"), [6]).fields["U"][-1]
    assert density * (1 + 0.6 * np.sin(2 * np.pi * domain.nodes[:, 0])) == pytest.approx(0.8, rel=5e-3)


def test_a_jump_in_the_diffusion_gives_each_side_its_mass():
    limit = fs.solve(mover(fs.box(LINE, 20), diffusion="where(x < 0.33, 1, 5)", observe={"west": "x < 0.2"}), [9])
    assert limit.series["west"][-1] == pytest.approx(0.2 / (0.33 + 0.67 / 5), rel=1e-3)


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: fs.open_space([(-3, 3)] * 2, 24), 1e-3),
        (lambda: fs.disc(radius=3, spacing=0.3), 2e-3),
    ],
)
def test_a_restoring_drift_gives_the_ornstein_uhlenbeck_moments(make, tolerance):
    model, exact = ornstein_uhlenbeck(make())
    limit = fs.solve(model, [0.5, 1.5])
    for name in MOMENTS:
        assert limit.series[name] == pytest.approx(exact(limit.times)[name], abs=tolerance * 0.3)


@pytest.mark.parametrize(
    ("make", "order", "least"), [(make, *rest) for make in ("box", "triangles") for rest in [(1, 1.8), (2, 2.7)]]
)
def test_orders_of_convergence_to_a_boltzmann_density(make, order, least):
    """With drift D∇φ + ∇D, the stationary density is exp(φ)."""
    spacings, errors = [0.4, 0.2, 0.1], []
    for spacing in spacings:
        domain = fs.box(SQUARE, round(0.8 / spacing), order=order) if make == "box" else unstructured(spacing, order)
        model = mover(domain, diffusion="1 + x", drift=["(1 + x)*2*cos(2*x + y) + 1", "(1 + x)*cos(2*x + y)"])
        exact = np.exp(np.sin(domain.nodes @ [2, 1]))
        gap = fs.solve(model, [2], tolerance=1e-6).fields["U"][-1] - exact / (domain.weights @ exact)
        errors.append(np.sqrt(domain.weights @ gap**2))
    assert slope(spacings, errors) > least


@both_orders
@pytest.mark.parametrize("diffusion", [0.1, MATRIX])
def test_a_uniform_population_stays_uniform_around_a_hole(order, diffusion):
    limit = fs.solve(mover(unstructured(0.1, order, HOLED), diffusion=diffusion), [0, 2])
    assert limit.fields["U"][-1] == pytest.approx(1 / HOLED.area, rel=1e-9)


@both_orders
@pytest.mark.parametrize("diffusion", [0, 1e-4])
@pytest.mark.parametrize("shape", ["ring", "torus", "triangles"])
def test_a_step_carried_by_a_strong_drift_does_not_oscillate(shape, diffusion, order):
    domain = (
        unstructured(0.05, order)
        if shape == "triangles"
        else fs.torus(LINE if shape == "ring" else SQUARE, 25, order=order)
    )
    drift = [1, 0.3 * (shape == "torus")][: domain.dimension]
    model = mover(domain, "0.1 < x < 0.3", diffusion, drift, observe={"x": "x"})
    limit = fs.solve(model, [0, 0.1, 0.25], tolerance=1e-4)
    density = limit.fields["U"]
    assert density.min() >= 0
    assert density.max() < 1.005 * density[0].max()
    assert density @ domain.weights == pytest.approx(1, abs=1e-12)
    assert limit.series["x"][-1] == pytest.approx(0.45, abs=0.01)
    if shape == "ring":
        assert np.abs(np.diff(density[-1])).sum() < 2.005 * density[-1].max()


def test_order_two_smears_a_carried_bump_far_less_than_order_one():
    errors = []
    for order in (1, 2):
        model = mover(fs.torus(LINE, 100 // order, order=order), "exp(-200*(x - 0.3)**2)", drift=["2*(t < 0.2)"])
        first, last = fs.solve(model, [0, 1]).fields["U"]
        errors.append(np.abs(last - np.roll(first, 40)).sum() / first.sum())
    assert errors[1] < errors[0] / 4


@both_orders
def test_a_drift_into_a_wall_piles_up_without_wiggles(order):
    density = fs.solve(mover(fs.box(LINE, 20, order=order), diffusion=1e-3, drift=[1]), [3]).fields["U"][-1]
    assert np.diff(density).min() > -1e-6 * density.max()


@pytest.mark.parametrize(
    "domain", [fs.open_space([(-3, 3)] * 2, 20), fs.disc(radius=3, spacing=0.4, order=1)], ids=repr
)
def test_independent_individuals_have_the_variance_of_one(domain):
    model = mover(
        domain, "exp(-4*(x**2 + y**2))", [["0.1 + 0.05*tanh(y)", 0.03], [0.03, 0.06]], ["sin(3*t) - x", "x - y"]
    )
    limit = fs.solve(model, [0, 0.5, 1.5])
    weight = domain.nodes.sum(axis=1)
    variance = limit.observe({"U": weight**2}) - limit.observe({"U": weight}) ** 2
    assert fs.fluctuate(limit, 50).std({"U": weight}) ** 2 == pytest.approx(variance / 50, rel=3e-3)


def test_a_linear_pull_leaves_the_centre_of_mass_a_free_brownian_motion():
    """With V = k (y − x) the pulls cancel in pairs. Leaving out either linearised drift term breaks that."""
    model = mover(
        fs.open_space([(-4, 4)], 40), "exp(-2*x**2)", 0.1, interactions=[PULL], observe={"x": "x", "xx": "x**2"}
    )
    limit = fs.solve(model, [0, 1, 2])
    assert limit.series["xx"] == pytest.approx(0.05 + 0.2 * np.exp(-4 * limit.times), rel=1e-3)
    assert fs.fluctuate(limit, 1).std("x") ** 2 == pytest.approx(0.25 + 0.2 * limit.times, rel=3e-3)


def _gaussian(x, y, scale=0.15):
    return np.exp(-((x - y) ** 2).sum(axis=0) / (2 * scale**2)) / (2 * np.pi * scale**2)


def _epidemic(domain, kernel, interactions=(), stay=None, infectivity=1.0):
    compartments = {
        "S": fs.Compartment(initial="1 + x", diffusion="0.01*(1 + x)"),
        "I": fs.Compartment(
            initial="0.3*exp(-8*x**2)", diffusion=0.02, drift=[0.1] * domain.dimension, infectivity=infectivity
        ),
        "R": fs.Compartment(diffusion=0.01),
    }
    transitions = [fs.Infection("S", "I", rate=3, kernel=kernel), fs.Progression("I", "R", **stay or {"rate": 1})]
    return fs.Model(domain, compartments, transitions, interactions=interactions, observe={"x": {"S": "x", "I": "-x"}})


def _assert_alike(models, times, limits, deviations):
    first, second = (fs.fluctuate(fs.solve(model, times), 1) for model in models)
    for name in ("I", "x"):
        assert series_error(first.limit.series[name], second.limit.series[name]) < limits
        assert first.std(name, times[-1]) == pytest.approx(second.std(name, times[-1]), rel=deviations)


def test_functions_of_two_points_give_what_the_same_kernels_give():
    def velocity(x, mover, y, other):
        return {"S": -0.1, "I": 0.03}.get(mover, 0) * (other == "I") * (y - x) / 0.15**2 * _gaussian(x, y)

    domain, kernel = fs.box(SQUARE, 9), fs.kernels.Gaussian(0.15)
    pulls = [fs.Attraction(movers=c, towards="I", strength=s, kernel=kernel) for c, s in [("S", -0.1), ("I", 0.03)]]
    models = _epidemic(domain, kernel, pulls), _epidemic(domain, _gaussian, [fs.Interaction(velocity)])
    _assert_alike(models, [1, 2], 2e-3, 3e-3)


def test_a_kernel_that_blows_downwind_infects_only_downwind():
    def kernel(x, y):
        return np.maximum(1 - ((x[0] - y[0] - 0.1) / 0.1) ** 2, 0) ** 2

    model = fs.sir(fs.box(LINE, 300), infection_rate=9, recovery_rate=1, infected="0.1*(0.5 < x < 0.6)", kernel=kernel)
    ill = fs.solve(model, [6]).evaluate([0.45, 0.9])["I"]
    assert ill[0] == 0
    assert ill[1] > 1e-3


def test_drift_works_with_infection_age():
    """A gamma law of shape 1 goes through the cohorts, and must give what a rate gives."""
    domain, kernel = fs.box(LINE, 12), fs.kernels.Gaussian(0.15)
    pulls = [fs.Attraction(movers=["S", "I"], towards="I", strength=-0.1, kernel=kernel)]
    remembering = _epidemic(domain, kernel, pulls, {"duration": fs.laws.Gamma(1, shape=1)}, "1 + 0*age")
    _assert_alike([remembering, _epidemic(domain, kernel, pulls)], [1, 2], 5e-4, 5e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_mass_at_the_bounds_of_an_open_domain_is_reported(dimension):
    start = f"exp(-4*distance({', '.join('0' * dimension)})**2)"
    model = mover(
        fs.open_space([(-2, 2)] * dimension, (12, 8, 8)[:dimension], order=1), start, 0.01, [1, 0, 0][:dimension]
    )
    with pytest.warns(fs.FemsirWarning, match=r"\d% of the population.*Widen domain.bounds, to \[\[-2.0, 4.0\]"):
        fs.solve(model, [1], tolerance=1e-3)


def test_a_function_may_give_a_whole_drift_or_matrix():
    domain = fs.box(SQUARE, 4)
    given = mover(domain, "1 + x", lambda x: [[1 + x, 0.2], [0.2, 1]], lambda y, t: (t, -y))
    written = mover(domain, "1 + x", [["1 + x", 0.2], [0.2, 1]], ["t", "-y"])
    assert fs.solve(given, [0.1]).fields["U"] == pytest.approx(fs.solve(written, [0.1]).fields["U"], rel=1e-6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"compartments.S.diffusion": [[1, 2], [2, 1]]}, "S.diffusion.*negative eigenvalue"),
        ({"compartments.S.diffusion": [[1, 0.1], [0, 1]]}, "S.diffusion.*symmetric"),
        ({"compartments.S.diffusion": [[1, 0], [0]]}, "S.diffusion.*2 rows of 2"),
        ({"compartments.S.diffusion": "x"}, "S.diffusion.*cannot be negative"),
        ({"compartments.S.drift": [1]}, "S.drift.*each of the 2 axes"),
        ({"compartments.S.drift": "-x"}, "S.drift.*each of the 2 axes"),
        ({"compartments.S.drift": ["-x", "q"]}, r"S.drift\[1\].*unknown name"),
        ({"attraction[0].movers": ["s"]}, r"attraction\[0\].movers.*Did you mean 'S'"),
        ({"attraction[1].strenght": 1}, r"attraction\[1\].*Did you mean 'strength'"),
    ],
)
def test_bad_motion_is_refused_by_its_key(overrides, message):
    with pytest.raises(fs.InputError, match=f"mean_field.toml.*{message}"):
        fs.load(example("mean_field"), {"domain.cells": 8, **overrides})


@pytest.mark.parametrize(
    ("kernel", "velocity", "message"),
    [
        (lambda x, y: x[0] - y[0], None, "kernel.*not negative"),
        (lambda x, y: x - y, None, r"kernel.*\(axis, pair\)"),
        (lambda r: r, None, "kernel.*Expression"),
        (None, lambda x, y: x[0], "velocity.*each of the 2 axes"),
        (None, lambda x: x, r"velocity.*\(x, mover, y, other\)"),
        (None, lambda x, y: np.log(x - y), "velocity.*finite"),
    ],
)
def test_bad_functions_of_two_points_are_refused(kernel, velocity, message):
    with pytest.raises(fs.InputError, match=message):
        _epidemic(fs.box(SQUARE, 4), kernel, [fs.Interaction(velocity)] if velocity else [])
