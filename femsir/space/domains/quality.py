"""A description of a mesh: its size, and how good its cells are."""

import itertools
from typing import Any

import numpy as np

from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.domains.simplices import Simplices


def describe(domain: Domain) -> dict[str, Any]:
    """Facts that JSON can hold. Angles are in degrees, between a cell's sides (faces, in 3D).

    Regions come with their measures.
    """
    facts = {
        "dimension": domain.dimension,
        "nodes": len(domain.nodes),
        "vertices": len(domain.linear.nodes),
        "cells": len(domain.volumes),
        "order": domain.order,
        "measure": domain.measure,
        "periodic": list(domain.periodic),
        "bounds": domain.bounds.tolist(),
        "spacing": domain.spacing,
    }
    if domain.map_projection:
        facts["projection"] = domain.map_projection.definition
    quality = {"smallest_cell": float(domain.volumes.min()), "largest_cell": float(domain.volumes.max())}
    if domain.dimension > 1:
        angles = np.array([90.0])
        if isinstance(domain, Simplices):
            normals = domain.gradients / np.linalg.norm(domain.gradients, axis=2, keepdims=True)
            pairs = itertools.combinations(normals.transpose(1, 0, 2), 2)
            angles = np.degrees(np.arccos(np.clip([-(a * b).sum(axis=1) for a, b in pairs], -1, 1)))
        quality |= {"smallest_angle": float(angles.min()), "largest_angle": float(angles.max())}
    negative = 0 if isinstance(domain, Grid) else int((domain.linear.links.data < 0).sum()) // 2
    facts["quality"] = quality | {"negative_edge_weights": negative}
    if domain.regions:
        facts["regions"] = {name: float(domain.volumes[cells].sum()) for name, cells in domain.regions.items()}
    return facts | {name: list(data) for name in ("point_data", "cell_data") if (data := getattr(domain, name))}
