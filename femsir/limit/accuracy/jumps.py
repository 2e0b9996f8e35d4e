"""Telling whether data jump, which decides how errors fall with the spacing."""

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.space.domains.domain import Domain
from femsir.space.fem.quadrature import Boxes, Function, in_cells, partition

_ROUGHNESS_OF_A_JUMP = 0.03  # the least size of a box's highest Legendre coefficients, as a share of its range


def jumping_rows(model: CompiledModel, least_share: float) -> list[int]:
    """The density rows that jump at time 0."""
    start = model.start
    return [
        row
        for row, field in enumerate(start.fields)
        if field.in_space and jumps(start.domain, field, least_share, start.partitions.get(field))
    ]


def jumps(domain: Domain, function: Function, least_share: float, resolved: tuple[Boxes, Array] | None = None) -> bool:
    """Whether it jumps by more than a share of its largest value, inside a cell or between two.

    The seam of a torus counts. A border between regions does not, since each side has its own nodes.

    Args:
        resolved: the function's `partition`, if it is already made.
    """
    boxes, _ = resolved or partition(domain, function)
    least_height = least_share * boxes.most.max()
    heights = boxes.most - boxes.least
    if ((heights > least_height) & (boxes.roughness.max(axis=1) > _ROUGHNESS_OF_A_JUMP * heights)).any():
        return True
    cells = np.arange(len(domain.volumes))
    values = in_cells(function, domain.place(cells, domain.element.inner_points(1e-9)), cells)  # (cell, local node)
    means = domain.gather(values) / domain.weights
    return bool(np.abs(values - means[domain.cell_nodes]).max() > least_height)
