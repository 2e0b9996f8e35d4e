"""How long a step of a sample path may be. Unlike the limit, noise is never in a steady state, nor smooth."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from femsir.arrays import Array
from femsir.compiled.layout import NOBODY
from femsir.fluctuations.spde.transports import Transports
from femsir.limit.terms.drift import LinearisedDrift
from femsir.limit.terms.events import LinearisedEvents
from femsir.limit.terms.term import Linearised

# The most that a step may be, times:
_MOST_HAZARD = 0.3  # the hazard of the events
_MOST_GROWTH = 0.35  # the rate at which the cases multiply
_COURANT = 1.0  # the rate at which drift empties a node
# Diffusion renews the short waves that a longer step of drift gets wrong. So a step may be up to
_STABLE_COURANT = 2.5  # times that rate, if it is also at most
_MOST_PECLET = 0.2  # times bᵀD⁻¹b, and
_MOST_PILING_UP = 0.2  # times the rate at which the drift compresses a density.

# With this many steps between two outputs, no mode's correlation between them is off by more than 0.004.
_STEPS_BETWEEN_OUTPUTS = 4


def longest_for_events(terms: Sequence[Linearised], weights: Array) -> float:
    """That resolves the events among these terms."""
    events = [term for term in terms if isinstance(term, LinearisedEvents)]
    hazards: dict[int, Array] = defaultdict(lambda: np.zeros(len(weights)))
    masses = {}
    for term in events:
        for event, hazard in term.hazards.items():
            if event.origin != NOBODY:
                hazards[event.origin] += hazard
                masses[event.origin] = weights * np.maximum(term.state[event.origin], 0)

    steps_in_unit_time = [1e-300]
    for row, hazard in hazards.items():
        flux = hazard * masses[row]
        typical_hazard = flux @ hazard / (flux.sum() + 1e-300)
        steps_in_unit_time.append(typical_hazard / _MOST_HAZARD)
    steps_in_unit_time += [_growth_rate(term, events, weights) / _MOST_GROWTH for term in events if term.force]
    return 1 / max(steps_in_unit_time)


def _growth_rate(infection: LinearisedEvents, events: Sequence[LinearisedEvents], weights: Array) -> float:
    """How many an average case infects in unit time, less the rate at which it stops being one."""
    assert infection.force is not None
    is_case = infection.force.term.force.by.sum(axis=0) > 0
    cases = np.abs(infection.state[: len(is_case)][is_case]).sum(axis=0) @ weights
    gain = sum(flux @ weights for flux in infection.fluxes.values())
    for term in events:
        for event, flux in term.fluxes.items():
            if event.leaves and is_case[event.origin] and (event.to == NOBODY or not is_case[event.to]):
                gain -= flux @ weights
    return float(gain / cases) if cases > 1e-200 else 0.0


def longest_for_drift(
    terms: Sequence[Linearised], transports: Transports, diffusion: Callable[[int], Array] | None = None
) -> float:
    """That resolves the drift among these terms. `diffusion` gives a row's D, if that acts after every such step."""
    steps_in_unit_time = [1e-300]
    for term in terms:
        for row, flows in term.flows.items() if isinstance(term, LinearisedDrift) else ():
            transport = transports.of(flows)
            steps = transport.emptying / _COURANT
            if diffusion:
                peclet_rates = _peclet_rates(transport.velocities, diffusion(row))
                wanted = np.maximum(peclet_rates / _MOST_PECLET, transport.piling_up / _MOST_PILING_UP)
                steps = np.clip(wanted, transport.emptying / _STABLE_COURANT, steps)
            steps_in_unit_time.append(steps.max())
    return 1 / max(steps_in_unit_time)


def _peclet_rates(velocities: Array, diffusion: Array) -> Array:
    """bᵀD⁻¹b at each node, from b as (node, axis) and D as (node,) or (node, axis, axis). It is huge where D is 0."""
    if diffusion.ndim == 1:
        return np.square(velocities).sum(axis=1) / (diffusion + 1e-100)
    floor = 1e-9 * np.abs(diffusion).max() + 1e-100
    regular = diffusion + floor * np.eye(velocities.shape[1])
    if (regular == regular[0]).all():
        return (velocities @ np.linalg.inv(regular[0]) * velocities).sum(axis=1)
    return (np.linalg.solve(regular, velocities[..., None])[..., 0] * velocities).sum(axis=1)


def longest_between_outputs(gap: float, stiffness: float) -> float:
    """The longest step between outputs so far apart, given the fastest rate at which diffusion damps a mode."""
    return min(gap, max(gap / _STEPS_BETWEEN_OUTPUTS, 0.3 / (stiffness + 1e-300)))
