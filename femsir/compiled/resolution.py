"""Warnings for a mesh that is too coarse for the model's kernels or fronts, or too small for its population."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.compiled.discretisation import Nodal, NodalRate
from femsir.compiled.events import BoundKernel, Contagion, Flow
from femsir.compiled.model import Model
from femsir.errors import warn
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid

_MOST_AT_BOUNDS = 1e-4

# By order: the largest cell, in front widths, that keeps a front's speed within about 3%.
_CELLS_PER_FRONT = {1: 0.9, 2: 2.0, 3: 3.5, 4: 5.0, 5: 7.0}
# By order: the largest cell in kernel widths.
_CELLS_PER_KERNEL = {1: 1.3, 2: 2.0, 3: 2.7, 4: 3.4, 5: 4.3}


def check_resolution(model: Model, nodal: Nodal, rates: Mapping[Flow, NodalRate], until: float) -> None:
    """Warn about each infection and attraction that the mesh of `nodal` cannot resolve."""
    spacing, order = nodal.domain.spacing, nodal.domain.order
    times = until * np.array([0.013, 0.21, 0.41, 0.61, 0.81, 0.987])

    def check(what: str, width: float, cells: Mapping[int, float], outcome: str) -> None:
        if spacing > width * cells[order]:
            warn(
                f"{what} is too narrow for the mesh: about {width:.2g} wide, on cells of {spacing:.2g} at order "
                f"{order}. {outcome} Use more cells (spacing {width * cells[order]:.2g} or less)."
            )

    def kernel_width(kernel: BoundKernel) -> float:
        radials = [kernel.radial(t) for t in (times if kernel.in_time else times[:1])]
        return min((radial.width for radial in radials if radial.total > 0), default=np.inf)

    slow = "The epidemic will spread at the wrong speed."
    for contagion in model._contagions:
        if isinstance(contagion.kernel, BoundKernel):
            check(contagion.kernel.key, kernel_width(contagion.kernel), _CELLS_PER_KERNEL, slow)
        elif contagion.kernel is None:
            varies = any(flow.rate.in_time for flow in model._flows)
            width = min(_front_width(model, nodal, rates, contagion, t) for t in (times if varies else times[-1:]))
            check(f"the front of {contagion.key}", width, _CELLS_PER_FRONT, slow)
    for kernel in model._mobility.kernels:
        if isinstance(kernel, BoundKernel):
            check(kernel.key, kernel_width(kernel), _CELLS_PER_KERNEL, "The drift will be wrong.")


class Escape:
    """Watches how much of the population reaches the bounds of an open domain."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._sides = np.zeros((0, len(domain.nodes)))
        if isinstance(domain, Grid) and domain.unbounded:
            # The weight of each node in the outermost cells at each side.
            centres = domain.origins + domain.cell_size / 2
            outermost = np.abs(centres[:, :, None] - domain.bounds) < domain.cell_size[:, None]
            layers = [*outermost.reshape(len(centres), -1).T, outermost.any(axis=(1, 2))]
            self._sides = np.array([domain.gather(layer[:, None]) for layer in layers])
        self._shares = np.zeros(len(self._sides))

    def watch(self, densities: Array) -> None:
        if len(self._sides):
            np.maximum(self._shares, self._sides @ densities.sum(axis=0), out=self._shares)

    def report(self, least: float = 0.0) -> None:
        """Warn, unless the share is below the `least` that chance could not explain."""
        if len(self._sides) and self._shares[-1] > _MOST_AT_BOUNDS + least:
            reached = self._shares[:-1].reshape(-1, 2) > _MOST_AT_BOUNDS / len(self._sides)
            wider = self._domain.bounds + reached * np.outer(self._domain.lengths, [-0.5, 0.5])
            warn(
                f"{100 * self._shares[-1]:.2g}% of the population reaches the outermost cells of the open domain, "
                f"where the mesh's walls hold it back. Widen domain.bounds, to {wider.round(6).tolist()} for instance, "
                'or use shape = "box" if there are walls.'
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
    place = nodal.domain.nodes[node : node + 1]
    diffusion = max((model._mobility.diffusions[c](place).max() for c in np.flatnonzero(chain)), default=0)
    if diffusion == 0 or ill[crowd > 0].min() >= 0.01 * ill.max():
        return np.inf

    growth = np.zeros((count, count))
    growth[contagion.to] = contacts[node] * contagion.by * model._typical_infectivity(time)
    for origin, to, rate in onward:
        growth[[origin, to], origin] += np.array([-1, 1]) * rate
    fastest = np.linalg.eigvals(growth[np.ix_(chain, chain)]).real.max()
    return float(np.sqrt(diffusion / fastest)) if fastest > 0 else np.inf
