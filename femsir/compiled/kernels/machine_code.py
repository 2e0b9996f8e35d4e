"""A user's K(x, y) as machine code, which the event loops call by its address and so need not be compiled again.

The function is traced if it can be, and otherwise given to numba as it is. Either result is used only if it agrees
with the function at sample points.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from femsir.arrays import Array
from femsir.compiled.kernels.tracing import traced_source
from femsir.runtime.compiler import SinglePassCompiler
from femsir.runtime.fingerprints import fingerprint

# The three coordinates of the target, and then those of the source.
_SIGNATURE = numba.float64(*6 * [numba.float64])


def address_of(function: Callable[..., Any], targets: Array, sources: Array, values: Array) -> int:
    """Of code that has these `values` for these pairs of points, given as (axis, pair); 0 if none can be made.

    numba keeps the code for as long as the process lives.
    """
    dimension = len(targets)
    padding = [(0, 3 - dimension), (0, 0)]
    pairs = np.vstack([np.pad(targets, padding), np.pad(sources, padding)]).T.tolist()
    for translate in (_traced, _as_written):
        # A user's function can fail on symbols, and numba on the function, in any way at all.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            code = translate(function, dimension)
            results = [code.ctypes(*pair) for pair in pairs]
            if np.allclose(results, values, rtol=1e-9, atol=1e-13 * np.abs(values).max()):
                return int(code.address)
    return 0


def _traced(function: Callable[..., Any], dimension: int) -> Any:
    return _from_source(traced_source(function, dimension))


@lru_cache(256)
def _from_source(source: str) -> Any:
    """The source holds only numbers, and the names of numpy's functions and of its own variables."""
    names: dict[str, Any] = {"__name__": __name__, "np": np, "inf": np.inf, "nan": np.nan}
    exec(source, names)
    return numba.cfunc(_SIGNATURE, error_model="numpy", pipeline_class=SinglePassCompiler)(names["kernel"])


def _as_written(function: Callable[..., Any], dimension: int) -> Any:
    function = getattr(function, "py_func", function)  # it may be numba's already
    return _from_function(function, dimension, fingerprint(function))


@lru_cache(256)
def _from_function(function: Callable[..., Any], dimension: int, state: str) -> Any:
    """numba freezes the variables that a function names, so the code holds only while their `state` does."""
    of_arrays = numba.njit(error_model="numpy", boundscheck=True)(function)

    def kernel(x0: float, x1: float, x2: float, y0: float, y1: float, y2: float) -> float:
        points = np.empty((6, 1))  # (coordinate, pair)
        for k, coordinate in enumerate((x0, x1, x2, y0, y1, y2)):
            points[k, 0] = coordinate
        try:
            return np.asarray(of_arrays(points[:dimension], points[3 : 3 + dimension])).sum()
        except Exception:  # the caller then asks Python, which raises it
            return np.nan

    return numba.cfunc(_SIGNATURE, error_model="numpy")(kernel)
