"""The pulls on free individuals, by the particle–mesh method (Hockney and Eastwood), at a cost linear in N.

Individuals are spread onto a uniform grid by quadratic B-splines. The kernels act there, and the same splines
(or their slopes, for an attraction) carry the result back. The blur of both is taken out to second order.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.discretisation import MeshCache
from femsir.compiled.kernels import PairKernel
from femsir.runtime.jit import compiled, inlined, integer, unsigned
from femsir.space.domains.grid import Grid

# For each pull, the product with each of its kernels, on the grid.
PullFields = list[list[Array]]

_MOST_POINTS = 2**20
_MOST_POINTS_FOR_PAIRS = 2**13
_MARGIN = 3  # grid cells beyond a wall
_GRADIENT = -1  # in place of an axis


class _Axes(NamedTuple):
    """The grid, along each axis. As tuples, whose length is part of their type, they give each dimension its own loops.

    Attributes:
        scale: grid cells per unit length.
        shape: padded with ones to three axes.
    """

    low: tuple[float, ...]
    scale: tuple[float, ...]
    periodic: tuple[bool, ...]
    shape: tuple[int, ...]


class MeanField:
    """The pulls of one model, among a population that is N at first."""

    def __init__(self, model: CompiledModel, population: int, until: float) -> None:
        self._pulls = model.mobility.pulls
        self._rows = model.layout.densities
        self._population = population
        self._grid = grid = _grid_for(model, until)
        self._products = MeshCache(grid)
        self._axes = _Axes(
            low=tuple(grid.bounds[:, 0].tolist()),
            scale=tuple((1 / grid.cell_size).tolist()),
            periodic=tuple(map(bool, grid.periodic)),
            shape=(*map(int, grid.shape), 1, 1)[:3],
        )
        for kernel in model.mobility.kernels:  # made now, before threads share them
            self._products.product(kernel, 0.0)

    def fields(self, time: float, places: Array, bucket_of: Array) -> PullFields:
        head_counts = np.zeros((self._rows + 1, len(self._grid.nodes)))  # the last bucket is the vacant
        _spread(self._axes, places, bucket_of, head_counts)
        densities = head_counts[:-1] / (self._population * self._grid.weights)
        fields = []
        for pull in self._pulls:
            source = self._sharpened(pull.towards @ densities)
            fields.append([self._sharpened(self._products.product(kernel, time)(source)) for kernel in pull.kernels])
        return fields

    def add_drifts(self, fields: PullFields, row: int, time: float, points: Array, out: Array) -> None:
        """Add the pulls on members of a row at these points. Both `points` and `out` are (individual, axis)."""
        for pull, components in zip(self._pulls, fields, strict=True):
            if pull.movers[row]:
                strengths = pull.strength(points, time)
                for axis, values in enumerate(components):
                    _gather(self._axes, points, strengths, values, _GRADIENT if pull.is_gradient else axis, out)

    def _sharpened(self, values: Array) -> Array:
        """Without one spline's blur, whose variance is a quarter of a squared step."""
        modes = ["wrap" if periodic else "nearest" for periodic in self._grid.periodic]
        return values - ndimage.laplace(values.reshape(self._grid.shape), mode=modes).ravel() / 8


def _grid_for(model: CompiledModel, until: float) -> Grid:
    """A grid that resolves the pulls' kernels, and covers wherever individuals are likely to go."""
    domain = model.domain
    bounds = domain.bounds.astype(float)
    if domain.unbounded:
        bounds += np.outer(domain.lengths, [-0.25, 0.25])
    lengths = bounds[:, 1] - bounds[:, 0]

    steps = [lengths.min() / 32]
    most_points = _MOST_POINTS
    for kernel in model.mobility.kernels:
        if isinstance(kernel, PairKernel):
            steps.append(min(domain.spacing, domain.lengths.max() / 64))
            most_points = _MOST_POINTS_FOR_PAIRS
        else:
            times = until * np.linspace(0.01, 0.99, 7) if kernel.in_time else np.zeros(1)
            radials = [kernel.radial(time) for time in times]
            steps += [radial.width / (5 if radial.smooth else 16) for radial in radials if radial.total > 0]
    step = max(min(steps), (lengths.prod() / most_points) ** (1 / domain.dimension))

    cells = np.ceil(lengths / step).astype(int)
    margins = np.where(domain.periodic, 0, _MARGIN)
    bounds += np.outer(margins * lengths / cells, [-1, 1])
    return Grid(bounds, (cells + 2 * margins).tolist(), domain.periodic, 1)


Triple = tuple[float, float, float]


@inlined
def _spline(axes: _Axes, point: Array, axis: int) -> tuple[tuple[int, int, int], Triple, Triple]:
    """Along one axis: the three nearest grid points, their weights, and the weights' slopes."""
    if axis >= len(axes.low):
        return (0, 0, 0), (1.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    scale = axes.scale[axis]
    size = axes.shape[axis]
    position = (point[axis] - axes.low[axis]) * scale
    if not axes.periodic[axis]:
        position = min(max(position, 2.0), size - 3.0)
    centre = integer(position + 0.5)
    offset = position - centre
    if centre >= size:
        centre = 0
    indices = (centre - 1 if centre else size - 1, centre, centre + 1 if centre + 1 < size else 0)
    weights = ((0.5 - offset) ** 2 / 2, 0.75 - offset * offset, (0.5 + offset) ** 2 / 2)
    slopes = (scale * (offset - 0.5), -2 * scale * offset, scale * (offset + 0.5))
    return indices, weights, slopes


@compiled
def _spread(axes: _Axes, places: Array, bucket_of: Array, out: Array) -> None:
    """Add each individual's splines to `out`, which is (bucket, grid point)."""
    dimension = len(axes.low)
    x_stride = axes.shape[1] * axes.shape[2]
    for who in range(len(places)):
        x_indices, x_weights, _ = _spline(axes, places[who], 0)
        y_indices, y_weights, _ = _spline(axes, places[who], 1)
        z_indices, z_weights, _ = _spline(axes, places[who], 2)
        target = out[bucket_of[who]]
        for j in range(3 if dimension > 1 else 1):
            for k in range(3 if dimension > 2 else 1):
                line = y_indices[j] * axes.shape[2] + z_indices[k]
                weight = y_weights[j] * z_weights[k]
                target[unsigned(x_indices[0] * x_stride + line)] += x_weights[0] * weight
                target[unsigned(x_indices[1] * x_stride + line)] += x_weights[1] * weight
                target[unsigned(x_indices[2] * x_stride + line)] += x_weights[2] * weight


@compiled
def _gather(axes: _Axes, points: Array, strengths: Array, values: Array, axis: int, out: Array) -> None:
    """Add the interpolated values, times the strengths, along one axis of `out`; or else their gradient."""
    dimension = len(axes.low)
    x_stride = axes.shape[1] * axes.shape[2]
    for who in range(len(points)):
        x_indices, x_weights, x_slopes = _spline(axes, points[who], 0)
        y_indices, y_weights, y_slopes = _spline(axes, points[who], 1)
        z_indices, z_weights, z_slopes = _spline(axes, points[who], 2)
        value = by_x = by_y = by_z = 0.0
        for j in range(3 if dimension > 1 else 1):
            for k in range(3 if dimension > 2 else 1):
                line = y_indices[j] * axes.shape[2] + z_indices[k]
                left = values[unsigned(x_indices[0] * x_stride + line)]
                middle = values[unsigned(x_indices[1] * x_stride + line)]
                right = values[unsigned(x_indices[2] * x_stride + line)]
                on_line = x_weights[0] * left + x_weights[1] * middle + x_weights[2] * right
                slope_on_line = x_slopes[0] * left + x_slopes[1] * middle + x_slopes[2] * right
                value += on_line * y_weights[j] * z_weights[k]
                by_x += slope_on_line * y_weights[j] * z_weights[k]
                by_y += on_line * y_slopes[j] * z_weights[k]
                by_z += on_line * y_weights[j] * z_slopes[k]
        if axis == _GRADIENT:
            for each in range(dimension):
                out[who, each] += strengths[who] * (by_x, by_y, by_z)[each]
        else:
            out[who, axis] += strengths[who] * value
