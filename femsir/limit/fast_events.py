"""Which of a model's events are so fast that steps should be able to take them implicitly."""

from collections.abc import Collection

import numpy as np

from femsir.arrays import Array
from femsir.limit.stiff import LinearFlux, blocks_downstream, pace
from femsir.limit.terms.events import NodalEvent
from femsir.space.domains.domain import Domain
from femsir.space.fem.resolvents import factors_fit

MANY_LIFETIMES = 100  # in a run; explicit steps cope with fewer

_MOST_LIFETIMES = 1e11  # with more, round-off in a cycle of fast fluxes would lose people
# Infection is explicit, so a recovery that is less than so many times as fast gains nothing by being implicit.
_LEAST_LEAD = 10
_PROBES = 16  # times at which the rates are looked at


def fast_fluxes(
    events: Collection[NodalEvent], initial: Array, switches: Array, domain: Domain, diffusing: Collection[int]
) -> list[LinearFlux]:
    """Those of the progressions and deaths, given the initial densities and the rows that diffuse."""
    until = float(switches[-1])
    middles = (switches[1:] + switches[:-1]) / 2
    times = [*middles[:: len(middles) // _PROBES + 1], *np.linspace(0, until, _PROBES, endpoint=False)]
    fluxes = []
    for nodal in events:
        event = nodal.event
        if event.leaves and not event.force and not event.formula:
            own = [LinearFlux(int(flux.origin.rows[0]), flux.changes, nodal.rate) for flux in nodal.fluxes]
            rate = pace(own[0], times if event.rate.in_time else times[:1])
            is_fast = MANY_LIFETIMES < rate * until < _MOST_LIFETIMES
            if is_fast and rate > _LEAST_LEAD * _infection_rate(event.origin, events, initial, times):
                fluxes += own
    return _solvable(fluxes, domain, diffusing)


def _infection_rate(row: int, events: Collection[NodalEvent], initial: Array, times: list[float]) -> float:
    """Roughly the most that a member of a row infects in unit time."""
    crowd = initial.sum(axis=0).max()
    rates = [0.0]
    for nodal in events:
        force = nodal.event.force
        if force and nodal.event.exposure is not None and force.cases[:, row].any():
            rate = max(nodal.rate(time).max() for time in (times if nodal.event.rate.in_time else times[:1]))
            rates.append(rate * (nodal.event.exposure @ force.cases[:, row]) * crowd ** (1 - force.exponent))
    return max(rates)


def _solvable(fluxes: list[LinearFlux], domain: Domain, diffusing: Collection[int]) -> list[LinearFlux]:
    """The fluxes, without those out of a cycle of rows that diffuse and have too many values to factorise together."""
    pairs = {(row, flux.origin) for flux in fluxes for row in flux.changes.rows.tolist()}
    if not pairs:
        return []
    cycles = [rows for rows in blocks_downstream(pairs) if len(rows) > 1 and any(row in diffusing for row in rows)]
    too_large = {row for rows in cycles if not factors_fit(domain, len(rows) ** 2) for row in rows}
    return [flux for flux in fluxes if flux.origin not in too_large]
