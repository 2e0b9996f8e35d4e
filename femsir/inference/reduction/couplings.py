"""What joins the patches: contacts, hops, and the correlation of random fields."""

from typing import Any

import numpy as np
from scipy import optimize, special

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.compiled.events.random_fields import RandomField
from femsir.compiled.kernels import AnyKernel, RadialKernel, TravelKernel
from femsir.inference.reduction.patches import Patches

# The share of the mean in `_radial_contacts` for narrow patches. On simulated outbreaks, 0 overestimates a kernel's
# scale by as much as 0.5 underestimates it: 2%, for patches as wide as the kernel.
_LEAST_OF_THE_MEAN = 0.25


def contact_matrix(patches: Patches, kernel: AnyKernel | None, time: float, needs_mass: bool) -> Array:
    """K between the members of two patches, as (the susceptible's patch, the case's patch).

    Args:
        needs_mass: whether the kernel's integral matters, as it does unless the normalisation divides it out.
    """
    if kernel is None:
        return np.diag(patches.crowding)
    if isinstance(kernel, TravelKernel):
        regions = (patches.averaging @ kernel.node_regions(patches.domain)).toarray()
        return regions @ kernel.matrix @ regions.T
    samples = patches.samples
    if isinstance(kernel, RadialKernel):
        return _radial_contacts(patches, kernel, time, needs_mass)
    points = patches.domain.sample_points[samples.nodes].T
    count = points.shape[1]
    values = kernel.between(points.repeat(count, axis=1), np.tile(points, count)).reshape(count, count)
    return samples.averaging @ values @ samples.averaging.T


def _radial_contacts(patches: Patches, kernel: RadialKernel, time: float, needs_mass: bool) -> Array:
    """A blend of the kernel's mean over two patches and its value between their centres.

    The mean alone lengthens every contact by the patches' own size, which would bias an estimate of the kernel's
    scale. The centres alone let too few contacts cross a border, and cut off patches that are wider than the kernel.
    """
    samples = patches.samples
    radial = kernel.radial(time)
    between_samples = _at_distances(kernel, patches.distances(samples.points), time)
    if needs_mass:
        masses = patches.domain.mass_around(radial, patches.domain.nodes[samples.nodes])
        between_samples *= _ratio(masses, samples.volumes @ between_samples)
    mean = samples.averaging @ between_samples @ samples.averaging.T

    central = _at_distances(kernel, patches.distances(patches.centres), time)
    central *= _ratio(patches.people @ mean, patches.people @ central)
    coarseness = (patches.sides / (3 * radial.width)) ** 4 if radial.width > 0 else np.zeros(patches.count)
    return central + (mean - central) * (_LEAST_OF_THE_MEAN + coarseness) / (1 + coarseness)


def _at_distances(kernel: RadialKernel, distances: Array, time: float) -> Array:
    return kernel(distances.ravel(), time).reshape(distances.shape)


def _ratio(wanted: Array, present: Array) -> Array:
    return np.divide(wanted, present, out=np.ones_like(wanted), where=present > 0)


def hop_matrix(patches: Patches, flows: EdgeFlows, row: int, time: float, fastest: float) -> Array:
    """The rate at which one member hops, as (from, to), without the diffusion's time factor.

    The mesh's hops across a patch's boundary are as short as an edge, and here they carry a person from centre to
    centre. Slowing them by that ratio gives the two-point flux of a finite-volume scheme. Tiny patches would make
    the equations stiff, so pairs that mix much faster than most, or than `fastest`, are slowed both ways.
    """
    edges = flows.edges
    origins = patches.of_node[edges.tails]
    targets = patches.of_node[edges.heads]
    crossing = origins != targets
    origins = origins[crossing]
    targets = targets[crossing]
    tails = edges.tails[crossing]

    between = patches.offsets(patches.centres[targets], patches.centres[origins])
    along = np.abs((edges.vectors.T[crossing] * between).sum(axis=1))
    slowing = np.minimum(_ratio(along, np.square(between).sum(axis=1)), 1)
    node_rates = np.maximum(flows.unscaled(row, time)[crossing], 0) / patches.domain.weights[tails]
    shares = patches.averaging.sum(axis=0)[tails]
    rates = np.zeros((patches.count, patches.count))
    np.add.at(rates, (origins, targets), shares * node_rates * slowing)

    leaving = rates.sum(axis=1)
    most = min(fastest, 4 * np.quantile(leaving, 0.75, weights=patches.people, method="inverted_cdf") or fastest)
    return rates * most / np.maximum(np.maximum.outer(leaving, leaving), most)


def random_correlation(patches: Patches, field: RandomField) -> tuple[Array, Array]:
    """The field's independent sites: which one each patch reads, and the correlation between them."""
    domain = patches.domain
    if field.by_region:
        zones = np.empty(patches.count, int)
        zones[patches.of_node] = domain.zones[domain.node_cells]
        distinct, sites = np.unique(zones, return_inverse=True)
        return sites, np.eye(len(distinct))
    if field.in_space is None:
        return np.zeros(patches.count, int), np.ones((1, 1))
    smoothness = 2 - domain.dimension / 2

    def correlation(scaled: Any) -> Any:
        return 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness * special.kv(smoothness, scaled)

    scaled_range = optimize.brentq(lambda scaled: correlation(scaled) - 0.14, 1, 5)
    matern = correlation(np.maximum(patches.distances(patches.centres) * scaled_range / field.in_space, 1e-9))
    if any(domain.periodic):  # distances the short way round need not give a covariance
        values, vectors = np.linalg.eigh(matern)
        matern = (vectors * np.maximum(values, 0)) @ vectors.T
    return np.arange(patches.count), matern
