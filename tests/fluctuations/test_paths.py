"""Sample paths of the linear SPDE."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import femsir as fs
from tests.support import HOLED, LINE, example, unstructured, wanderers, z_scores
from tests.support.spread import assert_same_covariances, departures

K, L = fs.kernels, fs.laws
pytestmark = pytest.mark.filterwarnings("ignore:the front", "ignore:.*too narrow")


def epidemic(domain, recovery, diffusion=0.02, drift=None, interactions=(), more=(), rate=2, **case):
    moving = {"diffusion": diffusion, "drift": drift}
    return fs.Model(
        domain,
        {
            "S": fs.Compartment(initial="1 + 0.5*sin(2*pi*x)", **moving),
            "I": fs.Compartment(initial="0.15*(1.2 + cos(2*pi*x))", **moving, **case),
            "R": fs.Compartment(),
        },
        [
            fs.Infection("S", "I", rate=rate, kernel=K.Gaussian(0.2)),
            fs.Progression("I", "R", **recovery),
            *more,
        ],
        interactions=interactions,
        observe={
            "ripple": {"I": "cos(2*pi*x)", "S": "x"},
            "F": {"infectivity": {"I": "x"}},
            "new": {"incidence": {"S -> I": "x"}},
            "ended": {"cumulative": "I -> R"},
        },
    )


PULL = [fs.Attraction(movers=["S", "I"], towards=["I"], strength=0.1, kernel=K.Gaussian(0.2))]
GAMMA, LOOP = {"duration": L.Gamma(1, sd=0.5)}, [fs.Progression("R", "S", duration=L.Gamma(1, shape=2))]
CASES = {
    "markov": (lambda: epidemic(fs.box(LINE, 6), {"rate": "1 + x"}, rate="2 - (t > 1.3)"), "fixed"),
    "drift": (lambda: epidemic(fs.box(LINE, 8), {"rate": 1}, "0.02*(1 + x)", ["0.2*cos(3*x)"], PULL), "random"),
    "upwinded": (lambda: epidemic(fs.torus(LINE, 8, order=1), {"rate": 1}, 0, [0.3]), "fixed"),
    "traits": (
        lambda: epidemic(
            fs.box(LINE, 3),
            GAMMA,
            more=[fs.Progression("I", "S", rate="x")],
            infectivity="h*age",
            traits={"h": L.Gamma(2, sd=1.5)},
        ),
        "fixed-counts",
    ),
    "own duration": (
        lambda: epidemic(fs.box(LINE, 2), GAMMA, 0, more=LOOP, infectivity="2*(1 - age/duration)"),
        "fixed",
    ),
    "fixed duration": (lambda: epidemic(fs.box(LINE, 2, order=1), {"duration": L.Fixed(1)}), "random"),
    "memory and drift": (lambda: epidemic(fs.torus(LINE, 6, order=1), GAMMA, 0.01, [0.2], PULL), "fixed"),
}


@pytest.mark.parametrize("case", [pytest.param(c, marks=pytest.mark.slow) if "duration" in c else c for c in CASES])
def test_paths_have_the_covariances_of_the_adjoint(case):
    make, start = CASES[case]
    assert_same_covariances(make(), [0, 1, 2], start)


@pytest.mark.parametrize("order", [2, 4])
def test_paths_on_triangles_from_a_density_that_jumps(order):
    model = wanderers(unstructured(0.4, order, HOLED), "x < 0.5", 0.02, wave="cos(5*x)", north="y")
    assert_same_covariances(model, [0.2, 1], "fixed", 1024)


def test_paths_with_memory_vary_enough_between_ticks():
    assert_same_covariances(epidemic(fs.box(LINE, 3), GAMMA, 0.2), [0.7071, 1.57], "random")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("brownian_torus", 12),
        ("still_torus", 12),
        ("ring_local", None),
        ("wave", 24),
        ("mean_field", 16),
        ("seir_stages", 8),
    ],
)
def test_the_spread_of_paths_on_the_reference_scenarios(name, cells):
    noise = fs.fluctuate(fs.solve(fs.load(example(name), {"domain.cells": cells} if cells else {})), 1)
    samples, exact = departures(noise, noise.sample(512, seed=1)), np.transpose(list(noise.series.values()))
    varies = exact > 1e-3 * exact.max(axis=0)
    scores = z_scores(samples[:, varies] ** 2, exact[varies] ** 2)
    print(name, scores.min(), scores.max(), np.sqrt(np.mean(samples[:, varies] ** 2 / exact[varies] ** 2)))
    assert np.abs(scores).max() < 4


@pytest.mark.parametrize("start", ["random", "fixed"])
@pytest.mark.parametrize(("order", "diffusion"), [(2, 0.001), (2, 1), (1, 0.001)])
def test_each_fourier_mode_is_an_ornstein_uhlenbeck_process(start, order, diffusion):
    """With the larger diffusion, every mode but the first relaxes many times within a step."""
    waves, times, count = np.array([1, 2, 4, 8]), np.array([0.25, 0.5, 1.5]), 2048
    modes = {f"{f}{k}": f"{f}({2 * k}*pi*x)" for k in waves for f in ("cos", "sin")}
    noise = fs.fluctuate(
        fs.solve(wanderers(fs.torus(LINE, 32, order=order), diffusion=diffusion, **modes), times), 1, start=start
    )
    samples = departures(noise, noise.sample(count, seed=2))
    assert np.abs(samples[..., 0]).max() < 1e-6  # nobody is made or lost
    rates = diffusion * (2 * np.pi * waves if order == 2 else 64 * np.sin(np.pi * waves / 32)) ** 2
    decay = np.exp(-rates * np.abs(times - times[:, None])[..., None])
    exact = (decay - (start == "fixed") * np.exp(-rates * (times + times[:, None])[..., None])) / 2
    modes = np.concatenate([samples[..., 1::2], samples[..., 2::2]])
    products = (modes[:, :, None] * modes[:, None]).reshape(2 * count, -1)
    assert np.abs(z_scores(products, exact.ravel())).max() < 4 < np.abs(z_scores(products, 0.87 * exact.ravel())).max()
    assert stats.normaltest(modes[:, -1, -1]).pvalue > 0.001


@pytest.mark.parametrize("case", ["drift", "memory and drift"])
def test_a_path_depends_on_the_seed_and_its_number_alone(case):
    limit = fs.solve(CASES[case][0](), [0, 0.5])
    few, many = (fs.fluctuate(limit, 100, workers=w).sample(count, seed=5) for count, w in [(515, 1), (600, 2)])
    assert np.array_equal(few.series["ripple"], many.series["ripple"][:515])
    assert np.array_equal(few.fields["I"], many.fields["I"])
    assert len(np.unique(many.series["ripple"][:, -1])) == len(many) == 600
    fresh = fs.fluctuate(limit, 100).sample(1)
    assert fresh.series["I"][0, -1] != few.series["I"][0, -1]
    assert np.array_equal(fs.fluctuate(limit, 100).sample(1, fresh.seed).series["I"], fresh.series["I"])
    assert few.fields["I"] @ limit.model.domain.weights == pytest.approx(few.series["I"][0])


@pytest.mark.slow
def test_other_processes_give_the_same_paths():
    noise = fs.fluctuate(fs.solve(CASES["traits"][0](), [0, 0.5]), 100)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        here, there = (noise.sample(600, seed=5, scale=0.2, executor=executor) for executor in (None, pool))
    assert np.array_equal(here.series["F"], there.series["F"])
    assert np.array_equal(here.std_fields["I"], there.std_fields["I"])


def test_the_map_shows_the_spread_of_a_local_average():
    model = epidemic(fs.box(LINE, 16), {"rate": 1})
    noise, domain = fs.fluctuate(fs.solve(model, [0, 1]), 400), model.domain
    paths = noise.sample(1500, seed=1, scale=0.08)
    for node in (0, 9, 20):
        window = np.exp(-((domain.nodes[:, 0] - domain.nodes[node, 0]) ** 2) / (2 * 0.08**2))
        exact = noise.std({"I": window / (window @ domain.weights)})
        assert paths.std_fields["I"][:, node] == pytest.approx(exact, rel=0.06)
    assert {"S", "std(S)"} <= set(paths.to_pyvista(1).point_data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"paths": 0}, "paths"), ({"paths": 1e12}, "paths"), ({"seed": -1}, "seed"), ({"scale": 0.01}, "between nodes")],
)
def test_bad_requests_are_refused(arguments, message):
    noise = fs.fluctuate(fs.solve(wanderers(fs.torus(LINE, 4)), [1]), 10)
    with pytest.raises(fs.InputError, match=message):
        noise.sample(**{"paths": 2} | arguments)
