"""The mass of a kernel inside a closed wall, as a flux through the wall.

K is the divergence of (y − x) M(r) / (|S| r^d), with M the mass within r and |S| the area of the unit sphere. That
field is bounded, so its flux needs no care near x. Where it is smooth over a whole stretch of wall, a few proxies
stand in for the stretch's quadrature points, so that the work for one x grows only like the logarithm of their number.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from femsir.arrays import Array
from femsir.linalg.ordering import along_curve
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows
from femsir.space.fem.elements import lattice
from femsir.space.kernels.radial import SPHERE_AREA, Radial

_PROXIES = np.cos(np.pi * (np.arange(4) + 0.5) / 4)  # along each axis of a stretch's box
_OPENING = 0.2  # the largest radius of a stretch, over its distance


class _Stretches(NamedTuple):
    """Runs of consecutive points. Level k has runs of ``leaf << (k + 1)`` of them, from ``starts[k]`` on.

    `sites` and `areas` hold that many `points`, and then `leaf` proxies for each run.
    """

    sites: Array
    areas: Array
    centres: Array
    radii: Array
    starts: Array
    leaf: int
    points: int


def enclosed_mass(radial: Radial, sites: Array, areas: Array, points: Array) -> Array:
    """∫ K(|y − x|) dy inside a wall, given as quadrature `sites` and their shares of its scaled outward normal."""
    radii = np.linspace(0, radial.reach, int(np.clip(200 * radial.reach / radial.width, 4096, 2**20)))
    radii[0] = radii[1] / 2
    area = SPHERE_AREA[radial.dimension]
    field = np.interp(radii, radial.radii, radial.enclosed) / (area * radii**radial.dimension)
    flux = np.empty(len(points))
    arguments = (_stretches(sites, areas), field, _smooth_within(radial), radial.reach, radial.total / area, flux)
    by_rows(_flux, len(flux), 10 * len(flux) * min(len(sites), 1000), np.ascontiguousarray(points), *arguments)
    return flux


def _smooth_within(radial: Radial) -> Array:
    """At distances up to twice the reach, the largest radius of a stretch over which M is close to a cubic."""
    distances = np.linspace(0, 2 * radial.reach, 4096)
    allowed = np.zeros(len(distances))
    for share in _OPENING / 2.0 ** np.arange(6, -1, -1):
        masses = np.interp(distances * (1 + share * np.linspace(-1, 1, 5))[:, None], radial.radii, radial.enclosed)
        rough = np.abs(np.diff(masses, 4, axis=0)[0]) > 2e-3 * radial.total
        # A fourth difference passes through zero beside a kink.
        rough = ndimage.maximum_filter1d(rough, 3 + int(share * len(distances) / 8))
        allowed[~rough] = share * distances[~rough]
    return allowed


def _stretches(sites: Array, areas: Array) -> _Stretches:
    count, dimension = sites.shape
    path, leaf = along_curve(sites), len(_PROXIES) ** dimension
    sites, areas = sites[path], areas[path]
    cardinal = np.linalg.inv(polynomial.polyvander(_PROXIES, len(_PROXIES) - 1))
    all_sites, all_areas, centres, radii = [sites], [areas], [np.empty((0, dimension))], [np.empty(0)]
    size = 2 * leaf
    while size <= count:
        runs, loads = (array[: count // size * size].reshape(-1, size, dimension) for array in (sites, areas))
        low, high = runs.min(axis=1, keepdims=True), runs.max(axis=1, keepdims=True)
        middle, half = (low + high) / 2, np.maximum(high - low, 1e-300) / 2
        # Each point's area goes to the proxies with the weights of polynomial interpolation.
        factors = polynomial.polyvander(np.clip((runs - middle) / half, -1, 1), len(_PROXIES) - 1) @ cardinal
        for axis in range(dimension - 1, 0, -1):
            loads = (factors[:, :, axis, :, None] * loads[:, :, None]).reshape(len(runs), size, -1)
        all_areas.append((factors[:, :, 0].transpose(0, 2, 1) @ loads).reshape(-1, dimension))
        all_sites.append((middle + half * lattice(*dimension * [_PROXIES])).reshape(-1, dimension))
        centres.append(middle[:, 0])
        radii.append(np.linalg.norm(half[:, 0], axis=1))
        size *= 2
    starts = np.cumsum([len(level) for level in radii])
    sites, areas = np.concatenate(all_sites), np.concatenate(all_areas)
    return _Stretches(sites, areas, np.concatenate(centres), np.concatenate(radii), starts, leaf, count)


@compiled
def _flux(
    first: int,
    last: int,
    points: Array,
    stretches: _Stretches,
    field: Array,
    allowed: Array,
    reach: float,
    far: float,
    flux: Array,
) -> None:
    sites, areas, centres, radii, starts, leaf, count = stretches
    dimension = points.shape[1]
    for p in range(first, last):
        total, done = 0.0, 0  # in leaves
        while done * leaf < count:
            # The longest run that starts here and is far enough for its proxies; or else one leaf of points.
            begin, end, leaves = done * leaf, min((done + 1) * leaf, count), 1
            for level in range(len(starts) - 1):
                run = starts[level] + (done >> (level + 1))
                if done & ((2 << level) - 1) or run >= starts[level + 1]:
                    break
                square = 0.0
                for axis in range(dimension):
                    square += (centres[run, axis] - points[p, axis]) ** 2
                distance = np.sqrt(square)
                entry = distance / (2 * reach) * (len(allowed) - 1)
                if radii[run] >= (allowed[int(entry)] if entry < len(allowed) else _OPENING * distance):
                    break
                begin, end, leaves = count + run * leaf, count + (run + 1) * leaf, 2 << level
            done += leaves
            for s in range(np.uint64(begin), np.uint64(end)):
                square, outward = 0.0, 0.0
                for axis in range(dimension):
                    gap = sites[s, axis] - points[p, axis]
                    square += gap * gap
                    outward += gap * areas[s, axis]
                if square < reach * reach:
                    position = np.sqrt(square) * ((len(field) - 1) / reach)
                    k = min(int(position), len(field) - 2)
                    total += outward * (field[k] + (position - k) * (field[k + 1] - field[k]))
                elif dimension == 2:
                    total += outward * far / square
                else:
                    total += outward * far / (np.sqrt(square) * (square if dimension == 3 else 1.0))
        flux[p] = total
