"""High-order triangles, sparse factors and products with functions of two points, against plain versions."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import femsir as fs
from femsir.linalg.multifrontal import factorised
from femsir.space.domains.simplices import Simplices
from femsir.space.fem.elements import linear_pieces, simplex_element
from femsir.space.kernels.pairwise import Outline, PairProduct
from tests.support import HOLED, SQUARE, slope, unstructured, wanderers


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


def test_only_triangles_have_high_orders():
    with pytest.raises(fs.InputError, match=r"at most 2 here.*triangles"):
        fs.box(SQUARE, 4, order=3)


DOMAINS = st.one_of(
    st.builds(unstructured, st.just(0.3), st.integers(1, 4), st.just(HOLED)),
    st.builds(
        lambda axes, order: fs.box(
            len(axes) * [(0, 1)], [n for n, _ in axes], periodic=[p for _, p in axes], order=order
        ),
        st.lists(st.tuples(st.integers(3, 5), st.booleans()), min_size=1, max_size=3),
        st.integers(1, 2),
    ),
)


@given(DOMAINS, st.integers(1, 19), st.floats(1e-4, 1))
def test_factors_solve_what_a_dense_solver_does(domain, columns, shift):
    matrix = (domain.mass + shift * domain.stiffness).tocsr()
    factors, right = (
        factorised(matrix, domain._dissection),
        np.random.default_rng(0).random((len(domain.nodes), columns)),
    )
    exact = np.linalg.solve(matrix.toarray(), domain.weights[:, None] * right)
    block, (each, rounded) = np.empty_like(right), np.empty((2, *right.T.shape))
    factors.solve_block(domain.weights, right, block)
    factors.solve_each(domain.weights, right.T.copy(), np.arange(columns), each)
    factors.rounded().solve_each(domain.weights, right.T.copy(), np.arange(columns), rounded)
    assert block == pytest.approx(exact, abs=1e-10)
    assert pytest.approx(exact, abs=1e-10) == each.T
    assert pytest.approx(exact, abs=1e-6) == rounded.T


def test_factors_keep_tiny_values_accurate_and_islands_apart():
    part = unstructured(0.04, 1)
    domain = Simplices(
        np.vstack([part.vertices, part.vertices + 2]), np.vstack([part.cells, part.cells + len(part.nodes)]), 1
    )
    matrix, spike = (domain.mass + 1e-4 * domain.stiffness).tocsr(), 1.0 * (np.arange(len(domain.nodes)) == 0)
    solution, island = np.empty(len(spike)), slice(len(part.nodes))
    factorised(matrix, domain._dissection).solve_each(domain.weights, spike[None], np.array([0]), solution[None])
    assert solution[island].min() < 1e-30
    assert solution[island] == pytest.approx(spsolve(matrix, domain.weights * spike)[island], rel=1e-9, abs=0)
    assert not solution[len(part.nodes) :].any()


def test_a_dissection_fills_in_like_n_log_n():
    def entries(spacing):
        domain = fs.disc(spacing=spacing, order=1)
        count = len(domain.nodes)
        return len(factorised(domain.mass, domain._dissection).entries) / (count * np.log2(count))

    assert max(entries(0.1), entries(0.02)) < 4


@pytest.mark.parametrize(
    "profile",
    [lambda gaps: np.exp(-8 * gaps), lambda gaps: np.exp(-900 * gaps), lambda gaps: gaps < 0.04, np.sqrt],
    ids=["wide", "narrow", "jump", "cusp"],
)
def test_a_product_in_blocks_is_the_dense_product(profile):
    def function(x, y):
        return profile(((x[0] - y[0] + 0.6) % 1 - 0.5) ** 2 + (x[1] - y[1]) ** 2) * (1 + y[1])

    domain = fs.box(SQUARE, 20, periodic=(True, False))
    product, nodes = PairProduct(domain, function, Outline(domain, function).reach), domain.nodes.T
    matrix = function(nodes[:, :, None], nodes[:, None])
    values = np.random.default_rng(0).random((len(matrix), 2))
    assert product(values) == pytest.approx(matrix * domain.weights @ values, rel=1e-6)
    assert product.transposed(values) == pytest.approx(matrix.T * domain.weights @ values, rel=1e-6)
