"""How individuals move, once it is checked and bound to a model: diffusions, drifts and pulls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from itertools import product
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events import BoundKernel, argument_count, bound_kernel, listed
from femsir.compiled.pair_kernels import PairKernel, checked_values
from femsir.errors import InputError, located, shown
from femsir.expressions.fields import Field, Scope
from femsir.model.parts import Attraction, Compartment, Interaction
from femsir.space.kernels.pairwise import random_pairs


@dataclass(frozen=True, eq=False)
class Diffusion:
    """D, as one field or as the entries of a symmetric matrix, row after row."""

    key: str
    entries: tuple[Field, ...]

    @property
    def is_matrix(self) -> bool:
        return len(self.entries) > 1

    @property
    def in_space(self) -> bool:
        return any(entry.in_space for entry in self.entries)

    def __call__(self, points: Array) -> Array:
        """Numbers, or matrices as (point, axis, axis)."""
        if not self.is_matrix:
            return self.entries[0](points)
        if not self.in_space and len(points) > 1:
            return np.repeat(self(points[:1]), len(points), axis=0)
        return np.stack([entry(points) for entry in self.entries], axis=1).reshape(len(points), *2 * points.shape[1:])

    def check(self, points: Array) -> None:
        values = self(points)
        if self.is_matrix:
            noise = 1e-9 * np.abs(values).max(axis=(1, 2))
            for wrong, what in (
                (np.abs(values - values.transpose(0, 2, 1)).max(axis=(1, 2)) > noise, "symmetric"),
                (np.linalg.eigvalsh(values)[:, 0] < -noise, "without a negative eigenvalue"),
            ):
                if wrong.any():
                    where = f" at {points[wrong][0].round(6).tolist()}" * self.in_space
                    raise InputError(
                        f"{self.key}: the matrix is {values[wrong][0].tolist()}{where}. "
                        f"It is half a covariance, σσᵀ/2, so it must be {what}."
                    )


@dataclass(frozen=True, eq=False)
class Pull:
    """A mean-field drift. With w = Σ towards·u, compartment c drifts at movers[c] · strength times a velocity.

    Attributes:
        kernels: for an attraction one K, and the velocity is ∇(K w). Otherwise the velocity's part along each axis.
    """

    key: str
    movers: Array
    towards: Array
    strength: Field
    kernels: tuple[BoundKernel | PairKernel, ...]
    is_gradient: bool


class Mobility:
    """The motion of all compartments.

    Attributes:
        diffusions: each compartment's.
        constants: the diffusions that are one number everywhere, and 0 for the others.
        general: the compartments whose diffusion is not.
        drifts: the given drifts, a field for each axis.
        drifting: the compartments with a given drift or a pull.
    """

    def __init__(self, compartments: Mapping[str, Compartment], interactions: Sequence[Any], scope: Scope) -> None:
        keyed = [(f"compartments.{name}", compartment) for name, compartment in compartments.items()]
        self.diffusions = [_diffusion(f"{key}.diffusion", c.diffusion, scope) for key, c in keyed]
        self.general = [c for c, d in enumerate(self.diffusions) if d.is_matrix or d.in_space]
        self.constants = np.array(
            [0 if c in self.general else d.entries[0].at() for c, d in enumerate(self.diffusions)], float
        )
        drifts = [_drift(f"{key}.drift", c.drift, scope) for key, c in keyed]
        self.drifts = {c: drift for c, drift in enumerate(drifts) if not all(map(_is_zero, drift))}
        self.pulls = [pull for pull in _pulls(interactions, list(compartments), scope) if not _is_zero(pull.strength)]
        self.drifting = [c for c in range(len(keyed)) if c in self.drifts or any(pull.movers[c] for pull in self.pulls)]
        self.moving = bool(self.drifting or self.general or self.constants.any())
        self.fields = [*(field for drift in self.drifts.values() for field in drift), *(p.strength for p in self.pulls)]
        self.kernels = [kernel for pull in self.pulls for kernel in pull.kernels]
        self.in_time = any(part.in_time for part in self.fields) or any(part.in_time for part in self.kernels)


def _is_zero(field: Field) -> bool:
    return not field.term.uses and field.at() == 0


def _entries(key: str, value: Any, scope: Scope) -> Any:
    """Nested lists with one entry for each axis, if `value` is such or is a function that returns such."""
    dimension = scope.domain.dimension

    def nested(given: Any, leaf: Callable[[tuple[int, ...], Any], Any], index: tuple[int, ...] = ()) -> Any:
        if (isinstance(given, list | tuple) or np.ndim(given) > 0) and len(given) == dimension:
            return [nested(entry, leaf, (*index, k)) for k, entry in enumerate(given)]
        return leaf(index, given)

    if not callable(value):
        return nested(value, lambda index, entry: entry)
    results = []

    def entry(index: tuple[int, ...] | None, _: Any = None) -> Callable[..., Any]:
        @wraps(value)
        def function(*arguments: Any) -> Any:
            result = value(*arguments)
            if index is None:
                results.append(result)
                return 0.0
            for k in index:
                result = result[k]
            return result

        return function

    scope.field(key, entry(None))(np.resize(scope.domain.nodes, (7, dimension)))
    return nested(results[-1], entry)


def _diffusion(key: str, value: Any, scope: Scope) -> Diffusion:
    domain, given = scope.domain, _entries(key, value, scope)
    axes = range(domain.dimension)
    if not (isinstance(given, list) and len(given) == domain.dimension):
        if isinstance(given, list | tuple) and len(given) < 4:
            raise InputError(f"{key}: a matrix needs {domain.dimension} rows of {domain.dimension} entries here.")
        entries = [scope.field(key, given)]
    else:
        is_row = [isinstance(row, list | tuple) and len(row) < 4 for row in given]
        if not any(is_row):
            given = [[given[a] if a == b else 0.0 for b in axes] for a in axes]
        elif not all(is_row) or any(len(row) != domain.dimension for row in given):
            raise InputError(f"{key}: a matrix needs {domain.dimension} rows of {domain.dimension} entries here.")
        entries = [scope.field(f"{key}[{a}][{b}]", given[a][b], signed=a != b) for a, b in product(axes, axes)]
    if any(entry.in_time for entry in entries):
        raise InputError(f"{key}: diffusion may depend on the place, but not on t. Remove t from it.")
    diffusion = Diffusion(key, tuple(entries))
    diffusion.check(domain.nodes if diffusion.in_space else domain.nodes[:1])
    if diffusion.is_matrix and not diffusion.in_space:
        matrix = diffusion(domain.nodes[:1])[0]
        if (matrix == matrix[0, 0] * np.eye(len(matrix))).all():
            return Diffusion(key, (entries[0],))
    return diffusion


def _drift(key: str, value: Any, scope: Scope) -> tuple[Field, ...]:
    if value is None:
        return ()
    dimension, given = scope.domain.dimension, _entries(key, value, scope)
    if dimension == 1 and not (isinstance(given, list | tuple) and len(given) < 4):
        given = [given]
    if not isinstance(given, list) or len(given) != dimension:
        example = ["-x", "-y", "0"][:dimension]
        raise InputError(
            f"{key}: expected one entry for each of the {dimension} axes, as in {example}, not {shown(value)}."
        )
    return tuple(scope.field(f"{key}[{axis}]", entry, signed=True) for axis, entry in enumerate(given))


def _pulls(interactions: Sequence[Any], names: list[str], scope: Scope) -> list[Pull]:
    pulls, counts = [], {"attraction": 0, "interaction": 0}
    for given in interactions:
        if not isinstance(given, Attraction | Interaction):
            raise InputError(f"interactions: expected an Attraction or an Interaction, not {shown(given)}.")
        kind = "attraction" if isinstance(given, Attraction) else "interaction"
        key = f"{kind}[{counts[kind]}]"
        counts[kind] += 1
        movers, towards = (
            listed(f"{key}.{side}", names if getattr(given, side) is None else getattr(given, side), names) * 1.0
            for side in ("movers", "towards")
        )
        strength = scope.field(f"{key}.strength", given.strength, signed=True)
        if isinstance(given, Attraction):
            pulls.append(
                Pull(key, movers, towards, strength, (bound_kernel(f"{key}.kernel", given.kernel, scope),), True)
            )
        else:
            parts = _separated(f"{key}.velocity", given.velocity, np.outer(movers, towards), names, scope)
            pulls += [Pull(key, these, those, strength, kernels, False) for these, those, kernels in parts]
    return pulls


def _separated(key: str, velocity: Any, pairs: Array, names: list[str], scope: Scope) -> list[Any]:
    """V as a sum of (movers, towards, kernels). Compartments whose V differ only by a factor share their kernels."""
    domain = scope.domain
    count = argument_count(velocity)
    if count not in (2, 4):
        raise InputError(f"{key}: expected a function of (x, mover, y, other) or of (x, y), not {shown(velocity)}.")

    def component(c: int, f: int, axis: int, x: Array, y: Array) -> Any:
        result = velocity(x, y) if count == 2 else velocity(x, names[c], y, names[f])
        if not isinstance(result, list | tuple) and np.ndim(result) <= (domain.dimension == 1):
            if domain.dimension == 1 or (result is not None and result == 0):
                return result
        elif len(result) == domain.dimension:
            return result[axis]
        raise ValueError(f"it must return one entry for each of the {domain.dimension} axes")

    targets, sources, _ = random_pairs(domain, 2**15)
    groups: list[tuple[Array, tuple[PairKernel, ...], Array]] = []
    for c, f in np.argwhere(pairs).tolist():
        functions = [partial(component, c, f, axis) for axis in range(domain.dimension)]
        with located(key), np.errstate(all="ignore"):
            sample = np.concatenate([checked_values(function, targets, sources) for function in functions])
        if not sample.any():
            continue
        for known, _, factors in groups:
            factor = sample @ known / (known @ known)
            if np.abs(sample - factor * known).max() <= 1e-12 * np.abs(sample).max():
                factors[c, f] = factor
                break
        else:
            kernels = tuple(PairKernel(key, function, domain, signed=True) for function in functions)
            groups.append((sample, kernels, np.zeros(pairs.shape)))
            groups[-1][2][c, f] = 1
    parts = []
    for _, kernels, factors in groups:
        for row in np.unique(factors[factors.any(axis=1)], axis=0):
            parts.append(((factors == row).all(axis=1) * 1.0, row, kernels))
    return parts
