"""A description of a mesh: its size, and how good its cells are."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.domains.simplices import Simplices


def describe(domain: Domain) -> dict[str, Any]:
    """Facts that JSON can hold. Regions come with their measures."""
    facts = {
        "dimension": domain.dimension,
        "nodes": len(domain.nodes),
        "vertices": len(domain.linear.conforming.nodes),
        "cells": len(domain.volumes),
        "order": domain.order,
        "measure": domain.measure,
        "pieces": count_pieces(domain),
        "periodic": list(domain.periodic),
        "bounds": domain.bounds.tolist(),
        "spacing": domain.spacing,
    }
    if domain.map_projection:
        facts["projection"] = domain.map_projection.definition
    facts["quality"] = _quality(domain)
    if domain.regions:
        facts["regions"] = {name: float(domain.volumes[cells].sum()) for name, cells in domain.regions.items()}
    if domain.point_data:
        facts["point_data"] = list(domain.point_data)
    if domain.cell_data:
        facts["cell_data"] = list(domain.cell_data)
    return facts


def count_pieces(domain: Domain) -> int:
    """How many parts of the domain share no vertex, as islands do not."""
    if not isinstance(domain, Simplices):
        return 1
    corners = domain.linear.conforming.cell_nodes if any(domain.periodic) else domain.cells
    first_corners = np.repeat(corners[:, 0], corners.shape[1])
    size = int(corners.max()) + 1
    joined = sparse.coo_array((np.ones(corners.size, bool), (first_corners, corners.ravel())), shape=(size, size))
    return int(csgraph.connected_components(joined, directed=False)[0])


def _quality(domain: Domain) -> dict[str, float]:
    quality = {"smallest_cell": float(domain.volumes.min()), "largest_cell": float(domain.volumes.max())}
    if domain.dimension > 1:
        angles = _angles(domain) if isinstance(domain, Simplices) else np.array([90.0])
        quality["smallest_angle"] = float(angles.min())
        quality["largest_angle"] = float(angles.max())
    quality["negative_edge_weights"] = 0
    if isinstance(domain, Simplices):
        links = domain.linear.conforming.links  # each edge is there in both directions
        quality["negative_edge_weights"] = int((links.data < 0).sum()) // 2
    return quality


def _angles(domain: Simplices) -> Array:
    """In degrees, between each two sides (faces, in 3D) of each cell."""
    normals = domain.gradients / np.linalg.norm(domain.gradients, axis=2, keepdims=True)  # (cell, side, axis)
    pairs = itertools.combinations(range(domain.dimension + 1), 2)
    cosines = [-(normals[:, first] * normals[:, second]).sum(axis=1) for first, second in pairs]
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))
