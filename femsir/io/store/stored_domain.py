"""A domain as plain arrays, which every later release can make a domain of again."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.domains.periodic import PeriodicSimplices
from femsir.space.domains.simplices import Simplices

DOMAIN = "domain.npz"


def mesh_file(view: str) -> str:
    """Where a view keeps the mesh of its fields, if that is not the folder's."""
    return f"{view}_{DOMAIN}"


def encoded_domain(domain: Any) -> bytes:
    """The bytes of an .npz file. The regions are in it too, since they decide which nodes have copies."""
    arrays = {"order": domain.order, "unbounded": domain.unbounded, "periodic": domain.periodic, "cells": domain.cells}
    if isinstance(domain, Grid):
        arrays["bounds"] = domain.bounds
    else:
        arrays["vertices"] = domain.vertices
    if domain.map_projection:
        arrays["centre"] = domain.map_projection.centre
    if domain.regions:
        arrays["has_copies"] = domain.conforming is not domain
        arrays["region_names"] = np.array(list(domain.regions), dtype=str)
        arrays["region_sizes"] = [len(cells) for cells in domain.regions.values()]
        arrays["region_cells"] = np.concatenate(list(domain.regions.values()))
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def read_domain(path: Path) -> Domain:
    """The domain with the same nodes in the same order. A file from release 0.1.0 has no regions and no copies."""
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        arrays = dict(file)
    domain = _conforming_domain(arrays)
    domain.unbounded = bool(arrays["unbounded"])
    if "centre" in arrays:
        from femsir.space.domains.geography import MapProjection  # pyproj is slow to load

        domain.map_projection = MapProjection(arrays["centre"])
    if "region_names" not in arrays:
        return domain
    members = np.split(arrays["region_cells"], arrays["region_sizes"].cumsum()[:-1])
    regions = dict(zip(arrays["region_names"].tolist(), members, strict=True))
    if arrays["has_copies"]:
        return domain.with_regions(regions)
    domain.regions = regions
    return domain


def _conforming_domain(arrays: dict[str, Array]) -> Domain:
    order = int(arrays["order"])
    periodic = arrays["periodic"].tolist()
    if "vertices" not in arrays:
        return Grid(arrays["bounds"], arrays["cells"].tolist(), periodic, order)
    if any(periodic):
        return PeriodicSimplices(arrays["vertices"], arrays["cells"], order, periodic)
    return Simplices(arrays["vertices"], arrays["cells"], order)
