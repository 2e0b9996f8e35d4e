"""The peak of an observable, and how far a finite population's is from it.

Near its peak the limit is a parabola of curvature −c, and η is a line of slope A plus a Brownian motion of variance
σ² in unit time. The line shifts the peak by A / (c √N). The highest point of the rest is (2σ / (c √N))^⅔ times a
variable of the law of Chernoff, which falls only like N^−⅓ and is often as large. The two variances add.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import InitVar, asdict, dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # loads its interpolate only if that is used
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.model.description import Weights
from femsir.results.base import Result, Tables
from femsir.results.table import Table

if TYPE_CHECKING:
    from femsir.fluctuations.result import Fluctuations

_CHERNOFF = 0.26355964  # the variance of the place at which W(t) − t² is highest
_MOST_PARTS = 16  # into which one zoom divides a step
_MOST_ZOOMS = 4
_RESOLVED = 100  # a peak is resolved once its second difference is this many times less than the observable's range


@dataclass(frozen=True)
class Peak(Result):
    """When an observable is highest in the limit, and how high. Made by `Fluctuations.peak`.

    Attributes:
        time_std, height_std: the standard deviations of both, among populations of N that are watched all the time.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.05)
        >>> peak = fs.fluctuate(fs.solve(model, range(7)), population=10_000).peak("I")
        >>> print(f"{peak.height:.2f} ± {peak.height_std:.3f}")
        0.18 ± 0.008
    """

    time: float
    height: float
    time_std: float
    height_std: float
    population: InitVar[int | None] = None  # it is kept beside the four numbers, for `to_pandas` in people

    def __post_init__(self, population: int | None) -> None:
        vars(self)["population"] = population

    def _tables(self) -> Tables:
        numbers = {name: np.array(value) for name, value in asdict(self).items()}
        population = vars(self)["population"]
        return {"peak": lambda: Table([], numbers, amounts=["height", "height_std"], population=population)}


class _Zoom(NamedTuple):
    """An observable's `values` on a fine `grid` of times. `picking` takes the outputs of `noise` to the grid."""

    noise: Fluctuations
    grid: Array
    picking: sparse.csr_array
    values: Array


def peak_of(noise: Fluctuations, observable: str | Weights, at_times: Callable[[Array], Fluctuations]) -> Peak:
    """`at_times` gives the same fluctuations at other output times."""
    zoomed, grid, picking, values = _zoomed(noise, observable, at_times)
    weights = noise.weights(observable)
    top = int(values.argmax())
    step = grid[1] - grid[0]

    def covariances(combinations: sparse.csr_array) -> Array:
        frames = np.unique(combinations.indices)
        probes = dict.fromkeys(frames.tolist(), weights)
        return zoomed.probe_covariances(probes, combinations.shape[0], combinations[:, frames])[0]

    if _is_sharp(values, top):  # a switch or a fixed duration sets the time, and chance does not
        variance = covariances(picking[[top]])[0, 0]
        return Peak(float(grid[top]), float(values[top]), 0.0, math.sqrt(max(variance, 0)), noise.population)

    curve = scipy.interpolate.CubicSpline(grid, values)
    turns = [time for time in curve.derivative().roots(extrapolate=False) if abs(time - grid[top]) < step]
    time = max([grid[top], *turns], key=curve)
    near = slice(top - 1, top + 2)
    values_and_increments = sparse.csr_array(np.vstack([np.eye(3), np.diff(np.eye(3), axis=0)]))
    covariance = covariances(values_and_increments @ picking[near])
    deviations = np.sqrt(np.maximum(covariance.diagonal()[:3], 0))
    height_std = scipy.interpolate.CubicSpline(grid[near], deviations)(time)

    # Two consecutive increments share the line, and not the Brownian motion.
    increments = covariance[3:, 3:]
    slope_variance = max(increments[0, 1], 0) / step**2
    diffusivity = max(np.trace(increments) / 2 - slope_variance * step**2, 0) / step
    curvature = max(float(np.interp(time, grid[1:-1], -np.diff(values, 2))), 1e-100) / step**2
    variance = slope_variance / curvature**2 + _CHERNOFF * (4 * diffusivity / curvature**2) ** (2 / 3)
    return Peak(float(time), float(curve(time)), math.sqrt(variance), float(height_std), noise.population)


def _is_sharp(values: Array, top: int) -> bool:
    """Whether the top is a corner or a jump: most of the bending around it is in one or two places."""
    bends = -np.diff(values[max(top - 3, 0) : top + 4], 2)
    return bool(bends.max() > 3 * np.abs(bends).min() and bends.max() > 2 * np.median(bends))


def _zoomed(noise: Fluctuations, observable: str | Weights, at_times: Callable[[Array], Fluctuations]) -> _Zoom:
    """Look ever more closely around the highest output, until the peak is resolved."""
    compiled = noise.limit.trajectory.system.compiled
    operator = compiled.observation_operator([observable])
    values = noise.limit.observe(observable)
    extent = np.ptp(values)
    until = noise.times[-1]
    gaps = np.diff(noise.times, prepend=0)
    top = int(values.argmax())
    time = noise.times[top]
    reach = gaps[top : top + 2].max()
    # An incidence is followed as a sliding count over a window like the interval of its highest output.
    window = gaps[top] if compiled.observations.are_incidences(observable)[0] else 0.0
    if window:
        reach = window * 2 ** math.ceil(math.log2(reach / window) - 1e-9)
    if until == window:
        raise InputError("the outputs are too few to find a peak. Give more times, or later ones.")

    parts = _MOST_PARTS // 2
    for _ in range(_MOST_ZOOMS):
        step = reach / parts
        grid = step * (round(time / step) + np.arange(-parts - 3, parts + 4))
        grid = np.clip(grid[(grid > window - 1e-9 * until) & (grid < until * (1 + 1e-9))], window, until)
        times = np.unique(np.round(np.append(grid, grid - window) / until, 12)) * until
        zoomed = at_times(times)
        picking = _nearest(times, grid) - _nearest(times, grid - window) if window else _nearest(times, grid)
        values = picking @ np.concatenate([operator @ state.ravel() for state in zoomed.limit.trajectory.states])
        extent = max(extent, np.ptp(values))
        top = int(values.argmax())
        time = grid[top]
        reach = step
        if extent <= 1e-9 * abs(values[top]):
            raise InputError("the observable does not change, so it has no peak.")
        if not 0 < top < len(grid) - 1:
            parts = 4
        elif _is_sharp(values, top):
            parts = _MOST_PARTS
        else:
            coarseness = math.sqrt((2 * values[top] - values[top - 1] - values[top + 1]) * _RESOLVED / extent)
            if coarseness <= 1 and 1 < top < len(grid) - 2:
                break
            parts = 2 ** math.ceil(math.log2(np.clip(coarseness, 2, _MOST_PARTS)))
    if not 0 < top < len(grid) - 1:
        advice = "Run for longer." if top else "Use std for its error bar."
        raise InputError(
            f"the observable has no peak between {window:g} and {until:g}: it is highest at {time:g}. {advice}"
        )
    return _Zoom(zoomed, grid, picking, values)


def _nearest(outputs: Array, times: Array) -> sparse.csr_array:
    """The matrix that picks out the output that is nearest to each time."""
    return sparse.eye_array(len(outputs), format="csr")[np.abs(outputs - times[:, None]).argmin(axis=1)]
