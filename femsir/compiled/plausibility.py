"""Warnings for a model that is valid, but cannot be what was meant."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.compiled.events.routes import Route
from femsir.compiled.layout import NOBODY, Layout
from femsir.errors import warn
from femsir.model.parts import Infection, Progression

_USUAL_LATENT_NAME = re.compile(r"E[ _]?\d*|exposed|latent|incubating", re.IGNORECASE)


def check_first_cases(routes: Sequence[Route], layout: Layout, shares: Array, can_infect: Array) -> None:
    """Warn if the first cases infect nobody, or if a latent stage is taken as infectious by default.

    Args:
        shares: of the population in each density row at time 0.
        can_infect: whether the members of each density row ever have any infectivity.
    """
    infections = [route for route in routes if isinstance(route.transition, Infection)]
    if not infections:
        return
    susceptible = layout.mask([route.origin for route in infections])
    infectious = can_infect & layout.mask([row for route in infections for row in _rows_by(route, layout)])
    progresses = np.zeros((layout.densities, layout.densities))
    for route in routes:
        if isinstance(route.transition, Progression) and not route.keeps_clock and not susceptible[route.to]:
            progresses[route.origin, route.to] = 1
    leads_to = _reachable(progresses)

    # A case is in an infection's `to`, or in a later stage that is not the last.
    infected = layout.mask([route.to for route in infections])
    cases = infected | (leads_to[infected].any(axis=0) & progresses.any(axis=1))
    first_cases = np.flatnonzero(cases & ~susceptible & (shares > 0))
    if len(first_cases) and not _anyone_will_infect(routes, layout, shares, infectious):
        names = " and ".join(dict.fromkeys(_names(first_cases, layout)))
        sources = " or ".join(dict.fromkeys(_names(np.flatnonzero(infectious), layout))) or "nobody"
        warn(
            f"{infections[0].key}: the first cases, in {names}, infect nobody, since infection comes from {sources}. "
            "Name the infectious compartments in by, which is the same as to unless it is given, "
            "and give them an infectivity above 0."
        )
        return

    for route in infections:
        (name,) = _names([route.to], layout)
        later = _names(np.flatnonzero(progresses[route.to]), layout)
        if getattr(route.transition, "by", None) is None and later and _USUAL_LATENT_NAME.fullmatch(name):
            warn(
                f"{route.key}: by is not given, so {name} is taken as infectious and {later[0]} is not. "
                f'If {name} is a latent stage, write by = ["{later[0]}"]; if this is meant, write by = ["{name}"].'
            )
            return


def _anyone_will_infect(routes: Sequence[Route], layout: Layout, shares: Array, infectious: Array) -> bool:
    """Whether anyone reaches an infectious row without being infected. The last node of the graph is the outside."""
    links = np.zeros((layout.densities + 1, layout.densities + 1))
    links[NOBODY, : layout.densities] = shares > 0
    for route in routes:
        if route.to != NOBODY and not isinstance(route.transition, Infection):
            links[route.origin, route.to] = 1
    return bool((_reachable(links)[NOBODY, : layout.densities] & infectious).any())


def _reachable(links: Array) -> Array:
    return np.isfinite(csgraph.shortest_path(links))


def _rows_by(route: Route, layout: Layout) -> list[int]:
    assert isinstance(route.transition, Infection)
    return layout.rows_listed(route.key, route.transition.by or route.transition.to)


def _names(rows: Sequence[int] | Array, layout: Layout) -> list[str]:
    return [layout.compartments[layout.compartment_of(row)] for row in rows]
