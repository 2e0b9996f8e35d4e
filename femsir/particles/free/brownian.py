"""Moving one free individual, with a drift and a diffusion that are constant meanwhile.

In a box or on a torus a single Gaussian step, folded or wrapped, is exact however long it is. In a mesh each
step is traced from cell to cell and reflected at the walls it meets. That keeps a uniform population exactly
uniform, and is exact at a straight wall; near walls, steps are kept to half a cell for the sake of corners.
With a matrix D the reflection is along D n, which is a mirror in the coordinates that make D isotropic.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import normal
from femsir.space.domains.domain import Domain
from femsir.space.domains.simplices import Simplices

_MOST_CROSSINGS = 100_000

Vector = tuple[float, float, float]
Side = tuple[float, float, bool, bool]


class Terrain(NamedTuple):
    """The domain for compiled code. The arrays by cell are empty for a box or a torus.

    Attributes:
        periods: each axis's length if it is periodic, else 0.
        walled: whether each axis of a box ends in walls.
        strides: the largest variance of one step from each cell.
    """

    low: Array
    lengths: Array
    periods: Array
    walled: Array
    origins: Array
    gradients: Array
    neighbours: Array
    strides: Array


def terrain_of(domain: Domain, moving: bool) -> Terrain:
    walled = ~np.array(domain.periodic) & (not domain.unbounded)
    frame = (domain.bounds[:, 0].copy(), domain.lengths, domain.lengths * domain.periodic, walled)
    if not isinstance(domain, Simplices):
        return Terrain(*frame, np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0), np.int32), np.empty(0))
    room = np.zeros(len(domain.cells))
    if moving:
        room = domain.walls.clearance(domain.origins, domain.diameter)
        room -= np.linalg.norm(domain.cell_axes, axis=2).max(axis=1)
    strides = np.maximum(room / 4, domain.spacing / 2) ** 2
    return Terrain(*frame, domain.origins, domain.gradients, domain.neighbours, strides)


@inlined
def catch_up(
    terrain: Terrain,
    rng: Array,
    row: Array,
    cells: Array,
    who: int,
    diffusion: float,
    time: float,
) -> None:
    """Move an individual on to `time`. Its `row` holds its position and then the time of that position."""
    dimension = unsigned(len(row) - 1)
    variance = 2 * diffusion * (time - row[dimension])
    row[dimension] = time
    if variance <= 0:
        return
    deviation = np.sqrt(variance)
    if len(terrain.strides):
        cells[who] = _wander(terrain, rng, row, integer(cells[who]), deviation)
        return
    for axis in range(dimension):
        row[axis] = folded(row[axis] + deviation * normal(rng), side_of(terrain, axis))


@inlined
def side_of(terrain: Terrain, axis: int) -> Side:
    return terrain.low[axis], terrain.lengths[axis], terrain.periods[axis] > 0, terrain.walled[axis]


@inlined
def folded(x: float, side: Side) -> float:
    """A coordinate brought back into a box or a torus."""
    low, length, periodic, walled = side
    if 0 <= x - low < length or not (periodic or walled):
        return x
    if periodic:
        return x - length * np.floor((x - low) / length)
    return low + abs(x - low - 2 * length * np.rint((x - low) / (2 * length)))


@subroutine
def _wander(terrain: Terrain, rng: Array, row: Array, cell: int, deviation: float) -> int:
    root = (deviation, 0.0, deviation, 0.0, 0.0, deviation)
    return stride(terrain, rng, row, cell, 0.5, (0.0, 0.0, 0.0), root, row[:1])[0]


@inlined
def stride(
    terrain: Terrain,
    rng: Array,
    row: Array,
    cell: int,
    duration: float,
    drift: Vector,
    root: tuple[float, float, float, float, float, float],
    diffusion: Array,
) -> tuple[int, bool]:
    """Move for this long. Returns the new cell, and whether a wall was met.

    Args:
        root: the lower triangle of L, row after row, where D = L Lᵀ.
        diffusion: the entries of the matrix that slants reflections; a single entry stands for none.
    """
    dimension, bounced, (xx, yx, yy, zx, zy, zz) = len(row) - 1, False, root
    fastest = 2 * max(xx * xx, yx * yx + yy * yy, zx * zx + zy * zy + zz * zz)
    while duration > 0:
        part = min(duration, terrain.strides[cell] / fastest) if len(terrain.strides) else duration
        duration -= part
        deviation = np.sqrt(2 * part)
        a = deviation * normal(rng)
        b = deviation * normal(rng) if dimension > 1 else 0.0
        c = deviation * normal(rng) if dimension > 2 else 0.0
        step = (drift[0] * part + xx * a, drift[1] * part + yx * a + yy * b, drift[2] * part + zx * a + zy * b + zz * c)
        for _ in range(_MOST_CROSSINGS):
            if len(terrain.strides):
                share, cell, wall = _cross_cell(terrain, row, cell, step)
            else:
                share, wall = _cross_box(terrain, row, step)
            if share == 1:
                break
            step = ((1 - share) * step[0], (1 - share) * step[1], (1 - share) * step[2])
            if wall != (0.0, 0.0, 0.0):
                step, bounced = _reflected(step, wall, diffusion, dimension), True
    return cell, bounced


@inlined
def _cross_box(terrain: Terrain, row: Array, step: Vector) -> tuple[float, Vector]:
    """Follow a step up to the first wall. Returns the share of it that is done, and the wall's normal."""
    share, wall = 1.0, -1
    for axis in range(len(row) - 1):
        x = row[axis] - terrain.low[axis]
        if terrain.walled[axis] and not 0 <= x + share * step[axis] <= terrain.lengths[axis] and step[axis] != 0:
            reached = max(((step[axis] > 0) * terrain.lengths[axis] - x) / step[axis], 0.0)
            share, wall = (reached, axis) if reached < share else (share, wall)
    for axis in range(len(row) - 1):
        x, length = row[axis] + share * step[axis] - terrain.low[axis], terrain.lengths[axis]
        if not 0 <= x < length:
            x = x % length if terrain.periods[axis] else min(max(x, 0.0), length) if terrain.walled[axis] else x
        row[axis] = terrain.low[axis] + x
    return share, (1.0 * (wall == 0), 1.0 * (wall == 1), 1.0 * (wall == 2))


@inlined
def _cross_cell(terrain: Terrain, row: Array, cell: int, step: Vector) -> tuple[float, int, Vector]:
    """Follow a step to the end of the cell. Returns the share that is done, the next cell, and any wall's normal."""
    dimension, share, leaving = len(row) - 1, 1.0, -1
    for corner in range(dimension + 1):
        depth, slope = (1.0 if corner == 0 else 0.0), 0.0
        for axis in range(dimension):
            gradient = terrain.gradients[cell, corner, axis]
            depth += gradient * (row[axis] - terrain.origins[cell, axis])
            slope += gradient * step[axis]
        if slope < 0 and max(depth, 0.0) < -slope * share:
            share, leaving = max(depth, 0.0) / -slope, corner
    for axis in range(dimension):
        row[axis] += share * step[axis]
    if leaving < 0:
        return share, cell, (0.0, 0.0, 0.0)
    inward = coordinates(terrain.gradients[cell, leaving], dimension)
    if terrain.neighbours[cell, leaving] < 0:
        return share, cell, inward
    for axis in range(dimension):
        period = terrain.periods[axis]
        at_end = abs(row[axis] - terrain.low[axis] - (inward[axis] < 0) * period) < 1e-7 * period
        if at_end and inward[axis] ** 2 > (1 - 1e-10) * _dot(inward, inward):  # a periodic seam
            row[axis] += period if inward[axis] > 0 else -period
    return share, integer(terrain.neighbours[cell, leaving]), (0.0, 0.0, 0.0)


@inlined
def _reflected(step: Vector, wall: Vector, diffusion: Array, dimension: int) -> Vector:
    along = wall
    if len(diffusion) > 1:
        slanted = (
            _dot(coordinates(diffusion, dimension), wall),
            _dot(coordinates(diffusion[dimension:], dimension), wall),
            _dot(coordinates(diffusion[6:], dimension), wall) if dimension > 2 else 0.0,
        )
        if _dot(slanted, wall) > 1e-9 * _dot(wall, wall) * (diffusion[0] + diffusion[dimension + 1] + diffusion[-1]):
            along = slanted
    bounce = 2 * _dot(step, wall) / _dot(along, wall)
    return step[0] - bounce * along[0], step[1] - bounce * along[1], step[2] - bounce * along[2]


@inlined
def _dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@inlined
def coordinates(row: Array, dimension: int) -> Vector:
    return row[0], (row[1] if dimension > 1 else 0.0), (row[2] if dimension > 2 else 0.0)


@inlined
def separation(terrain: Terrain, first: Array, second: Array) -> float:
    square = 0.0
    for axis in range(len(terrain.periods)):
        gap = abs(first[axis] - second[axis])
        if terrain.periods[axis]:
            gap = min(gap, terrain.periods[axis] - gap)
        square += gap * gap
    return np.sqrt(square)
