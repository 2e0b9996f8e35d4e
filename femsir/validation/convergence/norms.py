"""Weak norms of a signed measure, which is given by its mass at each node of a mesh."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from femsir.arrays import Array
from femsir.space.domains.domain import Domain

_MOST_LANCZOS_STEPS = 400
_MOST_TRANSPORT_SITES = 4096


def sobolev_norms(mesh: Domain, masses: Array, index: float, length: float) -> list[float]:
    """The L² norm of (1 − length²·Δ)^(−index/2) of each row of masses.

    With the mass matrix M and the stiffness matrix K, its square is fᵀ Aⁱⁿᵈᵉˣ f, where A = M^½ (M + length²·K)⁻¹ M^½
    and f = M^−½ masses.
    """
    factors = splu(sparse.csc_array(mesh.mass + length**2 * mesh.stiffness))
    roots = np.sqrt(mesh.weights)

    def smooth(vector: Array) -> Array:
        return roots * factors.solve(roots * vector)

    return [float(np.sqrt(_quadratic_form(smooth, index, row / roots))) for row in masses]


def _quadratic_form(operator: Callable[[Array], Array], power: float, vector: Array) -> float:
    """vᵀ Aᵖᵒʷᵉʳ v for a positive definite A, by Gauss quadrature from Lanczos's iteration (Golub and Meurant)."""
    size = float(np.linalg.norm(vector))
    if size == 0:
        return 0.0
    current = vector / size
    previous = np.zeros(len(vector))
    diagonal: list[float] = []
    off_diagonal = [0.0]
    estimate = np.inf
    for step in range(_MOST_LANCZOS_STEPS):
        residual = operator(current) - off_diagonal[-1] * previous
        diagonal.append(float(current @ residual))
        residual -= diagonal[-1] * current

        points, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal[1:])
        earlier = estimate
        estimate = vectors[0] ** 2 @ np.maximum(points, 0) ** power
        off_diagonal.append(float(np.linalg.norm(residual)))
        exact = power == int(power) and power <= 2 * step + 1
        if exact or off_diagonal[-1] < 1e-14 or abs(estimate - earlier) < 1e-6 * estimate:
            break
        previous = current
        current = residual / off_diagonal[-1]
    return size**2 * float(estimate)


def wasserstein_norm(mesh: Domain, masses: Array) -> float:
    """W₁ between the positive and the negative part. Mass that has no partner costs half the diameter."""
    import ot

    total = np.abs(masses).sum()
    if total == 0:
        return 0.0
    sites = mesh.nodes
    if len(sites) > _MOST_TRANSPORT_SITES:
        sites, masses = _gathered_in_boxes(mesh, masses)
    sources = np.flatnonzero(masses > 0)
    sinks = np.flatnonzero(masses < 0)
    if not len(sources) + len(sinks):
        return 0.0

    # The last source and the last sink stand for the mass that is created and destroyed.
    costs = np.full((len(sources) + 1, len(sinks) + 1), mesh.diameter / 2)
    costs[-1, -1] = 0
    for row, source in enumerate(sources):
        costs[row, :-1] = mesh.distance(sites[sinks], sites[source])
    supply = np.append(masses[sources], -masses[sinks].sum()) / total
    demand = np.append(-masses[sinks], masses[sources].sum()) / total
    return float(total * ot.emd2(supply, demand, costs, numItermax=10**8))


def _gathered_in_boxes(mesh: Domain, masses: Array) -> tuple[Array, Array]:
    """The centres of boxes that are few enough to be transported, and the mass in each."""
    side = (mesh.measure / _MOST_TRANSPORT_SITES) ** (1 / mesh.dimension)
    while True:
        corners = (mesh.nodes - mesh.bounds[:, 0]) // side
        box_of_node = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
        if box_of_node.max() < _MOST_TRANSPORT_SITES:
            break
        side *= 1.05
    volumes = np.bincount(box_of_node, mesh.weights)
    centres = np.stack([np.bincount(box_of_node, mesh.weights * axis) / volumes for axis in mesh.nodes.T], axis=1)
    return centres, np.bincount(box_of_node, masses)
