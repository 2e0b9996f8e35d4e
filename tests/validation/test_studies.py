import numpy as np
import pytest

import femsir as fs
from femsir.validation.convergence.studies import fitted_power
from tests.support import LINE, wanderers


def test_a_study_in_n_finds_the_exact_size_of_the_error():
    """For independent uniform points on the unit ring, N·E‖μ − 1‖² in H⁻¹ is Σ 1 / (1 + 4π²k²) over k ≠ 0."""
    study = fs.convergence(wanderers(fs.torus(LINE, 32)), 1, populations=[10, 100, 1000], runs=40, seed=1, index=1)
    exact = np.sqrt((0.5 / np.tanh(0.5) - 1) / study.sizes)
    assert (np.abs(study.errors - exact) < 3 * study.standard_errors).all()
    assert study.interval[0] < -0.5 < study.interval[1] < -0.4


@pytest.mark.parametrize(("order", "slope"), [(1, 2), (2, 4)])
def test_a_study_in_the_mesh_finds_the_order(order, slope):
    def model(cells):
        domain = fs.torus(LINE, cells, order=order)
        parts = {"U": fs.Compartment(initial="1 + cos(2*pi*x)", diffusion=0.02)}
        return fs.Model(domain, parts, run=fs.Run(until=1, tolerance=1e-11))

    study = fs.convergence(model, cells=[12, 24, 48], metric="supremum")
    assert (study.variable, study.slope) == ("spacing", pytest.approx(slope, abs=0.1))
    assert fs.convergence(model(5), cells=[12, 24, 48], metric="supremum").slope == study.slope


def test_the_interval_of_a_slope_holds_the_truth_19_times_in_20():
    rng, sizes = np.random.default_rng(0), 4.0 ** np.arange(4)
    errors = sizes**-0.5 * np.exp(0.05 * rng.normal(size=(400, 4)))
    fits = np.array([fitted_power(sizes, row, 0.05 * row, 30) for row in errors])
    assert 0.93 < np.mean(np.abs(fits[:, 0] + 0.5) < fits[:, 1]) < 0.98
