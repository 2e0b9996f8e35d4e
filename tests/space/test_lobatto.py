"""Boxes, tori and segments at high orders."""

import meshio
import numpy as np
import pytest
from skfem.models import laplace

import femsir as fs
from femsir.io.store.stored_domain import encoded_domain, read_domain
from femsir.space.fem.forms import assembled, mixed_derivatives
from tests.support import SQUARE, wanderers

BOUNDS = [[0, 1], [-1, 0.5], [2, 4]]


@pytest.mark.parametrize(("dimension", "order"), [(1, 12), (2, 1), (2, 2), (2, 4), (3, 2), (3, 3)])
def test_the_matrices_of_a_box_are_those_that_scikit_fem_assembles(dimension, order):
    domain = fs.box(BOUNDS[:dimension], [3, 2, 2][:dimension], periodic=[True, False, False][:dimension], order=order)
    assert abs(assembled(laplace, domain) - domain.stiffness).max() < 1e-10
    if dimension == 2:
        assert abs(assembled(mixed_derivatives, domain, a=0, b=1) - domain.derivative_products(0, 1)).max() < 1e-10


@pytest.mark.parametrize(("dimension", "order"), [(1, 12), (2, 7), (3, 4)])
def test_polynomials_of_the_order_are_interpolated_and_integrated_exactly(dimension, order):
    domain = fs.box(dimension * [[0, 1]], 2, order=order)
    values = (domain.nodes**order).prod(axis=1)
    points = np.random.default_rng(0).random((20, dimension))
    assert domain.interpolate(values, points) == pytest.approx((points**order).prod(axis=1), abs=1e-12)
    assert domain.weights @ values == pytest.approx((order + 1) ** -dimension, rel=1e-12)


def uneven_segments(order):
    points = np.array([[0.0], [0.2], [0.45], [0.6], [1.0]])
    return fs.mesh(meshio.Mesh(points, [("line", [[0, 1], [2, 1], [2, 3], [3, 4]])]), order=order)


@pytest.mark.parametrize("make", [uneven_segments, lambda order: fs.torus(SQUARE, 3, order=order)])
def test_diffusion_converges_exponentially_in_the_order(make):
    errors = []
    for order in (3, 5):
        domain = make(order)
        wave = np.cos(2 * np.pi * domain.nodes).prod(axis=1)
        density = fs.solve(wanderers(domain, 1 + wave, 0.01), [1], tolerance=1e-9).fields["U"][0]
        exact = (1 + wave * np.exp(-0.04 * domain.dimension * np.pi**2)) / (domain.weights @ (1 + wave))
        errors.append(np.abs(density - exact).max())
    assert errors[1] < min(errors[0] / 50, 1e-4)


def test_a_stored_box_of_high_order_has_the_same_nodes(tmp_path):
    domain = fs.box(BOUNDS[:2], [3, 2], periodic=[True, False], order=7)
    (tmp_path / "domain.npz").write_bytes(encoded_domain(domain))
    assert np.array_equal(read_domain(tmp_path / "domain.npz").nodes, domain.nodes)
    points, _, cells, _ = domain.drawing
    sides = points[cells[:, 2], :2] - points[cells[:, 0], :2]
    assert sides.min() > 0
    assert sides.prod(axis=1).sum() == pytest.approx(domain.measure)


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"kernel": fs.kernels.Gaussian(0.15)}, 5e-5),
        ({"drift": ["0.3*sin(2*pi*y)", 0.2]}, 2e-4),
        ({"infected": "0.2*((x - 0.3)**2 + (y - 0.4)**2 < 0.05)"}, 3e-3),
    ],
)
def test_a_few_cells_of_order_8_give_the_epidemic_of_a_fine_mesh(options, allowed):
    def cases(domain, kernel=None, drift=None, infected="0.05*(1.01 + cos(2*pi*x)*sin(2*pi*y))"):
        motion = {"diffusion": 0.01, "drift": drift}
        compartments = {"S": fs.Compartment(initial=1, **motion), "I": fs.Compartment(initial=infected, **motion)}
        observe = {"seen": {"I": "1 + sin(2*pi*y)*cos(2*pi*x)"}}
        model = fs.Model(domain, compartments, [fs.Infection("S", "I", rate=2, kernel=kernel)], observe=observe)
        return fs.solve(model, [1]).series["seen"]

    fine = cases(fs.torus(SQUARE, 32), **options)
    assert cases(fs.torus(SQUARE, 4, order=8), **options) == pytest.approx(fine, rel=allowed)
