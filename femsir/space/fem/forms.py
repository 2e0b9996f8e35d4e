"""Weak forms, assembled by scikit-fem."""

import itertools
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad, mul

from femsir.arrays import Array
from femsir.space.domains.domain import Domain


@skfem.BilinearForm
def diffusion(u: Any, v: Any, w: Any) -> Any:
    """∫ k ∇u·∇v, for a `coefficient` k."""
    return w.coefficient * dot(grad(u), grad(v))


@skfem.BilinearForm
def anisotropic_diffusion(u: Any, v: Any, w: Any) -> Any:
    """∫ (K ∇u)·∇v, for a `coefficient` K that is a matrix."""
    return dot(mul(w.coefficient, grad(u)), grad(v))


@skfem.BilinearForm
def mixed_derivatives(u: Any, v: Any, w: Any) -> Any:
    """∫ ∂u/∂x_a · ∂v/∂x_b, for the axes `a` and `b`."""
    return grad(u)[w.a] * grad(v)[w.b]


def assembled(form: Any, domain: Domain, **parameters: Any) -> sparse.csr_array:
    """The matrix A[i, j] = form(φⱼ, φᵢ) on a domain's nodes, with its periodic sides joined."""
    nodes = domain.basis_nodes
    dofs = np.arange(len(nodes))
    joining = sparse.csr_array((np.ones(len(dofs)), (dofs, nodes)))  # (degree of freedom, node)
    return sparse.csr_array(joining.T @ form.assemble(domain.basis, **parameters) @ joining)


def cellwise_basis(domain: Domain) -> Any:
    """A basis on the domain's cells taken apart. Its cells and their nodes are in the order of `domain.cell_nodes`."""
    element = domain.element
    corners = domain.place(np.arange(len(domain.volumes)), element.corners)  # (cell, corner, axis)
    points = corners.reshape(-1, domain.dimension)
    cells = np.arange(len(points)).reshape(corners.shape[:2])
    mesh = element.mesh_type(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))
    return skfem.Basis(mesh, element.skfem, quadrature=element.quadrature, disable_doflocs=True)


def cell_matrices(form: Any, basis: Any, **parameters: Any) -> Array:
    """form(φᵢ, φⱼ) on each cell, as (cell, i, j)."""
    return np.ascontiguousarray(form.elemental(basis, **parameters).tolocal())


def cell_flows(domain: Domain, coefficient: Array) -> Array:
    """−∫ (Dᵢ ∇φᵢ)·∇φⱼ on each cell, as (cell, i, j), for D as (node,) or as (node, axis, axis)."""
    basis = cellwise_basis(domain)
    at_tails = coefficient[domain.cell_nodes][:, :, None]
    if coefficient.ndim == 1:
        return -at_tails * cell_matrices(diffusion, basis, coefficient=1.0)
    axis_pairs = itertools.product(range(domain.dimension), repeat=2)
    return -np.sum([at_tails[..., a, b] * cell_matrices(mixed_derivatives, basis, a=a, b=b) for a, b in axis_pairs], 0)
