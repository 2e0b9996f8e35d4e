"""Time steps for free individuals who drift, or whose diffusion is not the same everywhere and in all directions.

A step has two halves. The first uses the drift and diffusion where the individual starts. The second uses twice
those at the halfway point less the first. That is the weak trapezoidal method of Anderson and Mattingly: its
error in any mean is of second order in the step, away from walls.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.particles.free.motion.brownian import Cholesky, Geometry, move
from femsir.particles.free.motion.mean_field import MeanField, PullFields
from femsir.particles.free.state import People
from femsir.runtime.jit import compiled, inlined, integer

_BATCH = 2**15


class Coefficients(NamedTuple):
    """Drifts as (individual, axis), and diffusions as (individual, 1) or (individual, entry of the matrix)."""

    drifts: Array
    diffusions: Array


class SteppedMotion:
    """The motion that takes time steps. All runs share it.

    Attributes:
        rows: the density rows that move in this way.
        in_time: whether their drift or diffusion varies in time.
    """

    def __init__(self, model: CompiledModel, geometry: Geometry, population: int, until: float) -> None:
        self._mobility = mobility = model.mobility
        self._geometry = geometry
        self._mean_field = MeanField(model, population, until) if mobility.pulls else None
        self.rows = sorted({*mobility.general, *mobility.drifting})
        self.in_time = mobility.drift_in_time or any(mobility.diffusions[row].in_time for row in self.rows)

    def pull_fields(self, people: People, time: float) -> PullFields:
        return self._mean_field.fields(time, people.places, people.buckets.bucket_of) if self._mean_field else []

    def coefficients(self, row: int, time: float, points: Array, fields: PullFields) -> Coefficients:
        drifts = np.zeros(points.shape)
        for axis, field in enumerate(self._mobility.drifts.get(row, ())):
            drifts[:, axis] = field(points, time)
        if self._mean_field:
            self._mean_field.add_drifts(fields, row, time, points, drifts)
        diffusion = self._mobility.diffusions[row]
        if diffusion.is_matrix and diffusion.entries_in_time:
            diffusion.check(points[:: len(points) // 64 + 1], time)
        entries = diffusion(points, time).reshape(len(points), -1)
        return Coefficients(drifts, diffusion.factor(time) * entries if diffusion.time_factor else entries)

    def step(self, people: People, rng: Array, time: float, length: float) -> PullFields:
        """Move everyone in the `rows` by one step. Returns the pulls' fields at its middle."""
        bucket_of = people.buckets.bucket_of
        batches = [
            (row, members)
            for first in range(0, len(bucket_of), _BATCH)
            for row in self.rows
            if len(members := first + np.flatnonzero(bucket_of[first : first + _BATCH] == row))
        ]
        at_start: dict[int, Coefficients] = {}
        for now in (time, time + length / 2):
            fields = self.pull_fields(people, now)
            for k, (row, members) in enumerate(batches):
                here = self.coefficients(row, now, positions(people.places, members), fields)
                first_half = at_start.setdefault(k, here)
                self.half_step(rng, people.places, people.cells, members, here, first_half, length / 2)
        return fields

    def half_step(
        self,
        rng: Array,
        places: Array,
        cells: Array,
        members: Array,
        here: Coefficients,
        at_start: Coefficients,
        duration: float,
    ) -> Array:
        """Move these individuals at twice their coefficients less those at the start. Returns who met a wall."""
        met_wall = np.empty(len(members), bool)
        _move_all(self._geometry, rng, places, cells, members, here, at_start, duration, met_wall)
        return met_wall


def positions(places: Array, members: Array) -> Array:
    """Their positions as a contiguous (individual, axis), several times as fast as numpy's indexing gives them."""
    points = np.empty((len(members), places.shape[1] - 1))
    _copy_positions(places, members, points)
    return points


@compiled
def _copy_positions(places: Array, members: Array, points: Array) -> None:
    for k in range(len(members)):
        for axis in range(points.shape[1]):
            points[k, axis] = places[np.uint32(members[k]), axis]


@compiled
def _move_all(
    geometry: Geometry,
    rng: Array,
    places: Array,
    cells: Array,
    members: Array,
    here: Coefficients,
    at_start: Coefficients,
    duration: float,
    met_wall: Array,
) -> None:
    dimension = here.drifts.shape[1]
    for k, who in enumerate(members):
        now, then = here.drifts[k], at_start.drifts[k]
        drift = (
            _extrapolated(now, then, 0),
            _extrapolated(now, then, 1) if dimension > 1 else 0.0,
            _extrapolated(now, then, 2) if dimension > 2 else 0.0,
        )
        diffusion = here.diffusions[k]
        root = _cholesky(diffusion, at_start.diffusions[k], dimension)
        cells[who], met_wall[k] = move(
            geometry, rng, places[who], integer(cells[who]), duration, drift, root, diffusion
        )


@inlined
def _extrapolated(now: Array, then: Array, entry: int) -> float:
    return 2 * now[entry] - then[entry]


@inlined
def _cholesky(now: Array, then: Array, dimension: int) -> Cholesky:
    """The factor of the extrapolated diffusion, cut back where extrapolating has spoilt the matrix."""
    xx = _root(_extrapolated(now, then, 0))
    if len(now) == 1:
        return xx, 0.0, xx, 0.0, 0.0, xx
    y_length = _root(_extrapolated(now, then, dimension + 1))
    yx = _quotient(_extrapolated(now, then, 1), xx, y_length)
    yy = _root(y_length**2 - yx**2)
    if dimension == 2:
        return xx, yx, yy, 0.0, 0.0, xx
    z_length = _root(_extrapolated(now, then, 8))
    zx = _quotient(_extrapolated(now, then, 2), xx, z_length)
    z_rest = _root(z_length**2 - zx**2)
    zy = _quotient(_extrapolated(now, then, 5) - zx * yx, yy, z_rest)
    return xx, yx, yy, zx, zy, _root(z_rest**2 - zy**2)


@inlined
def _root(square: float) -> float:
    return np.sqrt(max(square, 0.0))


@inlined
def _quotient(numerator: float, denominator: float, limit: float) -> float:
    return min(max(numerator / (denominator + 1e-300), -limit), limit)
