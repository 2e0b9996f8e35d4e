"""Fronts, and the empty regions ahead of them."""

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import femsir as fs
from tests.support import HOLED, LINE, SQUARE, unstructured

K = fs.kernels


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
