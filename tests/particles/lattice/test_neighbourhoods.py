"""The kernel that the mesh engine samples is the limit's own matrix, and lies under its bins' bounds."""

import numba
import numpy as np
import pytest
import skfem

import femsir as fs
from femsir.particles.lattice.neighbourhoods import by_distance
from femsir.particles.lattice.pairs import make_pairs, pair_weight
from tests.support import CUBE, HOLED, LINE, SQUARE, unstructured


@numba.njit
def fill(pairs, matrix):
    for i, j in np.ndindex(matrix.shape):
        matrix[i, j] = pair_weight(pairs, 0, i, j)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fs.torus(LINE, 9, order=1),
        lambda: fs.box(SQUARE, 5, order=1),
        lambda: fs.box(CUBE, 3, periodic=(True, False, True), order=1),
        lambda: unstructured(0.2, 1, HOLED),
        lambda: fs.mesh(skfem.MeshTet().refined(1), order=1),
        lambda: fs.mesh(skfem.MeshTri().refined(2).with_subdomains({"west": lambda x: x[0] < 0.5}), order=1),
    ],
)
def test_the_sampled_kernel_is_the_matrix_of_the_fast_product(make):
    domain = make()
    model = fs.sir(domain, infection_rate=2, recovery_rate=1, infected=0.1, kernel=fs.kernels.Gaussian(0.2)).compiled
    convolution = model.lattice.convolution(model.infections[0].force.kernel, 0.0)
    sampled = np.empty((len(domain.nodes), len(domain.nodes)))
    fill(make_pairs(domain, [convolution]), sampled)
    assert np.allclose(sampled, convolution(np.diag(1 / domain.weights)), atol=1e-12)
    bin_of, bounds = by_distance(domain, convolution)
    assert (sampled <= bounds.toarray()[np.ix_(bin_of, bin_of)]).all()
