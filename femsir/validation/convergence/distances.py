"""Distances between individuals and densities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError, choice, number, positive, shown
from femsir.limit.result import Limit
from femsir.model.run import frame_at
from femsir.particles.result import Runs
from femsir.space.domains.domain import Domain
from femsir.validation.convergence.norms import sobolev_norms, wasserstein_norm

METRICS = ("sobolev", "supremum", "wasserstein")


class Measure(NamedTuple):
    """Compartments at one time: densities on a domain, or equal masses at points.

    Attributes:
        values: densities as (compartment, node) or, if there are `points`, masses as (compartment, point).
        on_nodes: false for individuals that are scattered between the nodes.
    """

    domain: Domain
    values: Array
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

    Example:
        >>> import femsir as fs
        >>> def limit(cells):
        ...     line = fs.box([(0, 1)], cells=cells)
        ...     return fs.solve(fs.sir(line, infection_rate=2, recovery_rate=1, infected="0.1*x"), [1])
        >>> fs.distance(limit(4), limit(8), metric="supremum") < 0.01
        True
    """
    for view in (first, second):
        if not isinstance(view, Limit | Runs):
            raise InputError(f"distance takes results of solve and simulate, not {shown(view)}.")
    if list(first.model.compartments) != list(second.model.compartments):
        raise InputError("the two results have different compartments.")
    if on is not None and not isinstance(on, Domain):
        raise InputError(f"on must be a domain, such as torus([(0, 1)], cells=16), not {shown(on)}.")
    choice("metric", metric, METRICS)
    time = float(first.times[frame_at(first.times, time)])
    ours = _measure(first, time, compartment)
    theirs = _measure(second, time, compartment)
    coarse, fine = sorted([ours.domain, theirs.domain], key=lambda domain: len(domain.nodes))
    _check_same_region(coarse, fine)
    _check_same_region(on or fine, fine)

    if metric == "supremum":
        lattice = (on or coarse).linear
        # Scattered individuals have no density at a point, so both sides are then averaged around each node.
        pointwise = on is None and ours.on_nodes and theirs.on_nodes
        densities = _at_nodes if pointwise else _averaged
        return float(np.abs(densities(ours, lattice) - densities(theirs, lattice)).max())

    mesh = (on or fine) if metric == "sobolev" else (on or fine).linear
    difference = _masses(ours, mesh) - _masses(theirs, mesh)
    if metric == "wasserstein":
        return sum(wasserstein_norm(mesh, masses) for masses in difference)
    length = float(mesh.lengths.max()) if length is None else positive("length", length)
    index = number("index", index, least=0, most=20)
    return float(np.linalg.norm(sobolev_norms(mesh, difference, index, length)))


def _check_same_region(first: Domain, second: Domain) -> None:
    same_bounds = first.periodic == second.periodic and np.allclose(
        first.bounds, second.bounds, rtol=0, atol=0.05 * second.diameter
    )
    if not same_bounds:
        raise InputError(f"{first!r} and {second!r} are not meshes of the same region.")


def _measure(view: Limit | Runs, time: float, compartment: str | None) -> Measure:
    domain = view.model.domain
    names = list(view.model.compartments)
    chosen = names if compartment is None else [choice("compartment", compartment, names)]
    if isinstance(view, Limit):
        fields = view.frame(frame_at(view.times, time))
        return Measure(domain, np.array([fields[name] for name in chosen]))

    points, compartments = view.individuals(time)
    alive = round(view.population * sum(view.series[name][0, frame_at(view.times, time)] for name in names))
    if len(points) < alive:
        raise InputError(
            f"only {len(points):,} of these {alive:,} individuals were kept, which would inflate the "
            "distance. Simulate at most a million, and at most 30 million over all the output times."
        )
    masses = np.array([compartments == names.index(name) for name in chosen]) / view.population
    on_nodes = view.engine != "free"
    return Measure(domain.linear if on_nodes else domain, masses, points, on_nodes)


def _basis_values(domain: Domain, points: Array) -> sparse.csr_array:
    """Each basis function at each point, as (point, node). A point outside counts as the nearest one inside."""
    cells, reference = domain.locate(domain.nearest(points))
    values = domain.element.shapes(reference)  # (point, node of its cell)
    row_starts = np.arange(len(points) + 1) * values.shape[1]
    entries = (values.ravel(), domain.cell_nodes[cells].ravel(), row_starts)
    return sparse.csr_array(entries, shape=(len(points), len(domain.nodes)))


def _masses(measure: Measure, mesh: Domain) -> Array:
    """The integral of each of the mesh's basis functions, as (compartment, node)."""
    own = measure.domain
    if measure.points is not None:
        if not len(measure.points):  # everyone has died
            return np.zeros((len(measure.values), len(mesh.nodes)))
        return measure.values @ _basis_values(mesh, measure.points)
    if len(own.nodes) <= len(mesh.nodes):
        return _at_nodes(measure, mesh) * mesh.weights
    return (measure.values * own.weights) @ _basis_values(mesh, own.sample_points)


def _averaged(measure: Measure, lattice: Domain) -> Array:
    """Densities, averaged with each node's basis function."""
    return _masses(measure, lattice) / lattice.weights


def _at_nodes(measure: Measure, mesh: Domain) -> Array:
    """Densities. Those of individuals on nodes are their head counts over each node's volume."""
    densities = measure.values if measure.points is None else _averaged(measure, measure.domain)
    if mesh is measure.domain:
        return densities
    return (_basis_values(measure.domain, mesh.sample_points) @ densities.T).T
