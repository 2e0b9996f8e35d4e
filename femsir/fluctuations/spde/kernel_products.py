"""Kernel products on bundles of paths. They need fewer digits than the limit's, so a coarser FFT grid often does."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import AnyKernel, RadialKernel
from femsir.fluctuations.spde.bundles import product
from femsir.space.domains.domain import Domain
from femsir.space.kernels.convolution import ROUND_OFF, Convolution, FFTGrid
from femsir.space.kernels.radial import Radial

_STEPS_IN_A_WIDTH = (2, 3, 4, 6)
_WORTH_COARSENING = 2.5  # times fewer points
# The most that a coarse grid may change a product, relative to its norm:
_MOST_BIAS = 0.002  # along the product of a smooth field. This error grows with the epidemic.
_MOST_ALIASING = 0.06  # on white noise. This is uncorrelated with the product, and adds its square to a variance.


class GridProduct:
    """What a `Convolution` does whose grid is not the domain's nodes, for fields as (node, path)."""

    def __init__(self, domain: Domain, convolution: Convolution) -> None:
        grid = convolution.grid
        self._convolution = convolution
        self._spreading = sparse.csr_array(grid.spreading @ sparse.diags_array(convolution.scaling * domain.weights))
        self._gathering = sparse.csr_array(sparse.diags_array(convolution.scaling) @ grid.gathering)

    def __call__(self, field: Array, out: Array) -> None:
        masses = np.empty((self._spreading.shape[0], field.shape[1]))
        product(self._spreading, field, masses)
        on_grid = self._convolution.convolved(masses)
        magnitudes = np.abs(on_grid)
        on_grid *= magnitudes > ROUND_OFF * magnitudes.max()
        product(self._gathering, on_grid, out)


Products = dict[AnyKernel, GridProduct]


def grid_products(compiled: CompiledModel) -> Products:
    """For those of the infections' kernels that are steady, and that have or may have a grid of their own."""
    domain = compiled.domain
    products: Products = {}
    for kernel in {event.force.kernel for event in compiled.infections if event.force}:
        if not isinstance(kernel, RadialKernel) or kernel.in_time:
            continue
        fine = compiled.discretisation.convolution(kernel, 0.0)
        if isinstance(fine, Convolution):
            convolution = _coarsest(domain, kernel.radial(0.0), fine)
            if not convolution.grid.is_domain:
                products[kernel] = GridProduct(domain, convolution)
    return products


def _coarsest(domain: Domain, radial: Radial, fine: Convolution) -> Convolution:
    """The product on the coarsest grid that is close to the `fine` one on a few random fields."""
    if radial.total == 0:
        return fine
    white = np.random.default_rng(0).normal(size=(len(domain.nodes), 4)) / np.sqrt(domain.weights[:, None])
    smooth = fine(white)
    smoother = fine(smooth)

    def inner(left: Array, right: Array) -> float:
        return float((domain.weights @ (left * right)).sum())

    for steps in _STEPS_IN_A_WIDTH:
        step = radial.width / steps
        if _WORTH_COARSENING * np.prod(domain.lengths / step + 4) > np.prod(fine.grid.shape):
            break
        coarse = Convolution(domain, radial, FFTGrid(domain, step, spreads=True))
        error = coarse(white) - smooth
        aliasing = np.sqrt(inner(error, error) / inner(smooth, smooth))
        bias = inner(coarse(smooth), smoother) / inner(smoother, smoother) - 1
        if aliasing <= _MOST_ALIASING and abs(bias) <= _MOST_BIAS:
            return coarse
    return fine
