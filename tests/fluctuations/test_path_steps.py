"""The fast parts of a sample path's step, each beside a plain version."""

import numpy as np
import pytest
from scipy import stats

import femsir as fs
from femsir.fluctuations.spde.batch import Moves
from femsir.fluctuations.spde.diffusion_step import DiffusionStep, Solvers, Substitution
from femsir.fluctuations.spde.kernel_products import grid_products
from femsir.fluctuations.spde.white_noise import Normals
from femsir.limit.system import System
from femsir.limit.terms.diffusion import SDIRK_DIAGONAL
from tests.support import HOLED, LINE, SQUARE, unstructured, wanderers, z_scores
from tests.support.spread import assert_same_covariances

K = fs.kernels
pytestmark = pytest.mark.filterwarnings("ignore:the front", "ignore:.*too narrow", "ignore:.*reciprocal")


def test_normals_are_gaussian_and_independent():
    normals = Normals(np.random.default_rng(1))
    values = np.concatenate([normals.fill(np.empty(count)) for count in (1, 255, 257, 2**18)])
    assert stats.kstest(values, "norm").pvalue > 0.001 > stats.kstest(1.03 * values, "norm").pvalue
    assert np.abs(z_scores(np.stack([values**2, values**4, np.abs(values) > 4], 1), [1, 3, 6.334e-5])).max() < 4
    for lag in (1, 2, 64, 128, 256):  # those that share a stream, or a radius
        products = np.stack([values[lag:] * values[:-lag], (values[lag:] * values[:-lag]) ** 2], 1)
        assert np.abs(z_scores(products, [0, 1])).max() < 4


@pytest.mark.parametrize("width", [8, 32])
@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize(
    "infection",
    [
        {"kernel": K.Gaussian(0.2)},
        {"kernel": K.Gaussian(0.2), "normalise": "target", "exponent": 0.5},
        {"kernel": lambda x, y: 1 + x[0] * y[0] ** 2},
        {"kernel": K.Gaussian(0.2), "normalise": "none"},
        {"rate": "2/(1 + total('I'))"},
        {},
    ],
    ids=["source", "target", "one way", "none", "formula", "local"],
)
def test_a_tangent_is_that_of_the_terms(infection, is_open, width):
    opening = [fs.Birth("S", rate="x"), fs.Death("I", rate=1), fs.Arrival("I", people=10)]
    model = fs.Model(
        fs.box(LINE, 5),
        {"S": fs.Compartment(initial="2 - x", drift=[0.3 * is_open]), "I": fs.Compartment(initial="x/5 + 0.1")},
        [fs.Infection("S", "I", **{"rate": 2, "mixing": [[1, 2], [0.5, 3]]} | infection), *(is_open * opening)],
        groups={"a": 1, "b": "1 + x"},
        observe={"cases": {"cumulative": "S -> I"}},
        run=fs.Run(population=100),
    )
    system = System(model.compiled, np.array([1.0]), 1e-5)
    terms = system.terms_at(0.5, system.initial_state)
    shape = (*system.initial_state.shape, width)
    tangent = Moves(system, shape, {}).tangent(shape[0], terms)
    base, perturbation = np.random.default_rng(1).normal(size=(2, *shape))
    crowds = {}
    for _ in range(2):  # the second may use the first one's crowd
        slope, found = np.zeros((2, *shape))
        for term in terms:
            term.add_tangent(perturbation, slope)
        tangent.step(base, 0.3, perturbation, found, crowds)
        assert found == pytest.approx(base + 0.3 * slope, abs=1e-11)
        perturbation = perturbation + 0.1 * slope


@pytest.mark.parametrize("diffusion", [0.05, [["0.05*(1 + x)", 0.02], [0.02, 0.04]]], ids=["plain", "skew"])
@pytest.mark.parametrize("width", [8, 32], ids=["doubles", "singles"])
def test_a_step_of_diffusion_against_dense_matrices(diffusion, width):
    domain = unstructured(0.25, 2, HOLED)
    flows = System(wanderers(domain, diffusion=diffusion).compiled, np.array([1.0]), 1e-5).flows
    solver = Solvers(flows, width).at(0, 0.0, 0.5)
    assert isinstance(solver, Substitution) == (width == 32)
    weights = domain.weights
    masses, white, field, scratch = np.random.default_rng(1).normal(size=(4, len(weights), width))
    masses -= masses.mean(axis=0)

    rates = flows.edges.matrix(flows.unscaled(0)).T.toarray() / weights[:, None]
    resolvent = np.linalg.inv(np.eye(len(weights)) - 0.5 * SDIRK_DIAGONAL * rates)
    c = 1 / SDIRK_DIAGONAL - 1
    exact = resolvent @ ((1 - c) * field + resolvent @ (c * field + masses / weights[:, None] + 2 * white)) - 2 * white
    DiffusionStep(solver, weights, np.full(len(weights), 2.0), np.ones(len(weights))).take(
        masses, white, field, scratch
    )
    assert field == pytest.approx(exact, abs=1e-5 * np.abs(exact).max())
    assert weights @ field == pytest.approx(weights @ exact, abs=1e-11)


def test_a_coarse_product_keeps_the_spread_and_lets_no_noise_across_a_gap():
    model = fs.Model(
        fs.box([(0, 3)], 300, order=1),
        {
            "S": fs.Compartment(initial="(x < 1) + (x > 1.43)"),
            "I": fs.Compartment(initial="0.05*(x < 0.3)"),
            "R": fs.Compartment(),
        },
        [fs.Infection("S", "I", rate=3, kernel=K.Bump(0.4)), fs.Progression("I", "R", rate=1)],
        observe={"beyond": {"I": "x > 1.2"}, "ripple": {"I": "cos(9*x)"}},
    )
    assert grid_products(model.compiled)
    assert_same_covariances(model, [2, 5], "fixed")
    assert not fs.fluctuate(fs.solve(model, [5]), 100).sample(2, seed=1).series["beyond"].any()


def test_long_steps_of_drift_keep_the_spread_in_a_layer_at_a_wall():
    compartments = {"U": fs.Compartment(initial=1, diffusion=0.02, drift=[0.2])}
    observe = {"layer": {"U": "exp((x - 1)/0.1)"}, "ripple": {"U": "cos(20*x)"}}
    assert_same_covariances(fs.Model(fs.box(LINE, 40), compartments, observe=observe), [1, 3], "fixed", 2048)


def test_paths_are_the_same_in_batches_of_any_size():
    model = fs.sir(fs.torus(SQUARE, 17), infection_rate=2, recovery_rate=1, infected="0.1*x", diffusion=0.01)
    limit = fs.solve(model, [0.2])
    one, three = (fs.fluctuate(limit, 100, workers=workers).sample(40, seed=3, scale=0.1) for workers in (1, 3))
    assert np.array_equal(one.series["I"], three.series["I"])
    assert np.array_equal(one.std_fields["I"], three.std_fields["I"])
    assert sum(one.series.values()) == pytest.approx(1, abs=1e-12)
