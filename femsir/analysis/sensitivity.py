"""`sensitivity` and its result: what matters, and where acting would help."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from femsir.adjoint.age.gradient import memory_gradient
from femsir.adjoint.gradient import Gradient, Variation, mapped_rates, markov_gradient
from femsir.adjoint.parameter_uses import Use, parameter_uses
from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.model import Model, checked_model
from femsir.errors import InputError, choice, collected_warnings, located, number, shown, warn
from femsir.limit.age.strata import have_same_profiles, transfers_of
from femsir.limit.result import Limit, solve
from femsir.limit.system import System
from femsir.model.run import output_times
from femsir.results.base import Result, Tables
from femsir.results.builders import amounts_table, field_table
from femsir.results.table import Table
from femsir.runtime.threads import using_workers

_LOOSER = 30  # the adjoint's tolerance is this many times the limit's
_STEP = 0.01  # of a central difference, relative to the parameter
_STEP_AT_ZERO = 1e-4
_OBSERVABLES_IN_A_SWEEP = 16


@dataclass(frozen=True)
class Sensitivity(Result):
    """How the limit's observables at one time depend on the parameters and on the rates. Made by `sensitivity`.

    Attributes:
        model, time: what was asked.
        values: each observable at that time.
        parameters: each parameter's value.
        derivatives: ``derivatives[observable][parameter]``. Parameters that are defined from that one follow it.
        fields: under names such as ``"d(I)/d(infection[0].rate)"``, a value for each node. Adding a small function g of
            place to that rate, for the whole run, adds ∫ g · field to the observable.

    Its tables are "sensitivity" (the derivatives), "elasticities" and "fields". By region, the last has the
    derivatives by each rate in each region.

    Example:
        >>> import femsir as fs
        >>> model = fs.Model(
        ...     fs.torus([(0, 1)], cells=4),
        ...     {"I": fs.Compartment(initial=1), "R": fs.Compartment()},
        ...     [fs.Progression("I", "R", rate="recovery")],
        ...     parameters={"recovery": 0.5},
        ... )
        >>> result = fs.sensitivity(model, time=2, observables=["I"])
        >>> round(result.derivatives["I"]["recovery"], 2), round(result.elasticity("I")["recovery"], 2)
        (-0.74, -1.0)
        >>> result.to_pyvista().array_names
        ['d(I)/d(progression[0].rate)']
    """

    model: Model
    time: float
    values: Mapping[str, float]
    parameters: Mapping[str, float]
    derivatives: Mapping[str, Mapping[str, float]]
    fields: Mapping[str, Array]

    def elasticity(self, observable: str) -> dict[str, float]:
        """By how many percent an observable changes for one percent more of each parameter; all 0 if it is 0.

        Args:
            observable: its name.
        """
        derivatives = self.derivatives[choice("observable", observable, self.derivatives)]
        value = self.values[observable]
        return {name: self.parameters[name] * slope / value if value else 0.0 for name, slope in derivatives.items()}

    def to_pyvista(self) -> Any:
        """A pyvista grid of the `fields`."""
        return self.model.domain.to_pyvista(dict(self.fields))

    def _tables(self) -> Tables:
        return {
            "sensitivity": lambda: self._by_parameter(self.derivatives),
            "elasticities": self._elasticity_table,
            "fields": lambda: field_table(self.model, None, self.fields, self.model.run.population),
        }

    def _remarks(self) -> str:
        return "These are the derivatives of the observables by each parameter."

    def _elasticity_table(self) -> Table:
        return replace(self._by_parameter({name: self.elasticity(name) for name in self.values}), amounts=())

    def _by_parameter(self, slopes: Mapping[str, Mapping[str, float]]) -> Table:
        series = {name: np.array([own[parameter] for parameter in self.parameters]) for name, own in slopes.items()}
        return amounts_table(self.model, [{"parameter": list(self.parameters)}], series, self.model.run.population)

    def __repr__(self) -> str:
        return (
            f"<Sensitivity of {len(self.values)} observables at t = {self.time:g} to {len(self.parameters)} parameters>"
        )


class _Neighbours(NamedTuple):
    """The model at two values of one parameter, which are `width` apart."""

    lower: Model
    upper: Model
    width: float


def sensitivity(
    model: Model,
    time: float | None = None,
    *,
    observables: Sequence[str] | None = None,
    tolerance: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Sensitivity:
    """The derivatives of the limit's observables by every parameter, and maps of those by every rate.

    Args:
        model: the epidemic.
        time: when the observables are read; by default at the end of the model's run. An incidence counts from the
            run's last output before that.
        observables: their names; by default all.
        tolerance: as in `solve`.
        workers: how many cores to use; by default all.
        progress: whether to show progress bars.

    Example:
        >>> import femsir as fs
        >>> model = fs.Model(
        ...     fs.torus([(0, 1)], cells=4),
        ...     {"I": fs.Compartment(initial=1), "R": fs.Compartment()},
        ...     [fs.Progression("I", "R", rate="recovery")],
        ...     parameters={"recovery": 0.5},
        ... )
        >>> round(fs.sensitivity(model, time=4).elasticity("I")["recovery"], 2)
        -2.0
    """
    compiled = checked_model(model).compiled
    with located(compiled.file), using_workers(workers):
        names = _checked_observables(model, observables)
        limit = solve(model, _times(model, time, names), tolerance=tolerance, progress=progress)
        derivatives, maps = _derivatives(limit, names, progress)
    keys = mapped_rates(limit.trajectory.system)
    return Sensitivity(
        limit.model,
        float(limit.times[-1]),
        {name: float(limit.series[name][-1]) for name in names},
        dict(model.parameters),
        {name: {p: float(derivatives[p][k]) for p in model.parameters} for k, name in enumerate(names)},
        {f"d({name})/d({key}.rate)": maps[r, :, k] for k, name in enumerate(names) for r, key in enumerate(keys)},
    )


def _checked_observables(model: Model, observables: Any) -> list[str]:
    if observables is None:
        return list(model.observables)
    if isinstance(observables, str) or not isinstance(observables, Sequence) or not observables:
        raise InputError(f'observables must be a list of names, such as ["I"], not {shown(observables)}.')
    return list(dict.fromkeys(choice("observable", name, model.observables) for name in observables))


def _times(model: Model, time: Any, names: list[str]) -> list[float]:
    """The time, after the output from which an incidence counts if that is not 0."""
    end = float(output_times(model.run, None)[-1]) if time is None else number("time", time, least=0)
    if model.run.until is None or not model.compiled.observations.are_incidences(*names).any():
        return [end]
    outputs = output_times(model.run, None)
    return [*outputs[(outputs > 0) & (outputs < end * (1 - 1e-9))][-1:].tolist(), end]


def _derivatives(limit: Limit, names: list[str], progress: bool) -> tuple[dict[str, Array], Array]:
    """Those of the observables by each parameter; and the maps, as (rate, node, observable)."""
    model = limit.model
    system = limit.trajectory.system
    uses = parameter_uses(model.compiled)
    derivatives = {parameter: np.zeros(len(names)) for parameter in uses}
    in_rates = [parameter for parameter, found in uses.items() if found == {Use.RATE}]
    variations = {}
    for parameter, found in uses.items():
        if found <= {Use.RATE}:
            continue
        neighbours = _neighbours(model, parameter)
        variation = None if Use.JUMP in found or limit.times[-1] == 0 else _variation(limit, neighbours, found)
        if variation:
            variations[parameter] = variation
            derivatives[parameter] += _through_weights(limit, names, neighbours)
        else:
            derivatives[parameter] += _by_solving(limit, names, neighbours)
    if any(event.formula and event.formula.jumps for event in system.events):
        warn("a rate jumps as the state changes. The maps leave out that they move the moment of the jump.")

    maps = np.zeros((len(mapped_rates(system)), len(system.weights), len(names)))
    parameters = [*in_rates, *variations]
    for first in range(0, len(names) if limit.times[-1] else 0, _OBSERVABLES_IN_A_SWEEP):
        some = slice(first, first + _OBSERVABLES_IN_A_SWEEP)
        gradient = _by_adjoint(limit, names[some], in_rates, variations, progress)
        maps[..., some] = gradient.maps
        for parameter, values in zip(parameters, gradient.parameters, strict=True):
            derivatives[parameter][some] += values
    return derivatives, maps


def _by_adjoint(
    limit: Limit, names: list[str], in_rates: list[str], variations: Mapping[str, Variation], progress: bool
) -> Gradient:
    compiled = limit.model.compiled
    at_end = np.stack([compiled.discretisation.weights(compiled.observations.terms(name)) for name in names], axis=2)
    weights = {len(limit.times) - 1: at_end}
    if len(limit.times) > 1:
        weights[0] = -at_end * compiled.observations.are_incidences(*names)
    tolerance = min(_LOOSER * limit.tolerance, 0.01)
    arguments = (limit.trajectory, weights, in_rates, list(variations.values()))
    if not compiled.stays:
        return markov_gradient(*arguments, tolerance, progress)
    scales = np.abs([limit.model.parameters[name] for name in (*in_rates, *variations)])
    return memory_gradient(*arguments, scales, tolerance, progress)


def _neighbours(model: Model, parameter: str) -> _Neighbours:
    """On each side of the parameter's value; or on one side, if it is at the end of its range."""
    value = model.parameters[parameter]

    def at(other: float) -> Model | None:
        try:
            with collected_warnings():  # they were given for the model itself
                return model.replace(parameters={parameter: other})
        except InputError:
            return None

    step = _STEP * abs(value) or _STEP_AT_ZERO
    lower = at(value - step)
    upper = at(value + step)
    if lower and upper:
        return _Neighbours(lower, upper, 2 * step)
    step /= 10  # a one-sided difference is only of first order
    if upper := at(value + step):
        return _Neighbours(model, upper, step)
    if lower := at(value - step):
        return _Neighbours(lower, model, step)
    raise InputError(f"parameters.{parameter}: the model refuses values near {value:g}, so there is no derivative.")


def _variation(limit: Limit, neighbours: _Neighbours, uses: set[Use]) -> Variation | None:
    """None if the equations are too unlike for their difference to be of use."""
    system = limit.trajectory.system
    sides = []
    for neighbour in (neighbours.lower, neighbours.upper):
        if not _are_alike(system.compiled, neighbour.compiled):
            return None
        sides.append(System(neighbour.compiled, limit.times, limit.tolerance))
        if not np.array_equal(sides[-1].switches, system.switches):
            return None
    in_events = not uses.isdisjoint({Use.RATE, Use.EVENTS})
    return Variation(sides[0], sides[1], neighbours.width, in_events, in_motion=Use.MOTION in uses)


def _are_alike(ours: CompiledModel, theirs: CompiledModel) -> bool:
    """Whether they have the same rows and events, and laws whose profiles change smoothly from one to the other."""
    if ours.layout != theirs.layout or [e.changes for e in ours.events] != [e.changes for e in theirs.events]:
        return False
    if [stay.compartment for stay in ours.stays] != [stay.compartment for stay in theirs.stays]:
        return False
    for own, other in zip(ours.stays, theirs.stays, strict=True):
        has_atoms = own.duration is not None and own.duration.atoms is not None
        if not have_same_profiles(own, other) and (has_atoms or transfers_of(ours)):
            return False
    return True


def _through_weights(limit: Limit, names: list[str], neighbours: _Neighbours) -> Array:
    """The part of the derivatives that comes from the observables' own weights."""
    lower = neighbours.lower.compiled
    upper = neighbours.upper.compiled
    if lower.observations.structure == upper.observations.structure:
        return np.zeros(len(names))
    change = (upper.observation_operator(names) - lower.observation_operator(names)) / neighbours.width
    totals = [change @ state.ravel() for state in limit.trajectory.states]
    return totals[-1] - lower.observations.are_incidences(*names) * (totals[0] if len(totals) > 1 else 0)


def _by_solving(limit: Limit, names: list[str], neighbours: _Neighbours) -> Array:
    def values(model: Model) -> Array:
        with collected_warnings():
            series = solve(model, limit.times, tolerance=limit.tolerance / 10).series
        return np.array([series[name][-1] for name in names])

    return (values(neighbours.upper) - values(neighbours.lower)) / neighbours.width
