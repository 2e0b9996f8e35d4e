"""Choosing the patches for a model. The choice does not look at the counts."""

from collections.abc import Collection

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.kernels import AnyKernel, RadialKernel, TravelKernel
from femsir.errors import InputError
from femsir.inference.reduction.patches import Patches, bisected, people_at_nodes

# The filter's work grows like the square of the state's size. Regions are cut up while that stays near this.
_WANTED_STATE = 256
_FEWEST_PATCHES = 8
_MOST_PATCHES = 64
# Patches whose side is this many kernel widths lose nothing by being whole.
_FINE_ENOUGH = 0.8


def choose_patches(model: CompiledModel, by_region: bool, estimated_kernels: Collection[AnyKernel]) -> Patches:
    """One patch for an epidemic that is the same everywhere. Otherwise the regions, cut up where that matters.

    Args:
        by_region: whether any table is.
        estimated_kernels: those whose widths are not known beforehand.
    """
    lattice = model.lattice
    domain = lattice.domain
    everywhere = np.arange(len(domain.nodes))
    kernels = [event.force.kernel for event in model.infections if event.force and event.force.kernel]
    width = min((_width(kernel, kernel in estimated_kernels) for kernel in kernels), default=np.inf)
    features = _features(model)
    has_spatial_noise = any(field.in_space or field.by_region for field in model.random_fields)

    def is_uniform(nodes: Array) -> bool:
        return bool((np.ptp(features[:, nodes], axis=1) <= 1e-3 * np.abs(features[:, nodes]).max(axis=1)).all())

    is_radial = all(isinstance(kernel, RadialKernel) for kernel in kernels)
    feels_walls = not all(domain.periodic) and width < domain.diameter
    if model.mobility.drifting:
        name = model.layout.names[model.mobility.drifting[0]]
        raise InputError(
            f"compartments.{name} drifts, and a fit follows diffusion but not drift or attraction. "
            "Leave those out, or let a contact kernel stand for them."
        )
    if is_uniform(everywhere) and is_radial and not (by_region or has_spatial_noise or feels_walls):
        return Patches(lattice, [everywhere])

    shortest = min(
        [0.0 if model.mobility.moving else width, *(f.in_space / 3 for f in model.random_fields if f.in_space)]
    )
    zones = domain.zones[domain.node_cells]
    parts = [np.flatnonzero(zones == zone) for zone in np.unique(zones)]
    rows = model.layout.densities + 3 * len(model.stays) + len(model.random_fields)
    most = int(np.clip(_WANTED_STATE // rows, _FEWEST_PATCHES, _MOST_PATCHES))

    def needs_cutting(nodes: Array, side: float) -> bool:
        return side > _FINE_ENOUGH * shortest or not is_uniform(nodes)

    return Patches(lattice, bisected(parts, domain.nodes, people_at_nodes(lattice), most, needs_cutting))


def _width(kernel: AnyKernel, is_estimated: bool) -> float:
    if isinstance(kernel, TravelKernel):
        return np.inf
    if is_estimated or kernel.in_time or not isinstance(kernel, RadialKernel):
        return 0.0
    radial = kernel.radial(0.0)
    nearest, furthest = kernel(np.array([0.0, radial.longest]), 0.0)
    return np.inf if furthest >= 0.99 * nearest else radial.width


def _features(model: CompiledModel) -> Array:
    """Whatever may make one place differ from another, as (feature, node)."""
    lattice = model.lattice
    domain = lattice.domain
    fields = [field for event in model.events for field in (*event.fields, event.source) if field]
    fields += [term.weight for terms in model.observations.named.values() for term in terms]
    fields += [entry for diffusion in model.mobility.diffusions for entry in diffusion.entries]
    features = [*lattice.given]
    for field in dict.fromkeys(field for field in fields if field.in_space):
        times = np.linspace(0, model.run.until or 1, 8) if field.in_time else [0.0]
        features += [field(domain.sample_points, time, domain.node_cells) for time in times]
    return np.array(features)
