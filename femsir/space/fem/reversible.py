"""Diffusion that leaves a given density B in place: ∂u/∂t = ∇·(D B ∇(u/B)), with a wall wherever B is 0.

With v = u/B this is B ∂v/∂t = ∇·(D B ∇v), in which v is continuous even where B jumps. So the links are those of
∫ D B ∇φᵢ·∇φⱼ on the conforming mesh, and the flow out of node j along a link is link / Bⱼ. The links are symmetric,
which is detailed balance: B stays where it is to round-off, on any mesh.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.domains.node_copies import NodeCopies
from femsir.space.fem import forms
from femsir.space.fem.links import links_of, summed_over_cells

_EMPTY = 1e-150  # a density below this share of the largest is a wall
_NEGLIGIBLE = 1e-6  # a node with less than this share of its cell's largest density takes no part in that cell


class ReversibleDiffusion:
    """Assembles the links on one domain.

    Throughout, `density` is B at the nodes, and `diffusion` is D there, as (node,) or as (node, axis, axis).

    Args:
        inhabited_cells: whether anyone lives in each cell. Nobody crosses the others, even if their nodes have people.
    """

    def __init__(self, domain: Domain, inhabited_cells: Array) -> None:
        self._domain = domain
        self._inhabited_cells = inhabited_cells

    def links(self, density: Array, diffusion: Array) -> sparse.csr_array:
        """Between the domain's nodes. A node with nobody on it has none."""
        conforming = self._domain.conforming
        cell_links = self.cell_links(density, diffusion)
        stiffness = -summed_over_cells(cell_links, conforming.cell_nodes, len(conforming.nodes))
        links = links_of((stiffness + stiffness.T) / 2, abs(stiffness).sum(axis=1))
        if self._is_monotone(diffusion.ndim > 1):
            # A link along a border is the sum of two parts, and the denser side may have a negative one.
            links = links.maximum(0)
        return self.copies(density, diffusion).shared_links(links)

    def pattern(self, anisotropic: bool) -> sparse.csr_array:
        """A matrix with an entry wherever there may be a link, whatever B and D are."""
        domain = self._domain
        if self._is_monotone(anisotropic) and not domain.copies.exist and self._inhabited_cells.all():
            return domain.links
        cell_sites = domain.conforming.cell_nodes
        ones = np.ones((*cell_sites.shape, cell_sites.shape[1]))
        neighbours = summed_over_cells(ones, cell_sites, domain.copies.site_count)
        return domain.copies.shared_links(links_of(neighbours, neighbours.diagonal()))

    def copies(self, density: Array, diffusion: Array) -> NodeCopies:
        """Copies share a site's links as they share D·B. So a side that is empty, or still, is a wall."""
        mobility = diffusion if diffusion.ndim == 1 else np.trace(diffusion, axis1=1, axis2=2)
        return NodeCopies(self._domain.copies.sites, self._domain.weights * inhabited(density) * mobility)

    def cell_links(self, density: Array, diffusion: Array) -> Array:
        """Minus each cell's stiffness matrix, as (cell, local node, local node)."""
        cell_nodes = self._domain.cell_nodes
        density = inhabited(density)
        if self._is_monotone(diffusion.ndim > 1):
            links = self._two_point_links((density * diffusion)[cell_nodes])
        else:
            links = self._galerkin_links(density[cell_nodes], diffusion[cell_nodes])
        links[~self._inhabited_cells] = 0
        return links

    def _is_monotone(self, anisotropic: bool) -> bool:
        """Whether plain diffusion has hop rates here."""
        return self._domain.order == 1 and not anisotropic and not (self._domain.links.data < 0).any()

    @cached_property
    def _basis(self) -> Any:
        return forms.cellwise_basis(self._domain)

    @cached_property
    def _plain_links(self) -> Array:
        return -forms.cell_matrices(forms.diffusion, self._basis, coefficient=1.0)

    def _two_point_links(self, conductivity: Array) -> Array:
        """Each plain link times the harmonic mean of D·B, given as (cell, local node), at its two ends.

        Nobody then hops more than twice as fast as by plain diffusion, however steep B is.
        """
        here = conductivity[:, :, None]
        there = conductivity[:, None, :]
        harmonic_means = 2 * here * there / np.maximum(here + there, 1e-300)
        links = self._plain_links * harmonic_means
        local = np.arange(conductivity.shape[1])
        links[:, local, local] -= links.sum(axis=2)
        return links

    def _galerkin_links(self, density: Array, diffusion: Array) -> Array:
        """From the weak form, which is stable whatever the signs of the links. The data are by (cell, local node)."""
        shapes = self._domain.element.shapes(self._basis.X.T)  # (quadrature point, local node)
        density_at_points = _interpolated(density, shapes)
        if diffusion.ndim == 2:
            coefficient = density_at_points * _interpolated(diffusion, shapes)
            stiffness = forms.cell_matrices(forms.diffusion, self._basis, coefficient=coefficient)
        else:
            coefficient = density_at_points * _interpolated_matrices(diffusion, shapes)
            stiffness = forms.cell_matrices(forms.anisotropic_diffusion, self._basis, coefficient=coefficient)
        mobility = diffusion if diffusion.ndim == 2 else np.trace(diffusion, axis1=2, axis2=3)
        is_absent = (density <= _NEGLIGIBLE * density.max(axis=1, keepdims=True)) | (mobility == 0)
        _condense(stiffness, is_absent)
        return -stiffness


def inhabited(density: Array) -> Array:
    """The density, with 0 where it is too small to divide by."""
    return np.where(density > _EMPTY * density.max(), density, 0.0)


def _interpolated(values: Array, shapes: Array) -> Array:
    """As (cell, point). Where rough data would make it undershoot, it is kept positive."""
    floor = 0.05 * values.mean(axis=1, keepdims=True)
    return np.maximum(values @ shapes.T, floor)


def _interpolated_matrices(matrices: Array, shapes: Array) -> Array:
    """From (cell, local node, axis, axis) to (axis, axis, cell, point), with no negative eigenvalue."""
    at_points = np.einsum("ciab,qi->cqab", matrices, shapes)
    lowest = np.minimum(np.linalg.eigvalsh(at_points)[..., 0], 0)
    at_points -= lowest[..., None, None] * np.eye(matrices.shape[-1])
    return at_points.transpose(2, 3, 0, 1)


def _condense(stiffness: Array, is_absent: Array) -> None:
    """Eliminate the absent nodes of each cell in place (static condensation), which keeps it semidefinite."""
    scales = np.trace(stiffness, axis1=1, axis2=2)
    for node in range(is_absent.shape[1]):
        cells = np.flatnonzero(is_absent[:, node] & (stiffness[:, node, node] > 1e-12 * scales))
        column = stiffness[cells, :, node]
        multipliers = column / column[:, node, None]
        stiffness[cells] -= column[:, :, None] * multipliers[:, None, :]
    is_present = ~is_absent
    stiffness *= is_present[:, :, None] & is_present[:, None, :]
