"""The sparse factors and orderings, against plain solvers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import femsir as fs
from femsir.linalg.dissection import dissect
from femsir.linalg.multifrontal import factorised
from femsir.linalg.ordering import hilbert_order
from femsir.linalg.products import multiply
from femsir.space.domains.simplices import Simplices
from tests.support import CUBE, HOLED, LINE, SQUARE, unstructured


def factors_of(matrix, domain):
    centres = domain.nodes[domain.cell_nodes].mean(axis=1)
    return factorised(matrix, dissect(domain.cell_nodes, centres))


def box(axes, order):
    cells, periodic = zip(*axes, strict=True)
    return fs.box(len(axes) * LINE, list(cells), periodic=list(periodic), order=order)


DOMAINS = st.one_of(
    st.builds(unstructured, st.just(0.3), st.integers(1, 4), st.just(HOLED)),
    st.builds(box, st.lists(st.tuples(st.integers(3, 5), st.booleans()), min_size=1, max_size=3), st.integers(1, 2)),
)


@given(DOMAINS, st.integers(1, 19), st.floats(1e-4, 1))
def test_factors_solve_what_a_dense_solver_does(domain, columns, shift):
    matrix = (domain.mass + shift * domain.stiffness).tocsr()
    factors = factors_of(matrix, domain)
    right = np.random.default_rng(0).random((len(domain.nodes), columns))
    exact = np.linalg.solve(matrix.toarray(), domain.weights[:, None] * right)

    block = np.empty_like(right)
    factors.solve_block(domain.weights, right, block)
    assert block == pytest.approx(exact, abs=1e-10)
    for kind, accuracy in ((factors, 1e-10), (factors.rounded(), 1e-6)):
        rows = np.empty(right.T.shape)
        kind.solve_each(domain.weights, right.T.copy(), np.arange(columns), rows)
        assert rows == pytest.approx(exact.T, abs=accuracy)


def test_factors_keep_tiny_values_accurate_and_islands_apart():
    part = unstructured(0.04, 1)
    count = len(part.nodes)
    domain = Simplices(np.vstack([part.vertices, part.vertices + 2]), np.vstack([part.cells, part.cells + count]), 1)
    matrix = (domain.mass + 1e-4 * domain.stiffness).tocsr()
    spike = np.eye(1, 2 * count)
    solution = np.empty_like(spike)
    factors_of(matrix, domain).solve_each(domain.weights, spike, np.array([0]), solution)
    exact = spsolve(matrix, domain.weights * spike[0])
    assert solution[0, :count].min() < 1e-30
    assert solution[0, :count] == pytest.approx(exact[:count], rel=1e-9, abs=0)
    assert not solution[0, count:].any()


@pytest.mark.parametrize("spacing", [0.1, 0.02])
def test_a_dissection_fills_in_like_n_log_n(spacing):
    domain = fs.disc(spacing=spacing, order=1)
    count = len(domain.nodes)
    assert len(factors_of(domain.mass, domain).entries) < 4 * count * np.log2(count)


@pytest.mark.parametrize("bounds", [LINE, SQUARE, CUBE])
def test_the_hilbert_curve_moves_from_neighbour_to_neighbour(bounds):
    nodes = fs.torus(bounds, 8, order=1).nodes
    steps = np.diff(nodes[hilbert_order(nodes)], axis=0)
    assert np.allclose(np.abs(steps).sum(axis=1), 1 / 8)


@pytest.mark.parametrize("columns", [1, 5])
def test_the_threaded_product_is_scipys(columns):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.random((30, 20)) * (rng.random((30, 20)) < 0.2))
    block = rng.random((20, columns))
    assert multiply(matrix, block) == pytest.approx(matrix @ block)
