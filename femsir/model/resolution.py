"""Warnings for a mesh that is too coarse for the model's kernels or fronts."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.errors import warn
from femsir.model.bound import Contagion, Flow
from femsir.model.model import Model
from femsir.model.nodal import Nodal, NodalRate

# By order: the largest cell, in front widths, that keeps a front's speed within about 3%.
_CELLS_PER_FRONT = {1: 0.9, 2: 2.0}
# By order: the largest cell in kernel widths.
_CELLS_PER_KERNEL = {1: 1.3, 2: 2.0}


def check_resolution(model: Model, nodal: Nodal, rates: Mapping[Flow, NodalRate], until: float) -> None:
    """Warn about each infection that the mesh of `nodal` cannot resolve."""
    spacing, order = nodal.domain.spacing, nodal.domain.order
    times = until * np.array([0.013, 0.21, 0.41, 0.61, 0.81, 0.987])
    for contagion in model._contagions:
        if kernel := contagion.kernel:
            radials = [kernel.radial(t) for t in (times if kernel.in_time else times[:1])]
            width = min((radial.width for radial in radials if radial.total > 0), default=np.inf)
            what, largest = f"{kernel.key} is", width * _CELLS_PER_KERNEL[order]
        else:
            varies = any(flow.rate.in_time for flow in model._flows)
            width = min(_front_width(model, nodal, rates, contagion, t) for t in (times if varies else times[-1:]))
            what, largest = f"the front of {contagion.key} is", width * _CELLS_PER_FRONT[order]
        if spacing > largest:
            warn(
                f"{what} too narrow for the mesh: about {width:.2g} wide, on cells of {spacing:.2g} at order "
                f"{order}. The epidemic will spread at the wrong speed. Use more cells (spacing {largest:.2g} "
                "or less)."
            )


def _front_width(
    model: Model, nodal: Nodal, rates: Mapping[Flow, NodalRate], contagion: Contagion, time: float
) -> float:
    """√(D / growth rate) for a local infection, where it grows fastest; infinite if there is no front."""
    density, count = nodal.initial, len(model._names)
    crowd = density.sum(axis=0)
    contacts: Array = rates[contagion](time) * density[contagion.origin]
    contacts /= np.maximum(crowd, 1e-300) ** contagion.exponent
    node = int(contacts.argmax())
    # Each progression as (from, to, rate); a duration counts as the rate of its typical length.
    onward = [(f.origin, f.to, rates[f].at_node(node, time)) for f in model._flows if not isinstance(f, Contagion)]
    onward += [(stay.compartment, stay.to, 1 / stay.typical_duration) for stay in model._stays if stay.duration]
    arrows = np.zeros((count, count))
    for origin, to, _ in onward:
        arrows[origin, to] = origin != contagion.origin
    linked = np.isfinite(csgraph.shortest_path(arrows))
    chain = linked[contagion.to] & linked[:, contagion.by].any(axis=1)
    ill = density[chain].sum(axis=0) / np.maximum(crowd, 1e-300)
    diffusion = model._diffusion[chain].max(initial=0)
    if diffusion == 0 or ill[crowd > 0].min() >= 0.01 * ill.max():
        return np.inf

    growth = np.zeros((count, count))
    growth[contagion.to] = contacts[node] * contagion.by * model._typical_infectivity(time)
    for origin, to, rate in onward:
        growth[[origin, to], origin] += np.array([-1, 1]) * rate
    fastest = np.linalg.eigvals(growth[np.ix_(chain, chain)]).real.max()
    return float(np.sqrt(diffusion / fastest)) if fastest > 0 else np.inf
