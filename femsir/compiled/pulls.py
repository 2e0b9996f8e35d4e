"""Drifts that depend on where the others are: attractions and interactions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.kernels import AnyKernel, PairKernel, bind_kernel
from femsir.compiled.kernels.pairs import checked_values
from femsir.compiled.layout import Layout
from femsir.errors import InputError, located, shown
from femsir.expressions.callables import required_arguments
from femsir.expressions.fields import Field
from femsir.expressions.scope import Scope
from femsir.model.description import keyed
from femsir.model.parts import Attraction, Interaction
from femsir.space.domains.domain import Domain
from femsir.space.kernels.pairwise import random_pairs


@dataclass(frozen=True, eq=False)
class Pull:
    """A mean-field drift. With w = Σ towards·u, density row c drifts at movers[c] · strength times a velocity.

    Attributes:
        kernels: for an attraction one K, and the velocity is ∇(K w). Otherwise the velocity's part along each axis.
    """

    key: str
    movers: Array
    towards: Array
    strength: Field
    kernels: tuple[AnyKernel, ...]
    is_gradient: bool


class _Velocity(NamedTuple):
    """One shape of V(x, y): its values at sample pairs, its kernel along each axis, and who feels it from whom."""

    sample: Array
    kernels: tuple[PairKernel, ...]
    factors: Array  # (mover's compartment, other's compartment)


def bind_pulls(interactions: Sequence[Attraction | Interaction], layout: Layout, scope: Scope) -> list[Pull]:
    pulls = []
    for key, given in keyed(interactions):
        pulls += scope.memo.remembered(key, partial(_pulls_of, key, given, layout, scope))
    return [pull for pull in pulls if not pull.strength.expression.is_zero() and pull.movers.any()]


def _pulls_of(key: str, given: Attraction | Interaction, layout: Layout, scope: Scope) -> list[Pull]:
    movers = layout.mask(layout.rows_listed(f"{key}.movers", given.movers)).astype(float)
    towards = layout.mask(layout.rows_listed(f"{key}.towards", given.towards)).astype(float)
    strengths = scope.for_each_group(lambda scope: scope.field(f"{key}.strength", given.strength, signed=True))
    groups = np.arange(layout.densities) % layout.group_count
    pulls = []
    if isinstance(given, Attraction):
        kernels = scope.for_each_group(partial(bind_kernel, f"{key}.kernel", given.kernel))
        for strength, kernel in dict.fromkeys(zip(strengths, kernels, strict=True)):
            alike = np.array([pair == (strength, kernel) for pair in zip(strengths, kernels, strict=True)])
            pulls.append(Pull(key, movers * alike[groups], towards, strength, (kernel,), is_gradient=True))
        return pulls

    by_compartment = (len(layout.compartments), layout.group_count)
    pairs = np.outer(movers.reshape(by_compartment).any(axis=1), towards.reshape(by_compartment).any(axis=1))
    for velocity in _velocities(f"{key}.velocity", given.velocity, pairs, layout.compartments, scope.domain):
        for factors in np.unique(velocity.factors[velocity.factors.any(axis=1)], axis=0):
            these = movers * (velocity.factors == factors).all(axis=1).repeat(layout.group_count)
            those = towards * factors.repeat(layout.group_count)
            for strength in dict.fromkeys(strengths):
                alike = np.array([other is strength for other in strengths])
                pulls.append(Pull(key, these * alike[groups], those, strength, velocity.kernels, is_gradient=False))
    return pulls


def _velocities(key: str, function: Any, pairs: Array, names: Sequence[str], domain: Domain) -> list[_Velocity]:
    """V for these `pairs` of compartments. Those whose V differ only by a factor share their kernels."""
    argument_count = len(required_arguments(function))
    if argument_count not in (2, 4):
        raise InputError(f"{key}: expected a function of (x, mover, y, other) or of (x, y), not {shown(function)}.")

    targets, sources, _ = random_pairs(domain, 2**15)
    found: list[_Velocity] = []
    for mover, other in np.argwhere(pairs).tolist():
        of_points = function if argument_count == 2 else partial(_between, function, names[mover], names[other])
        components = [partial(_component, of_points, axis, domain.dimension) for axis in range(domain.dimension)]
        with located(key), np.errstate(all="ignore"):
            sample = np.concatenate([checked_values(component, targets, sources) for component in components])
        if not sample.any():
            continue
        for known in found:
            factor = sample @ known.sample / (known.sample @ known.sample)
            if np.abs(sample - factor * known.sample).max() <= 1e-12 * np.abs(sample).max():
                known.factors[mover, other] = factor
                break
        else:
            kernels = tuple(PairKernel(key, component, domain, signed=True) for component in components)
            found.append(_Velocity(sample, kernels, np.zeros(pairs.shape)))
            found[-1].factors[mover, other] = 1
    return found


def _between(function: Callable[..., Any], mover: str, other: str, x: Array, y: Array) -> Any:
    return function(x, mover, y, other)


def _component(velocity: Callable[[Array, Array], Any], axis: int, dimension: int, x: Array, y: Array) -> Any:
    """V along one axis. On a line it may be given without its list, and a plain 0 will do anywhere."""
    result = velocity(x, y)
    is_bare = not isinstance(result, list | tuple) and np.ndim(result) <= (1 if dimension == 1 else 0)
    if is_bare and (dimension == 1 or (result is not None and result == 0)):
        return result
    if not is_bare and len(result) == dimension:
        return result[axis]
    raise ValueError(f"it must return one entry for each of the {dimension} axes")
