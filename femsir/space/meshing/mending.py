"""Ridding a mesh of triangles of negative edge weights, without moving its walls or its regions' borders.

An edge's weight is half the sum of the cotangents of the angles that face it. A negative one turns positive when the
edge is flipped. An edge that must stay, such as a wall, is split under its obtuse corner instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.facets import mates_of

_ROUNDS = 400


class Mended(NamedTuple):
    vertices: Array  # the old ones, and then the new
    cells: Array
    parents: Array  # for each cell, an old cell with the same label
    refining: sparse.csr_array  # takes values at the old vertices to all the vertices


def mended(vertices: Array, cells: Array, labels: Array, periodic: Sequence[bool] = ()) -> Mended:
    """Cells with different `labels` keep their border. Splitting stops when it has about doubled the vertices."""
    parents, refining = np.arange(len(cells)), sparse.eye_array(len(vertices), format="csr")
    cells, most = cells.copy(), 2 * len(vertices) + 100
    for _ in range(_ROUNDS):
        mates = mates_of(vertices, cells, periodic)
        apex, start, end = (np.roll(cells, -k, axis=1).ravel() for k in range(3))
        cotangents = _cotangents(vertices[start] - vertices[apex], vertices[end] - vertices[apex])
        weights = cotangents + np.where(mates < 0, 0, cotangents[mates])
        # Each edge is handled from the side of its wider angle.
        bad = np.flatnonzero(weights < -1e-11)
        across = mates[bad]
        bad = bad[(across < 0) | (cotangents[bad] < cotangents[across] + (bad < across) * 1e-9)]
        bad = bad[np.argsort(weights[bad], kind="stable")]
        across = mates[bad]
        free = (across >= 0) & (labels[parents[bad // 3]] == labels[parents[across // 3]])
        free &= (start[bad] + end[bad] == start[across] + end[across]) & (
            (start[bad] == start[across]) | (start[bad] == end[across])
        )
        if free.any():
            here = _apart(bad[free], across[free])
            there = mates[here]
            cells[here // 3] = np.stack([apex[here], apex[there], start[here]], axis=1)
            cells[there // 3] = np.stack([apex[here], apex[there], end[here]], axis=1)
            continue
        if len(bad) == 0 or len(vertices) > most:
            break
        here = _apart(bad, across)
        split, shares, added = _feet(vertices, (apex, start, end), here, mates[here])
        owners = np.unique(added, return_index=True)[1]
        ends = np.stack([start[split], end[split]], axis=1)[owners]
        entries = np.stack([1 - shares, shares], axis=1)[owners]
        rows = sparse.csr_array(
            (entries.ravel(), ends.ravel(), 2 * np.arange(len(owners) + 1)), shape=(len(owners), len(vertices))
        )
        added = added + len(vertices)
        first, second = vertices[ends[:, 0]], vertices[ends[:, 1]]
        vertices = np.concatenate([vertices, first + entries[:, 1:] * (second - first)])
        refining = sparse.vstack([refining, rows @ refining], format="csr")
        cells[split // 3] = np.stack([apex[split], start[split], added], axis=1)
        cells = np.concatenate([cells, np.stack([apex[split], added, end[split]], axis=1)])
        parents = np.append(parents, parents[split // 3])
    return Mended(vertices, cells, parents, refining)


def _cotangents(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=1) / np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])


def _apart(edges: Array, mates: Array) -> Array:
    """Those of the edges that come first in both their cells, so that no two share a cell."""
    sides = np.stack([edges, np.where(mates < 0, edges, mates)], axis=1) // 3
    _, first, which = np.unique(sides, return_index=True, return_inverse=True)
    return edges[(first[which.reshape(sides.shape)] // 2 == np.arange(len(edges))[:, None]).all(axis=1)]


def _feet(vertices: Array, corners: tuple[Array, Array, Array], here: Array, there: Array) -> tuple[Array, ...]:
    """The edges to split as each of their cells sees them, how far along, and a number for each new vertex."""
    apex, start, end = corners
    along = vertices[end[here]] - vertices[start[here]]
    shares = ((vertices[apex[here]] - vertices[start[here]]) * along).sum(axis=1) / (along**2).sum(axis=1)
    inner = np.flatnonzero(there >= 0)
    there = there[inner]
    reversed_ = ((vertices[end[there]] - vertices[start[there]]) * along[inner]).sum(axis=1) < 0
    seam = np.where(reversed_, end[there], start[there]) != start[here[inner]]
    return (
        np.append(here, there),
        np.append(shares, np.where(reversed_, 1 - shares[inner], shares[inner])),
        np.append(np.arange(len(here)), np.where(seam, len(here) + seam.cumsum() - 1, inner)),
    )
