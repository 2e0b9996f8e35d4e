"""Time stepping under error control."""

import numpy as np
import pytest
import skfem

import femsir as fs
from femsir.limit import tableau
from tests.support import LINE, series_error
from tests.support.classical import TIMES, sir_ode


def test_the_tableaux_meet_the_order_conditions():
    implicit = tableau.IMPLICIT + np.diag([0] + [tableau.DIAGONAL] * 5)
    c, b = implicit.sum(axis=1), tableau.WEIGHTS
    assert np.allclose(tableau.EXPLICIT.sum(axis=1), c)
    assert np.allclose([b @ c**k for k in range(4)], [1, 1 / 2, 1 / 3, 1 / 4])
    assert np.allclose([tableau.EMBEDDED @ c**k for k in range(3)], [1, 1 / 2, 1 / 3])
    for a in (implicit, tableau.EXPLICIT):
        assert np.allclose([b @ a @ c, (b * c) @ a @ c, b @ a @ c**2], [1 / 6, 1 / 8, 1 / 12])
        assert np.allclose([b @ a @ implicit @ c, b @ a @ tableau.EXPLICIT @ c], 1 / 24)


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


def test_a_rate_too_large_to_follow_is_refused_quickly():
    model = fs.sir(fs.torus(LINE, 2), infection_rate=2e12, recovery_rate=1e12, infected=0.1)
    endless = fs.Model(model.domain, model.compartments, [*model.transitions, fs.Progression("R", "S", rate=1e12)])
    with pytest.raises(fs.InputError, match="Some rate or drift is huge"):
        fs.solve(endless, [10])
