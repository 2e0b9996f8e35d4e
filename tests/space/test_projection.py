import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st

import femsir as fs
from femsir.space.fem.projection import project, sampling
from tests.support import CUBE, LINE, SQUARE, slope, unstructured

orders = st.sampled_from([1, 2])


def check_indicator(domain, inside, measure):
    nodal = project(domain, lambda points: inside(points) * 1.0)
    assert domain.weights @ nodal == pytest.approx(measure, rel=1e-3)
    assert nodal.min() >= 0
    assert nodal.max() <= 1 + 1e-9


@given(st.integers(3, 70), orders, st.floats(0, 0.7), st.floats(0.002, 0.3), st.sampled_from([LINE, SQUARE]))
def test_a_strip_has_its_mass_wherever_the_lines_fall(cells, order, left, width, bounds):
    check_indicator(fs.torus(bounds, cells, order=order), lambda p: (p[:, 0] > left) & (p[:, 0] < left + width), width)


@settings(max_examples=4)
@given(st.integers(3, 50), orders, st.floats(0.3, 0.7), st.floats(0.3, 0.7), st.floats(0.003, 0.3), st.booleans())
def test_a_disc_has_its_mass_wherever_the_lines_fall(cells, order, x, y, radius, grid):
    domain = fs.box(SQUARE, cells, order=order) if grid else unstructured(1 / cells, order)
    check_indicator(domain, lambda p: np.hypot(*(p - (x, y)).T) < radius, np.pi * radius**2)


@pytest.mark.parametrize("corner", [0.5, 0.113])
def test_a_diagonal_edge_has_its_mass(corner):
    check_indicator(fs.box(SQUARE, 16), lambda p: p.sum(axis=1) < corner, corner**2 / 2)


@pytest.mark.parametrize("make", [lambda: fs.box(CUBE, 9), lambda: fs.mesh(skfem.MeshTet().refined(2), order=1)])
def test_solids_have_their_mass(make):
    check_indicator(make(), lambda p: np.linalg.norm(p - 0.47, axis=1) < 0.13, 4 / 3 * np.pi * 0.13**3)
    check_indicator(make(), lambda p: p[:, 2] < 0.1, 0.1)


@pytest.mark.parametrize("order", [1, 2])
def test_a_peak_narrower_than_the_cells_keeps_its_mass_and_its_place(order):
    domain = fs.box(SQUARE, 10, order=order)
    nodal = project(domain, lambda p: np.exp(-((p - 0.43) ** 2).sum(axis=1) / (2 * 0.01**2)))
    assert domain.weights @ nodal == pytest.approx(2 * np.pi * 0.01**2, rel=1e-4)
    assert np.average(domain.nodes, 0, domain.weights * nodal) == pytest.approx([0.43, 0.43], abs=0.02)
    assert nodal.min() >= 0


@pytest.mark.parametrize("order", [1, 2])
def test_smooth_data_keep_the_order(order):
    def smooth(p):
        return np.exp(np.sin(5 * p[:, 0]) * p[:, 1])

    points, sizes = np.random.default_rng(0).random((4000, 2)), (8, 16, 32)
    domains = [unstructured(1 / n, order) for n in sizes]
    errors = [np.std(d.interpolate(project(d, smooth), points) - smooth(points)) for d in domains]
    assert -slope(sizes, errors) == pytest.approx(order + 1, abs=0.25)


@pytest.mark.parametrize("edge", [0.5, 0.537])
@pytest.mark.parametrize("make", [lambda: fs.torus(SQUARE, 10), lambda: unstructured(0.1)])
def test_sampling_follows_a_jump(make, edge):
    def step(p):
        return 1.0 + (p[:, 0] < edge)

    domain = make()
    points, matrix = sampling(domain, [step])
    assert domain.weights @ (matrix @ step(points)) == pytest.approx(1 + edge, abs=4e-3)
    assert np.allclose(matrix.sum(axis=1), 1)
