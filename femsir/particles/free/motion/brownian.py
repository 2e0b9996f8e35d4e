"""Moving one free individual, with a drift and a diffusion that are the same all along its way.

In a box or on a torus a single Gaussian step, folded or wrapped, is exact however long it is. In a mesh each
step is traced from cell to cell and reflected at the walls it meets. That keeps a uniform population exactly
uniform, and is exact at a straight wall; near walls, steps are kept to half a cell for the sake of corners.
With a matrix D the reflection is along D n, which is a mirror in the coordinates that make D isotropic.

A diffusion D f(t) is a change of time: the motion is that with D, by a *clock* that reads ∫f dt.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import MOST_AXES
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.random_numbers import normal
from femsir.runtime.records import record

_MOST_CROSSINGS = 100_000

Vector = tuple[float, float, float]  # with zeros beyond the domain's dimension
Cholesky = tuple[float, float, float, float, float, float]  # the lower triangle of L, row after row, where D = L Lᵀ
Side = tuple[float, float, bool, bool]  # an axis's start and length, and whether it is periodic and whether walled

_ZERO = (0.0, 0.0, 0.0)


@record
class Geometry(NamedTuple):
    """The domain for compiled code. The arrays by cell are empty unless it `is_mesh`.

    Attributes:
        low, lengths: (axis,) of its bounding box.
        periods: (axis,) the length if it is periodic, else 0.
        walled: (axis,) whether a box ends in walls.
        origins, gradients: (cell, axis) its first corner, and (cell, corner, axis) of its barycentric coordinates.
        neighbours: (cell, corner) the cell opposite, or −1 at a wall.
        step_variances: (cell,) the largest variance of one step from it.
    """

    is_mesh: bool
    low: Array
    lengths: Array
    periods: Array
    walled: Array
    origins: Array
    gradients: Array
    neighbours: Array
    step_variances: Array


@record
class Motion(NamedTuple):
    """The motion that is simulated exactly.

    Attributes:
        diffusion: (bucket,) D, or 0 for those who take time steps.
        clock: (bucket,) its clock's number, or −1 if that is the time itself.
        knots: (piece,) the times at which the clocks' polynomial pieces begin.
        readings: (clock, piece, power) their coefficients, in the time since the knot.
    """

    geometry: Geometry
    diffusion: Array
    clock: Array
    knots: Array
    readings: Array


@inlined
def clock_reading(motion: Motion, bucket: int, time: float) -> float:
    if len(motion.readings) == 0 or motion.clock[bucket] < 0:
        return time
    return _piecewise(motion.knots, motion.readings[motion.clock[bucket]], time)


@separate
def _piecewise(knots: Array, coefficients: Array, time: float) -> float:
    piece, beyond = 0, len(knots)
    while beyond - piece > 1:
        middle = (piece + beyond) // 2
        if knots[middle] <= time:
            piece = middle
        else:
            beyond = middle
    value = 0.0
    for power in range(coefficients.shape[1] - 1, -1, -1):
        value = value * (time - knots[piece]) + coefficients[piece, power]
    return value


@inlined
def catch_up(motion: Motion, rng: Array, place: Array, cells: Array, who: int, bucket: int, time: float) -> None:
    """Move an individual on to `time`. Its `place` is its position, and then its clock's reading when it was there."""
    dimension = unsigned(len(place) - 1)
    reading = clock_reading(motion, bucket, time)
    variance = 2 * motion.diffusion[bucket] * (reading - place[dimension])
    place[dimension] = reading
    if variance <= 0:
        return
    deviation = np.sqrt(variance)
    if motion.geometry.is_mesh:
        cells[who] = _diffuse_in_mesh(motion.geometry, rng, place, integer(cells[who]), deviation)
        return
    for axis in range(min(len(place) - 1, MOST_AXES)):
        place[axis] = folded(place[axis] + deviation * normal(rng), side_of(motion.geometry, axis))


@inlined
def side_of(geometry: Geometry, axis: int) -> Side:
    return geometry.low[axis], geometry.lengths[axis], geometry.periods[axis] > 0, geometry.walled[axis]


@inlined
def folded(x: float, side: Side) -> float:
    """A coordinate brought back into a box or a torus."""
    low, length, periodic, walled = side
    if 0 <= x - low < length or not (periodic or walled):
        return x
    if periodic:
        return x - length * np.floor((x - low) / length)
    return low + abs(x - low - 2 * length * np.rint((x - low) / (2 * length)))


@separate
def _diffuse_in_mesh(geometry: Geometry, rng: Array, place: Array, cell: int, deviation: float) -> int:
    """Half a unit of time with D = deviation² gives that standard deviation."""
    root = (deviation, 0.0, deviation, 0.0, 0.0, deviation)
    return move(geometry, rng, place, cell, 0.5, _ZERO, root, place[:1])[0]


@inlined
def move(
    geometry: Geometry,
    rng: Array,
    place: Array,
    cell: int,
    duration: float,
    drift: Vector,
    root: Cholesky,
    diffusion: Array,
) -> tuple[int, bool]:
    """Move for this long. Returns the new cell, and whether a wall was met.

    `diffusion` has the entries of the matrix that slants reflections; a single entry stands for none.
    """
    dimension = len(place) - 1
    xx, yx, yy, zx, zy, zz = root
    fastest = 2 * max(xx * xx, yx * yx + yy * yy, zx * zx + zy * zy + zz * zz)  # variance per unit time
    met_wall = False
    while duration > 0:
        part = min(duration, geometry.step_variances[cell] / fastest) if geometry.is_mesh else duration
        duration -= part
        deviation = np.sqrt(2 * part)
        a = deviation * normal(rng)
        b = deviation * normal(rng) if dimension > 1 else 0.0
        c = deviation * normal(rng) if dimension > 2 else 0.0
        step = (drift[0] * part + xx * a, drift[1] * part + yx * a + yy * b, drift[2] * part + zx * a + zy * b + zz * c)
        for _ in range(_MOST_CROSSINGS):
            if geometry.is_mesh:
                share, cell, wall = _cross_cell(geometry, place, cell, step)
            else:
                share, wall = _cross_box(geometry, place, step)
            if share == 1:
                break
            step = ((1 - share) * step[0], (1 - share) * step[1], (1 - share) * step[2])
            if wall != _ZERO:
                step = _reflected(step, wall, diffusion, dimension)
                met_wall = True
    return cell, met_wall


@inlined
def _cross_box(geometry: Geometry, place: Array, step: Vector) -> tuple[float, Vector]:
    """Follow a step up to the first wall. Returns the share of it that is done, and that wall's normal."""
    share = 1.0
    wall = -1
    for axis in range(min(len(place) - 1, MOST_AXES)):
        x = place[axis] - geometry.low[axis]
        length = geometry.lengths[axis]
        if geometry.walled[axis] and step[axis] != 0 and not 0 <= x + share * step[axis] <= length:
            ahead = length if step[axis] > 0 else 0.0
            reached = max((ahead - x) / step[axis], 0.0)
            if reached < share:
                share = reached
                wall = axis
    for axis in range(min(len(place) - 1, MOST_AXES)):
        x = place[axis] + share * step[axis] - geometry.low[axis]
        length = geometry.lengths[axis]
        if not 0 <= x < length:
            if geometry.periods[axis]:
                x %= length
            elif geometry.walled[axis]:
                x = min(max(x, 0.0), length)
        place[axis] = geometry.low[axis] + x
    return share, (1.0 * (wall == 0), 1.0 * (wall == 1), 1.0 * (wall == 2))


@inlined
def _cross_cell(geometry: Geometry, place: Array, cell: int, step: Vector) -> tuple[float, int, Vector]:
    """Follow a step to the end of the cell. Returns the share that is done, the next cell, and any wall's normal."""
    dimension = min(len(place) - 1, MOST_AXES)
    share = 1.0
    facet = -1  # through which it leaves, by the corner opposite
    for corner in range(dimension + 1):
        barycentric = 1.0 if corner == 0 else 0.0
        slope = 0.0
        for axis in range(dimension):
            gradient = geometry.gradients[cell, corner, axis]
            barycentric += gradient * (place[axis] - geometry.origins[cell, axis])
            slope += gradient * step[axis]
        if slope < 0 and max(barycentric, 0.0) < -slope * share:
            share = max(barycentric, 0.0) / -slope
            facet = corner
    for axis in range(dimension):
        place[axis] += share * step[axis]
    if facet < 0:
        return share, cell, _ZERO

    inward = coordinates(geometry.gradients[cell, facet], dimension)
    if geometry.neighbours[cell, facet] < 0:
        return share, cell, inward
    for axis in range(dimension):
        period = geometry.periods[axis]
        seam = geometry.low[axis] + (period if inward[axis] < 0 else 0.0)
        faces_axis = inward[axis] ** 2 > (1 - 1e-10) * _dot(inward, inward)
        if abs(place[axis] - seam) < 1e-7 * period and faces_axis:
            place[axis] += period if inward[axis] > 0 else -period
    return share, integer(geometry.neighbours[cell, facet]), _ZERO


@inlined
def _reflected(step: Vector, wall: Vector, diffusion: Array, dimension: int) -> Vector:
    """What is left of a step, mirrored in a wall along its normal n, or along D n."""
    direction = wall
    if len(diffusion) > 1:
        conormal = (
            _dot(coordinates(diffusion, dimension), wall),
            _dot(coordinates(diffusion[dimension:], dimension), wall),
            _dot(coordinates(diffusion[6:], dimension), wall) if dimension > 2 else 0.0,
        )
        size = diffusion[0] + diffusion[dimension + 1] + diffusion[-1]
        if _dot(conormal, wall) > 1e-9 * _dot(wall, wall) * size:  # unless D is singular across the wall
            direction = conormal
    bounce = 2 * _dot(step, wall) / _dot(direction, wall)
    return step[0] - bounce * direction[0], step[1] - bounce * direction[1], step[2] - bounce * direction[2]


@inlined
def _dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@inlined
def coordinates(row: Array, dimension: int) -> Vector:
    return row[0], (row[1] if dimension > 1 else 0.0), (row[2] if dimension > 2 else 0.0)


@inlined
def separation(geometry: Geometry, first: Array, second: Array) -> float:
    """The distance between two positions, the short way round."""
    square = 0.0
    for axis in range(min(len(geometry.periods), MOST_AXES)):
        square += gap_along(first[axis], second[axis], side_of(geometry, axis)) ** 2
    return np.sqrt(square)


@inlined
def gap_along(x: float, y: float, side: Side) -> float:
    _, length, periodic, _ = side
    gap = abs(x - y)
    return min(gap, (length if periodic else np.inf) - gap)
