import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.integrate import solve_ivp

import femsir as fs
from femsir.limit import stepper
from femsir.runtime.threads import using_workers
from tests.support import CUBE, HOLED, LINE, SQUARE, example, reference, series_error, slope, solved, unstructured

K = fs.kernels
TIMES = np.arange(7.0)


def ode(slopes, start, times=TIMES, **options):
    return solve_ivp(slopes, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-30, **options).y


def sir_ode(contacts, seed=0.01, **options):
    def slopes(t, u):
        return np.array([-1, 1, 0]) * contacts(t) * u[0] * u[1] + np.array([0, -1, 1]) * u[1]

    return ode(slopes, np.array([1, seed, 0]) / (1 + seed), first_step=1e-6, **options)


@pytest.mark.parametrize("name", ["brownian_torus", "still_torus", "ring_local", "wave"])
def test_reference_scenarios(name):
    noise, exact = solved(name), reference(name)
    assert noise.times.tolist() == exact["time"]
    for observable, values in exact["limit"].items():
        assert series_error(noise.limit.series[observable], values) < 1e-3
    for observable, values in exact["std_times_sqrt_population"].items():
        assert series_error(noise.std(observable) * np.sqrt(noise.population), values) < 0.01
    assert np.abs(sum(noise.limit.series[c] for c in "SIR") - 1).max() < 1e-12


def test_the_tableaux_meet_the_order_conditions():
    implicit = stepper.IMPLICIT + np.diag([0] + [stepper.DIAGONAL] * 5)
    c, b = implicit.sum(axis=1), stepper.WEIGHTS
    assert np.allclose(stepper.EXPLICIT.sum(axis=1), c)
    assert np.allclose([b @ c**k for k in range(4)], [1, 1 / 2, 1 / 3, 1 / 4])
    assert np.allclose([stepper.EMBEDDED @ c**k for k in range(3)], [1, 1 / 2, 1 / 3])
    for a in (implicit, stepper.EXPLICIT):
        assert np.allclose([b @ a @ c, (b * c) @ a @ c, b @ a @ c**2], [1 / 6, 1 / 8, 1 / 12])
        assert np.allclose([b @ a @ implicit @ c, b @ a @ stepper.EXPLICIT @ c], 1 / 24)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_the_error_follows_the_tolerance(tolerance):
    model = fs.sir(fs.torus(LINE, 2), infection_rate="3 + sin(3*t)", recovery_rate=1, infected=0.01)
    limit = fs.solve(model, TIMES, tolerance=tolerance)
    assert series_error(limit.series["I"], sir_ode(lambda t: 3 + np.sin(3 * t))[1]) < 10 * tolerance


def test_a_tiny_seed_peaks_on_time():
    model, times = (
        fs.sir(fs.torus(LINE, 2), infection_rate=3, recovery_rate=1, infected=1e-14),
        np.arange(0, 30, 4),
    )
    assert series_error(fs.solve(model, times).series["I"], sir_ode(lambda t: 3, 1e-14, times=times)[1]) < 1e-3


@pytest.mark.parametrize("kernel", [None, K.Gaussian(0.2), K.Expression(0.3)])
@pytest.mark.parametrize("normalise", ["source", "target", "none"])
@pytest.mark.parametrize("exponent", [0, 0.4, 1])
def test_a_uniform_population_follows_the_classical_equations(kernel, normalise, exponent):
    infection = fs.Infection("S", "I", rate=5, kernel=kernel, normalise=normalise, exponent=exponent)
    compartments = {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial=0.01), "R": fs.Compartment()}
    model = fs.Model(fs.torus([(0, 2.5)], 20), compartments, [infection, fs.Progression("I", "R", rate=1)])
    mass, density = 0.3 * 2.5 if isinstance(kernel, K.Expression) else 1, 1 / 2.5
    crowd = {"source": mass * density, "target": density, "none": 1}[normalise]
    exact = sir_ode(lambda t: 5 * mass * density / crowd**exponent)
    assert series_error(fs.solve(model, TIMES).series["I"], exact[1]) < 1e-4


def test_two_strains_latency_waning_and_competing_exits():
    names, start = ["S", "E", "A", "B", "R", "D"], [0.97, 0.02, 0, 0.01, 0, 0]
    progressions = [("E", "A", 2), ("A", "R", 1), ("A", "D", 0.2), ("B", "R", 0.7), ("R", "S", 0.3)]
    model = fs.Model(
        fs.box(CUBE, 2),
        {
            n: fs.Compartment(initial=u, diffusion=0.1, infectivity=0.25 if n == "E" else 1)
            for n, u in zip(names, start, strict=True)
        },
        [
            fs.Infection("S", "E", by=["E", "A"], rate=3),
            fs.Infection("S", "B", rate=1.5),
            *(fs.Progression(a, b, rate=rate) for a, b, rate in progressions),
        ],
    )

    def slopes(t, state):
        u, change = dict(zip(names, state, strict=True)), np.zeros(6)
        for a, b, rate in [("S", "E", 3 * (u["A"] + u["E"] / 4)), ("S", "B", 1.5 * u["B"]), *progressions]:
            change[[names.index(a), names.index(b)]] += np.array([-1, 1]) * rate * u[a]
        return change

    limit = fs.solve(model, TIMES)
    for name, exact in zip(names, ode(slopes, start, first_step=1e-6), strict=True):
        assert series_error(limit.series[name], exact) < 1e-4
    forces = limit.to_pyvista(0).point_data
    assert [forces[f"force_of_infection{k}"][0] for k in ("_0", "_1", "")] == pytest.approx([0.015, 0.015, 0.03])


@pytest.mark.parametrize("normalise", ["source", "target", "none"])
def test_a_kernel_that_changes_in_time_against_a_dense_solver(normalise):
    x = (np.arange(400) + 0.5) / 400

    def slopes(t, state):
        susceptible, ill = state.reshape(2, -1)
        scale = 0.1 + 0.02 * t
        kernel = np.exp(-((x[:, None] - x) ** 2) / (2 * scale**2)) / (np.sqrt(2 * np.pi) * scale) / 400
        crowd = susceptible + ill
        force = {
            "source": kernel @ (ill / (kernel @ crowd) ** 0.6),
            "target": kernel @ ill / crowd**0.6,
            "none": kernel @ ill,
        }[normalise]
        flux = (2 + x * np.cos(t)) * force * susceptible - ill
        return np.concatenate([-flux, flux])

    start = np.concatenate([0.2 + x, 0.1 * x**2]) / (0.7 + 0.1 / 3)
    exact = solve_ivp(slopes, (0, 3), start, t_eval=[1, 2, 3], rtol=1e-7).y[400:].T @ x / 400
    infection = fs.Infection(
        "S", "I", rate="2 + x*cos(t)", kernel=K.Gaussian("0.1 + 0.02*t"), normalise=normalise, exponent=0.6
    )
    compartments = {"S": fs.Compartment(initial="0.2 + x"), "I": fs.Compartment(initial="0.1*x**2")}
    model = fs.Model(fs.box(LINE, 30), compartments, [infection, fs.Progression("I", "S", rate=1)])
    assert series_error(fs.solve(model, [1, 2, 3]).observe({"I": "x"}), exact) < 1e-4


@pytest.mark.parametrize(("order", "expected"), [(1, 2), (2, 4)])
def test_an_epidemic_converges_at_the_right_order(order, expected):
    sizes = (64, 128, 256, 512)
    models = [fs.load(example("ring_local"), {"domain.cells": n, "domain.order": order}) for n in sizes]
    series = [fs.solve(model, tolerance=1e-10).series["I"] for model in models]
    assert -slope(sizes[:-1], np.abs(np.diff(series, axis=0)).max(axis=1)) == pytest.approx(expected, abs=0.1)
    assert series_error(series[-1], reference("ring_local")["limit"]["I"]) < 2e-5


@pytest.mark.parametrize(
    "rate",
    [
        "3*(1 - (t > 2.3)*(t < 2.36))",
        "where(abs(t - 2.33) < 0.03, 0, 3)",
        "3*(t + 0*x < 2.3 or t + 0*x > 2.36)",
        lambda t: 0 if 2.3 < t < 2.36 else 3,
    ],
)
def test_a_lockdown_of_one_percent_is_not_stepped_over(rate):
    model = fs.sir(fs.torus(LINE, 2), infection_rate=rate, recovery_rate=1, infected=0.01)
    exact = sir_ode(lambda t: 3 * (not 2.3 < t < 2.36), max_step=0.01)[0, -1]
    effect = abs(exact - sir_ode(lambda t: 3)[0, -1])
    assert abs(fs.solve(model, [6]).series["S"][-1] - exact) < 0.02 * effect


@pytest.mark.parametrize("cells", [20, 21])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", ["0.3*(distance(a, b) < 0.15)", "0.3*exp(-distance(a, b)**2/0.02)"])
def test_shifting_by_whole_cells_changes_nothing(cells, order, seed):
    totals = []
    for a, b in [(10, 10), (0, 0), (3, cells)]:
        outbreak = seed.replace("a, b", f"{a}/{cells}, {b}/{cells}")
        model = fs.sir(
            fs.torus(SQUARE, cells, order=order),
            infection_rate=3,
            recovery_rate=1,
            infected=outbreak,
            diffusion=0.01,
            kernel=K.Disc(0.12),
        )
        noise = fs.fluctuate(fs.solve(model, [0, 1, 3]), 1)
        totals.append([*noise.limit.series["I"], *noise.limit.series["S"], noise.std("I", time=1)])
    assert np.abs(np.divide(totals, totals[0]) - 1).max() < 1e-11


@given(
    st.sampled_from([None, K.Disc(0.2), K.Gaussian(0.1)]),
    st.sampled_from(["source", "target", "none"]),
    st.sampled_from([0, 1e-3, 0.3]),
    st.floats(0.25, 0.9),
    st.booleans(),
)
@settings(max_examples=10)
@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_order_one_keeps_mass_and_sign_beside_empty_regions(kernel, normalise, diffusion, edge, grid):
    domain = fs.torus(SQUARE, 12, order=1) if grid else unstructured(0.1, 1, HOLED)
    model = fs.sir(
        domain,
        infection_rate=4,
        recovery_rate=2,
        susceptible=f"x < {edge}",
        infected="(x < 0.1)*(y < 0.2)",
        diffusion=diffusion,
        kernel=kernel,
        normalise=normalise,
    )
    limit = fs.solve(model, [0, 0.01, 0.3, 2])
    assert min(density.min() for density in limit.fields.values()) >= 0
    assert np.abs(sum(limit.series.values()) - 1).max() < 1e-12
    assert np.isfinite(fs.fluctuate(limit, 100).std("R", time=2))


@pytest.mark.parametrize("normalise", ["source", "target"])
@pytest.mark.parametrize("diffusion", [0, 1e-3])
def test_order_two_survives_empty_regions(normalise, diffusion):
    def final_size(cells):
        model = fs.sir(
            fs.box(LINE, cells),
            infection_rate=3,
            recovery_rate=1,
            susceptible="x < 0.42",
            infected="0.1*(x < 0.1)",
            diffusion=diffusion,
            kernel=K.Gaussian(0.05),
            normalise=normalise,
        )
        noise = fs.fluctuate(fs.solve(model, [5]), 1)
        return noise.limit.series["R"][0], noise.std("R")[0]

    assert final_size(40) == pytest.approx(final_size(160), rel=0.02)


def test_tiny_cells():
    """Cells a thousandth of the others' size neither shorten the steps nor leak."""
    vertices = np.union1d(np.linspace(0, 1, 41), 0.5 + np.arange(5) * 2.5e-5)
    limits = [
        fs.solve(fs.sir(domain, infection_rate=3, recovery_rate=1, infected="0.1*x**4", diffusion=0.01), TIMES)
        for domain in (fs.mesh(skfem.MeshLine(vertices)), fs.box(LINE, 40))
    ]
    assert limits[0].steps < 2 * limits[1].steps
    assert series_error(limits[0].series["I"], limits[1].series["I"]) < 1e-4
    assert np.abs(sum(limits[0].series.values()) - 1).max() < 1e-12


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["local", "kernel", "kernel on segments"])
def test_fronts_keep_their_speed_and_nothing_ignites_ahead(kind, order):
    """β = 3 and α = 1 until t = 50, so round-off would have grown by e¹⁰⁰."""
    if kind == "local":
        speed, motion = 2 * np.sqrt(2 * 2), {"diffusion": 2}
    else:
        speed = optimize.minimize_scalar(lambda s: (3 * np.exp(s**2 / 2) - 1) / s, bounds=(0.1, 3)).fun
        motion = {"kernel": K.Gaussian(1)}
    domain = fs.box([(0, 400)], 800 // order, order=order)
    if kind == "kernel on segments":
        domain = fs.mesh(skfem.MeshLine(400 * np.linspace(0, 1, 800 // order) ** 1.1), order=order)
    model = fs.sir(
        domain,
        infection_rate=3,
        recovery_rate=1,
        susceptible="1 - 0.1*(x < 2)",
        infected="0.1*(x < 2)",
        **motion,
    )
    limit, x = fs.solve(model, [30, 50]), domain.nodes[:, 0]
    fronts = [np.sum(domain.weights * (1 - 400 * s)) / (1 - 400 * s[x < 50].mean()) for s in limit.fields["S"]]
    print(kind, order, np.diff(fronts)[0] / 20 / speed)
    assert np.diff(fronts)[0] / 20 == pytest.approx(speed, rel=0.03)
    assert 400 * np.abs(limit.fields["I"][-1][x > fronts[-1] + 60]).max() < 1e-15


def test_the_numbers_do_not_depend_on_the_workers():
    model = fs.sir(
        fs.torus(SQUARE, 110),
        infection_rate=3,
        recovery_rate=1,
        infected="0.1*x",
        diffusion=1e-3,
        kernel=K.Bump(0.1),
    )
    with using_workers(1):
        alone = fs.solve(model, [0.2])
    assert np.array_equal(alone.fields["I"], fs.solve(model, [0.2], workers=3).fields["I"])


def test_results_can_be_evaluated_at_points_and_at_time_zero_alone():
    model = fs.sir(fs.torus(SQUARE, 16), infection_rate="1 + t*x", recovery_rate=1, infected="1 + sin(2*pi*x)")
    limit = fs.solve(model, [0])
    assert limit.evaluate([[0.13, 0.5], [1.13, -3]])["I"] == pytest.approx((1 + np.sin(0.26 * np.pi)) / 2, rel=1e-3)
    assert limit.to_pyvista()["force_of_infection"].max() == pytest.approx(2 / 3)
    assert fs.fluctuate(limit, 100).std("I") == pytest.approx([0.05])
    with pytest.raises(fs.InputError, match="not one of the output times"):
        limit.evaluate([0, 0], time=1)


def test_a_rate_too_large_to_follow_is_refused_quickly():
    model = fs.sir(fs.torus(LINE, 2), infection_rate=2e12, recovery_rate=1e12, infected=0.1)
    endless = fs.Model(model.domain, model.compartments, [*model.transitions, fs.Progression("R", "S", rate=1e12)])
    with pytest.raises(fs.InputError, match="Some rate or drift is huge"):
        fs.solve(endless, [10])
