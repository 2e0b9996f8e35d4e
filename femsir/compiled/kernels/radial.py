"""Kernels that are functions of the distance."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.errors import located, positive
from femsir.expressions.scope import Scope
from femsir.model import kernels
from femsir.space.kernels.radial import Radial


class RadialKernel:
    """K(r, t) on a domain: a built-in shape whose sizes may vary in time, or the user's expression."""

    def __init__(self, key: str, kernel: Any, scope: Scope) -> None:
        self.key = key
        self._kernel = kernel
        self._domain = scope.domain
        self._probes = np.append(0, np.geomspace(1e-4, 1, 255) * scope.domain.diameter)
        axes = ("r",) if isinstance(kernel, kernels.Expression) else ()
        self._fields = [
            scope.field(f"{key}.{part.name}", getattr(kernel, part.name), axes=axes, probes=self._probes[:, None])
            for part in dataclasses.fields(kernel)
        ]
        self.in_time = any(field.in_time for field in self._fields)
        self(self._probes, 0.0)  # refuses a bad size now

    def __call__(self, distances: Array, time: float) -> Array:
        if isinstance(self._kernel, kernels.Expression):
            return self._fields[0](distances[:, None], time)
        sizes = [positive(field.key, field.at(time)) for field in self._fields]
        with located(self.key):
            return self._kernel.profile(distances, self._domain.dimension, *sizes)

    def radial(self, time: float) -> Radial:
        """The kernel frozen at one time."""
        profile = partial(self, time=time)
        return Radial(profile, self._domain.dimension, self._domain.diameter, self._kernel.is_smooth)

    def signature(self, time: float) -> bytes:
        """Equal at two times if the kernel is."""
        if not self.in_time:
            return b""
        distances = np.append(self._probes, np.linspace(0, self._domain.diameter, 8192))
        return self(distances, time).tobytes()

    def switches(self, until: float) -> list[float]:
        return [time for field in self._fields for time in field.switches(until)]
