"""The limit's start against the model's own densities, district by district, with no sampling.

A mesh may blur a density within a district, but may not move people across a border. The runs cannot show this
reliably: those on the mesh start from the limit's own nodal values, and the free ones are forgiven the mesh's error.
"""

from collections.abc import Mapping

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.limit.result import Limit
from femsir.space.domains.domain import Domain
from femsir.validation.comparison import Comparison, decisive

# What is allowed: a part of the district's own total, and a part of the compartment's whole.
_OF_THE_DISTRICT = 0.01
_OF_THE_WHOLE = 1e-4


def district_comparisons(limit: Limit) -> list[Comparison]:
    """For each compartment that has members at time 0, the district whose total is furthest out."""
    compiled = limit.model.compiled
    domain = compiled.domain
    if not domain.regions:
        return []
    initial = limit.trajectory.states[0] if limit.times[0] == 0 else compiled.discretisation.initial

    comparisons = []
    for compartment in compiled.layout.compartments:
        rows = compiled.layout.rows_of(compartment)
        given = np.sum([_given_shares(compiled, row) for row in rows], axis=0)
        if not np.any(given):
            continue
        solved = _cell_totals(domain, initial[rows].sum(axis=0))
        gaps = _by_region(domain.regions, given - solved)
        allowed = _OF_THE_DISTRICT * _by_region(domain.regions, given) + _OF_THE_WHOLE * given.sum()
        worst = int(np.argmax(np.abs(gaps) / allowed))
        name = f"{compartment} in {list(domain.regions)[worst]}"
        comparisons.append(decisive("district", name, 0.0, gaps[worst], allowed[worst]))
    return comparisons


def _given_shares(model: CompiledModel, row: int) -> Array:
    """A row's share of the population in each cell, by adaptive quadrature of the density that the user gave."""
    start, volumes = model.start, model.domain.volumes
    density = start.fields[row]
    if density.nodal is not None:  # values at the nodes mean what the mesh makes of them
        return _cell_totals(model.domain, model.discretisation.given[row])
    if not density.in_space:
        return density.at() * volumes / start.total
    boxes, _ = start.partitions[density]
    return np.bincount(boxes.cell, boxes.mass, len(volumes)) / start.total


def _cell_totals(domain: Domain, density: Array) -> Array:
    return density[domain.cell_nodes] @ domain.element.weights * domain.volumes


def _by_region(regions: Mapping[str, Array], cell_values: Array) -> Array:
    return np.array([cell_values[cells].sum() for cells in regions.values()])
