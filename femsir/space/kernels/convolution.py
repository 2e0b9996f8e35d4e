"""Kernel products (K f)(x) = ∫ K(|x − y|) f(y) dy, by FFT on every kind of mesh.

This is the particle–mesh method (Hockney and Eastwood). The matrix is S Pᵀ G P S M, with M the lumped mass
matrix, P a spreading of the nodes onto a uniform grid, G a convolution on that grid and S a diagonal scaling that
gives every row the kernel's exact mass. All the factors are non-negative, and the product is self-adjoint in the mass
inner product.
"""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse

from femsir.arrays import Array
from femsir.linalg.products import multiply
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows, threads_for
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.elements import cartesian_product
from femsir.space.kernels.radial import Radial

# Transforms leave round-off everywhere, and an epidemic would grow it into an outbreak where nobody is ill.
# So whatever is below this share of the largest result is taken as zero.
ROUND_OFF = 2.0**-47
_MOST_POINTS = 2**23  # of an FFT grid
_POINTS_AT_ONCE = 2**17  # the columns that are transformed together have about so many, and stay in the cache


class FFTGrid:
    """The uniform grid on which a convolution is taken, and where the domain's nodes sit on it.

    Args:
        spreads: whether to spread the nodes onto a grid of this step even if they are a grid themselves.

    Attributes:
        is_domain: whether the nodes are the grid. If not, each is spread over 3^d points by quadratic B-splines.
        step, shape: of the grid, along each axis.
        centres: the grid point nearest to each node, as (node, axis).
        blur: the variance, in steps squared, that spreading and gathering add to a kernel.
    """

    def __init__(self, domain: Domain, step: float, spreads: bool = False) -> None:
        self.is_domain = _is_uniform(domain) and not spreads
        if isinstance(domain, Grid) and self.is_domain:
            self.blur = 0.0
            self.shape = domain.shape
            self.step = domain.cell_size / domain.order
            margin = np.zeros(domain.dimension)
        else:
            self.blur = 0.5
            self.shape = tuple(map(_point_count, domain.lengths / step, domain.periodic))
            self.step = np.where(domain.periodic, domain.lengths / self.shape, step)
            margin = np.where(domain.periodic, 0, 1)  # for the splines of the first nodes
        position = (domain.nodes - domain.bounds[:, 0]) / self.step + margin
        self.centres = (np.rint(position) % self.shape).astype(np.int32)
        self._offsets = position - np.rint(position)

    @property
    def splines(self) -> Array:
        """Each node's weights on the points before, at and after its centre, as (node, axis, 3)."""
        return quadratic_splines(self._offsets)

    @cached_property
    def gathering(self) -> sparse.csr_array:
        """Pᵀ: from the grid to the nodes."""
        count, dimension = self.centres.shape
        splines = self.splines
        stencil = cartesian_product(*dimension * [[0, 1, 2]])  # (point, axis)
        weights = np.empty((count, len(stencil)))
        columns = np.empty((count, len(stencil)), np.int32)
        for k, offset in enumerate(stencil):
            weights[:, k] = splines[:, np.arange(dimension), offset].prod(axis=1)
            columns[:, k] = np.ravel_multi_index(tuple((self.centres + offset - 1).T), self.shape, mode="wrap")
        starts = np.arange(count + 1, dtype=np.int32) * len(stencil)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(count, int(np.prod(self.shape))))

    @cached_property
    def spreading(self) -> sparse.csr_array:
        """P: from the nodes to the grid."""
        return self.gathering.T.tocsr()


def _is_uniform(domain: Domain) -> bool:
    """Whether the nodes are evenly spaced. Gauss–Lobatto nodes of an order above 2 are not."""
    return isinstance(domain, Grid) and domain.order <= 2


def _point_count(steps: float, periodic: bool) -> int:
    """The number of grid points along an axis that is so many steps long."""
    if periodic:
        return fft.next_fast_len(max(int(np.ceil(steps)), 8), real=True)
    return int(steps) + 4


def quadratic_splines(offsets: Array) -> Array:
    """Weights (last axis) on three grid points, for a point this many steps beyond the middle one."""
    return np.stack([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2], axis=-1)


def fft_grid_step(domain: Domain, radial: Radial) -> float:
    """A step that resolves the kernel and shrinks with the mesh."""
    if _is_uniform(domain):
        return domain.spacing
    detail = domain.spacing if domain.order <= 2 else domain.spacing / domain.order
    width = radial.width / domain.kernel_detail
    wanted = min(width / 8, detail)
    if radial.smooth:  # it gains nothing from more than 48 steps to its width, however fine the mesh
        wanted = min(width / 3, max(detail, width / 48))
    affordable = (domain.lengths.prod() / _MOST_POINTS) ** (1 / domain.dimension)
    step = max(wanted, affordable, domain.spacing / (4 * domain.order * domain.kernel_detail))
    # Rounded down to a quarter of an octave, so that similar kernels share a grid.
    octaves = np.floor(4 * np.log2(step / domain.spacing)) / 4
    return float(domain.spacing * 2**octaves)


class Convolution:
    """The product with one kernel on one domain.

    Attributes:
        table: G, by the number of grid steps along each axis.
        scaling: the diagonal of S, which is 1 unless the rows' masses are `matched`.
        width: the kernel's.
    """

    def __init__(self, domain: Domain, radial: Radial, grid: FFTGrid, matched: bool = True) -> None:
        self.grid = grid
        self.width = radial.width
        self.table = _table(domain, radial, grid)
        # Along an axis with ends, zeros are added so that the kernel does not wrap around.
        self._padded_shape = tuple(
            count if periodic else fft.next_fast_len(count + extent - 1, real=True)
            for count, extent, periodic in zip(grid.shape, self.table.shape, domain.periodic, strict=True)
        )
        self._spectrum = _spectrum(self.table, self._padded_shape)
        self._weights = domain.weights
        self.scaling = np.ones(len(domain.nodes))
        if matched and radial.total > 0:
            self._match(domain.mass_around(radial, domain.nodes))

    @property
    def transposed(self) -> "Convolution":
        """The product with K(y, x), which is the same."""
        return self

    def _match(self, masses: Array) -> None:
        """Scale rows and columns alike until the rows have these masses: Sinkhorn's iteration, damped."""
        ones = np.ones(len(masses))
        for _ in range(60):
            present = self(ones)
            ratio = np.divide(masses, present, out=ones.copy(), where=present > 1e-6 * masses.max())
            if np.abs(ratio - 1).max() < 1e-9:
                break
            self.scaling *= ratio**0.6

    def __call__(self, values: Array) -> Array:
        """K f for nodal values f, which may have several columns. Round-off is judged by the largest of them."""
        on_grid = self._on_grid(values.reshape(len(values), -1))
        floor = ROUND_OFF * max(on_grid.max(), -on_grid.min())
        return self._at_nodes(on_grid, np.full(on_grid.shape[1], floor)).reshape(values.shape)

    def between(self, functions: sparse.csc_array) -> Array:
        """The matrix of ∫ fᵢ K fⱼ, for functions as (node, function). Their products never return to the nodes."""
        masses = sparse.diags_array(self.scaling * self._weights) @ functions
        on_grid = sparse.csc_array(masses if self.grid.is_domain else self.grid.spreading @ masses)
        count = functions.shape[1]
        matrix = np.empty((count, count))
        at_once = max(_POINTS_AT_ONCE // on_grid.shape[0], 1)
        for first in range(0, count, at_once):
            some = slice(first, first + at_once)
            convolved = self.convolved(on_grid[:, some].toarray(order="C"))
            magnitudes = np.abs(convolved)
            convolved[magnitudes <= ROUND_OFF * magnitudes.max(axis=0)] = 0
            matrix[:, some] = on_grid.T @ convolved
        return matrix

    def _on_grid(self, values: Array) -> Array:
        """G P S M f as (grid point, column)."""
        masses = values * (self.scaling * self._weights)[:, None]
        if not self.grid.is_domain:
            masses = multiply(self.grid.spreading, masses)
        return self.convolved(masses)

    def convolved(self, masses: Array) -> Array:
        """G times masses on the grid, as (grid point, column)."""
        axes = tuple(range(len(self._padded_shape)))
        threads = threads_for(10 * masses.size)
        spectrum = fft.rfftn(masses.reshape(*self.grid.shape, -1), self._padded_shape, axes, workers=threads)
        spectrum *= self._spectrum[..., None]
        padded = fft.irfftn(spectrum, self._padded_shape, axes, overwrite_x=True, workers=threads)
        return np.ascontiguousarray(padded[tuple(map(slice, self.grid.shape))]).reshape(masses.shape)

    def _at_nodes(self, on_grid: Array, floors: Array) -> Array:
        """S Pᵀ times values on the grid, and zero where that is within each column's floor."""
        result = on_grid if self.grid.is_domain else multiply(self.grid.gathering, on_grid)
        by_rows(_scale_above_floor, len(result), result.size, result, self.scaling, floors)
        return result


@compiled
def _scale_above_floor(first: int, last: int, result: Array, scaling: Array, floors: Array) -> None:
    for row in range(first, last):
        for column in range(result.shape[1]):
            value = result[row, column]
            result[row, column] = 0.0 if abs(value) <= floors[column] else value * scaling[row]


def _spectrum(table: Array, shape: tuple[int, ...]) -> Array:
    """The Fourier transform of the table, continued evenly around a periodic grid of this shape."""
    steps = [np.minimum(np.arange(count), count - np.arange(count)) for count in shape]
    with_zero_beyond = np.pad(table, (0, 1))
    wrapped = with_zero_beyond[np.ix_(*map(np.minimum, steps, table.shape))]
    return fft.rfftn(wrapped).real.copy()


def _table(domain: Domain, radial: Radial, grid: FFTGrid) -> Array:
    """The kernel on one orthant of the grid."""
    if radial.total == 0:
        return np.zeros(domain.dimension * [1])
    offsets = []  # of the grid's points, along each axis
    edges = []  # of the boxes around them
    for step, points, periodic in zip(grid.step, grid.shape, domain.periodic, strict=True):
        farthest = points // 2 if periodic else points - 1
        count = min(farthest, int(radial.reach / step) + 2) + 1
        offsets.append(step * np.arange(count))
        edges.append(np.clip(step * (np.arange(count + 1) - 0.5), 0, step * points / 2 if periodic else None))
    volumes = np.prod(np.broadcast_arrays(*np.ix_(*map(np.diff, edges))), axis=0)
    masses = radial.box_masses(edges)

    table = radial.on_grid(offsets)
    blur = grid.blur
    if abs((table * volumes).sum() / masses.sum() - 1) > 1e-6:  # not resolved: take means, not samples
        table = masses / volumes
        blur += 1 / 12
    if blur == 0:
        return table
    squares = (cartesian_product(*offsets) ** 2).sum(axis=1).reshape(table.shape)
    return _sharpened(table, blur, volumes, squares)


def _sharpened(table: Array, blur: float, volumes: Array, squares: Array) -> Array:
    """The table with its variance reduced by `blur` squared steps along each axis, and nothing negative.

    `volumes` and `squares` are each entry's volume and squared distance from 0.
    """
    # The table is even about 0; beyond its far end it is continued flat.
    laplacian = ndimage.laplace(np.pad(table, (1, 0), mode="reflect"), mode="nearest")
    sharp = table - blur / 2 * laplacian[table.ndim * (slice(1, None),)]
    masses = table * volumes
    if (np.minimum(sharp, 0) * volumes).sum() > -1e-6 * masses.sum():
        return np.maximum(sharp, 0)

    # Beyond a jump that is negative, and cutting it off would be a first-order error. Tilt the table by exp(−c r²).
    variance = np.average(squares, weights=masses)
    excess = min(variance - np.average(squares, weights=sharp * volumes), variance / 4)
    slope = np.average((squares - variance) ** 2, weights=masses)  # at which the variance falls with c
    tilted = table * np.exp(-max(excess, 0) / (slope + 1e-300) * squares)
    return tilted * (masses.sum() / (tilted * volumes).sum())
