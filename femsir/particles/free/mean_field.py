"""The pulls on free individuals, by the particle–mesh method, at a cost linear in their number.

Individuals are spread onto a uniform lattice by quadratic B-splines. The kernels act there, and the same splines
(or their slopes, for an attraction) carry the result back. The blur of both is taken out to second order.
"""

from typing import Any, cast

import numpy as np
from scipy import ndimage

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal
from femsir.compiled.model import Model
from femsir.compiled.pair_kernels import PairKernel
from femsir.runtime.jit import compiled, inlined, integer
from femsir.space.domains.grid import Grid

Axes = tuple[Any, ...]

_MOST_POINTS = 2**20
_MOST_POINTS_FOR_PAIRS = 2**13


class MeanField:
    def __init__(self, model: Model, until: float) -> None:
        domain, kernels = model.domain, model._mobility.kernels
        self._pulls, self._count, wraps = model._mobility.pulls, len(model._names), np.array(domain.periodic)
        bounds = domain.bounds + domain.unbounded * np.outer(domain.lengths, [-0.25, 0.25])
        lengths, steps = np.diff(bounds).ravel(), []
        for kernel in kernels:
            if isinstance(kernel, PairKernel):
                steps.append(min(domain.spacing, domain.lengths.max() / 64))
                continue
            radials = [kernel.radial(t) for t in (until * np.linspace(0.01, 0.99, 7) if kernel.in_time else [0.0])]
            steps += [radial.width / (5 if radial.smooth else 16) for radial in radials if radial.total > 0]
        most = _MOST_POINTS_FOR_PAIRS if any(isinstance(kernel, PairKernel) for kernel in kernels) else _MOST_POINTS
        step = max(min([*steps, lengths.min() / 32]), (lengths.prod() / most) ** (1 / domain.dimension))
        cells = np.ceil(lengths / step).astype(int)
        bounds += np.outer(~wraps * lengths / cells, [-3, 3])
        self._grid = grid = Grid(bounds, (cells + 6 * ~wraps).tolist(), domain.periodic, 1)
        self._nodal, padding = Nodal(grid, model._start, self._count), (0, 3 - domain.dimension)
        # As tuples, whose length is part of their type, these give each dimension its own compiled loops.
        frame = (bounds[:, 0], 1 / grid.cell_size, wraps, np.pad(grid.shape, padding, constant_values=1))
        self._frame = cast(tuple[Axes, Axes, Axes, Axes], tuple(tuple(part.tolist()) for part in frame))
        for kernel in kernels:  # made now, before threads share them
            self._nodal.convolution(kernel, 0.0)

    def _sharpened(self, values: Array) -> Array:
        modes = ["wrap" if wraps else "nearest" for wraps in self._grid.periodic]
        return values - ndimage.laplace(values.reshape(self._grid.shape), mode=modes).ravel() / 8

    def fields(self, time: float, rows: Array, compartments: Array) -> list[list[Array]]:
        """For each pull, the product with each of its kernels, on the lattice."""
        densities = np.zeros((self._count, len(self._grid.nodes)))
        _deposit(*self._frame, rows, compartments, densities)
        densities /= len(rows) * self._grid.weights
        sources = [self._sharpened(pull.towards @ densities) for pull in self._pulls]
        return [
            [self._sharpened(self._nodal.convolution(kernel, time)(source)) for kernel in pull.kernels]
            for pull, source in zip(self._pulls, sources, strict=True)
        ]

    def add_drifts(self, fields: list[list[Array]], compartment: int, time: float, points: Array, out: Array) -> None:
        for pull, parts in zip(self._pulls, fields, strict=True):
            if pull.movers[compartment]:
                strengths = pull.strength(points, time)
                for axis, values in enumerate(parts):
                    _gather(*self._frame, points, strengths, values, -1 if pull.is_gradient else axis, out)


Three = tuple[float, float, float]


@inlined
def _spline(
    low: Axes, scale: Axes, wraps: Axes, shape: Axes, point: Array, axis: int
) -> tuple[tuple[int, int, int], Three, Three]:
    """Along one axis: the three nearest lattice points, their weights, and the weights' slopes."""
    if axis >= len(low):
        return (0, 0, 0), (1.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    position, size = (point[axis] - low[axis]) * scale[axis], shape[axis]
    if not wraps[axis]:
        position = min(max(position, 2.0), size - 3.0)
    centre = integer(position + 0.5)
    off, centre = position - centre, centre if centre < size else 0
    indices = (centre - 1 if centre else size - 1, centre, centre + 1 if centre + 1 < size else 0)
    weights = (0.5 - off) ** 2 / 2, 0.75 - off * off, (0.5 + off) ** 2 / 2
    return indices, weights, (scale[axis] * (off - 0.5), -2 * scale[axis] * off, scale[axis] * (off + 0.5))


@compiled
def _deposit(low: Axes, scale: Axes, wraps: Axes, shape: Axes, rows: Array, compartments: Array, out: Array) -> None:
    for who in range(len(rows)):
        (a, b, c), along, _ = _spline(low, scale, wraps, shape, rows[who], 0)
        second, across, _ = _spline(low, scale, wraps, shape, rows[who], 1)
        third, up, _ = _spline(low, scale, wraps, shape, rows[who], 2)
        target, stride = out[compartments[who]], shape[1] * shape[2]
        for j in range(3 if len(low) > 1 else 1):
            for k in range(3 if len(low) > 2 else 1):
                base, weight = second[j] * shape[2] + third[k], across[j] * up[k]
                target[np.uint64(a * stride + base)] += along[0] * weight
                target[np.uint64(b * stride + base)] += along[1] * weight
                target[np.uint64(c * stride + base)] += along[2] * weight


@compiled
def _gather(
    low: Axes,
    scale: Axes,
    wraps: Axes,
    shape: Axes,
    points: Array,
    strengths: Array,
    values: Array,
    axis: int,
    out: Array,
) -> None:
    """Add the interpolated values along one axis of `out` or, if that is −1, their gradient."""
    for who in range(len(points)):
        (a, b, c), along, slopes = _spline(low, scale, wraps, shape, points[who], 0)
        second, across, tilts = _spline(low, scale, wraps, shape, points[who], 1)
        third, up, climbs = _spline(low, scale, wraps, shape, points[who], 2)
        value, x, y, z, stride = 0.0, 0.0, 0.0, 0.0, shape[1] * shape[2]
        for j in range(3 if len(low) > 1 else 1):
            for k in range(3 if len(low) > 2 else 1):
                base = second[j] * shape[2] + third[k]
                p, q = values[np.uint64(a * stride + base)], values[np.uint64(b * stride + base)]
                r = values[np.uint64(c * stride + base)]
                line = along[0] * p + along[1] * q + along[2] * r
                value += line * across[j] * up[k]
                x += (slopes[0] * p + slopes[1] * q + slopes[2] * r) * across[j] * up[k]
                y, z = y + line * tilts[j] * up[k], z + line * across[j] * climbs[k]
        if axis >= 0:
            out[who, axis] += strengths[who] * value
        else:
            for each in range(len(low)):
                out[who, each] += strengths[who] * (x, y, z)[each]
