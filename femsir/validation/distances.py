"""Distances between individuals and densities."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from femsir.arrays import Array
from femsir.errors import InputError, choice, number, positive, shown
from femsir.limit.result import Limit
from femsir.model.run import frame_at
from femsir.particles.result import Runs
from femsir.space.domains.domain import Domain

METRICS = ("sobolev", "supremum", "wasserstein")

_MOST_SITES = 4096  # for optimal transport
_LANCZOS_STEPS = 400


class Measure(NamedTuple):
    """Compartments at one time: densities on a domain, or equal masses at points."""

    domain: Domain
    values: Array  # as (compartment, node), or the mass of each point in each compartment
    points: Array | None = None
    on_nodes: bool = True


def distance(
    first: Limit | Runs,
    second: Limit | Runs,
    time: float | None = None,
    *,
    metric: str = "sobolev",
    compartment: str | None = None,
    index: float = 2,
    length: float | None = None,
    on: Domain | None = None,
) -> float:
    """The distance between two limits, a limit and the first run's individuals, or two first runs.

    Args:
        first, second: from `solve` or `simulate`, on meshes of the same region.
        time: an output time of both; by default the first's last.
        metric: "sobolev" is the norm of (1 − length²·Δ)^(−index/2) of the difference; "supremum" is the largest
            difference of density at the nodes of a lattice; "wasserstein" is the least cost of transport, W₁.
        compartment: by default all of them, by root sum of squares, maximum and sum respectively.
        index, length: of the Sobolev norm. The length is by default the domain's longest side.
        on: the mesh that resolves the difference. By default the finer one's; for "supremum", the coarser one's.
    """
    for view in (first, second):
        if not isinstance(view, Limit | Runs):
            raise InputError(f"distance takes results of solve and simulate, not {shown(view)}.")
    if first.model._names != second.model._names:
        raise InputError("the two results have different compartments.")
    time = float(first.times[frame_at(first.times, time)])
    measures = [_measure(view, time, compartment) for view in (first, second)]
    coarse, fine = sorted((measure.domain for measure in measures), key=lambda domain: len(domain.nodes))
    if on is not None and not isinstance(on, Domain):
        raise InputError(f"on must be a domain, such as torus([(0, 1)], cells=16), not {shown(on)}.")
    for other in (coarse, on or fine):
        alike = other.periodic == fine.periodic and np.allclose(other.bounds, fine.bounds, 0, 0.05 * fine.diameter)
        if not alike:
            raise InputError(f"{other!r} and {fine!r} are not meshes of the same region.")

    if choice("metric", metric, METRICS) == "supremum":
        lattice = (on or coarse).linear
        # Scattered individuals have no density at a point, so both sides are then averaged around each node.
        pointwise = on is None and all(measure.on_nodes for measure in measures)
        ours, theirs = ((_at_nodes if pointwise else _averaged)(measure, lattice) for measure in measures)
        return float(np.abs(ours - theirs).max())
    mesh = on or fine
    norm: Callable[[Array], float]
    if metric == "sobolev":
        length = float(mesh.lengths.max()) if length is None else positive("length", length)
        factors = splu(sparse.csc_array(mesh.mass + length**2 * mesh.stiffness))
        norm = partial(_sobolev, mesh.weights, factors.solve, number("index", index, least=0, most=20))
    else:
        mesh = mesh.linear
        norm = partial(_transport, mesh)
    parts = [norm(masses) for masses in _masses(measures[0], mesh) - _masses(measures[1], mesh)]
    return float(np.linalg.norm(parts, 2 if metric == "sobolev" else 1))


def _measure(view: Limit | Runs, time: float, compartment: str | None) -> Measure:
    names, domain = view.model._names, view.model.domain
    chosen = names if compartment is None else [choice("compartment", compartment, names)]
    if isinstance(view, Limit):
        fields = view._frame(frame_at(view.times, time))
        return Measure(domain, np.array([fields[name] for name in chosen]))
    points, compartments = view.individuals(time)
    if len(points) < view.population:
        raise InputError(
            f"only {len(points):,} of these {view.population:,} individuals were kept, which would inflate the "
            "distance. Simulate at most a million, and at most 30 million over all the output times."
        )
    masses = np.array([compartments == names.index(name) for name in chosen]) / len(points)
    on_mesh = view.engine == "mesh"
    return Measure(domain.linear if on_mesh else domain, masses, points, on_mesh)


def _shapes(domain: Domain, points: Array) -> sparse.csr_array:
    """Each basis function at each point, as (point, node). A point outside counts as the nearest one inside."""
    cells, reference = domain.locate(domain.nearest(points))
    values, nodes = domain.element.shapes(reference), domain.cell_nodes[cells]
    starts = np.arange(len(points) + 1) * nodes.shape[1]
    return sparse.csr_array((values.ravel(), nodes.ravel(), starts), shape=(len(points), len(domain.nodes)))


def _masses(measure: Measure, mesh: Domain) -> Array:
    """The integral of each of the mesh's basis functions, as (compartment, node)."""
    own = measure.domain
    if measure.points is not None:
        return measure.values @ _shapes(mesh, measure.points)
    if len(own.nodes) <= len(mesh.nodes):
        return _at_nodes(measure, mesh) * mesh.weights
    return (measure.values * own.weights) @ _shapes(mesh, own.nodes)


def _averaged(measure: Measure, lattice: Domain) -> Array:
    return _masses(measure, lattice) / lattice.weights


def _at_nodes(measure: Measure, mesh: Domain) -> Array:
    """Densities. Those of the mesh engine are its head counts over each node's volume."""
    densities = measure.values if measure.points is None else _averaged(measure, measure.domain)
    return densities if mesh is measure.domain else (_shapes(measure.domain, mesh.nodes) @ densities.T).T


def _sobolev(weights: Array, solve: Callable[[Array], Array], index: float, masses: Array) -> float:
    """√(fᵀ Aⁱⁿᵈᵉˣ f) for A = M^½ (M + ℓ²K)⁻¹ M^½ and f = M^−½ masses, by Gauss quadrature from Lanczos's iteration."""
    roots = np.sqrt(weights)
    size = float(np.linalg.norm(masses / roots))
    if size == 0:
        return 0.0
    vector, last, estimate = masses / roots / size, 0.0, np.inf
    diagonal, beside = [], [0.0]
    for step in range(_LANCZOS_STEPS):
        image = roots * solve(roots * vector) - beside[-1] * last
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:])
        before, estimate = estimate, vectors[0] ** 2 @ np.maximum(values, 0) ** index
        beside.append(float(np.linalg.norm(image)))
        exact = index == int(index) <= 2 * step + 1
        if exact or beside[-1] < 1e-14 or abs(estimate - before) < 1e-6 * estimate:
            break
        vector, last = image / beside[-1], vector
    return size * float(np.sqrt(estimate))


def _transport(mesh: Domain, masses: Array) -> float:
    """W₁ between the positive and the negative part. Mass that has no partner costs half the diameter."""
    import ot

    sites = mesh.nodes
    if len(sites) > _MOST_SITES:
        sites, masses = _gathered(mesh, masses)
    sources, sinks = np.flatnonzero(masses > 0), np.flatnonzero(masses < 0)
    costs = np.full((len(sources) + 1, len(sinks) + 1), mesh.diameter / 2)
    costs[-1, -1] = 0
    for row, source in enumerate(sources):
        costs[row, :-1] = mesh.distance(sites[sinks], sites[source])
    given, taken, total = masses[sources], -masses[sinks], np.abs(masses).sum()
    if total == 0:
        return 0.0
    supply, demand = np.append(given, taken.sum()) / total, np.append(taken, given.sum()) / total
    return float(total * ot.emd2(supply, demand, costs, numItermax=10**8))


def _gathered(mesh: Domain, masses: Array) -> tuple[Array, Array]:
    """The masses in boxes, few enough to be transported, each at the centre of its nodes."""
    side = (mesh.measure / _MOST_SITES) ** (1 / mesh.dimension)
    while True:
        boxes = np.unique((mesh.nodes - mesh.bounds[:, 0]) // side, axis=0, return_inverse=True)[1].ravel()
        if boxes.max() < _MOST_SITES:
            break
        side *= 1.05
    volumes = np.bincount(boxes, mesh.weights)
    centres = np.stack([np.bincount(boxes, mesh.weights * axis) / volumes for axis in mesh.nodes.T], axis=1)
    return centres, np.bincount(boxes, masses)
