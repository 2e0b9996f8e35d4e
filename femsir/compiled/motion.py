"""How individuals move, once that is checked and bound to a model: diffusions, drifts and pulls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from itertools import product
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.layout import Layout
from femsir.compiled.pulls import Pull, bind_pulls
from femsir.errors import InputError, shown, warn
from femsir.expressions.fields import Field
from femsir.expressions.scope import Scope
from femsir.expressions.timeline import Timeline
from femsir.expressions.tree import factors_of, product_of
from femsir.model.description import Description
from femsir.model.parts import Compartment


@dataclass(frozen=True, eq=False)
class Diffusion:
    """D, as one field or as the entries of a symmetric matrix, row after row.

    Attributes:
        time_factor: a function of t alone that multiplies the entries, which are then steady.
        settled: whether the motion is ∇·(D B₀ ∇(u/B₀)) in place of ∇∇:(D u).
        form: the user's own bilinear form. D is then 0.
    """

    key: str
    entries: tuple[Field, ...]
    time_factor: Field | None = None
    settled: bool = False
    form: Any = None

    @property
    def is_matrix(self) -> bool:
        return len(self.entries) > 1

    @property
    def in_space(self) -> bool:
        return any(entry.in_space for entry in self.entries)

    @property
    def entries_in_time(self) -> bool:
        """Whether it varies in time other than by a factor."""
        return any(entry.in_time for entry in self.entries)

    @property
    def in_time(self) -> bool:
        return self.time_factor is not None or self.entries_in_time

    @property
    def is_zero(self) -> bool:
        return self.form is None and all(entry.expression.is_zero() for entry in self.entries)

    @property
    def is_laplacian(self) -> bool:
        """Whether the motion is a multiple of the Laplacian."""
        return self.form is None and not (self.is_matrix or self.in_space or self.settled)

    def factor(self, time: float) -> float:
        return self.time_factor.at(time) if self.time_factor else 1.0

    def __call__(self, points: Array, time: float = 0.0) -> Array:
        """The entries, without the time factor: numbers, or matrices as (point, axis, axis)."""
        if not self.is_matrix:
            return self.entries[0](points, time)
        if not self.in_space and len(points) > 1:
            return np.repeat(self(points[:1], time), len(points), axis=0)
        dimension = points.shape[1]
        return np.stack([entry(points, time) for entry in self.entries], axis=1).reshape(-1, dimension, dimension)

    def check(self, points: Array, time: float = 0.0) -> None:
        """Refuse a matrix that is no covariance at one of these points."""
        values = self(points, time)
        if not self.is_matrix:
            return
        noise = 1e-9 * np.abs(values).max(axis=(1, 2))
        asymmetry = np.abs(values - values.transpose(0, 2, 1)).max(axis=(1, 2))
        least_eigenvalue = np.linalg.eigvalsh(values)[:, 0]
        faults = {"symmetric": asymmetry > noise, "without a negative eigenvalue": least_eigenvalue < -noise}
        for wanted, wrong in faults.items():
            if wrong.any():
                where = f" at {points[wrong][0].round(6).tolist()}" if self.in_space else ""
                when = f" at t = {time:.4g}" if self.entries_in_time else ""
                raise InputError(
                    f"{self.key}: the matrix is {values[wrong][0].tolist()}{where}{when}. "
                    f"It is half a covariance, σσᵀ/2, so it must be {wanted}."
                )


class Mobility:
    """The motion of all density rows.

    Attributes:
        diffusions: each row's. Rows whose D is the same expression of the same parameters may share one.
        constants: the diffusions that are one number everywhere, without any time factor; 0 for the others.
        general: the rows whose diffusion is not a multiple of the Laplacian.
        drifts: the given drifts by row, a field for each axis.
        drifting: the rows with a given drift or a pull.
        fields, kernels: those that the drifts and the pulls are made from.
        diffusion_fields: the parts of the diffusions that vary in time.
    """

    def __init__(self, description: Description, layout: Layout, scope: Scope) -> None:
        self.diffusions: list[Diffusion] = []
        drifts: list[tuple[Field, ...]] = []
        for name, compartment in description.compartments.items():
            key = f"compartments.{name}"
            self.diffusions += scope.by_group(f"{key}.diffusion", partial(_diffusion, key, compartment))
            drifts += scope.by_group(f"{key}.drift", partial(_drift, f"{key}.drift", compartment.drift))
        rows = range(layout.densities)
        self.general = [row for row in rows if not self.diffusions[row].is_laplacian]
        self.constants = np.array([d.entries[0].at() if d.is_laplacian else 0.0 for d in self.diffusions])

        self.drifts = {row: drifts[row] for row in rows if not all(part.expression.is_zero() for part in drifts[row])}
        self.pulls: list[Pull] = bind_pulls(description.interactions, layout, scope)
        self.drifting = [row for row in rows if row in self.drifts or any(pull.movers[row] for pull in self.pulls)]
        self.moving = bool(self.drifting or self.general or self.constants.any())

        self.fields = [part for drift in self.drifts.values() for part in drift]
        self.fields += [pull.strength for pull in self.pulls]
        self.kernels = [kernel for pull in self.pulls for kernel in pull.kernels]
        parts = [part for diffusion in self.diffusions for part in (*diffusion.entries, diffusion.time_factor)]
        self.diffusion_fields = list(dict.fromkeys(part for part in parts if part and part.in_time))
        self.drift_in_time = any(part.in_time for part in self.fields) or any(part.in_time for part in self.kernels)
        self.in_time = self.drift_in_time or bool(self.diffusion_fields)

    def check_settled(self, description: Description, layout: Layout) -> None:
        """Warn if some are settled, and yet the population will not stay where it is."""
        if not any(compartment.settled for compartment in description.compartments.values()):
            return
        probes = description.domain.sample_points[:: len(description.domain.nodes) // 256 + 1]
        times = np.linspace(0, description.run.until or 1, 7)

        def sampled(row: int) -> Array:
            diffusion = self.diffusions[row]
            return np.array([diffusion.factor(time) * diffusion(probes, time) for time in times])

        for group in range(layout.group_count):
            rows = layout.rows_in_group(group)
            settled = next((row for row in rows if self.diffusions[row].settled), None)
            if settled is None:
                continue
            reference = sampled(settled)
            for row in rows:
                values = sampled(row)
                if row in self.drifting:
                    reason = "drifts"
                elif values.shape != reference.shape or not np.allclose(values, reference, rtol=1e-9, atol=0):
                    reason = f"has another diffusion than {layout.names[settled]}"
                elif not self.diffusions[row].settled:
                    reason = "is not settled"
                else:
                    continue
                warn(
                    f"compartments: {layout.names[row]} {reason}, so the population will not stay exactly where it is. "
                    "For that, make every compartment settled, with one diffusion and no drift."
                )
                return


def _diffusion(compartment_key: str, compartment: Compartment, scope: Scope) -> Diffusion:
    key = f"{compartment_key}.diffusion"
    if not isinstance(compartment.settled, bool | np.bool_):
        raise InputError(f"{compartment_key}.settled: expected true or false, not {shown(compartment.settled)}.")
    nodes = scope.domain.sample_points
    diffusion = Diffusion(key, _diffusion_entries(key, compartment.diffusion, scope))
    diffusion.check(nodes if diffusion.in_space else nodes[:1])
    if diffusion.is_matrix and not (diffusion.in_space or diffusion.in_time):
        matrix = diffusion(nodes[:1])[0]
        if (matrix == matrix[0, 0] * np.eye(len(matrix))).all():
            diffusion = Diffusion(key, diffusion.entries[:1])

    if compartment.motion is not None:
        _check_form(f"{compartment_key}.motion", compartment, diffusion)
        return replace(diffusion, key=f"{compartment_key}.motion", form=compartment.motion)
    if diffusion.in_time and not diffusion.is_matrix:
        diffusion = _with_time_factor(diffusion, scope)
    return replace(diffusion, settled=bool(compartment.settled) and not diffusion.is_zero)


def _check_form(key: str, compartment: Compartment, diffusion: Diffusion) -> None:
    from skfem import BilinearForm

    if not isinstance(compartment.motion, BilinearForm):
        raise InputError(f"{key}: expected a scikit-fem BilinearForm, not {shown(compartment.motion)}.")
    if compartment.settled or not diffusion.is_zero:
        raise InputError(f"{key}: a form takes the place of diffusion and settled. Put those into it, or leave it out.")


def _with_time_factor(diffusion: Diffusion, scope: Scope) -> Diffusion:
    """D(x, t) as f(t) · D₀(x) if it is written as such a product, so that one operator serves for all times."""
    (entry,) = diffusion.entries
    factors = factors_of(entry.expression)
    in_space = [factor for factor in factors if factor.uses - {"t"}]
    if any("t" in factor.uses for factor in in_space):
        return diffusion
    steady = scope.field_of(entry.key, product_of(*in_space), signed=True)
    if steady(scope.domain.sample_points).min() < 0:
        return diffusion
    time_factor = scope.field_of(entry.key, product_of(*(factor for factor in factors if factor not in in_space)))
    return Diffusion(diffusion.key, (replace(steady, signed=False),), time_factor)


def _diffusion_entries(key: str, value: Any, scope: Scope) -> tuple[Field, ...]:
    dimension = scope.domain.dimension
    axes = range(dimension)
    given = _by_axis(key, value, scope)
    if not _is_short_list(given):
        return (scope.field(key, given),)
    if len(given) == dimension and not any(map(_is_short_list, given)):  # the diagonal
        given = [[given[a] if a == b else 0.0 for b in axes] for a in axes]
    if len(given) != dimension or not all(_is_short_list(row) and len(row) == dimension for row in given):
        raise InputError(f"{key}: a matrix needs {dimension} rows of {dimension} entries here.")
    return tuple(scope.field(f"{key}[{a}][{b}]", given[a][b], signed=a != b) for a, b in product(axes, axes))


def _drift(key: str, value: Any, scope: Scope) -> tuple[Field, ...]:
    if value is None:
        return ()
    dimension = scope.domain.dimension
    given = _by_axis(key, value, scope)
    if dimension == 1 and not _is_short_list(given):
        given = [given]
    if not isinstance(given, list) or len(given) != dimension:
        example = ["-x", "-y", "0"][:dimension]
        raise InputError(
            f"{key}: expected one entry for each of the {dimension} axes, as in {example}, not {shown(value)}."
        )
    return tuple(scope.field(f"{key}[{axis}]", entry, signed=True) for axis, entry in enumerate(given))


def _is_short_list(value: Any) -> bool:
    """Whether it may be a list over the axes, and so is not one of nodal values."""
    return isinstance(value, list | tuple) and len(value) <= 3


def _by_axis(key: str, value: Any, scope: Scope) -> Any:
    """Nested lists with one entry for each axis, if `value` is such or is a function that returns such."""
    dimension = scope.domain.dimension

    def nested(given: Any, index: tuple[int, ...] = ()) -> Any:
        if (isinstance(given, list | tuple) or np.ndim(given) > 0) and len(given) == dimension:
            return [nested(entry, (*index, axis)) for axis, entry in enumerate(given)]
        return _entry_of(value, index) if callable(value) else given

    if isinstance(value, Timeline):
        return value
    if not callable(value):
        return nested(value)

    # The shape of what the function returns is found by trying it, on a number of points that is no dimension.
    results = []

    @wraps(value)
    def recording(*arguments: Any) -> float:
        results.append(value(*arguments))
        return 0.0

    scope.field(key, recording)(np.resize(scope.domain.nodes, (7, dimension)))
    return nested(results[-1])


def _entry_of(function: Callable[..., Any], index: Sequence[int]) -> Callable[..., Any]:
    """A function with the same signature, which returns one entry of this one's nested result."""

    @wraps(function)
    def entry(*arguments: Any) -> Any:
        result = function(*arguments)
        for position in index:
            result = result[position]
        return result

    return entry
