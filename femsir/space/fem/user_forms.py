"""A user's own operator, (∂u/∂t, v) = −a(u, v), as flows along edges and a loss at each node.

With A[i, j] = a(φⱼ, φᵢ), the flow from node j to node i is −A[i, j]. What is left of column j is a(φⱼ, 1), the mass
that is lost there. The form is assembled on the conforming mesh, so that it crosses borders as diffusion does.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.space.domains.domain import Domain
from femsir.space.fem.forms import assembled
from femsir.space.fem.links import links_of

_ROUND_OFF = 1e-10


class FormFlows(NamedTuple):
    flows: sparse.csr_array  # (tail, head)
    losses: Array | None  # the rate of loss at each node; None if the form keeps mass


def flows_of_form(form: Any, domain: Domain) -> FormFlows:
    conforming = domain.conforming
    matrix = _checked_matrix(form, conforming)
    column_sizes = abs(matrix).sum(axis=0)
    flows = domain.copies.shared_links(links_of(matrix.T, column_sizes))
    lost = matrix.sum(axis=0)
    lost[np.abs(lost) <= _ROUND_OFF * column_sizes] = 0
    if lost.any():
        return FormFlows(flows, (lost / conforming.weights)[domain.copies.sites])
    if np.mean(matrix.diagonal() < -0.01 * column_sizes) > 0.9:
        raise InputError(
            "this form is a diffusion backwards in time, which has no solution. The equation is "
            "(∂u/∂t, v) = −a(u, v), so plain diffusion is D * dot(grad(u), grad(v)), with no minus sign."
        )
    return FormFlows(flows, None)


def _checked_matrix(form: Any, domain: Domain) -> sparse.csr_array:
    try:
        with np.errstate(all="ignore"):
            matrix = assembled(form, domain)
    except (TypeError, ValueError, LookupError, AttributeError, NotImplementedError) as error:
        raise InputError(
            f"the form could not be assembled ({type(error).__name__}: {str(error).rstrip('.')}). It is given scalar "
            "functions u and v with their gradients, and w.x and w.h, but no second derivatives and no other fields."
        ) from error
    if np.iscomplexobj(matrix.data) or not np.isfinite(matrix.data).all():
        raise InputError("the form gives numbers that are not real and finite. Keep its divisors away from zero.")
    return matrix
