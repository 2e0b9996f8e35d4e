"""The noise that sample paths draw for motion has the covariance that the adjoint takes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femsir as fs
from femsir.fluctuations.spde.motion_noise import MotionNoise
from femsir.limit.system import System
from femsir.runtime.intrinsics import LANES
from tests.support import CUBE, HOLED, SQUARE, unstructured, wanderers
from tests.support.regions import MESHES
from tests.support.wandering import plain_diffusion


def assert_factors_give_the_covariance(model, time=0.3):
    system = System(model.compiled, np.array([1.0]), 1e-5)
    count = len(model.domain.nodes)
    exact = np.zeros((1, count, count))
    system.motion_at(time).adjoint.add_noise(system.initial, np.eye(count)[None], exact)
    factors = MotionNoise(system.flows).factors(0, time, None, system.initial.T, np.ones((1, 1, 1)))
    covariance = np.zeros((count, count))
    for factor in factors:
        numbers = factor.roots[..., 0].size
        each_alone = np.eye(numbers, numbers + -numbers % LANES)
        matrix = np.zeros((count, each_alone.shape[1]))
        factor.add_masses(each_alone, matrix)
        covariance += matrix @ matrix.T
    assert covariance == pytest.approx(exact[0], abs=1e-9 * exact.max())


@settings(max_examples=6)
@given(st.sampled_from(["torus", "cube", "triangles"]), st.sampled_from([1, 2]), st.booleans(), st.floats(0, 0.6))
def test_diffusion_that_varies_in_space_and_direction(shape, order, skewed, tilt):
    makers = {"torus": lambda: fs.torus(SQUARE, (2, 3), order=order), "cube": lambda: fs.box(CUBE, 2, order=order)}
    domain = makers.get(shape, lambda: unstructured(0.3, order, HOLED))()
    diffusion = [["1 + x/3", 0.5], [0.5, 1]] if skewed and domain.dimension == 2 else "1 + x/3"
    assert_factors_give_the_covariance(wanderers(domain, f"1 + {tilt}*y", diffusion))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("mesh", ["segments", "triangles", "periodic"])
@pytest.mark.parametrize(
    "compartment",
    [
        fs.Compartment(initial=1, diffusion="2 + sin(t)"),
        fs.Compartment(initial="1 + 99*region('west')", diffusion=1, settled=True),
        fs.Compartment(initial=1, motion=plain_diffusion(2)),
    ],
    ids=["in time", "settled", "form"],
)
def test_motion_across_borders(order, mesh, compartment):
    assert_factors_give_the_covariance(fs.Model(MESHES[mesh](order), {"U": compartment}))
