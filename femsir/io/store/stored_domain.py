"""A domain as plain arrays, which every later release can make a domain of again."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.domains.periodic import PeriodicSimplices
from femsir.space.domains.simplices import Simplices

DOMAIN = "domain.npz"


def encoded_domain(domain: Any) -> bytes:
    arrays = {"order": domain.order, "unbounded": domain.unbounded, "periodic": domain.periodic, "cells": domain.cells}
    if isinstance(domain, Grid):
        arrays["bounds"] = domain.bounds
    else:
        arrays["vertices"] = domain.vertices
    if domain.map_projection:
        arrays["centre"] = domain.map_projection.centre
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def read_domain(path: Path) -> Domain:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        arrays = dict(file)
    cells, order, periodic = arrays["cells"], int(arrays["order"]), arrays["periodic"].tolist()
    domain: Domain
    if "vertices" not in arrays:
        domain = Grid(arrays["bounds"], cells.tolist(), periodic, order)
    elif any(periodic):
        domain = PeriodicSimplices(arrays["vertices"], cells, order, periodic)
    else:
        domain = Simplices(arrays["vertices"], cells, order)
    if "centre" in arrays:
        from femsir.space.domains.geography import MapProjection  # pyproj is slow to load

        domain.map_projection = MapProjection(arrays["centre"])
    domain.unbounded = bool(arrays["unbounded"])
    return domain
