"""The elements of each order, and how fast they converge."""

import itertools
import math

import numpy as np
import pytest
import skfem

import femsir as fs
from femsir.space.fem.elements import linear_pieces, simplex_element
from tests.support import SQUARE, slope, unstructured, wanderers


@pytest.mark.parametrize(("order", "degree"), [(3, 5), (4, 7), (5, 10)])
def test_high_order_triangles_are_nodal_and_integrate_polynomials(order, degree):
    element = simplex_element(2, order)
    assert element.weights.min() > 0
    assert element.shapes(element.points) == pytest.approx(np.eye(len(element.weights)), abs=1e-9)
    for i, j in itertools.product(range(degree + 1), repeat=2):
        exact = 2 * math.factorial(i) * math.factorial(j) / math.factorial(i + j + 2)
        assert i + j > degree or element.weights @ (element.points ** [i, j]).prod(axis=1) == pytest.approx(
            exact, rel=1e-12
        )
    corners = element.points[linear_pieces(element)]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(1)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_high_order_triangles_converge_at_their_order(order):
    spacings, errors = [1 / 3, 1 / 5, 1 / 8], []
    for spacing in spacings:
        domain = unstructured(spacing, order)
        wave = np.cos(2 * np.pi * domain.nodes).prod(axis=1)
        density = fs.solve(wanderers(domain, 1 + wave, 0.01), [1], tolerance=1e-9).fields["U"][0]
        exact = (1 + wave * np.exp(-0.08 * np.pi**2)) / (domain.weights @ (1 + wave))
        errors.append(np.sqrt(domain.weights @ (density - exact) ** 2))
    print(order, slope(spacings, errors), errors)
    assert slope(spacings, errors) > order + 0.7


def test_a_high_order_gives_the_epidemic_and_error_bars_of_a_fine_mesh():
    def final(domain):
        kernel = fs.kernels.Gaussian(0.15)
        model = fs.sir(
            domain, infection_rate=3, recovery_rate=1, infected="0.1*(x < 0.3)", diffusion=0.01, kernel=kernel
        )
        noise = fs.fluctuate(fs.solve(model, [2]), 1)
        return noise.limit.series["I"][0], noise.std("I", 2)

    assert final(unstructured(0.2, 4)) == pytest.approx(final(fs.box(SQUARE, 20)), rel=2e-3)


def test_orders_beyond_the_highest_are_refused():
    with pytest.raises(fs.InputError, match="at most 8 on boxes in space"):
        fs.box(3 * [[0, 1]], 2, order=9)
    with pytest.raises(fs.InputError, match="at most 2 on tetrahedra"):
        fs.mesh(skfem.MeshTet(), order=3)
    with pytest.raises(fs.InputError, match="at least 2 cells"):
        fs.torus(SQUARE, [4, 1], order=3)


@pytest.mark.parametrize(
    ("kind", "order", "sizes", "expected", "finest"),
    [
        ("periodic", 1, (8, 16, 32), 2, 3e-3),
        ("periodic", 2, (8, 16, 32), 4, 2e-6),
        ("triangles", 1, (10, 20, 40), 2, 3e-3),
        ("triangles", 2, (10, 20, 40), 3, 2e-5),
        ("tetrahedra", 1, (6, 12, 18), 2, 2e-2),
        ("tetrahedra", 2, (3, 5, 8), 3, 8e-3),
    ],
)
def test_orders_of_convergence_for_the_heat_equation(kind, order, sizes, expected, finest):
    """Nodal errors: order + 1 in general, and twice the order on a uniform grid."""
    errors = []
    for n in sizes:
        if kind == "tetrahedra":
            domain = fs.mesh(skfem.MeshTet.init_tensor(*3 * [np.linspace(0, 1, n + 1)]), order=order)
        else:
            domain = fs.torus(SQUARE, n, order=order) if kind == "periodic" else unstructured(1 / n, order)
        model = wanderers(domain, "1 + cos(2*pi*x)*cos(2*pi*y)", 0.01)
        density = fs.solve(model, [1], tolerance=1e-8).fields["U"][0]
        exact = 1 + np.cos(2 * np.pi * domain.nodes[:, :2]).prod(axis=1) * np.exp(-0.08 * np.pi**2)
        errors.append(np.sqrt(domain.weights @ (density - exact) ** 2))
    measured = -slope(sizes, errors)
    print(kind, order, measured, errors)
    assert expected - 0.2 < measured < 2 * order + 0.3
    assert errors[-1] < finest
