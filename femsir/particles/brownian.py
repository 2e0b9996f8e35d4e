"""Bringing one free individual's Brownian position up to date.

In a box or on a torus a single Gaussian step, folded or wrapped, is exact however long it is. In a mesh each
step is traced from cell to cell and reflected at the walls it meets. That keeps a uniform population exactly
uniform, and is exact at a straight wall; near walls, steps are kept to half a cell for the sake of corners.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compute import inlined, subroutine
from femsir.particles.draws import normal
from femsir.space.domain import Domain
from femsir.space.simplices import Simplices

_MOST_CROSSINGS = 100_000


class Terrain(NamedTuple):
    """The domain for compiled code. The arrays by cell are empty for a box or a torus.

    Attributes:
        periods: each axis's length if it is periodic, else 0.
        strides: the largest variance of one step from each cell.
    """

    low: Array
    lengths: Array
    periods: Array
    origins: Array
    gradients: Array
    neighbours: Array
    strides: Array


def terrain_of(domain: Domain, moving: bool) -> Terrain:
    frame = (domain.bounds[:, 0].copy(), domain.lengths, domain.lengths * domain.periodic)
    if not isinstance(domain, Simplices):
        return Terrain(*frame, np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0), np.int32), np.empty(0))
    room = np.zeros(len(domain.cells))
    if moving:
        room = domain.walls.clearance(domain.origins, domain.diameter)
        room -= np.linalg.norm(domain.edges, axis=2).max(axis=1)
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
    dimension = len(row) - 1
    variance = 2 * diffusion * (time - row[dimension])
    row[dimension] = time
    if variance <= 0:
        return
    if len(terrain.strides):
        cells[who] = _wander(terrain, rng, row, cells[who], variance)
        return
    deviation = np.sqrt(variance)
    for axis in range(dimension):
        x, length = row[axis] + deviation * normal(rng) - terrain.low[axis], terrain.lengths[axis]
        if not 0 <= x < length:
            x = x % length if terrain.periods[axis] else length - abs(x % (2 * length) - length)
        row[axis] = terrain.low[axis] + x


@subroutine
def _wander(terrain: Terrain, rng: Array, row: Array, cell: int, variance: float) -> int:
    dimension = len(row) - 1
    while variance > 0:
        part = min(variance, terrain.strides[cell])
        variance -= part
        deviation = np.sqrt(part)
        x = deviation * normal(rng)
        y = deviation * normal(rng) if dimension > 1 else 0.0
        z = deviation * normal(rng) if dimension > 2 else 0.0
        cell = _trace(terrain, row, cell, (x, y, z))
    return cell


@inlined
def _trace(terrain: Terrain, row: Array, cell: int, step: tuple[float, float, float]) -> int:
    dimension = len(row) - 1
    for _ in range(_MOST_CROSSINGS):
        share, leaving, approach = 1.0, -1, 0.0
        for corner in range(dimension + 1):
            depth, slope = (1.0 if corner == 0 else 0.0), 0.0
            for axis in range(dimension):
                gradient = terrain.gradients[cell, corner, axis]
                depth += gradient * (row[axis] - terrain.origins[cell, axis])
                slope += gradient * step[axis]
            if slope < 0 and max(depth, 0.0) < -slope * share:
                share, leaving, approach = max(depth, 0.0) / -slope, corner, slope
        for axis in range(dimension):
            row[axis] += share * step[axis]
        if leaving < 0:
            break
        x, y, z = step
        if terrain.neighbours[cell, leaving] >= 0:
            cell = terrain.neighbours[cell, leaving]
        else:
            a, b, c = coordinates(terrain.gradients[cell, leaving], dimension)
            bounce = 2 * approach / (a * a + b * b + c * c)
            x, y, z = x - bounce * a, y - bounce * b, z - bounce * c
        step = ((1 - share) * x, (1 - share) * y, (1 - share) * z)
    return cell


@inlined
def coordinates(row: Array, dimension: int) -> tuple[float, float, float]:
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
