"""Where in a model each parameter is used, which decides how its derivative is found."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any

import numpy as np

from femsir.adjoint.reverse_mode import hidden_parameters
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import TravelKernel
from femsir.expressions.tree import ByGroup
from femsir.model.parts import Arrival, Seed


class Use(Enum):
    RATE = auto()
    START = auto()  # initial densities, groups and seeds
    MOTION = auto()
    EVENTS = auto()  # kernels, mixing, laws, infectivity, observables and whatever else is left
    JUMP = auto()  # it moves a jump, whose effect no derivative of the equations shows


_ONLY_NAMES = ("name", "from_", "to", "by", "normalise", "movers", "towards")
_USES_IN_A_COMPARTMENT = {"initial": Use.START, "diffusion": Use.MOTION, "drift": Use.MOTION}


def parameter_uses(compiled: CompiledModel) -> dict[str, set[Use]]:
    """For each parameter. It counts as used wherever a parameter or a field that is defined from it is."""
    uses: dict[str, set[Use]] = defaultdict(set)
    for use, given in _parts(compiled):
        for text in _texts(given):
            for name in _parameters_in(text, compiled):
                uses[name].add(use)
    for name in _moving_jumps(compiled):
        uses[name].add(Use.JUMP)

    # These read the initial densities for the whole run.
    is_settled = any(diffusion.settled for diffusion in compiled.mobility.diffusions)
    has_travel = any(event.force and isinstance(event.force.kernel, TravelKernel) for event in compiled.events)
    for found in uses.values():
        if Use.START in found and is_settled:
            found.add(Use.MOTION)
        if Use.START in found and (compiled.start.sums or has_travel):
            found.add(Use.EVENTS)
    return {name: uses[name] for name in compiled.scope.names.parameters}


def _parts(compiled: CompiledModel) -> Iterator[tuple[Use, Any]]:
    """All that the user gave that the limit depends on."""
    description = compiled.description
    yield Use.START, description.groups
    yield Use.MOTION, description.interactions
    yield Use.EVENTS, description.observe
    for compartment in description.compartments.values():
        for key, given in vars(compartment).items():
            yield _USES_IN_A_COMPARTMENT.get(key, Use.EVENTS), given
    for transition in description.transitions:
        rate_key = "people" if isinstance(transition, Arrival) else "rate"
        for key, given in vars(transition).items():
            if key not in _ONLY_NAMES:
                yield Use.START if isinstance(transition, Seed) else Use.RATE if key == rate_key else Use.EVENTS, given


def _texts(given: Any) -> Iterator[str]:
    """Every expression in it. Python functions and arrays of numbers cannot name a parameter."""
    if isinstance(given, str):
        yield given
    elif isinstance(given, Mapping):
        yield from _texts(list(given.values()))
    elif isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype.kind in "OU"):
        for part in given:
            yield from _texts(part)
    elif dataclasses.is_dataclass(given):
        yield from _texts([part for key, part in vars(given).items() if key not in _ONLY_NAMES])


def _parameters_in(text: str, compiled: CompiledModel) -> set[str]:
    defined = compiled.scope.names.defined
    found: set[str] = set()
    for word in re.findall(r"[^\W\d]\w*", re.sub(r"'[^']*'|\"[^\"]*\"", "", text)):
        if word in defined:
            expression = defined[word]
            for option in expression.options if isinstance(expression, ByGroup) else [expression]:
                found |= option.parameters
    return found


def _moving_jumps(compiled: CompiledModel) -> set[str]:
    """The parameters in conditions. If a rate tests the state, any may move its jump."""
    formulas = [event.formula for event in compiled.events if event.formula]
    if any(formula.jumps for formula in formulas):
        return set(compiled.scope.names.parameters)
    mobility = compiled.mobility
    fields = [field for event in compiled.events for field in event.fields]
    fields += [*mobility.fields, *mobility.diffusion_fields]
    fields += [stay.infectivity for stay in compiled.stays if stay.infectivity]
    expressions = [field.expression for field in fields] + [formula.expression for formula in formulas]
    return {name for expression in expressions for name in hidden_parameters(expression)}
