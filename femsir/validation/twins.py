"""A model's twins: the same data on the same cells, at another order or from another start."""

import copy
import warnings
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal
from femsir.compiled.model import Model
from femsir.errors import FemsirWarning
from femsir.limit.result import Limit, solve


def at_order(model: Model, order: int) -> Model:
    """At order 1 this is the very system that the mesh engine runs."""
    if order == model.domain.order:
        return model
    nodal = model._lattice if order == 1 else Nodal(model.domain.with_order(order), model._start, model._rows)
    return _with(model, domain=nodal.domain, _nodal=nodal)


def started_from(model: Model, densities: Array) -> Model:
    """For `solve` only: particles would still be drawn from the original densities."""
    nodal = copy.copy(model._nodal)
    nodal.initial = densities
    return _with(model, _nodal=nodal)


def solved_like(limit: Limit, twin: Model, progress: bool, times: Array | None = None) -> Limit:
    """A twin's limit. The user did not choose its mesh, and is not warned about it."""
    times = limit.times if times is None else times
    if twin is limit.model and np.array_equal(times, limit.times):
        return limit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FemsirWarning)
        return solve(twin, times, tolerance=limit._system.tolerance, progress=progress)


def _with(model: Model, **attributes: Any) -> Model:
    twin = object.__new__(Model)
    vars(twin).update(vars(model) | attributes)
    return twin
