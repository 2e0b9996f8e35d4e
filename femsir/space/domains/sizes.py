"""How large a mesh would be, and refusing one that is too large before it is made."""

from typing import Any

from femsir.errors import InputError, whole
from femsir.runtime.resources import check_memory

MAX_NODES = 20_000_000
_BYTES_PER_NODE = 1000  # about the least that making a mesh and solving on it take


def checked_order(order: Any) -> int:
    return whole("order", order, most=12)


def nodes_per_vertex(dimension: int, order: int) -> int:
    """About how many nodes a mesh of simplices has for each of its vertices."""
    if order == 1:
        return 1
    if dimension == 2:
        return {2: 6, 3: 13, 4: 22}.get(order, 43)
    return order if dimension == 1 else 26


def check_size(nodes: float) -> None:
    """Refuse a mesh that is too large before making it."""
    remedy = "Use fewer cells or a larger spacing."
    if nodes > MAX_NODES:
        raise InputError(
            f"the mesh would have about {nodes:.2g} nodes and need {nodes * _BYTES_PER_NODE / 1e9:.2g} GB or more, "
            f"and the limit is {MAX_NODES:,} nodes. {remedy}"
        )
    check_memory(nodes * _BYTES_PER_NODE, f"The mesh would have about {nodes:.2g} nodes. {remedy}")
