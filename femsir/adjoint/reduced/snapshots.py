"""Finding a small basis for the adjoints of some observables, without solving for any of them.

An adjoint starts as its observable's weights. It is then multiplied by the equation's coefficients, smoothed by its
kernels and spread by diffusion. *Snapshots* are random products of those ingredients. Their proper orthogonal
decomposition on each patch of the mesh gives that patch's functions. So a patch gets as many as it needs: one under a
kernel of travel between districts, more where a kernel is narrow or a rate is rough.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.adjoint.reduced.basis import SINGLE, Basis, Patch, in_single
from femsir.adjoint.reduced.linearisation import Linearisation, NotReducible
from femsir.adjoint.reduced.resolutions import Resolution
from femsir.arrays import Array
from femsir.compiled.discretisation import transposed
from femsir.space.domains.domain import Domain

SNAPSHOTS = 32
_MOST_NEEDED = 12  # a patch that needs more functions is cut in two
_ROUND_OFF = 1e-4  # of the snapshots
_MOST_FIELDS = 10  # beyond so many, each field counts no less for there being others
_WEIGHTS_EMPHASIS = 20  # what the basis misses of an observable's own weights is lost from its variance outright
_POLYNOMIAL_SIZE = 0.3


class _Ingredients(NamedTuple):
    """Nodal values, all with the node as their first axis.

    Attributes:
        fields: the equation's coefficients, as (node, time, field).
        smooth: each kernel's products with white noise, as (node, kernel, snapshot).
        weights: those of the observables, as a sparse (node, any of their rows).
        spread: random sums of the weights after diffusing, as (node, snapshot); None if nobody moves.
    """

    masses: Array
    points: Array
    fields: Array
    smooth: Array
    weights: sparse.csr_array
    spread: Array | None


def basis_for(
    domain: Domain,
    samples: Sequence[Linearisation],
    density: Array,
    weights: sparse.csr_array,
    spread: Array | None,
    resolution: Resolution,
    most: int,
    rng: np.random.Generator,
) -> Basis:
    """A basis of at most so many functions.

    Args:
        samples: the equation at a few times.
        density: ρ.
        weights: the observables', as (node, any of their rows).
        spread: random sums of those after diffusing, as (node, snapshot); None if nobody moves.
    """
    masses = domain.weights * density
    fields = np.stack([in_single(np.array(list(_fields(sample, density)))).T for sample in samples], axis=1)
    smooth = _smooth_fields(samples, np.sqrt(density / domain.weights), rng)
    ingredients = _Ingredients(masses, domain.nodes, fields, smooth, weights, spread)

    zones = domain.zones[domain.node_cells]
    waiting = np.split(np.argsort(zones, kind="stable"), np.cumsum(np.bincount(zones))[:-1])
    patches = []
    size = 0
    while waiting:
        nodes = waiting.pop()
        values, sizes = _principal_functions(_snapshots(ingredients, nodes, rng), masses[nodes])
        needed = np.count_nonzero(sizes > resolution.basis)
        if needed > _MOST_NEEDED and np.ptp(domain.nodes[nodes], axis=0).any():
            waiting += _halves(nodes, domain.nodes[nodes])
            continue
        surplus = max(round(resolution.surplus * needed), 1) if resolution.surplus else 0
        values = values[:, : needed + surplus]
        patches.append(Patch(nodes, values))
        size += values.shape[1]
        if size > most:
            raise NotReducible
    return Basis(patches, domain.weights, density)


def _fields(sample: Linearisation, density: Array) -> Iterator[Array]:
    """What ψ is multiplied by, and the limit itself, whose shape a fluctuation has. Densities are shares of ρ."""
    yield from sample.state / density
    rates = [*sample.local, *(part for feedback in sample.paths() for part in feedback.effect)]
    yield from (factor for factor, _ in rates if np.ndim(factor))  # type: ignore[misc]
    densities = [*sample.noise, *(part for feedback in sample.paths() for part in feedback.gain)]
    yield from (factor / density for factor, _ in densities)


def _smooth_fields(samples: Sequence[Linearisation], amplitudes: Array, rng: np.random.Generator) -> Array:
    """As (node, kernel, snapshot). White noise has these amplitudes at the nodes."""
    kernels = {id(path.kernel): path.kernel for sample in samples for path in sample.paths()}
    products = {id(product): product for kernel in kernels.values() for product in (kernel, transposed(kernel))}
    smooth = np.empty((len(amplitudes), len(products), SNAPSHOTS), SINGLE)
    for index, product in enumerate(products.values()):
        fields = product(amplitudes[:, None] * _signs(rng, len(amplitudes), SNAPSHOTS))
        smooth[:, index] = fields / (np.abs(fields).max() or 1)
    return smooth


def _signs(rng: np.random.Generator, *shape: int) -> Array:
    return 2 * rng.integers(2, size=shape, dtype=np.int8) - 1


def _snapshots(ingredients: _Ingredients, nodes: Array, rng: np.random.Generator) -> Array:
    """On one patch, as (node, snapshot). Each ingredient counts by its shape there, however small it is."""
    shares = ingredients.masses[nodes] / ingredients.masses[nodes].sum()

    fields = ingredients.fields[nodes].astype(float)
    sizes = np.sqrt(np.tensordot(shares, fields**2, 1))  # (time, field)
    # Of the times, those at which the field is large count. Each field has the same weight in all.
    scales = np.broadcast_to(_inverse(np.linalg.norm(sizes, axis=0)), sizes.shape)
    coefficients = _random_sums(
        fields.reshape(len(nodes), -1), scales.ravel() / np.sqrt(min(sizes.shape[1], _MOST_FIELDS)), rng
    )

    smooth = ingredients.smooth[nodes].astype(float)
    smooth_sizes = np.sqrt(np.tensordot(shares, smooth**2, 1).mean(axis=1))  # (kernel,)
    variation = _inverse(smooth_sizes) @ smooth

    rows = ingredients.weights[nodes]
    weights = rows[:, np.unique(rows.indices)].toarray()
    weight_sums = _random_sums(weights, _inverse(np.sqrt(shares @ weights**2)), rng)
    added = _WEIGHTS_EMPHASIS * weight_sums

    if ingredients.spread is not None:
        variation += _polynomials(ingredients.points[nodes], shares, rng)
        added += np.sqrt(ingredients.masses[nodes].sum()) * ingredients.spread[nodes]
    factors = [_about_one(factor, shares, rng) for factor in (coefficients, variation, weight_sums)]
    return np.prod(factors, axis=0) + added


def _inverse(sizes: Array) -> Array:
    return np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 0)


def _random_sums(columns: Array, scales: Array, rng: np.random.Generator) -> Array:
    return columns @ (scales[:, None] * rng.standard_normal((len(scales), SNAPSHOTS)))


def _about_one(values: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Each column with ±1 in place of its mean, so that a product of such columns holds each of its factors."""
    return values - shares @ values + _signs(rng, SNAPSHOTS)


def _polynomials(points: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Random ones, whose terms shrink with their degree. Diffusion can make any smooth function."""
    offsets = points - shares @ points
    radius = np.sqrt(shares @ (offsets**2).sum(axis=1)) or 1.0
    polynomials = np.zeros((len(points), SNAPSHOTS))
    for _ in range(3):
        linear = _POLYNOMIAL_SIZE / radius * offsets @ rng.standard_normal((points.shape[1], SNAPSHOTS))
        polynomials = linear * (1 + polynomials)
    return polynomials


def _principal_functions(snapshots: Array, masses: Array) -> tuple[Array, Array]:
    """The constant and then the snapshots' principal components, as (node, function); and their singular values."""
    shares = masses / masses.sum()
    centred = (snapshots - shares @ snapshots) / np.sqrt(SNAPSHOTS)
    squares, directions = np.linalg.eigh(centred.T @ (shares[:, None] * centred))
    kept = np.flatnonzero(squares > _ROUND_OFF**2)[::-1][: 2 * _MOST_NEEDED]
    sizes = np.sqrt(squares[kept])
    components = centred @ (directions[:, kept] / sizes)
    return np.column_stack([np.ones(len(masses)), components]) / np.sqrt(masses.sum()), np.append(1.0, sizes)


def _halves(nodes: Array, points: Array) -> list[Array]:
    """A patch cut across its longest side."""
    along = points[:, np.ptp(points, axis=0).argmax()]
    is_low = along < (along.min() + along.max()) / 2
    return [nodes[is_low], nodes[~is_low]]
