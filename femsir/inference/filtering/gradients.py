"""The derivatives of one flux by the state: through the cases, the crowd, and whatever its rate reads."""

import numpy as np

from femsir.arrays import Array
from femsir.inference.filtering.workspace import Workspace
from femsir.inference.reduction.network import (
    DENSITY,
    FIELD,
    RANDOM,
    Couplings,
    Network,
    add_multiple,
    load_inputs,
    rate_at_inputs,
)
from femsir.runtime.jit import subroutine


@subroutine
def linearise_rate(network: Network, rate: int, patch: int, mean: Array, covariance: Array, work: Workspace) -> None:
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
def add_contacts(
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
def add_crowding(
    network: Network, reaction: int, patch: int, per_exposure: float, mean: Array, work: Workspace
) -> None:
    """Add an infection's derivatives by the crowd that it is divided by, taken as that of the susceptible's patch.

    Where a part of the crowd has no covariance, as the recovered may not, the crowd is taken as certain.
    """
    channels = network.channels
    for channel in range(len(channels.matrices)):
        weights = channels.crowds[channel]
        crowd = 0.0
        for stage in range(len(weights)):
            if weights[stage] != 0:
                is_uncertain = network.offsets[stage] < network.first_random
                crowd += weights[stage] * mean[network.offsets[stage] + patch] if is_uncertain else np.inf
        flux = per_exposure * network.reactions.exposures[reaction, channel] * work.scratch.channels[channel, patch]
        for stage in range(len(weights) if 0 < crowd < np.inf else 0):
            if weights[stage] != 0:
                entry = network.offsets[stage] + patch
                work.gradient[entry] -= channels.exponents[channel] * flux * weights[stage] / crowd


@subroutine
def add_responses(network: Network, rate: int, patch: int, flux: float, work: Workspace) -> None:
    """Add a flux's derivatives through its rate's inputs to the gradient."""
    rates = network.rates
    for position in range(rates.programs.input_counts[rate]):
        slope = flux * work.slopes[rate, patch, position]
        index = rates.indices[rate, position]
        if slope == 0:
            continue
        if rates.kinds[rate, position] == RANDOM:
            work.gradient[rates.random_entries[index, patch]] += slope
        elif rates.kinds[rate, position] == DENSITY:
            for stage in range(len(network.offsets)):
                weight = rates.densities[index, stage]
                if weight != 0:
                    work.gradient[network.offsets[stage] + patch] += slope * network.crowding[patch] * weight
        else:
            add_multiple(slope, rates.totals[index], work.gradient)
