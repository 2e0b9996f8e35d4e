"""A domain as plain arrays, which every later release can make a domain of again."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from femsir.space.domain import Domain
from femsir.space.grid import Grid

DOMAIN = "domain.npz"


def encoded_domain(domain: Any) -> bytes:
    arrays = {"order": domain.order, "unbounded": domain.unbounded, "periodic": domain.periodic, "cells": domain.cells}
    if isinstance(domain, Grid):
        arrays["bounds"] = domain.bounds
    else:
        arrays["vertices"] = domain.vertices
    if domain.map_projection:
        arrays["projection"] = domain.map_projection.definition
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def read_domain(path: Path) -> Domain:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        arrays = dict(file)
    domain: Domain
    if "vertices" in arrays:
        from femsir.space.simplices import Simplices

        domain = Simplices(arrays["vertices"], arrays["cells"], int(arrays["order"]))
    else:
        domain = Grid(arrays["bounds"], arrays["cells"].tolist(), arrays["periodic"].tolist(), int(arrays["order"]))
    if "projection" in arrays:
        import pyproj

        from femsir.space.geography import MapProjection

        domain.map_projection = projection = MapProjection.__new__(MapProjection)
        projection.definition = str(arrays["projection"])
        projection._project = pyproj.Proj(projection.definition)
    domain.unbounded = bool(arrays["unbounded"])
    return domain
