"""The user's model as the checks need it. Where nothing changes it stays the same object, so results can be reused."""

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.model import Model
from femsir.errors import collected_warnings
from femsir.limit.result import Limit, solve


def at_order(model: Model, order: int) -> Model:
    """At order 1 this is the very system that the mesh and leap engines run."""
    compiled = model.compiled.as_given if order == 1 else model.compiled
    return _variant(model, compiled.at_order(order))


def as_given(model: Model) -> Model:
    """On the user's own mesh, which is the engines' whatever mesh was chosen for the limit."""
    return _variant(model, model.compiled.as_given)


def without_random_rates(model: Model) -> Model:
    with collected_warnings():  # they were given when the model was made
        return _variant(model, model.compiled.without_random())


def in_shares(model: Model) -> Model:
    """With seeds and arrivals that grow with N, so that every population has the same limit."""
    with collected_warnings():
        return _variant(model, model.compiled.in_shares())


def _variant(model: Model, compiled: CompiledModel) -> Model:
    return model if compiled is model.compiled else Model.of(compiled)


def solved_like(limit: Limit, model: Model, progress: bool, times: Array | None = None) -> Limit:
    """The limit of a variant of a limit's model. The user did not choose its mesh, and is not warned about it."""
    times = limit.times if times is None else times
    if model is limit.model and np.array_equal(times, limit.times):
        return limit
    with collected_warnings():
        return solve(model, times, tolerance=limit.tolerance, progress=progress)
