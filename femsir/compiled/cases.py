"""Which density rows hold cases: those that infections lead to or come from, and the stages between."""

from collections.abc import Collection, Iterable

import numpy as np

from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.layout import NOBODY

# A step from one density row to another.
Link = tuple[int, int]


def reachable(rows: Iterable[int], links: Collection[Link]) -> set[int]:
    """These rows, and all that the links lead to from them."""
    reached = set(rows)
    while further := {to for origin, to in links if origin in reached} - reached:
        reached |= further
    return reached


def infectious_rows(model: CompiledModel) -> list[list[int]]:
    """For each infection, the rows of its `by`."""
    forces = dict.fromkeys(event.force for event in model.infections)
    return [np.flatnonzero(force.by.any(axis=0)).tolist() for force in forces if force]


def infecting_rows(model: CompiledModel) -> set[int]:
    """The cases that are infectious, or may yet become so."""
    backward = {(to, origin) for origin, to in _progressions(model)}
    infectious = {row for rows in infectious_rows(model) for row in rows}
    return reachable(infectious, backward) & set(case_rows(model))


def case_rows(model: CompiledModel) -> list[int]:
    """In order. Someone who has become susceptible again is no longer a case, whatever may happen later."""
    infected = {event.to for event in model.infections}
    infectious = {row for rows in infectious_rows(model) for row in rows}
    susceptible = {event.origin for event in model.infections} - infected - infectious
    forward = {link for link in _progressions(model) if not susceptible.intersection(link)}
    backward = {(to, origin) for origin, to in forward}
    between = reachable(infected, forward) & reachable(infectious, backward)
    return sorted(infected | infectious | between)


def counts_people_on_a_node(model: CompiledModel) -> bool:
    """Whether a rate depends on the few who share a node, so that it is near the limit only if they are many."""
    for event in model.events:
        force = event.force
        if force and force.at_target and (force.exponent or not force.kernel):
            return True
        if event.formula and len(event.formula.densities):
            return True
    return False


def _progressions(model: CompiledModel) -> set[Link]:
    """The steps that an individual takes without being infected."""
    links = {(event.origin, event.to) for event in model.events if event.leaves and not event.force}
    links |= {(stay.compartment, stay.to) for stay in model.stays}
    return {link for link in links if NOBODY not in link}
