"""The mass of a kernel inside a closed wall, as a flux through the wall.

K is the divergence of (y − x) M(r) / (|S| r^d), with M the mass within r = |y − x| and |S| the area of the unit
sphere. That field is bounded, so its flux needs no care near x.

The sum over the wall's quadrature points is a tree code with Chebyshev interpolation, as in Fong and Darve,
"The black-box fast multipole method": where the field is smooth over a whole cluster of points, a few proxies stand in
for them. The work for one x then grows only like the logarithm of their number.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from femsir.arrays import Array
from femsir.linalg.ordering import hilbert_order
from femsir.runtime.jit import compiled, inlined
from femsir.runtime.threads import by_rows
from femsir.space.fem.elements import cartesian_product
from femsir.space.kernels.radial import SPHERE_AREA, Radial

_DEGREE = 3
_PROXIES = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))  # along each axis of a cluster's box
_OPENING = 0.2  # the largest radius of a cluster, over its distance


class _Clusters(NamedTuple):
    """A binary tree over the wall's points, in Hilbert order. A cluster of level k is 2^(k + 1) consecutive leaves.

    Attributes:
        sites, areas: as (source, axis): the `point_count` points, and then `leaf_size` proxies for each cluster.
        centres, radii: of each cluster's box.
        level_starts: each level's first cluster.
        leaf_size: the number of points in a leaf, which is also that of a cluster's proxies.
    """

    sites: Array
    areas: Array
    centres: Array
    radii: Array
    level_starts: Array
    leaf_size: int
    point_count: int


class _Field(NamedTuple):
    """The vector field whose flux is taken.

    Attributes:
        strengths: M(r) / (|S| r^d) at even steps from 0 to the `reach`.
        far_strength: M / |S| beyond the reach.
        largest_radii: of a cluster whose proxies may be used, at even steps of distance from 0 to twice the reach.
    """

    strengths: Array
    reach: float
    far_strength: float
    largest_radii: Array


def enclosed_mass(radial: Radial, sites: Array, areas: Array, points: Array) -> Array:
    """∫ K(|y − x|) dy inside a wall, for each of the `points` x.

    The wall is given as quadrature `sites` and their `areas`: the outward normal times the site's weight. All three
    are (point, axis).
    """
    sphere = SPHERE_AREA[radial.dimension]
    radii = np.linspace(0, radial.reach, int(np.clip(200 * radial.reach / radial.width, 4096, 2**20)))
    radii[0] = radii[1] / 2  # the limit at 0 is taken from nearby
    strengths = np.interp(radii, radial.radii, radial.enclosed) / (sphere * radii**radial.dimension)
    field = _Field(strengths, radial.reach, radial.total / sphere, _largest_radii(radial))

    flux = np.empty(len(points))
    work = 10 * len(points) * min(len(sites), 1000)
    by_rows(_flux, len(points), work, np.ascontiguousarray(points), _clusters(sites, areas), field, flux)
    return flux


def _largest_radii(radial: Radial) -> Array:
    """At distances up to twice the reach, the largest radius of a cluster over which M is close to a cubic."""
    distances = np.linspace(0, 2 * radial.reach, 4096)
    largest = np.zeros(len(distances))
    for opening in _OPENING / 2.0 ** np.arange(6, -1, -1):
        across = distances * (1 + opening * np.linspace(-1, 1, 5))[:, None]  # (point across the cluster, distance)
        masses = np.interp(across, radial.radii, radial.enclosed)
        is_rough = np.abs(np.diff(masses, 4, axis=0)[0]) > 2e-3 * radial.total
        # A fourth difference passes through zero beside a kink, so the rough places are widened.
        is_rough = ndimage.maximum_filter1d(is_rough, 3 + int(opening * len(distances) / 8))
        largest[~is_rough] = opening * distances[~is_rough]
    return largest


def _clusters(sites: Array, areas: Array) -> _Clusters:
    count, dimension = sites.shape
    order = hilbert_order(sites)
    sites = sites[order]
    areas = areas[order]
    leaf_size = len(_PROXIES) ** dimension

    levels = [(sites, areas, np.empty((0, dimension)), np.empty(0))]
    size = 2 * leaf_size
    while size <= count:
        whole = count // size * size
        levels.append(_level(sites[:whole].reshape(-1, size, dimension), areas[:whole].reshape(-1, size, dimension)))
        size *= 2
    all_sites, all_areas, centres, radii = map(np.concatenate, zip(*levels, strict=True))
    level_starts = np.cumsum([len(level_radii) for *_, level_radii in levels])
    return _Clusters(all_sites, all_areas, centres, radii, level_starts, leaf_size, count)


def _level(sites: Array, areas: Array) -> tuple[Array, Array, Array, Array]:
    """The proxies' sites and areas, and the centres and radii, of clusters given as (cluster, point, axis)."""
    clusters, size, dimension = sites.shape
    low = sites.min(axis=1, keepdims=True)
    high = sites.max(axis=1, keepdims=True)
    centres = (low + high) / 2
    half_sides = np.maximum(high - low, 1e-300) / 2

    # Each point's area goes to the proxies with the weights of polynomial interpolation, one axis at a time.
    in_box = np.clip((sites - centres) / half_sides, -1, 1)
    to_lagrange = np.linalg.inv(polynomial.polyvander(_PROXIES, _DEGREE))
    weights = polynomial.polyvander(in_box, _DEGREE) @ to_lagrange  # (cluster, point, axis, proxy along it)
    for axis in range(dimension - 1, 0, -1):
        areas = (weights[:, :, axis, :, None] * areas[:, :, None]).reshape(clusters, size, -1)
    proxy_areas = weights[:, :, 0].transpose(0, 2, 1) @ areas
    proxy_sites = centres + half_sides * cartesian_product(*dimension * [_PROXIES])
    radii = np.linalg.norm(half_sides[:, 0], axis=1)
    return proxy_sites.reshape(-1, dimension), proxy_areas.reshape(-1, dimension), centres[:, 0], radii


@compiled
def _flux(first: int, last: int, points: Array, clusters: _Clusters, field: _Field, flux: Array) -> None:
    for p in range(first, last):
        total = 0.0
        leaf = 0
        while leaf * clusters.leaf_size < clusters.point_count:
            begin, end, leaves = _next_sources(clusters, field, points[p], leaf)
            for source in range(np.uint64(begin), np.uint64(end)):
                total += _flux_through(field, points[p], clusters.sites[source], clusters.areas[source])
            leaf += leaves
        flux[p] = total


@inlined
def _next_sources(clusters: _Clusters, field: _Field, point: Array, leaf: int) -> tuple[int, int, int]:
    """The proxies of the largest cluster that starts at a leaf and is far enough, or else the leaf's own points.

    Returns their range among the sites, and the number of leaves that they stand for.
    """
    begin = leaf * clusters.leaf_size
    end = min(begin + clusters.leaf_size, clusters.point_count)
    leaves = 1
    for level in range(len(clusters.level_starts) - 1):
        cluster = clusters.level_starts[level] + (leaf >> (level + 1))
        starts_here = leaf & (2 * leaves - 1) == 0
        if not starts_here or cluster >= clusters.level_starts[level + 1]:
            break
        square = 0.0
        for axis in range(len(point)):
            square += (clusters.centres[cluster, axis] - point[axis]) ** 2
        distance = np.sqrt(square)
        entry = distance / (2 * field.reach) * (len(field.largest_radii) - 1)
        largest = field.largest_radii[int(entry)] if entry < len(field.largest_radii) else _OPENING * distance
        if clusters.radii[cluster] >= largest:
            break
        begin = clusters.point_count + cluster * clusters.leaf_size
        end = begin + clusters.leaf_size
        leaves *= 2
    return begin, end, leaves


@inlined
def _flux_through(field: _Field, point: Array, site: Array, area: Array) -> float:
    square = 0.0
    outward = 0.0
    for axis in range(len(point)):
        gap = site[axis] - point[axis]
        square += gap * gap
        outward += gap * area[axis]
    if square < field.reach * field.reach:
        strengths = field.strengths
        position = np.sqrt(square) * ((len(strengths) - 1) / field.reach)
        k = min(int(position), len(strengths) - 2)
        return outward * (strengths[k] + (position - k) * (strengths[k + 1] - strengths[k]))
    if len(point) == 2:
        return outward * field.far_strength / square
    if len(point) == 3:
        return outward * field.far_strength / (square * np.sqrt(square))
    return outward * field.far_strength / np.sqrt(square)
