"""Priors, and the coordinates in which the estimated parameters are free of bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.distributions import Distribution
from femsir.errors import InputError, choice, located


class Prior:
    """One parameter's law. Its coordinate is a logit between two bounds, a logarithm beyond one, and else a z-score.

    Attributes:
        law: a frozen scipy law.
        spread: the law's standard deviation in the coordinate, judged by its quantiles.
    """

    def __init__(self, key: str, given: Any, model: CompiledModel) -> None:
        distribution = Distribution(key, given, model.scope)
        if distribution.atoms is not None or not hasattr(distribution.law, "logpdf"):
            raise InputError(f"{key}: a prior needs a density. To hold the parameter fixed, leave it out of estimate.")
        self.law = distribution.law
        self._low, self._high = map(float, self.law.support())
        below, self._centre, above = self.law.ppf(special.ndtr([-1, 0, 1]))
        self._scale = (above - below) / 2
        with np.errstate(divide="ignore"):
            self.spread = min(abs(self.coordinate(above) - self.coordinate(below)) / 2, 1e3)

    def allows(self, value: float) -> bool:
        return self._low < value < self._high

    def coordinate(self, value: Any) -> Any:
        match np.isfinite([self._low, self._high]).tolist():
            case [True, True]:
                return special.logit((value - self._low) / (self._high - self._low))
            case [True, False]:
                return np.log(value - self._low)
            case [False, True]:
                return -np.log(self._high - value)
        return (value - self._centre) / self._scale

    def value(self, coordinate: Array) -> tuple[Array, Array]:
        """The parameter, and the logarithm of its derivative by the coordinate."""
        match np.isfinite([self._low, self._high]).tolist():
            case [True, True]:
                width = self._high - self._low
                log_slope = np.log(width) + special.log_expit(coordinate) + special.log_expit(-coordinate)
                return self._low + width * special.expit(coordinate), log_slope
            case [True, False]:
                return self._low + np.exp(np.minimum(coordinate, 600)), coordinate
            case [False, True]:
                return self._high - np.exp(np.minimum(-coordinate, 600)), -coordinate
        return self._centre + self._scale * coordinate, np.full(np.shape(coordinate), np.log(self._scale))


class Priors:
    """Those of all the estimated parameters. Points are arrays whose last axis is their coordinates.

    Attributes:
        start: the point of the model's own values.
    """

    def __init__(self, model: CompiledModel) -> None:
        parameters = model.scope.names.parameters
        self.by_name: dict[str, Prior] = {}
        for name, law in _by_part(model.description.estimate, parameters).items():
            with located("estimate"):
                choice("parameter", name, parameters)
            prior = self.by_name[name] = Prior(f"estimate.{name}", law, model)
            if not prior.allows(parameters[name]):
                raise InputError(
                    f"estimate.{name}: it starts from {parameters[name]:g}, which is not inside its prior's range. "
                    f"Set it under [parameters] to a likely value, such as {prior.law.median():.3g}."
                )
        self.names = list(self.by_name)
        self.start = np.array([prior.coordinate(parameters[name]) for name, prior in self.by_name.items()], float)
        self.spreads = np.array([prior.spread for prior in self.by_name.values()], float)

    def values(self, points: Array) -> Array:
        values = np.empty(np.shape(points))
        for index, prior in enumerate(self.by_name.values()):
            values[..., index] = prior.value(points[..., index])[0]
        return values

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def log_density(self, points: Array) -> Array:
        """In the coordinates."""
        total = np.zeros(points.shape[:-1])
        for index, prior in enumerate(self.by_name.values()):
            values, log_slopes = prior.value(points[..., index])
            with np.errstate(all="ignore"):
                total += prior.law.logpdf(values) + log_slopes
        return np.where(np.isfinite(total), total, -np.inf)


def _by_part(estimate: Mapping[str, Any], parameters: Mapping[str, float]) -> dict[str, Any]:
    """A prior for a parameter that differs between groups is one for each of its parts."""
    laws: dict[str, Any] = {}
    for name, law in estimate.items():
        parts = [part for part in parameters if part.startswith(f"{name}.")]
        laws |= dict.fromkeys(parts or [name], law)
    return laws
