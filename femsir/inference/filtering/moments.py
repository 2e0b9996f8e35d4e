"""Advancing the mean m and the covariance P of a network's state: the linear noise approximation.

    m′ = Σ change · flux(m),        P′ = J P + P Jᵀ + Σ flux · change changeᵀ,

where J is the Jacobian of the first equation (van Kampen, 1981; for inference, Fearnhead, Giagos and Sherlock, 2014).
The crowd that an infection is divided by is taken at its mean. A rate is averaged over its random fields by the
three-point Gauss–Hermite rule, and a flux gains the term from their covariance with the head counts.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.inference.reduction.network import (
    DENSITY,
    FIELD,
    RANDOM,
    Couplings,
    Network,
    Scratch,
    add_multiple,
    exposure,
    fill,
    load_inputs,
    new_scratch,
    prepare,
    rate_at_inputs,
)
from femsir.runtime.jit import compiled, subroutine

_MOST_STEPS = 2000


class Workspace(NamedTuple):
    """Room for one pass. Moments are kept in one vector: the mean, and then the covariance row after row.

    Attributes:
        slopes: for each rate in each patch, its derivative by each input divided by itself, as (rate, patch, input).
        gradient: of one flux, by the entries of the state that have a covariance.
        stage, slope, mean_slope: moments, for the Runge–Kutta method.
    """

    scratch: Scratch
    fields: Array
    rates: Array
    slopes: Array
    gradient: Array
    jacobian: Array
    product: Array
    stage: Array
    slope: Array
    mean_slope: Array


def new_workspace(network: Network, field_count: int, size: int, uncertain: int) -> Workspace:
    patches = len(network.crowding)
    rate_count, input_count = network.rates.kinds.shape
    return Workspace(
        new_scratch(network),
        np.zeros((field_count, patches)),
        np.zeros((rate_count, patches)),
        np.zeros((rate_count, patches, input_count)),
        np.zeros(uncertain),
        *np.zeros((2, uncertain, uncertain)),
        *np.zeros((3, size + uncertain**2)),
    )


@subroutine
def _linearise_rate(network: Network, rate: int, patch: int, mean: Array, covariance: Array, work: Workspace) -> None:
    """Fill in one rate's mean and its relative slopes."""
    scratch = work.scratch
    uncertain = len(work.gradient)
    load_inputs(network, work.fields, mean, rate, patch, scratch)
    central = rate_at_inputs(network, rate, scratch)
    work.rates[rate, patch] = central
    for position in range(network.rates.programs.input_counts[rate]):
        kind = network.rates.kinds[rate, position]
        work.slopes[rate, patch, position] = 0.0
        if kind == FIELD or central == 0:
            continue
        value = scratch.inputs[position]
        spread = 1e-4 * abs(value) + 1e-12
        if kind == RANDOM:
            entry = network.rates.random_entries[network.rates.indices[rate, position], patch]
            spread = np.sqrt(3 * max(covariance[entry * uncertain + entry], 1e-12))
        scratch.inputs[position] = value + spread
        above = rate_at_inputs(network, rate, scratch)
        scratch.inputs[position] = value - spread
        below = rate_at_inputs(network, rate, scratch)
        scratch.inputs[position] = value
        average = (below + 4 * central + above) / 6 if kind == RANDOM else central
        work.rates[rate, patch] *= average / central
        work.slopes[rate, patch, position] = (above - below) / (2 * spread * average)


@subroutine
def _add_contacts(
    network: Network, couplings: Couplings, reaction: int, patch: int, per_exposure: float, work: Workspace
) -> None:
    """Add an infection's derivatives by the cases in every patch to the gradient."""
    channels = network.channels
    for channel in range(len(channels.matrices)):
        weight = per_exposure * network.reactions.exposures[reaction, channel]
        weight *= work.scratch.target_scales[channel, patch]
        contacts = couplings.contacts[channels.matrices[channel], patch]
        scales = work.scratch.source_scales[channel]
        for stage in range(len(network.offsets)):
            factor = weight * channels.cases[channel, stage]
            if factor != 0:
                by_cases = work.gradient[network.offsets[stage] :]
                for source in range(len(contacts)):
                    by_cases[source] += factor * contacts[source] * scales[source]


@subroutine
def _add_responses(network: Network, rate: int, patch: int, flux: float, covariance: Array, work: Workspace) -> float:
    """Add a flux's derivatives through its rate's inputs to the gradient. Returns the flux with its covariance term."""
    rates = network.rates
    gradient = work.gradient
    uncertain = len(gradient)
    correction = 0.0
    for position in range(rates.programs.input_counts[rate]):
        slope = work.slopes[rate, patch, position]
        index = rates.indices[rate, position]
        if slope == 0:
            continue
        if rates.kinds[rate, position] == RANDOM:
            entry = rates.random_entries[index, patch]
            with_counts = covariance[entry * uncertain :]
            for other in range(network.first_random):
                correction += slope * gradient[other] * with_counts[other]
            gradient[entry] += flux * slope
        elif rates.kinds[rate, position] == DENSITY:
            for stage in range(len(network.offsets)):
                weight = rates.densities[index, stage]
                if weight != 0:
                    gradient[network.offsets[stage] + patch] += flux * slope * network.crowding[patch] * weight
        else:
            add_multiple(flux * slope, rates.totals[index], gradient)
    return flux + min(max(correction, -flux / 2), flux)


@subroutine
def _changed(network: Network, reaction: int, position: int, patch: int) -> tuple[int, float]:
    """The entry and the amount of one of a reaction's changes; the origin's is at position −1. The amount may be 0."""
    reactions = network.reactions
    if position < 0:
        return reactions.origins[reaction] + patch, -1.0 if reactions.leaves[reaction] else 0.0
    offset = reactions.gains[reaction, position]
    return offset + patch, 1.0 if offset >= 0 else 0.0


@subroutine
def _add_reaction(
    network: Network, reaction: int, patch: int, flux: float, work: Workspace, drift: Array, noise: Array
) -> None:
    """Add a flux, whose gradient is ready, to the drift, the Jacobian and the noise."""
    uncertain = len(work.gradient)
    gain_count = network.reactions.gains.shape[1]
    for position in range(-1, gain_count):
        entry, amount = _changed(network, reaction, position, patch)
        if amount == 0:
            continue
        drift[entry] += amount * flux
        if entry >= uncertain:
            continue
        add_multiple(amount, work.gradient, work.jacobian[entry])
        for other_position in range(-1, gain_count):
            other, other_amount = _changed(network, reaction, other_position, patch)
            if other_amount != 0 and other < uncertain:
                noise[entry * uncertain + other] += amount * other_amount * flux


@subroutine
def _add_hops(network: Network, couplings: Couplings, mean: Array, work: Workspace, drift: Array, noise: Array) -> None:
    uncertain = len(work.gradient)
    patches = len(network.crowding)
    for stage in range(len(network.offsets)):
        if network.hop_matrices[stage] < 0:
            continue
        hops = couplings.hops[network.hop_matrices[stage]]
        for patch in range(patches):
            for neighbour in range(patches):
                rate = hops[patch, neighbour] * work.fields[network.hop_fields[stage], patch]
                if rate == 0:
                    continue
                origin = network.offsets[stage] + patch
                target = network.offsets[stage] + neighbour
                flux = rate * max(mean[origin], 0.0)
                drift[origin] -= flux
                drift[target] += flux
                if origin < uncertain:
                    work.jacobian[origin, origin] -= rate
                    work.jacobian[target, origin] += rate
                    noise[origin * uncertain + origin] += flux
                    noise[target * uncertain + target] += flux
                    noise[origin * uncertain + target] -= flux
                    noise[target * uncertain + origin] -= flux


@compiled
def linearise(network: Network, couplings: Couplings, moments: Array, frozen: bool, work: Workspace) -> None:
    """At the workspace's `fields`: fill in its `jacobian`, and its `slope` with the drift and the noise.

    If the rates are `frozen`, the Jacobian leaves out how they respond to the state.
    """
    uncertain = len(work.gradient)
    size = len(moments) - uncertain**2
    mean = moments[:size]
    covariance = moments[size:]
    drift = work.slope[:size]
    noise = work.slope[size:]
    fill(work.slope, 0.0)
    for row in range(uncertain):
        fill(work.jacobian[row], 0.0)
    prepare(network, couplings, mean, work.scratch)

    reactions = network.reactions
    for patch in range(len(network.crowding)):
        for rate in range(len(work.rates)):
            _linearise_rate(network, rate, patch, mean, covariance, work)
        for reaction in range(len(reactions.origins)):
            origin = reactions.origins[reaction]
            rate = reactions.rates[reaction]
            factor = reactions.factors[reaction, patch] * work.rates[rate, patch]
            exposed = exposure(network, reaction, patch, work.scratch)
            members = 1.0 if origin < 0 else max(mean[origin + patch], 0.0)
            fill(work.gradient, 0.0)
            if 0 <= origin < uncertain:
                work.gradient[origin + patch] = factor * exposed
            if reactions.infects[reaction]:
                _add_contacts(network, couplings, reaction, patch, factor * members, work)
            flux = factor * exposed * members
            if not frozen:
                flux = _add_responses(network, rate, patch, flux, covariance, work)
            _add_reaction(network, reaction, patch, flux, work, drift, noise)
    _add_hops(network, couplings, mean, work, drift, noise)

    for site in range(len(network.random_decay)):
        entry = network.first_random + site
        drift[entry] = -network.random_decay[site] * mean[entry]
        work.jacobian[entry, entry] = -network.random_decay[site]
        first = entry * uncertain + network.first_random
        add_multiple(1.0, network.random_noise[site], noise[first : first + len(network.random_decay)])


@subroutine
def _add_transport(covariance: Array, work: Workspace, out: Array) -> None:
    """Add J P + P Jᵀ. J is mostly zeros, and rows of P are taken four at a time where it is not."""
    size = len(work.gradient)
    for row in range(size):
        slopes = work.jacobian[row]
        product = work.product[row]
        fill(product, 0.0)
        column = 0
        while column < size:
            first = covariance[column * size :]
            if column + 3 < size and slopes[column] != 0 and slopes[column + 1] != 0:
                second, third, fourth = first[size:], first[2 * size :], first[3 * size :]
                a, b, c, d = slopes[column], slopes[column + 1], slopes[column + 2], slopes[column + 3]
                for k in range(size):
                    product[k] += a * first[k] + b * second[k] + c * third[k] + d * fourth[k]
                column += 3
            elif slopes[column] != 0:
                add_multiple(slopes[column], first, product)
            column += 1
    for row in range(size):
        line = out[row * size :]
        for column in range(size):
            line[column] += work.product[row, column] + work.product[column, row]


@subroutine
def _pace(network: Network, work: Workspace) -> float:
    """A bound on the fastest rate of change: the largest column sum of |J|, over the head counts."""
    sums = work.gradient
    fill(sums, 0.0)
    for row in range(len(sums)):
        for column in range(network.first_random):
            sums[column] += abs(work.jacobian[row, column])
    pace = 0.0
    for column in range(len(sums)):
        pace = max(pace, sums[column], -2 * work.jacobian[column, column])
    return pace


@subroutine
def _interpolate_fields(table: Array, share: float, out: Array) -> None:
    """The parabola through the fields at an interval's start, middle and end."""
    for field in range(len(out)):
        fill(out[field], 0.0)
        add_multiple((1 - share) * (1 - 2 * share), table[0, field], out[field])
        add_multiple(4 * share * (1 - share), table[1, field], out[field])
        add_multiple(share * (2 * share - 1), table[2, field], out[field])


@compiled
def advance(
    network: Network, couplings: Couplings, table: Array, span: float, boldness: float, moments: Array, work: Workspace
) -> bool:
    """Advance the moments over an interval by the classical Runge–Kutta method. Returns whether that was possible.

    Each step is `boldness` over the pace, so that the result is continuous in the parameters. `table` holds the fields
    at the interval's start, middle and end.
    """
    size = len(moments) - len(work.gradient) ** 2
    done = 0.0
    for _ in range(_MOST_STEPS):
        step = span - done
        for stage in range(4):
            fraction = (0.0, 0.5, 0.5, 1.0)[stage]
            present = moments if stage == 0 else work.stage
            _interpolate_fields(table, (done + fraction * step) / span, work.fields)
            linearise(network, couplings, present, np.bool_(False), work)
            _add_transport(present[size:], work, work.slope[size:])
            if stage == 0:
                step = min(step, boldness / max(_pace(network, work), 1e-300))
                fill(work.mean_slope, 0.0)
            weight = (1 / 6, 1 / 3, 1 / 3, 1 / 6)[stage]
            ahead = step * (0.5, 0.5, 1.0, 0.0)[stage]
            for k in range(len(moments)):
                work.mean_slope[k] += weight * work.slope[k]
                work.stage[k] = moments[k] + ahead * work.slope[k]
        add_multiple(step, work.mean_slope, moments)
        if step >= span - done:
            return True
        done += step
    return False
