"""Kernel products (K f)(x) = ∫ K(|x − y|) f(y) dy, by FFT on every kind of mesh.

The matrix is S Pᵀ G P S M, with M the mass matrix, P a spreading of the nodes onto a uniform lattice, G a
convolution on that lattice and S a diagonal scaling that gives every row the kernel's exact mass. All the
factors are non-negative, and the product is self-adjoint in the mass inner product.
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
from femsir.space.fem.elements import lattice
from femsir.space.kernels.radial import Radial

# Transforms leave round-off everywhere, and an epidemic would grow it into an outbreak where nobody is ill.
# So whatever is below this share of the largest result is taken as zero.
_ROUND_OFF = 2.0**-47


class FFTGrid:
    """The uniform lattice that carries a convolution, and where the nodes sit on it.

    A grid's nodes are their own lattice. Other nodes are spread over 3^d points by quadratic B-splines.

    Attributes:
        step, shape: of the lattice, along each axis.
        centres: the lattice point nearest to each node.
        splines: each node's weights on the points before, at and after its centre, as (node, axis, 3).
        blur: the variance, in steps squared, that spreading and gathering add to a kernel.
    """

    def __init__(self, domain: Domain, step: float) -> None:
        self.own = isinstance(domain, Grid)
        self.is_domain = self.own
        self.blur = 0.0 if self.own else 0.5
        if isinstance(domain, Grid):
            self.step, self.shape = domain.cell_size / domain.order, domain.shape
        else:
            counts = [
                fft.next_fast_len(max(int(np.ceil(n)), 8), real=True) if wraps else int(n) + 4
                for n, wraps in zip(domain.lengths / step, domain.periodic, strict=True)
            ]
            self.step, self.shape = np.where(domain.periodic, domain.lengths / counts, step), tuple(counts)
        margin = np.where(domain.periodic, 0, not self.own)
        position = (domain.nodes - domain.bounds[:, 0]) / self.step + margin
        self.centres = (np.rint(position) % self.shape).astype(np.int32)
        self._offsets = position - np.rint(position)

    @property
    def splines(self) -> Array:
        return quadratic_splines(self._offsets)

    @cached_property
    def gathering(self) -> sparse.csr_array:
        """Pᵀ: from the lattice to the nodes."""
        count, dimension = self.centres.shape
        splines, weights, columns = self.splines, [], []
        for offset in lattice(*dimension * [[0, 1, 2]]):
            weights.append(splines[:, np.arange(dimension), offset].prod(axis=1))
            columns.append(np.ravel_multi_index(tuple((self.centres + offset - 1).T), self.shape, mode="wrap"))
        starts = np.arange(count + 1, dtype=np.int32) * 3**dimension
        entries = (
            np.stack(weights, axis=1).ravel(),
            np.stack(columns, axis=1).ravel().astype(np.int32),
            starts,
        )
        return sparse.csr_array(entries, shape=(count, int(np.prod(self.shape))))

    @cached_property
    def spreading(self) -> sparse.csr_array:
        """P: from the nodes to the lattice."""
        return self.gathering.T.tocsr()


def quadratic_splines(offsets: Array) -> Array:
    """Weights (last axis) on three lattice points, for a point this many steps beyond the middle one."""
    return np.stack([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2], axis=-1)


def fft_grid_step(domain: Domain, radial: Radial) -> float:
    """A step that resolves the kernel and shrinks with the mesh, from a ladder so that it can be reused."""
    if isinstance(domain, Grid):
        return domain.spacing
    # A smooth kernel gains nothing from more than 48 steps to its width, however fine the mesh.
    wanted = min(radial.width / (3 if radial.smooth else 8), max(domain.spacing, radial.smooth * radial.width / 48))
    finest = max(domain.spacing / (4 * domain.order), (domain.lengths.prod() / 2**23) ** (1 / domain.dimension))
    return float(domain.spacing * 2 ** (np.floor(4 * np.log2(max(wanted, finest) / domain.spacing)) / 4))


class Convolution:
    """The product with one kernel on one domain.

    Attributes:
        table: G, by the number of lattice steps along each axis.
        scaling: the diagonal of S, which is 1 unless the rows' masses are `matched`.
    """

    def __init__(self, domain: Domain, radial: Radial, carrier: FFTGrid, matched: bool = True) -> None:
        self.carrier, self.width = carrier, radial.width
        self.grid = carrier
        self.table = _table(domain, radial, carrier)
        self._size = tuple(
            n if wraps else fft.next_fast_len(n + extent - 1, real=True)
            for n, extent, wraps in zip(carrier.shape, self.table.shape, domain.periodic, strict=True)
        )
        steps = [np.minimum(np.arange(n), n - np.arange(n)) for n in self._size]
        padded = np.pad(self.table, (0, 1))
        wrapped = padded[np.ix_(*map(np.minimum, steps, self.table.shape))]
        self._spectrum = fft.rfftn(wrapped).real[..., None].copy()

        self.scaling, self._weights = np.ones(len(domain.nodes)), domain.weights
        if matched and radial.total > 0:
            self._match(domain.mass_around(radial, domain.nodes))

    def _match(self, masses: Array) -> None:
        """Scale rows and columns alike until the rows have these masses."""
        ones = np.ones(len(masses))
        for _ in range(60):
            present = self(ones)
            ratio = np.divide(masses, present, out=ones.copy(), where=present > 1e-6 * masses.max())
            if np.abs(ratio - 1).max() < 1e-9:
                break
            self.scaling *= ratio**0.6

    def __call__(self, values: Array) -> Array:
        """K f for nodal values f, which may have several columns."""
        masses = values.reshape(len(values), -1) * (self.scaling * self._weights)[:, None]
        if not self.carrier.own:
            masses = multiply(self.carrier.spreading, masses)
        axes = tuple(range(len(self._size)))
        threads = threads_for(10 * masses.size)
        spectrum = fft.rfftn(masses.reshape(*self.carrier.shape, -1), self._size, axes, workers=threads)
        spectrum *= self._spectrum
        padded = fft.irfftn(spectrum, self._size, axes, overwrite_x=True, workers=threads)
        result = np.ascontiguousarray(padded[tuple(map(slice, self.carrier.shape))]).reshape(masses.shape)
        floor = _ROUND_OFF * max(result.max(), -result.min())
        if not self.carrier.own:
            result = multiply(self.carrier.gathering, result)
        by_rows(_finish, len(result), result.size, result, self.scaling, floor)
        return result.reshape(values.shape)


@compiled
def _finish(first: int, last: int, result: Array, scaling: Array, floor: float) -> None:
    for row in range(first, last):
        for column in range(result.shape[1]):
            value = result[row, column]
            result[row, column] = 0.0 if abs(value) <= floor else value * scaling[row]


def _table(domain: Domain, radial: Radial, carrier: FFTGrid) -> Array:
    """The kernel on one orthant of the lattice."""
    if radial.total == 0:
        return np.zeros(domain.dimension * [1])
    offsets, marks = [], []
    for step, n, wraps in zip(carrier.step, carrier.shape, domain.periodic, strict=True):
        count = min(n // 2 if wraps else n - 1, int(radial.reach / step) + 2) + 1
        offsets.append(step * np.arange(count))
        marks.append(np.clip(step * (np.arange(count + 1) - 0.5), 0, step * n / 2 if wraps else None))
    volumes = np.prod(np.broadcast_arrays(*np.ix_(*map(np.diff, marks))), axis=0)
    masses = radial.box_masses(marks)
    table, blur = radial.on_lattice(offsets), carrier.blur
    if abs((table * volumes).sum() / masses.sum() - 1) > 1e-6:  # not resolved: take means, not samples
        table, blur = masses / volumes, blur + 1 / 12
    squares = (lattice(*offsets) ** 2).sum(axis=1).reshape(table.shape)
    return _sharpened(table, blur, volumes, squares) if blur else table


def _sharpened(table: Array, blur: float, volumes: Array, squares: Array) -> Array:
    """The table with its variance reduced by `blur` squared steps along each axis, and nothing negative."""
    # The table is even about 0; beyond its far end it is continued flat.
    padded = ndimage.laplace(np.pad(table, (1, 0), mode="reflect"), mode="nearest")
    sharp = table - blur / 2 * padded[table.ndim * (slice(1, None),)]
    masses = table * volumes
    if (np.minimum(sharp, 0) * volumes).sum() > -1e-6 * masses.sum():
        return np.maximum(sharp, 0)
    # Beyond a jump that is negative, and cutting it off would be a first-order error. Tilt the table instead.
    variance = np.average(squares, weights=masses)
    excess = min(variance - np.average(squares, weights=sharp * volumes), variance / 4)
    spread = np.average((squares - variance) ** 2, weights=masses)
    tilted = table * np.exp(-max(excess, 0) / (spread + 1e-300) * squares)
    return tilted * (masses.sum() / (tilted * volumes).sum())


Carrier = FFTGrid
carrier_step = fft_grid_step
