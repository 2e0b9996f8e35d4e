"""Ridding a mesh of triangles of negative edge weights, without moving its walls or its regions' borders.

An edge's weight is half the sum of the cotangents of the angles that face it. A negative one turns positive when the
edge is flipped (Lawson). An edge that must stay, such as a wall, is split under its obtuse corner instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.facets import mates_of

_MOST_ROUNDS = 400


class Mended(NamedTuple):
    vertices: Array  # the old ones, and then the new
    cells: Array
    parents: Array  # for each cell, an old cell with the same label
    refining: sparse.csr_array  # takes values at the old vertices to all the vertices


class _HalfEdges(NamedTuple):
    """Each edge as each of its cells sees it. Number 3k + j is the one that faces corner j of cell k.

    Attributes:
        apex: the vertex that faces it.
        mate: the same edge as the other cell sees it, or −1 at a wall.
        cotangent: of the angle at the apex.
    """

    apex: Array
    start: Array
    end: Array
    mate: Array
    cotangent: Array


def mended(
    vertices: Array, cells: Array, labels: Array, periodic: Sequence[bool] = (), *, each_side: bool = False
) -> Mended:
    """The mesh with no negative weight, unless splitting has to stop because it has about doubled the vertices.

    Cells with different `labels` keep their border. With `each_side`, no obtuse angle faces it from either side.
    """
    mesh = Mended(vertices, cells.copy(), np.arange(len(cells)), sparse.eye_array(len(vertices), format="csr"))
    for _ in range(_MOST_ROUNDS):
        edges = _half_edges(mesh, periodic)
        label = np.repeat(labels[mesh.parents], 3)
        is_inner = (edges.mate >= 0) & (label == label[edges.mate])
        bad = _negative(edges, is_inner if each_side else edges.mate >= 0)
        flippable = bad[is_inner[bad] & ~_is_on_seam(edges, bad)]
        if len(flippable):
            _flip(mesh.cells, edges, _independent(edges, flippable))
        elif len(bad) and len(mesh.vertices) <= 2 * len(vertices) + 100:
            mesh = _split(mesh, edges, _independent(edges, bad))
        else:
            break
    return mesh


def _half_edges(mesh: Mended, periodic: Sequence[bool]) -> _HalfEdges:
    apex, start, end = (np.roll(mesh.cells, -k, axis=1).ravel() for k in range(3))
    to_start = mesh.vertices[start] - mesh.vertices[apex]
    to_end = mesh.vertices[end] - mesh.vertices[apex]
    dot = to_start[:, 0] * to_end[:, 0] + to_start[:, 1] * to_end[:, 1]
    cross = to_start[:, 0] * to_end[:, 1] - to_start[:, 1] * to_end[:, 0]
    return _HalfEdges(apex, start, end, mates_of(mesh.vertices, mesh.cells, periodic), dot / np.abs(cross))


def _negative(edges: _HalfEdges, counts_both_sides: Array) -> Array:
    """The edges of negative weight, the worst first, each as seen from its wider angle."""
    opposite = np.where(counts_both_sides, edges.cotangent[edges.mate], 0)
    weights = edges.cotangent + opposite
    bad = np.flatnonzero(weights < -1e-11)
    tie_break = np.where(bad < edges.mate[bad], 1e-9, 0)
    bad = bad[edges.cotangent[bad] < opposite[bad] + tie_break]
    return bad[np.argsort(weights[bad], kind="stable")]


def _is_on_seam(edges: _HalfEdges, chosen: Array) -> Array:
    """Whether each inner edge joins two periodic sides, so that its cells see it with different vertices."""
    mate = edges.mate[chosen]
    ends = np.sort([edges.start[chosen], edges.end[chosen]], axis=0)
    mates_ends = np.sort([edges.start[mate], edges.end[mate]], axis=0)
    return (ends != mates_ends).any(axis=0)


def _independent(edges: _HalfEdges, chosen: Array) -> Array:
    """Those of the edges that come first in both their cells, so that no two share a cell."""
    mate = edges.mate[chosen]
    cells = np.stack([chosen, np.where(mate < 0, chosen, mate)], axis=1) // 3  # (edge, side)
    _, first_mention, which = np.unique(cells, return_index=True, return_inverse=True)
    first_edge = first_mention[which.reshape(cells.shape)] // 2
    return chosen[(first_edge == np.arange(len(chosen))[:, None]).all(axis=1)]


def _flip(cells: Array, edges: _HalfEdges, here: Array) -> None:
    there = edges.mate[here]
    cells[here // 3] = np.stack([edges.apex[here], edges.apex[there], edges.start[here]], axis=1)
    cells[there // 3] = np.stack([edges.apex[here], edges.apex[there], edges.end[here]], axis=1)


def _split(mesh: Mended, edges: _HalfEdges, here: Array) -> Mended:
    """The mesh with a new vertex on each of these edges, at the foot of the altitude from its apex."""
    vertices = mesh.vertices
    along = vertices[edges.end[here]] - vertices[edges.start[here]]
    to_apex = vertices[edges.apex[here]] - vertices[edges.start[here]]
    foot = (to_apex * along).sum(axis=1) / (along**2).sum(axis=1)  # as a share of the edge

    # The cell on the other side is split too. Across a periodic seam it needs a new vertex of its own.
    inner = np.flatnonzero(edges.mate[here] >= 0)
    there = edges.mate[here[inner]]
    along_there = vertices[edges.end[there]] - vertices[edges.start[there]]
    runs_back = (along_there * along[inner]).sum(axis=1) < 0
    foot_there = np.where(runs_back, 1 - foot[inner], foot[inner])
    on_seam = _is_on_seam(edges, here[inner])
    new_there = np.where(on_seam, len(here) + on_seam.cumsum() - 1, inner)

    hosts = np.append(here, there[on_seam])  # the half-edge on which each new vertex lies
    shares = np.append(foot, foot_there[on_seam])[:, None]
    ends = np.stack([edges.start[hosts], edges.end[hosts]], axis=1)
    new_vertices = vertices[ends[:, 0]] + shares * (vertices[ends[:, 1]] - vertices[ends[:, 0]])
    interpolation = sparse.csr_array(
        (np.hstack([1 - shares, shares]).ravel(), ends.ravel(), 2 * np.arange(len(hosts) + 1)),
        shape=(len(hosts), len(vertices)),
    )

    split = np.append(here, there)
    middle = len(vertices) + np.append(np.arange(len(here)), new_there)
    cells = np.concatenate([mesh.cells, np.stack([edges.apex[split], middle, edges.end[split]], axis=1)])
    cells[split // 3] = np.stack([edges.apex[split], edges.start[split], middle], axis=1)
    return Mended(
        vertices=np.concatenate([vertices, new_vertices]),
        cells=cells,
        parents=np.append(mesh.parents, mesh.parents[split // 3]),
        refining=sparse.vstack([mesh.refining, interpolation @ mesh.refining], format="csr"),
    )
