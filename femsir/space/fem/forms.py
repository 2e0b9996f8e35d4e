"""Weak forms, assembled by scikit-fem."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from femsir.space.domains.domain import Domain


@skfem.BilinearForm
def diffusion(u: Any, v: Any, w: Any) -> Any:
    """∫ k ∇u·∇v, for a `coefficient` k."""
    return w.coefficient * dot(grad(u), grad(v))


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
