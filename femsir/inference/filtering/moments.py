"""The equations for the mean m and the covariance P of a network's state: the linear noise approximation.

    m′ = Σ change · flux(m),        P′ = J P + P Jᵀ + Σ flux · change changeᵀ,

where J is the Jacobian of the first equation (van Kampen; for inference, Fearnhead, Giagos and Sherlock).
A rate is averaged over its random fields by the three-point Gauss–Hermite rule, and a flux gains the term from their
covariance with the head counts.
"""

from femsir.arrays import Array
from femsir.inference.filtering.gradients import add_contacts, add_crowding, add_responses, linearise_rate
from femsir.inference.filtering.workspace import Workspace
from femsir.inference.reduction.network import (
    Couplings,
    Network,
    add_multiple,
    exposure,
    fill,
    prepare,
)
from femsir.runtime.jit import compiled, subroutine


@subroutine
def _covariance_term(network: Network, flux: float, covariance: Array, work: Workspace) -> float:
    """What a flux gains on average because high rates go with many cases. Its gradient must be ready."""
    uncertain = len(work.gradient)
    term = 0.0
    for entry in range(network.first_random, uncertain):
        if work.gradient[entry] != 0:
            with_counts = covariance[entry * uncertain :]
            total = 0.0
            for other in range(network.first_random):
                total += work.gradient[other] * with_counts[other]
            term += total * work.gradient[entry] / flux
    return min(max(term, -flux / 2), flux)


@subroutine
def _multiply(covariance: Array, gradient: Array, out: Array) -> None:
    """out = P gradient. The gradient is mostly zeros, and rows of P are taken four at a time where it is not."""
    size = len(gradient)
    fill(out, 0.0)
    row = 0
    while row < size:
        if gradient[row] == 0:
            row += 1
        elif row + 3 < size and gradient[row + 1] != 0:
            rows = covariance[row * size :]
            second, third, fourth = rows[size:], rows[2 * size :], rows[3 * size :]
            a, b, c, d = gradient[row], gradient[row + 1], gradient[row + 2], gradient[row + 3]
            for k in range(size):
                out[k] += a * rows[k] + b * second[k] + c * third[k] + d * fourth[k]
            row += 4
        else:
            add_multiple(gradient[row], covariance[row * size :], out)
            row += 1


@subroutine
def _changed(network: Network, reaction: int, position: int, patch: int) -> tuple[int, float]:
    """The entry and the amount of one of a reaction's changes; the origin's is at position −1. The amount may be 0."""
    reactions = network.reactions
    if position < 0:
        return reactions.origins[reaction] + patch, -1.0 if reactions.leaves[reaction] else 0.0
    offset = reactions.gains[reaction, position]
    return offset + patch, 1.0 if offset >= 0 else 0.0


@subroutine
def _changes_alike(network: Network, reaction: int, other: int) -> bool:
    reactions = network.reactions
    alike = reactions.origins[reaction] == reactions.origins[other]
    alike &= reactions.leaves[reaction] == reactions.leaves[other]
    for position in range(reactions.gains.shape[1]):
        alike &= reactions.gains[reaction, position] == reactions.gains[other, position]
    return alike


@subroutine
def _add_flux(network: Network, reaction: int, patch: int, flux: float, covariance: Array, work: Workspace) -> None:
    """Add a flux with this reaction's changes, whose gradient is ready."""
    uncertain = len(work.gradient)
    _multiply(covariance, work.gradient, work.with_flux)
    gain_count = network.reactions.gains.shape[1]
    for position in range(-1, gain_count):
        entry, amount = _changed(network, reaction, position, patch)
        if amount == 0:
            continue
        work.drift[entry] += amount * flux
        if entry >= uncertain:
            continue
        add_multiple(amount, work.with_flux, work.half_slope[entry])
        for other_position in range(-1, gain_count):
            other, other_amount = _changed(network, reaction, other_position, patch)
            if other_amount != 0 and other < uncertain:
                work.half_slope[entry, other] += amount * other_amount * flux / 2
    for entry in range(network.first_random):
        work.column_sums[entry] += abs(work.gradient[entry])


@subroutine
def _add_hops(
    network: Network, couplings: Couplings, mean: Array, covariance: Array, frozen: bool, work: Workspace
) -> None:
    uncertain = len(work.gradient)
    patches = len(network.crowding)
    for stage in range(len(network.offsets)):
        if network.hop_matrices[stage] < 0:
            continue
        hops = couplings.hops[network.hop_matrices[stage]]
        for patch in range(patches):
            origin = network.offsets[stage] + patch
            for neighbour in range(patches):
                rate = hops[patch, neighbour] * work.fields[network.hop_fields[stage], patch]
                if rate == 0:
                    continue
                target = network.offsets[stage] + neighbour
                flux = 0.0 if frozen else rate * max(mean[origin], 0.0)
                work.drift[origin] -= flux
                work.drift[target] += flux
                if origin < uncertain:
                    work.column_sums[origin] += 1.5 * rate  # the fastest mode decays at up to twice the rate of leaving
                    for entry, amount in ((origin, -1.0), (target, 1.0)):
                        add_multiple(amount * rate, covariance[origin * uncertain :], work.half_slope[entry])
                        work.half_slope[entry, target] += amount * flux / 2
                        work.half_slope[entry, origin] -= amount * flux / 2


@compiled
def linearise(network: Network, couplings: Couplings, moments: Array, frozen: bool, work: Workspace) -> None:
    """At the workspace's `fields`: fill in its `drift`, its `half_slope` and its `column_sums`.

    If the rates are `frozen`, J leaves out how they respond to the state, and the fluxes and their noise are 0.
    """
    uncertain = len(work.gradient)
    mean = moments[: len(work.drift)]
    covariance = moments[len(work.drift) :]
    fill(work.drift, 0.0)
    fill(work.column_sums, 0.0)
    for row in range(uncertain):
        fill(work.half_slope[row], 0.0)
    prepare(network, couplings, mean, work.scratch)

    reactions = network.reactions
    reaction_count = len(reactions.origins)
    for patch in range(len(network.crowding)):
        for rate in range(len(work.rates)):
            linearise_rate(network, rate, patch, mean, covariance, work)
        total_flux = 0.0
        fill(work.gradient, 0.0)
        for reaction in range(reaction_count):
            origin = reactions.origins[reaction]
            factor = reactions.factors[reaction, patch] * work.rates[reactions.rates[reaction], patch]
            exposed = exposure(network, reaction, patch, work.scratch)
            members = 1.0 if origin < 0 else max(mean[origin + patch], 0.0)
            if 0 <= origin < uncertain:
                work.gradient[origin + patch] += factor * exposed
            if reactions.infects[reaction]:
                add_contacts(network, couplings, reaction, patch, factor * members, work)
            if reactions.infects[reaction] and not frozen:
                add_crowding(network, reaction, patch, factor * members, mean, work)
            if not frozen:
                total_flux += factor * exposed * members
                add_responses(network, reactions.rates[reaction], patch, factor * exposed * members, work)
            # Neighbours in the list that make the same changes share one product with P.
            if reaction + 1 == reaction_count or not _changes_alike(network, reaction, reaction + 1):
                total_flux += _covariance_term(network, total_flux, covariance, work)
                _add_flux(network, reaction, patch, total_flux, covariance, work)
                total_flux = 0.0
                fill(work.gradient, 0.0)
    _add_hops(network, couplings, mean, covariance, frozen, work)

    for site in range(len(network.random_decay)):
        entry = network.first_random + site
        work.drift[entry] = -network.random_decay[site] * mean[entry]
        work.column_sums[entry] = network.random_decay[site]
        add_multiple(-network.random_decay[site], covariance[entry * uncertain :], work.half_slope[entry])
        add_multiple(0.5, network.random_noise[site], work.half_slope[entry, network.first_random :])
