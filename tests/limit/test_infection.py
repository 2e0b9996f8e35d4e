"""The limit of Markov epidemics, against references and independent solvers."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femsir as fs
from femsir.runtime.threads import using_workers
from tests.support import CUBE, LINE, SQUARE, example, reference, series_error, slope, solved
from tests.support.classical import TIMES, ode, sir_ode

K = fs.kernels


@pytest.mark.parametrize("name", ["brownian_torus", "still_torus", "ring_local", "wave"])
def test_reference_scenarios(name):
    noise, exact = solved(name), reference(name)
    assert noise.times.tolist() == exact["time"]
    for observable, values in exact["limit"].items():
        assert series_error(noise.limit.series[observable], values) < 1e-3
    for observable, values in exact["std_times_sqrt_population"].items():
        assert series_error(noise.std(observable) * np.sqrt(noise.population), values) < 0.01
    assert np.abs(sum(noise.limit.series[c] for c in "SIR") - 1).max() < 1e-12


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
