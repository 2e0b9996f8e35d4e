"""Products with functions of the distance, against exact integrals."""

import numpy as np
import pytest
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import femsir as fs
from tests.support import CUBE, HOLED, LINE, SQUARE, slope, unstructured
from tests.support.regions import halves, in_region

K = fs.kernels
SHAPES = [K.Gaussian(0.04), K.Bump(0.2), K.Disc(0.11), K.Exponential(0.02), K.Power(0.2, 25)]


def product_with(domain, kernel):
    model = fs.sir(domain, infection_rate=1, recovery_rate=1, infected=0.1, kernel=kernel)
    return model.compiled.discretisation.convolution(model.compiled.infections[0].force.kernel, 0.0)


def masses(domain, kernel):
    return product_with(domain, kernel)(np.ones(len(domain.nodes)))


@pytest.mark.parametrize("kernel", SHAPES, ids=repr)
@pytest.mark.parametrize(("bounds", "cells"), [(LINE, 31), (SQUARE, 24), (CUBE, 11)])
def test_built_in_shapes_have_unit_mass(kernel, bounds, cells):
    assert np.abs(masses(fs.torus(bounds, cells), kernel) - 1).max() < 1e-3


@given(st.integers(16, 80), st.sampled_from([1, 2]), st.floats(0.03, 0.45))
def test_a_disc_has_unit_mass_on_any_grid(cells, order, radius):
    assert np.abs(masses(fs.torus(SQUARE, cells, order=order), K.Disc(radius)) - 1).max() < 1e-3


def test_a_heavy_tail_is_cut_where_the_torus_closes():
    density = 2 / (2 * np.pi * 0.02**2)
    exact = 4 * integrate.dblquad(lambda x, y: density * (1 + np.hypot(x, y) / 0.02) ** -3, 0, 0.5, 0, 0.5)[0]
    assert masses(fs.torus(SQUARE, 33), K.Power(0.02, 3)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fs.box(SQUARE, 14, order=1),
        lambda: fs.box(CUBE, 7),
        lambda: unstructured(0.08, 1),
        lambda: unstructured(0.1, 2),
        lambda: fs.mesh(skfem.MeshLine(np.linspace(0, 1, 15) ** 1.3)),
        lambda: fs.mesh(skfem.MeshTet().refined(3), order=1),
    ],
)
def test_a_gaussian_loses_exactly_what_is_beyond_the_walls(make):
    domain = make()
    exact = (special.ndtr((1 - domain.nodes) / 0.12) - special.ndtr(-domain.nodes / 0.12)).prod(axis=1)
    assert np.abs(masses(domain, K.Gaussian(0.12)) / exact - 1).max() < 1e-3


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("region", [HOLED, None])
def test_a_disc_has_the_mass_of_its_overlap_with_the_region(region, order):
    domain = unstructured(0.06, order, region) if region else fs.box(SQUARE, 17, order=order)
    discs = shapely.buffer(shapely.points(domain.nodes), 0.13, quad_segs=128)
    exact = shapely.area(shapely.intersection(discs, region or shapely.box(0, 0, 1, 1))) / (np.pi * 0.13**2)
    assert np.abs(masses(domain, K.Disc(0.13)) / exact - 1).max() < 1e-3


def test_products_on_triangles_converge_to_the_integral():
    sizes, errors = (10, 20, 40), []
    for n in sizes:
        domain = unstructured(1 / n)
        x, y = domain.nodes.T
        # A Gaussian kernel times exp(x) is the same Gaussian shifted by its variance.
        exact = np.exp(x + 0.1**2 / 2) * (special.ndtr((1 - x) / 0.1 - 0.1) - special.ndtr(-x / 0.1 - 0.1))
        exact *= special.ndtr((1 - y) / 0.1) - special.ndtr(-y / 0.1)
        errors.append(np.sqrt(domain.weights @ (product_with(domain, K.Gaussian(0.1))(np.exp(x)) - exact) ** 2))
    assert errors[-1] < 2e-5
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize(
    ("order", "spacings", "least_slope", "accuracy"),
    [(1, (0.12, 0.06, 0.03), 1.7, 0.015), (2, (0.032, 0.016), 2.5, 1e-4)],
)
def test_the_force_from_a_city_on_its_empty_neighbour_converges(order, spacings, least_slope, accuracy):
    """The density jumps at the border, whose nodes have a copy on each side.

    At order 2 the error is the FFT grid's, which follows the mesh only below a third of the kernel's width.
    """
    x = np.linspace(0, 1, 4001)
    across = np.trapezoid(special.ndtr(-x / 2 / 0.1) - special.ndtr(-(1 + x) / 2 / 0.1), x / 2)
    along = np.trapezoid(special.ndtr((1 - x) / 0.1) - special.ndtr(-x / 0.1), x)
    errors = []
    for spacing in spacings:
        domain = halves(spacing, order)
        force = product_with(domain, K.Gaussian(0.1))(1.0 * in_region(domain, "west"))
        errors.append(abs((domain.weights * force)[in_region(domain, "east")].sum() / (across * along) - 1))
    assert slope(spacings, errors) > least_slope
    assert errors[-1] < accuracy


def test_a_disc_on_a_grid_converges_to_its_fourier_transform():
    sizes, errors = (16, 32, 64), []
    for n in sizes:
        domain = fs.torus(SQUARE, n)
        wave, argument = np.cos(4 * np.pi * domain.nodes[:, 0]), 4 * np.pi * 0.15
        gain = 2 * domain.weights @ (wave * product_with(domain, K.Disc(0.15))(wave))
        errors.append(abs(gain - 2 * special.j1(argument) / argument))
    assert slope(sizes, errors) < -1.7
    assert errors[-1] < 1e-3


@pytest.mark.parametrize("make", [lambda: fs.torus(SQUARE, 40), lambda: unstructured(0.03)])
def test_empty_places_stay_exactly_empty(make):
    domain = make()
    distance = np.hypot(*(domain.nodes - 0.5).T)
    product = product_with(domain, K.Bump(0.1))((distance < 0.1) * 1.0)
    assert product.min() == 0
    assert not product[distance > 0.27].any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: fs.box(SQUARE, (6, 5), periodic=(True, False), order=1),
        lambda: fs.torus(CUBE, 4, order=1),
        lambda: unstructured(0.2, 1, HOLED),
        lambda: fs.mesh(skfem.MeshTet().refined(1), order=1),
    ],
)
def test_the_product_is_symmetric(make):
    domain = make()
    product = product_with(domain, K.Gaussian(0.2))
    matrix = product(np.diag(1 / domain.weights))
    assert np.allclose(matrix, matrix.T, atol=1e-12)
