"""The peak of an observable, and how far a finite population's is from it.

Near its peak the limit is a parabola of curvature −c, and η is a line of slope A plus a Brownian motion of variance
σ² in unit time. The line shifts the peak by A / (c √N). The highest point of the rest is (2σ / (c √N))^⅔ times a
variable of Chernoff's law, which falls only like N^−⅓ and is often as large. The two variances add.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.fluctuations.covariances import Probes, Request
from femsir.limit.result import Limit
from femsir.model.observables import Weights

_CHERNOFF = 0.26355964  # the variance of the place at which W(t) − t² is highest
_FINER, _MOST_ZOOMS = 16, 3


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


def peak_of(
    limit: Limit,
    observable: str | Weights,
    solve: Callable[[Array], Limit],
    sweep: Callable[[Limit, Probes, Request], Array],
) -> Peak:
    """Look ever more closely around the highest output. `solve` gives the limit at other times."""
    model, until, values = limit.model, limit.times[-1], limit.observe(observable)
    top, gaps = int(values.argmax()), np.diff(limit.times, prepend=0)
    extent, time, step = (
        np.ptp(np.append(values, 0 if len(values) == 1 else [])),
        limit.times[top],
        gaps[top : top + 2].max(),
    )
    # An incidence is followed as a sliding count over an interval like that of its highest output.
    lag = gaps[top] if model._per_interval(observable)[0] else 0.0
    observer, finest = limit._observers(observable), 4 * limit._step_of_age if model._stays else 0.0
    for _ in range(_MOST_ZOOMS):
        finer = step / 2 ** int(np.clip(np.log2((step + 1e-300) / (finest + 1e-300)) + 1e-6, 1, np.log2(_FINER)))
        grid = (
            time + finer * np.arange(-math.ceil(step / finer) - 3, math.ceil(step / finer) + 4) if step else np.zeros(1)
        )
        grid, step = np.clip(grid[(grid > lag - 1e-9 * until) & (grid < until * (1 + 1e-9))], lag, until), finer
        marks = np.unique(np.round(np.append(grid, grid - lag) / (until or 1), 12)) * until
        closer, reading = solve(marks), _reading(marks, grid) - (lag > 0) * _reading(marks, grid - lag)
        values = reading @ np.concatenate([observer @ state.ravel() for state in closer._states])
        top, extent = int(values.argmax()), max(extent, np.ptp(values))
        time, inside = grid[top], 0 < top < len(grid) - 1
        bend = 2 * values[top] - values[top - 1] - values[top + 1] if inside else np.inf
        if (bend < extent / 150 and 1 < top < len(grid) - 2) or step < 2 * finest:
            break
    if not inside or extent <= 1e-9 * abs(values[top]):
        raise InputError(
            f"the observable has no peak between {lag:g} and {until:g}: it is highest at {time:.4g}. "
            + ("Run for longer." if top else "Use std for its error bar.")
        )

    curve = CubicSpline(grid, values)
    turns = [t for t in curve.derivative().roots(extrapolate=False) if abs(t - time) < step]
    time = float(max([time, *turns], key=curve))
    near = reading[top - 1 : top + 2]
    used, weights = np.unique(near.indices), model._nodal.weights(model._observable(observable))[..., None]
    rows = sparse.csr_array(np.vstack([np.eye(3), np.diff(np.eye(3), axis=0)])) @ near[:, used]
    covariance = sweep(closer, dict.fromkeys(used.tolist(), weights), Request(rows, 5))[0]
    deviations = np.sqrt(np.maximum(covariance.diagonal()[:3], 0))
    height_std = float(CubicSpline(grid[top - 1 : top + 2], deviations)(time))

    # Two consecutive increments share the line, and not the Brownian motion.
    line = max(covariance[3, 4], 0) / step**2
    roughness = max((covariance[3, 3] + covariance[4, 4]) / 2 - line * step**2, 0) / step
    bends = 2 * values[1:-1] - values[2:] - values[:-2]
    curvature = max(float(np.interp(time, grid[1:-1], bends)), bend / 2, 1e-150) / step**2
    variance = line / curvature**2 + _CHERNOFF * (4 * roughness / curvature**2) ** (2 / 3)
    return Peak(time, float(curve(time)), math.sqrt(variance), height_std)


def _reading(marks: Array, times: Array) -> sparse.csr_array:
    """Picks out the mark that is nearest to each time."""
    return sparse.eye_array(len(marks), format="csr")[np.abs(marks - times[:, None]).argmin(axis=1)]
