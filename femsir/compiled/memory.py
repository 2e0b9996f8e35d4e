"""Finding which compartments need a memory of age, and checking their laws and their infectivity."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.distributions import Distribution
from femsir.compiled.events.routes import Route
from femsir.compiled.layout import NOBODY, Layout
from femsir.compiled.stays import Stay
from femsir.errors import InputError, located, shown
from femsir.expressions.fields import Field
from femsir.expressions.scope import Scope
from femsir.model import laws
from femsir.model.parts import Compartment


class Memory(NamedTuple):
    """What the compartments remember.

    Attributes:
        stays: the density rows with memory. Their `changes` are not filled in yet.
        exits: for each row whose stay has a duration, the route that it takes then.
        rates: the routes whose durations are exponential, and so only rates.
        infectivity: each density row's, where that is a constant; otherwise 0.
    """

    stays: list[Stay]
    exits: dict[int, Route]
    rates: dict[Route, float]
    infectivity: Array


def bind_memory(
    compartments: Mapping[str, Compartment], routes: Sequence[Route], layout: Layout, scope: Scope
) -> Memory:
    memory = Memory([], {}, {}, np.zeros(layout.densities))
    for index, (name, compartment) in enumerate(compartments.items()):
        key = f"compartments.{name}"
        traits = scope.by_group(f"{key}.traits", partial(_traits, f"{key}.traits", compartment.traits))
        build = partial(_infectivity, f"{key}.infectivity", compartment.infectivity, list(traits[0]))
        infectivities = scope.by_group(f"{key}.infectivity", build)
        for group in range(layout.group_count):
            row = layout.row(index, group)
            route = _timed_exit(row, routes, layout)
            _add_row(memory, row, route, traits[group], infectivities[group], layout, scope)
    _check_clocks(memory, routes, layout)
    return memory


def _timed_exit(row: int, routes: Sequence[Route], layout: Layout) -> Route | None:
    timed = [route for route in routes if route.origin == row and route.law is not None]
    if len(timed) > 1:
        raise InputError(
            f"{timed[1].key}: {layout.names[row]} already ends after the duration of {timed[0].key}. "
            "Only rates can compete with a duration; give this one a rate."
        )
    return timed[0] if timed else None


def _add_row(
    memory: Memory,
    row: int,
    route: Route | None,
    traits: Mapping[str, Distribution],
    infectivity: Field,
    layout: Layout,
    scope: Scope,
) -> None:
    names_duration = "duration" in infectivity.expression.uses
    duration = None
    if route:
        group = layout.group_of(row)
        duration = scope.by_group(f"{route.key}.duration", partial(_duration, route))[group]
        if isinstance(route.law, laws.Exponential) and not names_duration:
            memory.rates[route] = 1 / scope.in_group(group).number(f"{duration.key}.mean", route.law.mean)
            duration = None
        else:
            memory.exits[row] = route
    elif names_duration:
        raise InputError(
            f"{infectivity.key}: it names duration, but no progression out of {layout.names[row]} has one; add it."
        )
    to = memory.exits[row].to if duration else NOBODY

    # Where many stays are very short, the limit keeps its order only by following the infectivity as if it varied.
    if infectivity.expression.uses or (duration and _is_often_brief(duration) and infectivity.at() > 0):
        infectivity_row = layout.densities + sum(stay.row >= 0 for stay in memory.stays)
        stay = Stay(row, duration, to, tuple(traits.values()), infectivity, infectivity_row)
        _check_bounded(stay, infectivity)
        memory.stays.append(stay)
    else:
        memory.infectivity[row] = infectivity.at()
        if duration:
            memory.stays.append(Stay(row, duration, to, (), None, NOBODY))


def _is_often_brief(duration: Distribution) -> bool:
    long_stay = duration.quantile(np.array([0.9]))[0]
    return duration.survival(1e-8 * long_stay) < 1 - 1e-7


def _duration(route: Route, scope: Scope) -> Distribution:
    law = Distribution(f"{route.key}.duration", route.law, scope)
    if law.lowest < 0:
        raise InputError(
            f"{law.key}: the law has mass below zero (from {law.lowest:g}), and a duration cannot be negative. "
            "Use a law on positive values, such as gamma or lognormal."
        )
    if law.survival(0) == 0:
        raise InputError(f"{law.key}: the duration is always zero. Make it positive, or remove the compartment.")
    return law


def _traits(key: str, traits: Any, scope: Scope) -> dict[str, Distribution]:
    if not isinstance(traits, Mapping | None):
        raise InputError(f"{key}: expected a table of names and laws, not {shown(traits)}.")
    for name in traits or {}:
        with located(f"{key}.{name}"):
            scope.names.check_new(name)
    return {name: Distribution(f"{key}.{name}", law, scope) for name, law in (traits or {}).items()}


def _infectivity(key: str, given: Any, traits: Sequence[str], scope: Scope) -> Field:
    return scope.field(key, given, in_time=False, axes=("age", "duration", *traits))


def _check_clocks(memory: Memory, routes: Sequence[Route], layout: Layout) -> None:
    """Whoever changes group keeps the duration and the traits that were drawn, so both groups must draw them."""
    laws_of = {stay.compartment: (stay.duration is None, len(stay.traits)) for stay in memory.stays}
    for route in routes:
        if not route.keeps_clock:
            continue
        origin = layout.names[route.origin]
        to = layout.names[route.to]
        if memory.exits.get(route.origin) is route:
            if route.to in laws_of:
                raise InputError(
                    f"{route.key}: a change of group keeps the clock, so a duration cannot lead from {origin} to {to}, "
                    "which has a clock of its own. Give the change a rate."
                )
        elif laws_of.get(route.origin) != laws_of.get(route.to):
            raise InputError(
                f"{route.key}: those who go from {origin} to {to} keep their clock and traits, so both or neither "
                "must have a duration. Give the duration to the whole compartment; its parameters may differ by group."
            )


def _check_bounded(stay: Stay, infectivity: Field) -> None:
    """Refuse an infectivity that, for some typical individual, has a pole or grows for ever."""
    individuals = 8
    laws_drawn = [stay.duration, *stay.traits]
    # Irrational steps spread the individuals over the quantiles of each law, differently for each.
    steps = np.sqrt(np.arange(len(laws_drawn)) + 1.3)
    levels = 0.05 + 0.9 * (np.outer(steps, np.arange(1, individuals + 1)) % 1)
    marks = np.full(levels.shape, np.inf)  # (mark, individual)
    for index, law in enumerate(laws_drawn):
        if law:
            marks[index] = law.quantile(levels[index])

    if stay.duration:
        ages = marks[0, :, None] * np.linspace(0, 1, 2001)
    else:
        _check_far_ages(infectivity, marks)
        ages = np.tile(np.append(0, np.geomspace(1e-4, 100, 2000)), (individuals, 1))
    _check_poles(stay, infectivity.key, marks, ages)


def _check_far_ages(infectivity: Field, marks: Array) -> None:
    far = np.array([1e3, 1e6, 1e12, 1e24])
    count = marks.shape[1]
    variables = dict(zip(infectivity.axes, [np.tile(far, count), *marks.repeat(len(far), axis=1)], strict=True))
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(infectivity.expression.evaluate(variables), count * len(far))
    except OverflowError:
        return
    values = values.reshape(count, len(far))
    still_rising = values[:, -1] > 1.5 * np.fmax.reduce(values[:, :-1], axis=1)
    if np.isposinf(values).all(axis=0).any() or still_rising.any():
        raise InputError(f"{infectivity.key}: it grows without bound with age. Cap it, as in min(age, 10).")


def _check_poles(stay: Stay, key: str, marks: Array, edges: Array) -> None:
    """Close in on each individual's peak, from bins of age with these `edges`. Only at a pole does it keep rising."""
    individuals = np.arange(len(edges))
    peaks = []
    for _ in range(8):
        values = stay.values((edges[:, 1:] + edges[:, :-1]) / 2, marks)
        top = values.argmax(axis=1)
        peaks.append(values[individuals, top])
        low = edges[individuals, np.maximum(top - 1, 0)]
        high = edges[individuals, np.minimum(top + 2, edges.shape[1] - 1)]
        edges = np.linspace(low, high, 33, axis=1)
    rising = np.max(peaks, axis=0) > 1.2 * np.max(peaks[:4], axis=0)
    if rising.any():
        raise InputError(
            f"{key}: it is unbounded near age {low[rising][0]:.3g}. An individual's infectivity must be "
            "bounded; cap it, as in min(1/age, 100)."
        )
