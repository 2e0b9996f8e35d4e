"""The peak of an observable, and how far a finite population's is from it.

Near its peak the limit is a parabola of curvature −c, and η is a line of slope A plus a Brownian motion of variance
σ² in unit time. The line shifts the peak by A / (c √N). The highest point of the rest is (2σ / (c √N))^⅔ times a
variable of Chernoff's law, which falls only like N^−⅓ and is often as large. The two variances add.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # loads its interpolate only if that is used
from scipy import sparse

from femsir.adjoint.covariances import Probes, Request
from femsir.arrays import Array
from femsir.compiled.observables import Weights
from femsir.errors import InputError
from femsir.limit.result import Limit

_CHERNOFF = 0.26355964  # the variance of the place at which W(t) − t² is highest
_FINER, _MOST_ZOOMS = 16, 4
_BENDS = 100  # a peak is resolved once its second difference is this many times less than the observable's range


@dataclass(frozen=True)
class Peak:
    """When an observable is highest in the limit, and how high. Made by `Fluctuations.peak`.

    Attributes:
        time_std, height_std: the standard deviations of both, among populations of N that are watched all the time.
    """

    time: float
    height: float
    time_std: float
    height_std: float


class _Closer(NamedTuple):
    """An observable on a fine `grid` of times. `reading` takes the limit's outputs to the grid."""

    limit: Limit
    grid: Array
    reading: sparse.csr_array
    values: Array


def peak_of(
    limit: Limit,
    observable: str | Weights,
    solve: Callable[[Array], Limit],
    sweep: Callable[[Limit, Probes, Request], Array],
) -> Peak:
    """`solve` gives the limit at other times, and `sweep` answers a request about it."""
    closer, grid, reading, values = _zoomed(limit, observable, solve)
    top, step, model = int(values.argmax()), grid[1] - grid[0], limit.model
    bends, near = 2 * values[1:-1] - values[2:] - values[:-2], slice(top - 1, top + 2)
    weights = model._nodal.weights(model._observable(observable))[..., None]

    def covariances(rows: sparse.csr_array) -> Array:
        used = np.unique(rows.indices)
        return sweep(closer, dict.fromkeys(used.tolist(), weights), Request(rows[:, used], rows.shape[0]))[0]

    if _is_sharp(values, top):  # a switch or a fixed duration sets the time, and chance does not
        return Peak(float(grid[top]), float(values[top]), 0.0, math.sqrt(max(covariances(reading[[top]])[0, 0], 0)))
    curve = scipy.interpolate.CubicSpline(grid, values)
    turns = [t for t in curve.derivative().roots(extrapolate=False) if abs(t - grid[top]) < step]
    time = max([grid[top], *turns], key=curve)
    covariance = covariances(sparse.csr_array(np.vstack([np.eye(3), np.diff(np.eye(3), axis=0)])) @ reading[near])
    height_std = scipy.interpolate.CubicSpline(grid[near], np.sqrt(np.maximum(covariance.diagonal()[:3], 0)))(time)

    # Two consecutive increments share the line, and not the Brownian motion.
    line = max(covariance[3, 4], 0) / step**2
    roughness = max((covariance[3, 3] + covariance[4, 4]) / 2 - line * step**2, 0) / step
    curvature = max(float(np.interp(time, grid[1:-1], bends)), 1e-100) / step**2
    variance = line / curvature**2 + _CHERNOFF * (4 * roughness / curvature**2) ** (2 / 3)
    return Peak(float(time), float(curve(time)), math.sqrt(variance), float(height_std))


def _is_sharp(values: Array, top: int) -> bool:
    """Whether the top is a corner or a jump: most of the bending around it is in one or two places."""
    bends = -np.diff(values[max(top - 3, 0) : top + 4], 2)
    return bool(bends.max() > 3 * np.abs(bends).min() and bends.max() > 2 * np.median(bends))


def _zoomed(limit: Limit, observable: str | Weights, solve: Callable[[Array], Limit]) -> _Closer:
    """Look ever more closely around the highest output, until the peak is resolved."""
    values, until, gaps = limit.observe(observable), limit.times[-1], np.diff(limit.times, prepend=0)
    top, extent, observer = int(values.argmax()), np.ptp(values), limit._observers(observable)
    time, reach = limit.times[top], gaps[top : top + 2].max()
    # An incidence is followed as a sliding count over an interval like that of its highest output.
    lag = gaps[top] if limit.model._per_interval(observable)[0] else 0.0
    reach = lag * 2 ** math.ceil(math.log2(reach / lag) - 1e-9) if lag else reach
    if until == lag:
        raise InputError("the outputs are too few to find a peak. Give more times, or later ones.")
    parts = _FINER // 2
    for _ in range(_MOST_ZOOMS):
        step = reach / parts
        grid = step * (round(time / step) + np.arange(-parts - 3, parts + 4))
        grid = np.clip(grid[(grid > lag - 1e-9 * until) & (grid < until * (1 + 1e-9))], lag, until)
        marks = np.unique(np.round(np.append(grid, grid - lag) / until, 12)) * until
        closer, reading = solve(marks), _reading(marks, grid) - (lag > 0) * _reading(marks, grid - lag)
        values = reading @ np.concatenate([observer @ state.ravel() for state in closer._states])
        top, extent = int(values.argmax()), max(extent, np.ptp(values))
        time, reach = grid[top], step
        if extent <= 1e-9 * abs(values[top]):
            raise InputError("the observable does not change, so it has no peak.")
        if not 0 < top < len(grid) - 1:
            parts = 4
        elif _is_sharp(values, top):
            parts = _FINER
        else:
            coarseness = math.sqrt((2 * values[top] - values[top - 1] - values[top + 1]) * _BENDS / extent)
            if coarseness <= 1 and 1 < top < len(grid) - 2:
                break
            parts = 2 ** math.ceil(math.log2(np.clip(coarseness, 2, _FINER)))
    if not 0 < top < len(grid) - 1:
        advice = "Run for longer." if top else "Use std for its error bar."
        raise InputError(
            f"the observable has no peak between {lag:g} and {until:g}: it is highest at {time:g}. {advice}"
        )
    return _Closer(closer, grid, reading, values)


def _reading(marks: Array, times: Array) -> sparse.csr_array:
    """Picks out the mark that is nearest to each time."""
    return sparse.eye_array(len(marks), format="csr")[np.abs(marks - times[:, None]).argmin(axis=1)]
