"""Products with functions of two points, against the dense matrix."""

import numpy as np
import pytest

import femsir as fs
from femsir.space.kernels.pairwise import DistanceBound, PairProduct
from tests.support import SQUARE

PROFILES = {
    "wide": lambda squares: np.exp(-8 * squares),
    "narrow": lambda squares: np.exp(-900 * squares),
    "jump": lambda squares: squares < 0.04,
    "cusp": np.sqrt,
}


@pytest.mark.parametrize("profile", PROFILES)
def test_a_product_in_blocks_is_the_dense_product(profile):
    def function(x, y):
        squares = ((x[0] - y[0] + 0.6) % 1 - 0.5) ** 2 + (x[1] - y[1]) ** 2
        return PROFILES[profile](squares) * (1 + y[1])

    domain = fs.box(SQUARE, 20, periodic=(True, False))
    product = PairProduct(domain, function, DistanceBound(domain, function).reach)
    matrix = function(domain.nodes.T[:, :, None], domain.nodes.T[:, None])
    values = np.random.default_rng(0).random((len(matrix), 2))
    assert product(values) == pytest.approx(matrix * domain.weights @ values, rel=1e-6)
    assert product.transposed(values) == pytest.approx(matrix.T * domain.weights @ values, rel=1e-6)
